"""Nodes in the log of the spot over the centre. Under differentiation they stay still, unless a watched level moves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.grid.lengths import Scales, deviation_until, domain, first_wait
from jaxheston._methods.fd.grid.levels import flat_levels, has_nodes_beyond_levels, other_levels
from jaxheston._methods.fd.grid.maps import Density, arcsinh, shared_pulls, sinh, through_knots
from jaxheston._methods.fd.grid.presets import Level
from jaxheston._models.interface import FactorModel

# Nodes gather within so many widths of the returns' peak. Narrower resolves the kink, and wider the wings.
_AT_EUROPEAN_STRIKE, _AT_EARLY_STRIKE, _AT_BARRIER_STRIKE, _AT_BARRIER = 1.2, 0.6, 0.5, 0.3
_TRAVEL_SHARE = 0.25  # of the distance that the kink moves, added to that
_CORRIDOR_SHARE = 1 / 8  # between two barriers, at most this share of their distance
_SHARPEST = 1 / 30  # a near date or level narrows the gathering by at most this, or little is left for the rest
_AT_EVENT = 0.5  # of the deviation since the date before
_AT_RESET = 0.5  # of that, where the levels move with a fixing
_MOST_CENTRES = 2.0  # all levels of events together draw at most as many nodes as so many barriers


def spot_nodes(
    rules: Rules, model: FactorModel, market: Market, scales: Scales, level: Level
) -> tuple[jax.Array, Numbers]:
    """The nodes, and the mask of those strictly between the flat levels of the watch."""
    others, waits = other_levels(rules)
    left, right, travel = domain(rules, market, scales, others)
    has_levels = rules.watch is not None or bool(rules.events)
    gathering = _AT_BARRIER_STRIKE if has_levels else _AT_EUROPEAN_STRIKE if rules.right is None else _AT_EARLY_STRIKE
    width = 10 * (right - left) if level.uniform else jnp.hypot(gathering * scales.core, _TRAVEL_SHARE * travel)
    if not (has_levels or others.size or rules.stops_on_touch):
        x = _around_the_centre(rules, market, scales, level, jnp.stack([left, right]), width)
        return x, np.ones(x.size, bool)

    density = _around_flat_levels(rules, model, scales, level, width)
    if others.size and not level.uniform:
        deviations = deviation_until(waits, model)
        if rules.resets:  # a later period may start from almost no variance, and its kinks then stay sharp
            deviations *= _AT_RESET * scales.core / scales.deviation
        density = _with_other_levels(density, others, deviations, scales)
    return through_flat_levels(rules, density, level, left, right, has_nodes_beyond_levels(rules))


def _around_the_centre(
    rules: Rules, market: Market, scales: Scales, level: Level, ends: jax.Array, width: jax.Array
) -> jax.Array:
    cells = level.spot_units * level.spot_split
    fractions = np.arange(cells + 1) / cells
    if level.uniform:
        return ends[0] + (ends[1] - ends[0]) * fractions
    # An exercise boundary lies on the in-the-money side of the strike.
    centre = (0.0 if rules.right is None else rules.side) * scales.core
    if rules.stops_any_time:
        shrink = _perpetual_share(rules, market, scales)
        centre, width = shrink * centre, shrink * width
    first, last = arcsinh((ends - centre) / width)
    return centre + width * sinh(first + (last - first) * fractions)


def _perpetual_share(rules: Rules, market: Market, scales: Scales) -> jax.Array:
    """A drift away from exercise stops the boundary where a perpetual option's is, however long the life.

    This is that distance from the strike as a share of the peak's width, and 1 if it is longer.
    """
    away = lax.stop_gradient(jnp.maximum(-rules.side * carry(market, rules.maturity), 0) / rules.maturity)
    return jnp.maximum((1 + (2 * away * scales.core / scales.typical_variance) ** 6) ** (-1 / 6), 4 * _SHARPEST)


def _around_flat_levels(rules: Rules, model: FactorModel, scales: Scales, level: Level, width: jax.Array) -> Density:
    """It gathers nodes at the centre, within `width`, and more closely at the levels."""
    levels, watched = lax.stop_gradient(flat_levels(rules) or (jnp.zeros(0), jnp.zeros(0, bool)))
    near = width
    if not level.uniform:
        near = _AT_BARRIER * scales.core
        if levels.size:
            near = jnp.where(watched.all(), jnp.minimum(near, (levels[1] - levels[0]) * _CORRIDOR_SHARE), near)
        if rules.stops_on_touch:  # its strike is one more barrier
            for distance in jnp.where(watched, jnp.abs(levels), jnp.inf):
                near = jnp.minimum(near, jnp.maximum(distance / 4, near * _SHARPEST))
            width = near
        if rules.watch_times is not None:  # today's price has a step as wide as the move until the next date
            near = jnp.clip(deviation_until(first_wait(rules.watch_times, rules), model), near * _SHARPEST, near)
    near = jnp.maximum(near, 3e3 * jnp.finfo(width.dtype).eps)
    return Density(jnp.append(0.0, levels), jnp.stack([width] + [near] * len(levels)), jnp.append(1.0, watched))


def _with_other_levels(density: Density, levels: jax.Array, deviations: jax.Array, scales: Scales) -> Density:
    """NaN marks a level that is never reached."""
    used, widest = ~jnp.isnan(levels), _AT_BARRIER * scales.core
    levels = jnp.where(used, levels, 0.0)
    widths = jnp.clip(
        _AT_EVENT * deviations, jnp.maximum(widest * _SHARPEST, 3e3 * jnp.finfo(widest.dtype).eps), widest
    )
    apart = ((levels[:, None] - levels) / widths) ** 2 + jnp.log(widths[:, None] / widths) ** 2
    pulls = shared_pulls(used, apart, _MOST_CENTRES)
    both = zip(density, (levels, widths, pulls), strict=True)
    return Density(*(jnp.concatenate(pair) for pair in both))


def through_flat_levels(
    rules: Rules, density: Density, level: Level, left: jax.Array, right: jax.Array, goes_beyond: bool = False
) -> tuple[jax.Array, Numbers]:
    """On every grid of the family, a continuous level is on a node and a discrete one midway between two."""
    flat, cells = flat_levels(rules), level.spot_units * level.spot_split
    position = (np.arange(cells + 1.0) if rules.watch_times is None else np.arange(cells) + 0.5) / level.spot_split
    ends = jnp.stack([left, right])
    if flat is None:
        return through_knots(density, ends, position, level.spot_units)[0], jnp.ones(position.size, bool)
    if goes_beyond:
        x, units = through_knots(density, jnp.stack([left, *flat.logs, right]), position, level.spot_units)
        lower, upper = units[1:-1]
    else:
        x, (lower, upper) = through_knots(density, jnp.where(flat.watched, flat.logs, ends), position, level.spot_units)
    return x, ((position > lower) | ~flat.watched[0]) & ((position < upper) | ~flat.watched[1])
