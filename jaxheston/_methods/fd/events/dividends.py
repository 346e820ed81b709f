"""Cash dividends."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import Rules
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import RatedSchedule
from jaxheston._methods.fd.several.frame import JointFrame
from jaxheston._numerics.interpolation import cell_of, log_window


def before_dividend(frame: Frame, u: jax.Array, step: RatedSchedule) -> jax.Array:
    """From the values after the drop to those before it."""
    return _of_several(frame, u, step) if isinstance(frame, JointFrame) else _dropped(frame, u, step)


def _of_several(frame: JointFrame, u: jax.Array, step: RatedSchedule) -> jax.Array:
    for at, (asset, axis, unit) in enumerate(zip(frame.assets, frame.mesh.axes, frame.mesh.units, strict=True)):
        if asset.market.dividends is not None:
            alone = Frame(Rules(centre=unit, maturity=frame.rules.maturity), frame.market, axis)  # it has no drift
            own = dataclasses.replace(step, dividend=step.dividend[at])
            u = frame.back_from(at, _dropped(alone, frame.along(at, u), own))
    return u


def _dropped(frame: Frame, u: jax.Array, step: RatedSchedule) -> jax.Array:
    x, spots = frame.mesh.x, frame.spots_by_fixing(step.opening)
    target = x[:, None] + jnp.log(jnp.maximum(1 - step.dividend / spots, 1e-30))
    by_fixing = u.reshape(x.size, spots.shape[1], -1, u.shape[-1])

    def at_target(layers: jax.Array, like_layer: int) -> jax.Array:
        index, weights = log_window(x, target, *frame.smooth_span(like_layer, target))
        return jnp.sum(weights[..., None, None] * layers[index, np.arange(spots.shape[1])[:, None]], axis=2)

    # The layers before a hit have a kink at the level, and those after it have none.
    halves = jnp.split(by_fixing, frame.hit.groups, axis=2)
    dropped = jnp.concatenate([at_target(half, -number) for number, half in enumerate(halves)], axis=2).reshape(u.shape)
    spots = frame.by_layer(spots)[:, :, None]
    if frame.mesh.far:
        for pair in (slice(2), slice(-2, None)):  # these two stay on their own line
            slope = jnp.diff(u[pair], axis=0) / jnp.diff(spots[pair], axis=0)
            dropped = dropped.at[pair].set(u[pair] - slope * jnp.minimum(step.dividend, spots[pair]))

    if frame.has_prescribed_values:  # a drop through a continuous level is a hit
        cell, fixed = jnp.maximum(cell_of(x, target[:, 0]), 0), ~jnp.asarray(frame.free)
        through = fixed[cell] & (fixed[jnp.minimum(cell + 1, x.size - 1)] | (target < x[0]))
        hit = frame.hit.at_spots(jnp.maximum(spots[:, 0, 0] - step.dividend, 0.0), step.opening)
        dropped = jnp.where(through[:, :, None], hit, dropped)
    return dropped
