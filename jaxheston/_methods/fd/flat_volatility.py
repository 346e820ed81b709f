"""Many calls and puts under Black-Scholes, each at its own volatility."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import unchecked
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fd.grid.presets import Sizes
from jaxheston._methods.method import Estimate, Hints, Method
from jaxheston._models.interface import FactorModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Smaller(ADI):
    def _default_sizes(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        # Without a variance to resolve, this is as accurate as the preset is under Heston.
        spot, variance, time = super()._default_sizes(rules, model, market, dates)
        return Sizes(4 * (spot // 6), variance, 4 * -(-time // 6))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SideBySide(Method):
    """`ADI` under `BlackScholes`. One line leaves most of a processor's vectors idle, so solves run four at a time."""

    def _shared(self, rules: Rules, model: FactorModel, market: Market) -> tuple[str, ...]:
        return (Known.SPOT, Known.VOLATILITY, Known.STRIKE, Known.KIND)

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        return Hints(tile=(4, 256, 4), suits_threads=True)

    def _solve(self, rules: Rules, model: FactorModel, market: Market) -> None:
        return None

    def _read(self, solved: None, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        def one(spot: jax.Array, model: FactorModel, strike: jax.Array, kind: jax.Array) -> jax.Array:
            inputs = rules.restruck(strike, kind), model, unchecked(market, spot=spot[None])
            return _Smaller()._read(_Smaller()._solve(*inputs), *inputs)[0]

        return jax.vmap(one)(market.spot, model, rules.centre, rules.side)

    def _errors(self, solved: None, rules: Rules, model: FactorModel, market: Market) -> Estimate:
        return lambda rules, model, market: {"error": jnp.full_like(market.spot, jnp.nan)}
