"""Nodes in log-moneyness and variance. Under differentiation they stay still, unless a barrier moves."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.option import (
    Option,
    is_american,
    is_european,
    is_one_touch,
    knocks_in,
    monitoring_times,
    sign,
)
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.grid.lengths import Scales, barrier_levels, domain, first_deviation, measure
from jaxheston._methods.fd.grid.maps import Density, arcsinh, sinh, through_knots, with_node_at_zero
from jaxheston._methods.schedule import Steps
from jaxheston._models.interface import Model

_ROUNDING = 1e-7  # in log-spot
# Nodes gather within so many widths of the returns' peak. Narrower resolves the kink, and wider the wings.
_AT_EUROPEAN_STRIKE, _AT_EARLY_STRIKE, _AT_BARRIER_STRIKE, _AT_BARRIER = 1.2, 0.6, 0.5, 0.3
_TRAVEL_SHARE = 0.25  # of the distance that the kink moves, added to that
_CORRIDOR_SHARE = 1 / 8  # between two barriers, at most this share of their distance
_SHARPEST = 1 / 30  # a near date or level narrows the gathering by at most this, or little is left for the rest
# The log of the ratio of neighbouring cells in the variance. Five-point stencils turn unstable well above log 2.
_CELL_GROWTH, _AMERICAN_CELL_GROWTH = 0.6, 0.75
_AT_V0 = 0.25  # American lines also gather within this share of v0


class Level(NamedTuple):
    """One grid of a nested family: `spot_units` cells, each cut into `spot_split`."""

    spot_units: int
    spot_split: int
    variance: int
    time: Steps
    uniform: bool = False
    coarse_variance: int = 0  # the cells of the level that the finest is extrapolated with


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mesh:
    x: jax.Array
    v: jax.Array
    typical_variance: jax.Array
    alive: Numbers  # nodes strictly between the barriers
    # The ends that are not barriers, with a node beyond the domain.
    far: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    touched: Numbers = None  # for a one-touch, the nodes on and beyond the strike

    @property
    def inner(self) -> np.ndarray:
        """The nodes that do not hold an asymptote: all but the last two at each far end."""
        return np.pad(np.ones(self.x.size - 2 * sum(self.far)), (2 * self.far[0], 2 * self.far[1]))


def build_mesh(option: Option, model: Model, market: Market, level: Level) -> Mesh:
    scales = measure(option, model)
    x, alive = _spot_nodes(option, model, market, scales, level)
    lower, upper = (None, None) if _has_nodes_beyond_barriers(option) else barrier_levels(option)
    far = lower is None, upper is None
    beyond = (int(far[0]), int(far[1]))
    x = jnp.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])[1 - beyond[0] : x.size + 1 + beyond[1]]
    alive = (np if isinstance(alive, np.ndarray) else jnp).pad(alive, beyond, mode="edge")
    x, touched = _with_touch_node(option, x, alive) if is_one_touch(option) else (x, None)
    return Mesh(x, variance_nodes(option, model, scales, level), scales.typical_variance, alive, far, touched)


def _with_touch_node(option: Option, x: jax.Array, alive: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The nodes with one on the strike, and the mask of those at which the option has paid."""
    index = np.arange(x.size)
    borders = (alive != jnp.roll(alive, 1)) | (alive != jnp.roll(alive, -1))
    if monitoring_times(option) is None:  # the barrier is on a node, not between two
        borders &= ~alive
    # A strike beyond a barrier that ends the domain is never touched, or has been everywhere.
    beyond = jnp.where(x[0] > 0, -1, x.size)
    moved, strike = with_node_at_zero(x, borders | (index == 0) | (index == x.size - 1))
    inside = (x[0] <= _ROUNDING) & (x[-1] >= -_ROUNDING)
    return jnp.where(inside, moved, x), sign(option) * (index - jnp.where(inside, strike, beyond)) >= 0


def _has_nodes_beyond_barriers(option: Option) -> bool:
    return monitoring_times(option) is not None or knocks_in(option)


def variance_nodes(option: Option, model: Model, scales: Scales, level: Level) -> Numbers:
    if level.variance == 0:  # Black-Scholes: one line, and it moves with v0
        return model.v0
    fractions = np.arange(level.variance + 1) / level.variance
    width, top = scales.low_variance, scales.top_variance
    if level.uniform:
        return top * fractions
    # Five-point stencils turn unstable where each cell is much more than twice the last.
    most = level.coarse_variance * (_AMERICAN_CELL_GROWTH if is_american(option) else _CELL_GROWTH)
    if not is_american(option):
        width = jnp.maximum(width, top / math.sinh(min(most, 30)))
        return width * sinh(arcsinh(top / width) * fractions)
    # Greeks near the exercise boundary need close lines around v0 as well. The nodes solve
    # arcsinh(v/width) + arcsinh((v − v0)/second) = angle, which is a quadratic in v.
    centre = lax.stop_gradient((jnp.min(model.v0) + jnp.max(model.v0)) / 2)
    second = jnp.maximum(jnp.maximum(centre, scales.typical_variance / 2) * _AT_V0, top / math.sinh(min(most, 30)))
    offset = centre / second
    first, last = arcsinh(jnp.stack([-offset, top / second - offset]))
    width = jnp.maximum(width, top / sinh(jnp.clip(most - (last - first), 3.0, 30.0)))
    ratio, last = width / second, last + arcsinh(top / width)
    growth = jnp.exp(first + (last - first) * fractions) / 2
    odd, even = growth - 0.25 / growth, growth + 0.25 / growth  # sinh and cosh of the angle
    norm = ratio**2 + 2 * ratio * even + 1
    return (fractions > 0) * width * (offset * (ratio + even) + odd * jnp.sqrt(offset**2 + norm)) / norm


def _perpetual_share(option: Option, market: Market, scales: Scales) -> jax.Array:
    """A drift away from exercise stops the boundary where a perpetual option's is, however long the life.

    This is that distance from the strike as a share of the peak's width, and 1 if it is longer.
    """
    option, market = lax.stop_gradient((option, market))
    side = 0.0 if callable(option.payoff) else sign(option)
    away = jnp.maximum(-side * carry(market, option.maturity), 0) / option.maturity
    return jnp.maximum((1 + (2 * away * scales.core / scales.typical_variance) ** 6) ** (-1 / 6), 4 * _SHARPEST)


def _spot_nodes(
    option: Option, model: Model, market: Market, scales: Scales, level: Level
) -> tuple[jax.Array, Numbers]:
    left, right, travel = domain(option, market, scales)
    cells = level.spot_units * level.spot_split
    gathering = _AT_EUROPEAN_STRIKE if is_european(option) else _AT_EARLY_STRIKE
    gathering = gathering if option.barrier is None else _AT_BARRIER_STRIKE
    width = 10 * (right - left) if level.uniform else jnp.hypot(gathering * scales.core, _TRAVEL_SHARE * travel)
    if option.barrier is None and not is_one_touch(option):
        # An exercise boundary lies on the in-the-money side of the strike.
        side = 0.0 if is_european(option) or callable(option.payoff) else lax.stop_gradient(sign(option))
        centre, fractions = side * scales.core, np.arange(cells + 1) / cells
        if is_american(option) and not level.uniform:
            shrink = _perpetual_share(option, market, scales)
            centre, width = shrink * centre, shrink * width
        first, last = arcsinh((jnp.stack([left, right]) - centre) / width)
        x = centre + width * sinh(first + (last - first) * fractions)
        return (left + (right - left) * fractions if level.uniform else x), np.ones(cells + 1, bool)

    lower, upper = barrier_levels(option)
    levels = [barrier for barrier in (lower, upper) if barrier is not None]
    near = width if level.uniform else _AT_BARRIER * scales.core
    if len(levels) == 2 and not level.uniform:
        near = jnp.minimum(near, lax.stop_gradient(levels[1] - levels[0]) * _CORRIDOR_SHARE)
    if is_one_touch(option) and not level.uniform:  # its strike is one more barrier
        for barrier in levels:
            near = jnp.minimum(near, jnp.maximum(lax.stop_gradient(jnp.abs(barrier)) / 4, near * _SHARPEST))
        width = near
    if monitoring_times(option) is not None and not level.uniform:
        near = jnp.clip(first_deviation(option, model), near * _SHARPEST, near)
    near = jnp.maximum(near, 3e3 * jnp.finfo(width.dtype).eps)
    density = Density(lax.stop_gradient(jnp.stack([0.0, *levels])), jnp.stack([width] + [near] * len(levels)))
    # A discrete barrier sits midway between two nodes on every level, and a continuous one on a node.
    discrete = monitoring_times(option) is not None
    position = (np.arange(cells) + 0.5 if discrete else np.arange(cells + 1.0)) / level.spot_split
    inside = _has_nodes_beyond_barriers(option)
    if inside:
        knots = jnp.stack([left, *levels, right])
    else:
        knots = jnp.stack([left if lower is None else lower, right if upper is None else upper])
    x, units = through_knots(density, knots, position, level.spot_units)
    alive = jnp.ones(x.size, bool)
    if lower is not None:
        alive &= position > units[1 if inside else 0]
    if upper is not None:
        alive &= position < units[-2 if inside else -1]
    return x, alive
