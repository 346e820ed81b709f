"""The mesh of several assets. Its first axis runs over all combinations of their nodes, the last varying fastest."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.grid.lengths import Scales, first_wait, measure
from jaxheston._methods.fd.grid.levels import flat_levels, other_levels
from jaxheston._methods.fd.grid.maps import Density, shared_pulls
from jaxheston._methods.fd.grid.nodes import Mesh, mesh_on, with_outer_nodes
from jaxheston._methods.fd.grid.presets import Level
from jaxheston._methods.fd.grid.spot_nodes import through_flat_levels
from jaxheston._methods.fd.grid.states import state_nodes
from jaxheston._models.assets import Asset

_REACH = 0.8  # of one asset's extents. They count from the spots here, where an edge is felt much less
_OUT_OF_THE_RACE = 1.2  # extents from the worst or the best, beyond which an asset no longer matters
_AT_SPOT, _AT_LEVEL = 1.0, 0.6  # of the peak's width, and of the deviation since the date before
_LEVELS_PULL, _SHARPEST = 1.5, 1 / 12


def has_equal_axes(rules: Rules, assets: Sequence[Asset]) -> bool:
    """Whether the underlying is always one of the spots. Its levels then lie along lines, and its kink on nodes."""
    scales = rules.underlying and rules.underlying.scales
    return rules.combines != "basket" and (
        len(assets) == 1 or (rules.underlying is not None and len(scales or assets) == len(assets))
    )


def units_of(rules: Rules, assets: Sequence[Asset]) -> jax.Array:
    """Each asset's spot where its coordinate is zero."""
    if not has_equal_axes(rules, assets):
        return lax.stop_gradient(jnp.stack([asset.market.spot for asset in assets]))
    scales = rules.underlying and rules.underlying.scales
    return jnp.stack([rules.centre / scales[asset.name] if scales else rules.centre for asset in assets])


def _span(asset: Asset, maturity: jax.Array, scales: Scales) -> jax.Array:
    """How far its log-spot may fall and rise."""
    market, drift = asset.market, carry(asset.market, maturity)
    paid: Numbers = 0.0
    if market.dividends is not None:
        paid = jnp.sum(falls_due(market.dividends.times, maturity) * market.dividends.amounts) / market.spot
    fall = jnp.minimum(drift, 0.0) + jnp.log(jnp.maximum(1 - 1.5 * paid, 0.1))
    return jnp.stack([fall - _REACH * scales.extents[1], jnp.maximum(drift, 0.0) + _REACH * scales.extents[0]])


def _levels(rules: Rules) -> tuple[jax.Array, jax.Array]:
    """All at which the value has a jump or a kink, with the years that each has to diffuse. Some are NaN."""
    logs, waits = other_levels(rules)
    if rules.struck is not None:
        logs, waits = jnp.append(logs, 0.0), jnp.append(waits, rules.maturity)
    if (flat := flat_levels(rules)) is not None:
        wait = rules.maturity / 4 if rules.watches_continuously else first_wait(rules.watch_times, rules)
        logs, waits = (
            jnp.append(logs, jnp.where(flat.watched, flat.logs, jnp.nan)),
            jnp.append(waits, jnp.full(2, wait)),
        )
    return lax.stop_gradient((logs, jnp.minimum(waits, rules.maturity)))


def _equal_nodes(rules: Rules, spots: jax.Array, spans: jax.Array, core: jax.Array, level: Level) -> tuple:
    """From the logs of today's spots over their units."""
    sign = -1.0 if rules.combines == "best" else 1.0
    leader, extent = sign * jnp.min(sign * spots), jnp.max(jnp.abs(spans))
    behind = jnp.minimum(sign * (spots - leader), _OUT_OF_THE_RACE * extent)
    matters = jnp.exp(-((2 * behind / extent) ** 4))
    spots = leader + sign * behind
    reaches = spots[:, None] + spans * (0.3 + 0.7 * matters)[:, None]
    left, right = jnp.min(reaches), jnp.max(reaches)
    logs, waits = _levels(rules)
    is_felt = (logs > left) & (logs < right)
    logs = jnp.where(is_felt, logs, leader)
    widths = core * jnp.maximum(_AT_LEVEL * jnp.sqrt(waits / lax.stop_gradient(rules.maturity)), _SHARPEST)
    pulls = shared_pulls(is_felt, ((logs[:, None] - logs[None]) / widths[None]) ** 2, _LEVELS_PULL)
    parts = (spots, logs), (jnp.full(spots.size, _AT_SPOT * core), widths), (matters / jnp.sum(matters), pulls)
    if (flat := flat_levels(rules)) is not None:
        lower, upper = lax.stop_gradient(flat.logs)
        left, right = jnp.minimum(left, lower - core), jnp.maximum(right, upper + core)
    return through_flat_levels(rules, Density(*map(jnp.concatenate, parts)), level, left, right, goes_beyond=True)


def joint_mesh(rules: Rules, assets: Sequence[Asset], market: Market, level: Level) -> Mesh:
    """`market` has the underlying's level as its spot."""
    bare = [Rules(maturity=rules.maturity, centre=asset.market.spot) for asset in assets]
    scales = [measure(own, asset.model) for own, asset in zip(bare, assets, strict=True)]
    pairs = zip(assets, scales, strict=True)
    spans = lax.stop_gradient(jnp.stack([_span(asset, rules.maturity, own) for asset, own in pairs]))
    if has_equal_axes(rules, assets):
        spots = jnp.log(jnp.stack([asset.market.spot for asset in assets]) / units_of(rules, assets))
        core = jnp.exp(jnp.mean(jnp.log(jnp.stack([own.core for own in scales]))))
        lines = [with_outer_nodes(*_equal_nodes(rules, lax.stop_gradient(spots), spans, core, level))] * len(assets)
    else:
        densities = (Density(jnp.zeros(1), _AT_SPOT * own.core[None]) for own in scales)
        found = (through_flat_levels(bare[0], own, level, *span) for own, span in zip(densities, spans, strict=True))
        lines = [with_outer_nodes(*own) for own in found]
    parts = zip(lines, bare, assets, scales, strict=True)
    axes = tuple(mesh_on(*line, own, asset.model, scale, level) for line, own, asset, scale in parts)

    # The underlying is on the node of the asset that is the worst or the best.
    leading = np.maximum if rules.combines == "best" else np.minimum
    index = functools.reduce(leading, np.ix_(*(np.arange(axis.x.size) for axis in axes))).ravel()
    count = math.prod(axis.v.size for axis in axes)
    mesh = Mesh(axes[0].x[index], jnp.ones(count), scales[0].typical_variance, axes[0].alive[index], (), kinds=())
    amounts = state_nodes(rules, assets[0].model, market, scales[0], level.variance)[1]
    return dataclasses.replace(mesh, amounts=amounts, axes=axes, units=units_of(rules, assets))
