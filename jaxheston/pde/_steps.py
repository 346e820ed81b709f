"""Time steps that land on every event, with damped half steps at the start and after each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

ROUNDING = 1e-6  # of a span of nodes or times


class Steps(NamedTuple):
    """As `Step`, and whether each follows a jump in the values."""

    start: jax.Array
    end: jax.Array
    damped: jax.Array
    live: jax.Array | None
    restarts: jax.Array


def time_steps(times: jax.Array, events: jax.Array, damping: int) -> Steps:
    """An event on one of the times leaves an empty step, which is not live."""
    tolerance = ROUNDING * lax.stop_gradient(times[-1] - times[0])
    if events.size:
        gaps = jnp.abs(times[:, None] - events)
        times = jnp.where(gaps.min(axis=1) <= tolerance, events[gaps.argmin(axis=1)], times)
    # Without the barrier XLA sorts constant times while it compiles, which takes seconds for thousands of steps.
    whole = jnp.sort(lax.optimization_barrier(jnp.concatenate([times, events])))
    jumps = jnp.append(times[0], events)
    following = jnp.sum(whole <= jumps[:, None], axis=1, keepdims=True) + np.arange(min(damping, whole.size - 1))
    is_halved, following = (following < whole.size).ravel(), jnp.minimum(following, whole.size - 1).ravel()
    ends = jnp.concatenate([whole, jnp.where(is_halved, (whole[following - 1] + whole[following]) / 2, whole[-1])])
    order = jnp.argsort(ends)
    ends, is_middle = ends[order], jnp.concatenate([jnp.zeros(whole.size, bool), is_halved])[order]
    restarts = jnp.any(ends[:-1, None] == jumps, axis=1)
    steps = Steps(ends[:-1], ends[1:], is_middle[:-1] | is_middle[1:], None, restarts)
    return steps._replace(live=steps.end > steps.start) if events.size else steps
