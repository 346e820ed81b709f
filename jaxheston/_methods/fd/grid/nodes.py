"""The mesh: nodes in log-moneyness, in the variance and in the contract's states."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.grid.lengths import Scales, measure
from jaxheston._methods.fd.grid.levels import flat_levels
from jaxheston._methods.fd.grid.maps import arcsinh, sinh, with_node_at_zero
from jaxheston._methods.fd.grid.presets import Level
from jaxheston._methods.fd.grid.spot_nodes import has_nodes_beyond_levels, spot_nodes
from jaxheston._methods.fd.grid.states import state_nodes
from jaxheston._models.interface import Model
from jaxheston._numerics.interpolation import step_at

_ROUNDING = 1e-7  # in log-spot
# The log of the ratio of neighbouring cells in the variance. Five-point stencils turn unstable well above log 2.
_CELL_GROWTH, _AMERICAN_CELL_GROWTH = 0.6, 0.75
_AT_V0 = 0.25  # American lines also gather within this share of v0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mesh:
    x: jax.Array
    v: jax.Array
    typical_variance: jax.Array
    alive: Numbers  # nodes strictly between the watched levels; next to a changing discrete one, a weight
    far: bool = dataclasses.field(default=True, metadata={"static": True})  # a node lies beyond each end of the domain
    walls: Numbers = None  # if knock-outs can end the domain, whether one does so below and whether above
    touched: Numbers = None  # for a one-touch, the nodes on and beyond the strike
    fixings: Numbers = dataclasses.field(default_factory=lambda: np.ones(1))  # over the centre
    amounts: tuple[Numbers, ...] = ()  # the nodes of each other state

    @property
    def layers(self) -> int:
        return self.fixings.size * math.prod(nodes.size for nodes in self.amounts)

    @property
    def inner(self) -> np.ndarray:
        """The nodes that do not hold an asymptote: all but the last two at each far end."""
        return np.pad(np.ones(self.x.size - 4 * self.far), 2 * self.far)

    @property
    def span(self) -> tuple[Numbers, Numbers]:
        """The indices of the first and the last node, leaving out one that lies beyond a wall."""
        below, above = (0, 0) if self.walls is None else self.walls.astype(int)
        return below, self.x.size - 1 - above


def build_mesh(rules: Rules, model: Model, market: Market, level: Level) -> Mesh:
    scales = measure(rules, model)
    x, alive = spot_nodes(rules, model, market, scales, level)
    flat = flat_levels(rules)
    walls = None if flat is None or has_nodes_beyond_levels(rules) else flat.watched
    x = jnp.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])
    alive = (np if isinstance(alive, np.ndarray) else jnp).pad(alive, 1, mode="edge")
    v = variance_nodes(rules, model, scales, level)
    fixings, amounts = state_nodes(rules, model, market, scales, level.variance)
    mesh = Mesh(x, v, scales.typical_variance, alive, walls=walls, fixings=fixings, amounts=amounts)
    return _with_touch_node(mesh, rules) if rules.stops_on_touch else mesh


def with_levels(mesh: Mesh, rules: Rules) -> Mesh:
    """The mesh of a changing watch, while it has the flat levels of `rules`. Either may be 0 or infinite.

    The nearest node moves onto a continuous level. A discrete level is a smoothed step.
    """
    assert rules.watch is not None
    x, alive = mesh.x, np.ones(mesh.x.size, bool)
    for level, side in zip(rules.watch[:2], (1, -1), strict=True):
        point = jnp.log(jnp.clip(level, 1e-30, 1e30) / rules.centre)
        if rules.watches_continuously:
            nearest = (np.arange(x.size) == jnp.argmin(jnp.abs(x - point))) & (mesh.inner > 0)
            x = jnp.where(nearest, point, x)
            alive = alive & (side * (x - point) > 0) & ~nearest
        else:
            above = step_at(x, point, *mesh.span)
            alive = alive - (1 - above if side > 0 else above)
    return dataclasses.replace(mesh, x=x, alive=alive)


def _with_touch_node(mesh: Mesh, rules: Rules) -> Mesh:
    """With a node on the strike, and the mask of those at which the option has paid."""
    x, alive, index = mesh.x, mesh.alive, np.arange(mesh.x.size)
    borders = (alive != jnp.roll(alive, 1)) | (alive != jnp.roll(alive, -1))
    if rules.watch_times is None:  # the barrier is on a node, not between two
        borders &= ~alive
    # A strike beyond a barrier that ends the domain is never touched, or has been everywhere.
    lowest, highest = (x[end] for end in mesh.span)
    beyond = jnp.where(lowest > 0, -1, x.size)
    moved, strike = with_node_at_zero(x, borders | (index == 0) | (index == x.size - 1))
    inside = (lowest <= _ROUNDING) & (highest >= -_ROUNDING)
    touched = rules.side * (index - jnp.where(inside, strike, beyond)) >= 0
    return dataclasses.replace(mesh, x=jnp.where(inside, moved, x), touched=touched)


def variance_nodes(rules: Rules, model: Model, scales: Scales, level: Level) -> Numbers:
    if level.variance == 0:  # Black-Scholes: one line, and it moves with v0
        return model.v0
    fractions = np.arange(level.variance + 1) / level.variance
    width, top = scales.low_variance, scales.top_variance
    if level.uniform:
        return top * fractions
    # Five-point stencils turn unstable where each cell is much more than twice the last.
    most = level.coarse_variance * (_AMERICAN_CELL_GROWTH if rules.stops_any_time else _CELL_GROWTH)
    if not rules.stops_any_time:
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
