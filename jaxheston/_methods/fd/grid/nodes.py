"""The mesh: nodes in log-moneyness, in the model's factors and in the contract's states."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._methods.fd.grid.lengths import Scales, measure
from jaxheston._methods.fd.grid.levels import flat_levels, has_nodes_beyond_levels
from jaxheston._methods.fd.grid.lines import factor_nodes, lines_of
from jaxheston._methods.fd.grid.maps import with_node_at_zero
from jaxheston._methods.fd.grid.presets import Level
from jaxheston._methods.fd.grid.spot_nodes import spot_nodes
from jaxheston._methods.fd.grid.states import for_one_layer, needs_one_layer, state_nodes
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import layout_of
from jaxheston._numerics.interpolation import step_at

_ROUNDING = 1e-7  # in log-spot


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mesh:
    x: jax.Array
    v: jax.Array  # the spot's variance on each line; for a model with one variance, its nodes
    typical_variance: jax.Array
    alive: AnyNumbers  # nodes strictly between the watched levels; next to a changing discrete one, a weight
    factors: tuple[jax.Array, ...]  # the nodes of each
    kinds: tuple[str, ...] = dataclasses.field(default=("variance",), metadata={"static": True})
    far: bool = dataclasses.field(default=True, metadata={"static": True})  # a node lies beyond each end of the domain
    walls: AnyNumbers = None  # if knock-outs can end the domain, whether one does so below and whether above
    touched: AnyNumbers = None  # for a one-touch, the nodes on and beyond the strike
    fixings: AnyNumbers = dataclasses.field(default_factory=lambda: np.ones(1))  # over the centre
    amounts: tuple[AnyNumbers, ...] = ()  # the nodes of each other state
    axes: tuple["Mesh", ...] = ()  # for several assets, the mesh of each alone
    units: AnyNumbers = None  # and their spots where x is zero

    @property
    def layers(self) -> int:
        return self.fixings.size * math.prod(nodes.size for nodes in self.amounts)

    @property
    def slides(self) -> bool:
        """Whether one layer serves every value of a state, as in `events/log_mean.py`."""
        return any(nodes.size == 1 for nodes in self.amounts)

    @property
    def inner(self) -> np.ndarray:
        """The nodes that do not hold an asymptote: all but the last two at each far end."""
        return np.pad(np.ones(self.x.size - 4 * self.far), 2 * self.far)

    @property
    def span(self) -> tuple[AnyNumbers, AnyNumbers]:
        """The indices of the first and the last node, leaving out one that lies beyond a wall."""
        below, above = (0, 0) if self.walls is None else self.walls.astype(int)
        return below, self.x.size - 1 - above


def build_mesh(rules: Rules, model: FactorModel, market: Market, level: Level) -> Mesh:
    scales = measure(rules, model)
    if needs_one_layer(rules, model, market):
        rules, market, scales = for_one_layer(rules, market, scales)
    x, alive = spot_nodes(rules, model, market, scales, level)
    flat = flat_levels(rules)
    walls = None if flat is None or has_nodes_beyond_levels(rules) else flat.watched
    x, alive = with_outer_nodes(x, alive)
    fixings, amounts = state_nodes(rules, model, market, scales, level.variance)
    mesh = dataclasses.replace(
        mesh_on(x, alive, rules, model, scales, level), walls=walls, fixings=fixings, amounts=amounts
    )
    return _with_touch_node(mesh, rules) if rules.stops_on_touch else mesh


def with_outer_nodes(x: jax.Array, alive: Numbers) -> tuple[jax.Array, Numbers]:
    """One more beyond each end."""
    x = jnp.concatenate([2 * x[:1] - x[1:2], x, 2 * x[-1:] - x[-2:-1]])
    return x, (np if isinstance(alive, np.ndarray) else jnp).pad(alive, 1, mode="edge")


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


def plain_mesh(x: jax.Array, v: jax.Array, typical: jax.Array, far: bool = True) -> Mesh:
    """For one variance, and a contract without levels or states."""
    return Mesh(x, v, typical, np.ones(x.size, bool), (v,), far=far)


def mesh_on(x: jax.Array, alive: Numbers, rules: Rules, model: FactorModel, scales: Scales, level: Level) -> Mesh:
    """With the model's lines."""
    layout, factors = layout_of(model), factor_nodes(rules, model, level)
    lines = lines_of(model, factors)
    if layout.kinds == ("variance",):
        v = factors[0]
    else:
        v = lax.stop_gradient(model.at(rules.maturity / 2).spot_variance(lines)) * jnp.ones(
            math.prod(map(len, factors))
        )
    return Mesh(x, v, scales.typical_variance, alive, factors, kinds=layout.kinds)
