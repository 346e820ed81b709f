"""Black-Scholes prices of any contract, from the ADI loop on a single variance line."""

import dataclasses

import jax

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._methods.fd.grid.nodes import Level
from jaxheston._methods.fd.grid.presets import Sizes
from jaxheston._methods.fd.steppers.adi import ADI


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class FlatVolatility(ADI):
    """Holds the variance at v0. Each volatility is then a solve of its own."""

    def _default_sizes(self, option: Option, market: Market) -> Sizes:
        # Without a variance to resolve, this is as accurate as the preset is in two dimensions.
        spot, variance, time = super()._default_sizes(option, market)
        return Sizes(4 * (spot // 6), variance, 4 * -(-time // 6))

    def _shared(self, option: Option, market: Market) -> tuple[str, ...]:
        return ("spot",)

    def _levels(self, option: Option, market: Market, count: int) -> list[Level]:
        return [level._replace(variance=0) for level in super()._levels(option, market, count)]

    def _read(self, option: Option, market: Market, surfaces: list, spot: jax.Array, v0: jax.Array) -> jax.Array:
        return super()._read(option, market, surfaces, spot, v0[None])
