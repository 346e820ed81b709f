"""Heston's variance with Hull and White's short rate."""

import dataclasses
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import NumbersField
from jaxheston._models.factors import SPOT, Correlations, Factor, Factors, Move, cholesky
from jaxheston._models.heston import Heston, as_factor, heston_within, like_hestons
from jaxheston._models.interface import Convention, FactorModel, Smile
from jaxheston._models.parameters import parameter
from jaxheston._models.series import mean_decay, root

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_RATE_HINT = "It is the rate's normal volatility, as a decimal: 100 basis points is 0.01."


@dataclasses.dataclass(frozen=True, kw_only=True)
class HestonHullWhite(FactorModel):
    """`Heston`, with the short rate φ(t) + x, where dx = −`rate_kappa`·x·dt + `rate_sigma`·dW.

    φ reproduces the market's curve. Its factors are "variance" and "rate", which is x and starts at 0. `Fourier`
    prices it only if both of the rate's correlations are 0. A calibration needs the rate's parameters given.
    """

    v0: NumbersField = like_hestons("v0")
    kappa: NumbersField = like_hestons("kappa")
    theta: NumbersField = like_hestons("theta")
    sigma: NumbersField = like_hestons("sigma")
    rho: NumbersField = like_hestons("rho")
    rate_kappa: NumbersField = parameter(valid=(0, 20), bounds=(1e-3, 3.0), guess=0.05, fitted=False)
    rate_sigma: NumbersField = parameter(valid=(0, 0.3), bounds=(1e-4, 0.1), guess=0.01, fitted=False, hint=_RATE_HINT)
    rho_spot_rate: NumbersField = parameter(valid=(-1, 1), bounds=(-0.95, 0.95), guess=0.0, fitted=False)
    rho_variance_rate: NumbersField = parameter(
        valid=(-1, 1), bounds=(-0.95, 0.95), guess=0.0, fitted=False, default=0.0
    )

    def factors(self) -> dict[str, Factor]:
        rate = Factor(0.0, lambda x: -self.rate_kappa * x, lambda x: self.rate_sigma + 0 * x, nodes="normal")
        return {"variance": as_factor(heston_within(self)), "rate": rate}

    def spot_variance(self, factors: Factors) -> jax.Array:
        return factors["variance"]

    def correlations(self, factors: Factors) -> Correlations:
        with_rate = {(SPOT, "rate"): self.rho_spot_rate, ("variance", "rate"): self.rho_variance_rate}
        return {(SPOT, "variance"): self.rho} | with_rate

    def _duration(self, years: jax.Array) -> jax.Array:
        """By how much the log of a zero bond falls with x."""
        return years * mean_decay(self.rate_kappa * years)

    def short_rate(self, time: jax.Array, factors: Factors) -> jax.Array:
        return factors["rate"] + (self.rate_sigma * self._duration(time)) ** 2 / 2

    def bond(self, time: jax.Array, years: jax.Array, factors: Factors) -> jax.Array:
        variance, duration = self.rate_sigma**2 * time * mean_decay(2 * self.rate_kappa * time), self._duration(years)
        return jnp.exp(-duration * self.short_rate(time, factors) - duration**2 * variance / 2)

    def characteristic_exponent(self, u: jax.Array, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Under the forward measure the bond's variance adds to the spot's. Their covariance is only estimated."""
        heston, bond = heston_within(self), self.rate_sigma * self._duration(maturity * (1 + _POINTS) / 2)
        volatility = root(jnp.min(heston.spread(maturity).mean_variance))
        added = maturity / 2 * jnp.sum(_WEIGHTS * bond * (bond + 2 * self.rho_spot_rate * volatility))
        constant, slope = heston.characteristic_exponent(u, maturity)
        return constant - u * (u + 1j) / 2 * jnp.where(added < 0, 0.0, added), slope

    def characteristic_decay(self, maturity: jax.Array) -> jax.Array:
        return heston_within(self).characteristic_decay(maturity)

    def _inexact_unless_zero(self) -> tuple[str, ...]:
        return "rho_spot_rate", "rho_variance_rate"

    def feller_excess(self) -> jax.Array:
        return heston_within(self).feller_excess()

    def move(self, factors: Factors, dt: jax.Array, normals: jax.Array) -> Move:
        """Andersen's step for the variance and the spot, and the exact one for the rate."""
        variance, integrated, log_return = heston_within(self).step(factors["variance"], dt, normals[:2])
        weights = cholesky(self.correlations(factors), ["variance", SPOT, "rate"])[0][-1]
        noise = sum(weight * z for weight, z in zip(weights, normals, strict=True))
        deviation = self.rate_sigma * root(dt * mean_decay(2 * self.rate_kappa * dt))
        rate = factors["rate"] * jnp.exp(-self.rate_kappa * dt) + deviation * noise
        return Move({"variance": variance, "rate": rate}, integrated, log_return)

    @classmethod
    def guess(cls, smile: Smile | None) -> dict[str, float]:
        return super().guess(smile) | Heston.guess(smile)

    @classmethod
    def varied_by_breaks(cls) -> list[str]:
        return Heston.varied_by_breaks()

    @classmethod
    def undetermined(cls) -> Convention:
        return Heston.undetermined()

    @classmethod
    def _bounds_given(cls, fixed: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        """The ρ that form a valid matrix with the rate's correlations."""
        first, second = fixed.get("rho_spot_rate", 0.0), fixed.get("rho_variance_rate", 0.0)
        room = 0.999 * math.sqrt(max((1 - first**2) * (1 - second**2), 0.0))
        return {"rho": (first * second - room, first * second + room)}
