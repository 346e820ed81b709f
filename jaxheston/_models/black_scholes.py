"""The Black-Scholes model."""

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.piecewise import Piecewise, combined
from jaxheston._descriptions.pytree import Numbers, NumbersField
from jaxheston._descriptions.validation import NON_NEGATIVE, require
from jaxheston._models.factors import Factor, Factors, Spread
from jaxheston._models.interface import FactorModel, Smile
from jaxheston._models.parameters import parameter


@dataclasses.dataclass(frozen=True, kw_only=True)
class BlackScholes(FactorModel):
    """A spot with no factors, and a `volatility` that is a number or a `Piecewise`.

    Examples:
        >>> BlackScholes(volatility=0.2).volatility
        0.2
    """

    volatility: NumbersField = parameter(
        valid=(0, 9), bounds=(1e-3, 3.0), guess=0.2, piecewise=True, hint="It is a decimal: 20% is 0.2."
    )

    _volatility_shift: ClassVar[Numbers] = 0.0

    def factors(self) -> dict[str, Factor]:
        return {}

    def spot_variance(self, factors: Factors) -> jax.Array:
        return jnp.square(self.volatility + self._volatility_shift)

    def spread(self, maturity: jax.Array) -> Spread:
        mean, zero = self._total_variance(maturity) / maturity, jnp.zeros(())
        return Spread(mean, mean, zero, zero, zero)

    def characteristic_exponent(self, u: jax.Array, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        return -u * (u + 1j) / 2 * self._total_variance(maturity), jnp.zeros_like(u)

    def _total_variance(self, maturity: jax.Array) -> jax.Array:
        if not isinstance(self.volatility, Piecewise):
            return self.spot_variance({}) * maturity
        ends = jnp.append(jnp.minimum(self.volatility.times, maturity), maturity)
        return jnp.sum((self.volatility.values + self._volatility_shift) ** 2 * jnp.diff(ends, prepend=0.0))

    def _more_variance(self, amount: Numbers) -> Self:
        def raised(volatility: Numbers) -> Numbers:
            return require("The shocked variance", volatility**2 + amount, NON_NEGATIVE) ** 0.5

        return dataclasses.replace(self, volatility=combined(raised, self.volatility))

    @classmethod
    def guess(cls, smile: Smile | None) -> dict[str, float]:
        return super().guess(smile) if smile is None else {"volatility": float(np.median(smile.levels))}
