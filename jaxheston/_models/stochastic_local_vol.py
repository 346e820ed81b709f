"""Heston's variance, with a leverage function on the spot's volatility."""

import dataclasses
from typing import Any, Self

import jax

from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._models.heston import Heston
from jaxheston._models.leverage import check_surface, prepared_surface, surface_means


@dataclasses.dataclass(frozen=True, kw_only=True)
class StochasticLocalVol(Heston):
    """`Heston`, but the spot's volatility is leverage(S, t)·√v.

    `leverage` is a `Leverage` table, or a function `(spot, time)` written with `jax.numpy`, which may be any
    callable pytree, such as a neural network.
    A leverage of 1 is Heston, and σ = 0 is local volatility. `calibrate(quotes, model="slv")` fits one to a market.

    Examples:
        >>> model = StochasticLocalVol(v0=0.04, kappa=2, theta=0.04, sigma=0.5, rho=-0.5, leverage=lambda s, t: 100 / s)
        >>> model.leverage(80, 0.0)
        1.25
    """

    leverage: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        check_surface("StochasticLocalVol.leverage", self.leverage)

    @classmethod
    def mixed(cls, heston: Heston, mixing: Numbers, leverage: Any) -> Self:
        """`heston` with its σ scaled by `mixing`, and with this leverage. Nothing is validated."""
        return unchecked(object.__new__(cls), **vars(heston) | {"sigma": mixing * heston.sigma}, leverage=leverage)

    def _prepared(self) -> Self:
        return Heston._prepared(
            unchecked(self, leverage=prepared_surface("StochasticLocalVol.leverage", self.leverage))
        )

    def mean_leverage(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        return surface_means(self.leverage, spots, start, end)
