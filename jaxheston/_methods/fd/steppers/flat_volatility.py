"""Black-Scholes prices of calls and puts, from the ADI loop on a single variance line."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import unchecked
from jaxheston._methods.fd.grid.presets import Level, Sizes
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.method import KIND, SPOT, STRIKE, V0, Method
from jaxheston._models.interface import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OneLine(ADI):
    def _default_sizes(self, rules: Rules, model: Model, market: Market, dates: int) -> Sizes:
        # Without a variance to resolve, this is as accurate as the preset is in two dimensions.
        spot, variance, time = super()._default_sizes(rules, model, market, dates)
        return Sizes(4 * (spot // 6), variance, 4 * -(-time // 6))

    def _levels(self, rules: Rules, model: Model, market: Market) -> list[Level]:
        return [level._replace(variance=0) for level in super()._levels(rules, model, market)]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FlatVolatility(Method):
    """Holds the variance at v0. Each price is a solve of its own, but those of one maturity run side by side."""

    _tile = (4, 256, 4)

    def _shared(self, rules: Rules, model: Model, market: Market) -> tuple[str, ...]:
        return (SPOT, V0, STRIKE, KIND)

    def _suits_threads(self) -> bool:
        return True

    def _solve(self, rules: Rules, model: Model, market: Market) -> None:
        return None

    def _read(self, solved: None, rules: Rules, model: Model, market: Market) -> jax.Array:
        def one(spot: jax.Array, v0: jax.Array, strike: jax.Array, kind: jax.Array) -> jax.Array:
            contract, state = rules.restruck(strike, kind), unchecked(market, spot=spot[None])
            inputs = contract, unchecked(model, v0=v0[None]), state
            return _OneLine()._read(_OneLine()._solve(*inputs), *inputs)[0]

        return jax.vmap(one)(market.spot, model.v0, rules.centre, rules.side)

    def _error(self, solved: None, check: None, rules: Rules, model: Model, market: Market) -> jax.Array:
        return jnp.full_like(market.spot, jnp.nan)
