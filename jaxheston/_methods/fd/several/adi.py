"""What ADI becomes for `Markets`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import is_traced
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.grid.lines import count_lines
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.grid.presets import MAX_NODES, Level, Sizes, several_sizes
from jaxheston._methods.fd.grid.states import count_nodes
from jaxheston._methods.fd.readout import Surface
from jaxheston._methods.fd.several.frame import JointFrame
from jaxheston._methods.fd.several.nodes import has_equal_axes, joint_mesh
from jaxheston._methods.fd.several.operator import assemble
from jaxheston._methods.method import Estimate, Hints
from jaxheston._methods.schedule import count_dates
from jaxheston._methods.today import settle
from jaxheston._models.assets import assets_of, correlation_of, spot_of
from jaxheston._models.interface import FactorModel, has_jumps, has_own_rates
from jaxheston._models.layout import layout_of
from jaxheston._numerics.extrapolation import estimated_error, extrapolated

_MOST_DIMENSIONS = 4
_USUAL_ROOM, _MOST_MULTIPLE = 0.095, 7.9  # the distance of a correlation from ±1 that the usual steps serve
_SHARP_WITHIN, _SHARP_MARGIN = 0.01, 5.0  # of a correlation of 1
_CUT_OFF = 3e-6  # of the contract's size: what edges at four deviations may leave out


def count_dimensions(model: Any) -> int:
    """Of a prepared `Joint`."""
    return sum(1 + len(layout_of(own).names) for own in model.models.values())


def obstacle(rules: Rules, model: FactorModel, market: Market) -> str:
    """What a grid cannot price on `Markets`, if the contract or the model has any such thing."""
    assets, dimensions = assets_of(model, market), count_dimensions(model)
    found = {
        f"{dimensions} dimensions, which is more than {_MOST_DIMENSIONS}": dimensions > _MOST_DIMENSIONS,
        "a model with jumps": any(has_jumps(asset.model) for asset in assets),
        "a model with a stochastic rate or yield": any(has_own_rates(asset.model) for asset in assets),
        "an average, or another state that follows the spot": rules.fixing is not None
        or any(own.per_return is not None for own in rules.states.values()),
        "a barrier that changes with time": rules.watch_changes,
        "an American digital": rules.stops_on_touch,
        "a continuous barrier on a basket": rules.watches_continuously and not has_equal_axes(rules, assets),
    }
    return next((name for name, is_there in found.items() if is_there), "")


def _of_underlying(rules: Rules, market: Any) -> Market:
    """With the underlying's level as the spot of a market that has no drift."""
    terms = {"rate": market.rate, "dividend_yield": market.rate, "dividends": market.dividends}
    return unchecked(object.__new__(Market), spot=spot_of(rules, market), **terms, funding_spread=None, borrow=None)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class SeveralADI(ADI):
    """Its `Grid.spot` counts the intervals of each asset."""

    def _check(self, rules: Rules, model: FactorModel, market: Market) -> None:
        if reason := obstacle(rules, model, market):
            raise ValueError(f"For several assets or a quanto, ADI cannot price {reason}. Use method=MonteCarlo().")
        if (nodes := self._hints(rules, model, market).nodes) > MAX_NODES:
            raise ValueError(
                f"This contract needs {nodes:,} nodes, and the limit that keeps a solve in memory is {MAX_NODES:,}. "
                "Use a lower accuracy or a smaller Grid, or method=MonteCarlo()."
            )

    def _shared(self, rules: Rules, model: FactorModel, market: Market) -> tuple[str, ...]:
        return ()

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        assets, sizes = assets_of(model, market), self._sizes(rules, model, market, count_dates(rules, model, market))
        lines = (math.prod(count_lines(layout_of(asset.model), sizes.variance)) for asset in assets)
        layers = math.prod(count_nodes(rules, assets[0].model, assets[0].market, sizes.variance)[1])
        nodes = (sizes.spot + 3) ** len(assets) * layers * max(math.prod(lines), layers // 2)
        return Hints(tile=(1, 1, 0), nodes=nodes, steps=sizes.time, is_arithmetic=nodes > 50_000)

    def _preset(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        assets = assets_of(model, market)
        if len(assets) == 1:
            return super()._preset(rules, assets[0].model, assets[0].market, dates)
        return several_sizes(self.accuracy, rules, (len(assets), count_dimensions(model)), dates)

    def _may_need_more_steps(self, model: FactorModel) -> bool:
        return correlation_of(model) is not None and self.grid.time is None

    def _step_multiple(self, rules: Rules, model: FactorModel, market: Market) -> Numbers:
        """As a correlation nears ±1, kinks stay sharp across the axes, and splitting the directions smears them."""
        if (matrix := correlation_of(model)) is None or not self._may_need_more_steps(model):
            return 1
        xp = jnp if is_traced(matrix) else np
        highest = xp.max(xp.abs(xp.triu(matrix, 1)))
        return xp.minimum(_USUAL_ROOM / (1 - highest + 1e-9), _MOST_MULTIPLE)

    def _count_directions(self, model: FactorModel) -> int:
        return count_dimensions(model)

    def _frame(self, rules: Rules, model: FactorModel, market: Market, level: Level) -> Frame:
        own = _of_underlying(rules, market)
        rules = (
            rules if rules.centre is not None else rules._replace(centre=lax.stop_gradient(jnp.abs(own.spot) + 1e-9))
        )
        mesh = joint_mesh(rules, assets_of(model, market), own, level)
        return self._frame_on(mesh, rules, model, market)

    def _frame_on(self, mesh: Mesh, rules: Rules, model: FactorModel, market: Market) -> JointFrame:
        return JointFrame(rules, _of_underlying(rules, market), mesh, assets_of(model, market))

    def _operators(self, frame: Any, model: FactorModel) -> tuple[Callable[..., Any], None]:
        operator_of = assemble(frame, correlation_of(model))
        return lambda step, _: operator_of(step), None

    def _holding(self, surface: Surface, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        rules = rules if rules.centre is not None else rules._replace(centre=surface.centre)
        return self._frame_on(surface.mesh, rules, model, market).holding(surface.values)[None]

    def _read(self, solved: list[Surface], rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        fine, *coarse = (self._holding(own, rules, model, market) for own in solved[: 1 + self.extrapolate])
        return settle(rules, spot_of(rules, market), extrapolated(fine, *coarse) if coarse else fine)

    def _errors(self, solved: list[Surface], rules: Rules, model: FactorModel, market: Market) -> Estimate:
        """Compare with the same calculation one level coarser."""
        check = self._march(rules, model, market, self._levels(rules, model, market)[1 + self.extrapolate])[0]
        readers = (self, solved), (self, [*solved[1:], check]), (dataclasses.replace(self, extrapolate=False), solved)
        best, coarser, plain = (method._read(own, rules, model, market) for method, own in readers)
        error = estimated_error(jnp.abs(best - coarser), jnp.abs(best - plain), False)
        if (matrix := correlation_of(model)) is not None:  # where a kink stays sharp, finer grids gain little
            error *= 1 + _SHARP_MARGIN * jnp.maximum(1 - (1 - jnp.max(jnp.triu(matrix, 1))) / _SHARP_WITHIN, 0.0)
        floor = (_CUT_OFF + 100 * jnp.finfo(best.dtype).eps) * (rules.size + jnp.abs(best))
        return lambda *_: {"error": error + floor}
