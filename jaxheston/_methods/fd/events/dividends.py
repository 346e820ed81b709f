"""Cash dividends."""

import jax
import jax.numpy as jnp

from jaxheston._contracts.option import (
    is_american,
)
from jaxheston._methods.fd.events.barriers import beyond_barrier, impose
from jaxheston._methods.fd.events.exercise import exercise_once
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.operator.stencils import cell_of, log_window
from jaxheston._methods.schedule import Schedule


def pay_dividend(frame: Frame, u: jax.Array, step: Schedule) -> jax.Array:
    x, spots = frame.mesh.x, frame.spots(step.opening)
    target = x + jnp.log(jnp.maximum(1 - step.dividend / spots, 1e-30))

    def layer_at_target(layer: int) -> jax.Array:
        index, weights = log_window(x, target, *frame.smooth_span(layer, target))
        return jnp.sum(weights[:, :, None] * u[index, layer], axis=1)

    dropped = jnp.stack([layer_at_target(layer) for layer in range(u.shape[1])], axis=1)
    for far, pair in zip(frame.mesh.far, (slice(2), slice(-2, None)), strict=True):
        if far:  # these two stay on their own line
            slope = jnp.diff(u[pair], axis=0) / jnp.diff(spots[pair])
            dropped = dropped.at[pair].set(u[pair] - slope * jnp.minimum(step.dividend, spots[pair])[:, None, None])
    u = dropped
    if frame.has_prescribed_values:  # a drop through a continuous barrier is a hit
        cell = jnp.maximum(cell_of(x, target), 0)
        fixed = ~jnp.asarray(frame.free)
        through = fixed[cell] & (fixed[jnp.minimum(cell + 1, x.size - 1)] | (target < x[0])[:, None])
        u = jnp.where(
            through[:, :, None],
            beyond_barrier(frame, jnp.maximum(spots - step.dividend, 0.0), step.opening)[:, None, None],
            u,
        )
    if is_american(frame.option):
        u = exercise_once(frame, u, step)
    return impose(frame, u, step.opening)
