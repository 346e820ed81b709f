"""The forward equation, as the transpose of the backward step: one solve gives every European price of a maturity.

A backward solve is a product of matrices applied to a payoff, and a price is a weighted sum of the result. Applying
the transposes to those weights, in the opposite order, gives the discrete density. So there is no second
discretisation, and no condition to find at v = 0.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston import pde
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import unchecked
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fd.backward import with_leverage
from jaxheston._methods.fd.events.dividends import before_dividend
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import RatedSchedule
from jaxheston._methods.fd.grid.lengths import measure
from jaxheston._methods.fd.grid.lines import line_window
from jaxheston._methods.fd.grid.maps import arcsinh, sinh
from jaxheston._methods.fd.grid.nodes import Mesh, mesh_on
from jaxheston._methods.fd.grid.presets import ACCURACIES, FORWARD, Level, Sizes
from jaxheston._methods.fd.operator.assembly import assemble
from jaxheston._methods.fd.readout import Surface
from jaxheston._methods.method import Feature, Hints, Method, contract_features, model_features
from jaxheston._methods.schedule import Schedule
from jaxheston._models.interface import FactorModel, has_leverage, has_own_rates
from jaxheston._models.layout import starts
from jaxheston._numerics.extrapolation import extrapolated
from jaxheston._numerics.interpolation import step_weights, window
from jaxheston._numerics.platforms import when

_GATHERING = 1.0  # nodes gather within so many widths of the returns' peak
_GRADING = 1.6  # steps grow as this power, as the density spreads from a point


def point_mass(mesh: Mesh, model: FactorModel) -> jax.Array:
    """The weights with which a backward solve would read the value at the forward and at the factors' starts."""
    rows, by_row = window(mesh.x, jnp.zeros(()))
    lines, by_line = line_window(mesh.factors, list(starts(model).values()), ())
    return jnp.zeros((mesh.x.size, 1, mesh.v.size)).at[rows[:, None], 0, lines].set(by_row[:, None] * by_line)


class _Dividends(pde.Condition):
    """The transpose of what a cash dividend does to the values."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def after(self, step: RatedSchedule, values: jax.Array, note: None) -> tuple[jax.Array, None]:
        def drop(density: jax.Array) -> jax.Array:
            return jax.vjp(lambda u: before_dividend(self._frame, u, step), density)[1](density)[0]

        return when(step.dividend > 0, drop, values), None


def _centre(rules: Rules, market: Market) -> jax.Array:
    """The forward before cash dividends, which the nodes follow."""
    return forward(unchecked(market, dividends=None), rules.maturity)


def _steps(count: int, rules: Rules, market: Market) -> Schedule:
    """In the order of time. The first step is two damped ones, as after a kink, and a dividend ends a step."""
    elapsed = (np.append([0, 0.5], np.arange(1, count + 1)) / count) ** _GRADING
    if market.dividends is None:
        return Schedule(jnp.asarray(1 - elapsed[1:]), jnp.asarray(1 - elapsed[:-1]), jnp.arange(count + 1) < 2)
    times, amounts = market.dividends.times, market.dividends.amounts
    ends = jnp.append(elapsed[1:], jnp.minimum(times / rules.maturity, 1.0))
    order = jnp.argsort(ends)
    paid = jnp.append(np.zeros(count + 1), amounts * falls_due(times, rules.maturity))[order]
    ends = ends[order]
    return Schedule(1 - ends, 1 - jnp.append(0.0, ends[:-1]), ends <= elapsed[2], dividend=paid)


def forward_method(method: Method, rules: Rules, model: FactorModel, market: Market) -> "Forward | None":
    """The forward equation at the accuracy of `method`, if that is a preset and the equation would save solves."""
    if not has_leverage(model):
        return None
    features = model_features(model) + contract_features(rules, market)
    if has_own_rates(model) or not Forward._supports.issuperset(features):
        return None
    is_preset = isinstance(method, ADI) and method == ADI(accuracy=method.accuracy)
    return Forward(accuracy=method.accuracy) if is_preset else None  # type: ignore[attr-defined]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Forward(ADI):
    """European calls and puts at any number of strikes, for one spot and one start of each factor."""

    _supports = frozenset({Feature.LEVERAGE, Feature.FACTORS, Feature.DIVIDENDS})

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        return super()._hints(rules, model, market)._replace(tile=(1, 512, 32))

    def _shared(self, rules: Rules, model: FactorModel, market: Market) -> tuple[str, ...]:
        return (Known.STRIKE, Known.KIND)

    def _default_sizes(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        return FORWARD[ACCURACIES.index(self.accuracy)]

    def _march(
        self, rules: Rules, model: FactorModel, market: Market, level: Level, watching: Any = None
    ) -> tuple[Surface, Any]:
        centred = rules.restruck(_centre(rules, market), -1.0)
        scales, cells = measure(centred, model), level.spot_units * level.spot_split
        width = _GATHERING * scales.core
        x = width * sinh(arcsinh(jnp.max(scales.extents) / width) * np.linspace(-1, 1, cells + 1))
        frame = Frame(centred, market, mesh_on(x, np.ones(cells + 1, bool), centred, model, scales, level))
        operator_of = assemble(model, frame)

        def advance(density: jax.Array, source: jax.Array, step: RatedSchedule, memory: None) -> tuple[jax.Array, None]:
            return self._scheme.transposed(operator_of(step), step.share, step.damped, density), None

        steps = with_leverage(frame, model, frame.with_rates(_steps(level.time.total, rules, market)))
        conditions = [] if market.dividends is None else [_Dividends(frame)]
        state, _ = pde.march(pde.Stepper(lambda _: advance), point_mass(frame.mesh, model), steps, conditions)
        return Surface(frame.mesh, state.values.sum(axis=(1, 2))), None

    def _read(self, solved: list[Surface], rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        level = forward(market, rules.maturity)
        k = jnp.log(rules.centre / _centre(rules, market))
        side = jnp.where(rules.centre > level, 1.0, -1.0)[:, None]

        def out_of_the_money(surface: Surface) -> jax.Array:
            x = surface.mesh.x
            index, weights = window(x, jnp.clip(k, x[0], x[-1]))
            paying = step_weights(side * (np.arange(x.size) - jnp.sum(weights * index, axis=1, keepdims=True)))
            return jnp.sum(surface.values * paying * side * jnp.expm1(x - k[:, None]), axis=1)

        value = out_of_the_money(solved[0])
        value = extrapolated(value, out_of_the_money(solved[1])) if self.extrapolate else value
        intrinsic = jnp.maximum(rules.side * (level - rules.centre), 0.0)
        return discount(market, rules.maturity) * (rules.centre * jnp.maximum(value, 0.0) + intrinsic)
