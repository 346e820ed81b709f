"""Where the exercise region ends, between nodes."""

import jax
import jax.numpy as jnp

from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._numerics.interpolation import shift


def at_floor(time_value: jax.Array, floor: jax.Array) -> jax.Array:
    """Whether exercise is worth something, and as much as holding on, up to rounding."""
    return (floor > 0) & (time_value <= 8 * jnp.finfo(floor.dtype).eps * floor)


def exercise_region(frame: Frame, values: jax.Array, when: Moment) -> jax.Array:
    """The lowest and highest spots at which to exercise, shaped (2, variance).

    A region without an end on one side gives 0 or infinity there, and an empty one gives NaN.
    """
    rules, spots = frame.rules, frame.spots(when)
    floor = frame.floor(when)[:, 0]  # of the first layer, which is the one after a hit
    time_value = values - floor
    exercised = at_floor(time_value, floor)
    lines, last = jnp.arange(values.shape[1]), len(spots) - 1
    ends = [0.0, jnp.inf]
    if rules.watch is not None and rules.ends_on_a_level:
        ends, alive = list(rules.watch[:2]), frame.mesh.alive
        exercised &= (shift(alive, 1) | shift(alive, -1))[:, None]  # one can exercise on a level, but not beyond it

    def edge(inner: jax.Array, outward: int, end: jax.Array | float) -> jax.Array:
        first, second = (jnp.clip(inner + k * outward, *frame.mesh.span) for k in (1, 2))
        if rules.stops_any_time:
            # Smooth pasting makes the root of the time value linear next to the boundary.
            a, b, gap = first, second, jnp.sqrt(jnp.maximum(time_value, 0.0))
        else:
            a, b, gap = inner, first, time_value
        rise = gap[b, lines] - gap[a, lines]
        root = jnp.where(rise > 0, spots[a] - gap[a, lines] * (spots[b] - spots[a]) / rise, spots[inner])
        limits = spots[jnp.clip(inner - outward, *frame.mesh.span)], spots[first]
        root = jnp.clip(root, jnp.minimum(*limits), jnp.maximum(*limits))
        # The outermost cell is left to the linear far field, which can lift it off the floor.
        return jnp.where(second == first, end, root)

    lowest = edge(jnp.argmax(exercised, axis=0), -1, ends[0])
    highest = edge(last - jnp.argmax(exercised[::-1], axis=0), 1, ends[1])
    return jnp.where(exercised.any(axis=0), jnp.clip(jnp.stack([lowest, highest]), *ends), jnp.nan)
