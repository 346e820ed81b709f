"""Dupire's local volatility."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import NON_NEGATIVE, require
from jaxheston._models.factors import Factor, Factors
from jaxheston._models.interface import FactorModel
from jaxheston._models.leverage import Leverage, check_surface, prepared_surface, surface_means

_USUAL = 0.25  # the methods see this volatility, times a leverage. They size their grids best for one near 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalVol(FactorModel):
    """A spot with no factors, whose `volatility` is a `Leverage` table or a function `(spot, time)`.

    The function may be any callable pytree, such as a neural network. `calibrate(quotes, model="local")` fits a table.

    Examples:
        >>> LocalVol(volatility=lambda spot, time: 20 / spot).volatility(80, 0.0)
        0.25
    """

    volatility: Leverage | Callable[[jax.Array, jax.Array], jax.Array]

    _volatility_shift: ClassVar[Numbers] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_surface("LocalVol.volatility", self.volatility)

    def _prepared(self) -> Self:
        return FactorModel._prepared(
            unchecked(self, volatility=prepared_surface("LocalVol.volatility", self.volatility))
        )

    def factors(self) -> dict[str, Factor]:
        return {}

    def spot_variance(self, factors: Factors) -> jax.Array:
        return jnp.asarray(_USUAL**2)

    def mean_leverage(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        (mean, square), shift = surface_means(self.volatility, spots, start, end), self._volatility_shift
        return (mean + shift) / _USUAL, (square + shift * (2 * mean + shift)) / _USUAL**2

    def _more_variance(self, amount: Numbers) -> Self:
        surface = self.volatility
        if callable(surface):
            return dataclasses.replace(self, volatility=lambda *point: jnp.sqrt(surface(*point) ** 2 + amount))
        values = require("The shocked variance", surface.values**2 + amount, NON_NEGATIVE) ** 0.5
        return dataclasses.replace(self, volatility=dataclasses.replace(surface, values=values))
