"""Heston's variance, with a leverage function on the spot's volatility."""

import dataclasses
from typing import Any, Self

import jax

from jaxheston._descriptions.functions import as_it_is_now
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._models.heston import Heston
from jaxheston._models.leverage import Leverage, means_of_function


@dataclasses.dataclass(frozen=True, kw_only=True)
class StochasticLocalVol(Heston):
    """`Heston`, but the spot's volatility is leverage(S, t)·√v.

    `leverage` is a `Leverage` table, or a function `(spot, time)` written with `jax.numpy`.
    A leverage of 1 is Heston, and σ = 0 is local volatility. `calibrate(quotes, model="slv")` fits one to a market.

    Examples:
        >>> model = StochasticLocalVol(v0=0.04, kappa=2, theta=0.04, sigma=0.5, rho=-0.5, leverage=lambda s, t: 100 / s)
        >>> model.leverage(80, 0.0)
        1.25
    """

    leverage: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.leverage, Leverage) or callable(self.leverage)):
            raise ValueError(
                "StochasticLocalVol.leverage must be a Leverage table or a function (spot, time), "
                f"got {type(self.leverage).__name__}."
            )

    @classmethod
    def mixed(cls, heston: Heston, mixing: Numbers, leverage: Any) -> Self:
        """`heston` with its σ scaled by `mixing`, and with this leverage. Nothing is validated."""
        return unchecked(object.__new__(cls), **vars(heston) | {"sigma": mixing * heston.sigma}, leverage=leverage)

    def _prepared(self) -> Self:
        if not callable(self.leverage):
            return super()._prepared()
        return unchecked(super()._prepared(), leverage=as_it_is_now("StochasticLocalVol.leverage", self.leverage))

    def mean_leverage(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        if callable(self.leverage):
            return means_of_function(self.leverage, spots, start, end)
        return self.leverage.means(spots, start, end)
