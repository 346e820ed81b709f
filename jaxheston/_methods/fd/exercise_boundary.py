"""Where the exercise region ends, between nodes."""

import jax
import jax.numpy as jnp

from jaxheston._contracts.option import is_american, knocks_in, monitoring_times
from jaxheston._methods.fd.events.frame import Frame, Moment


def at_floor(time_value: jax.Array, floor: jax.Array) -> jax.Array:
    """Whether exercise is worth something, and as much as holding on, up to rounding."""
    return (floor > 0) & (time_value <= 8 * jnp.finfo(floor.dtype).eps * floor)


def exercise_region(frame: Frame, values: jax.Array, when: Moment) -> jax.Array:
    """The lowest and highest spots at which to exercise, shaped (2, variance).

    A region without an end on one side gives 0 or infinity there, and an empty one gives NaN.
    """
    option, spots = frame.option, frame.spots(when)
    floor = frame.floor(when)[:, 0]
    time_value = values - floor
    exercised = at_floor(time_value, floor)
    lines, last = jnp.arange(values.shape[1]), len(spots) - 1
    ends = [0.0, jnp.inf]
    barrier = option.barrier
    if barrier is not None and not knocks_in(option) and monitoring_times(option) is None:
        ends = [0.0 if barrier.lower is None else barrier.lower, jnp.inf if barrier.upper is None else barrier.upper]

    def edge(inner: jax.Array, outward: int, end: jax.Array | float) -> jax.Array:
        first, second = (jnp.clip(inner + k * outward, 0, last) for k in (1, 2))
        if is_american(option):
            # Smooth pasting makes the root of the time value linear next to the boundary.
            a, b, gap = first, second, jnp.sqrt(jnp.maximum(time_value, 0.0))
        else:
            a, b, gap = inner, first, time_value
        rise = gap[b, lines] - gap[a, lines]
        root = jnp.where(rise > 0, spots[a] - gap[a, lines] * (spots[b] - spots[a]) / rise, spots[inner])
        limits = spots[jnp.clip(inner - outward, 0, last)], spots[first]
        root = jnp.clip(root, jnp.minimum(*limits), jnp.maximum(*limits))
        # The outermost cell is left to the linear far field, which can lift it off the floor.
        return jnp.where(second == first, end, root)

    lowest = edge(jnp.argmax(exercised, axis=0), -1, ends[0])
    highest = edge(last - jnp.argmax(exercised[::-1], axis=0), 1, ends[1])
    return jnp.where(exercised.any(axis=0), jnp.stack([lowest, highest]), jnp.nan)
