"""The Heston model."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxheston._descriptions.pytree import Numbers, pytree
from jaxheston._descriptions.validation import Range, as_numbers, check_fields, check_type

_VARIANCE = Range(0, 9, 0.04, hint="It is a variance, as a decimal: a volatility of 20% is 0.04.")
PARAMETERS = ("v0", "kappa", "theta", "sigma", "rho")


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Heston:
    """Risk-neutral parameters of dv = κ(θ − v)dt + σ√v dW, with dW correlated ρ to the spot.

    >>> Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7).rho
    -0.7

    Reference: S. Heston, Review of Financial Studies 6(2), 1993.
    """

    v0: Numbers
    kappa: Numbers
    theta: Numbers
    sigma: Numbers
    rho: Numbers

    _ranges: ClassVar = {
        "v0": _VARIANCE,
        "kappa": Range(0, 1000, 1.0),
        "theta": _VARIANCE,
        "sigma": Range(0, 19, 0.3, hint="It is a decimal: 30% is 0.3."),
        "rho": Range(-1, 1, 0.0),
    }

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def feller_ratio(self) -> jax.Array:
        """2κθ/σ². Below 1 the variance can reach zero, which is ordinary input."""
        return jnp.divide(2 * self.kappa * self.theta, self.sigma**2)

    def risk_neutral(self, volatility_risk_premium: Numbers) -> "Heston":
        """Read these parameters as real-world ones, and apply a market price of volatility risk λ.

        The drift becomes κ(θ − v) − λv, so κ* = κ + λ and θ* = κθ/(κ + λ).
        """
        kappa = self.kappa + as_numbers("volatility_risk_premium", volatility_risk_premium)
        pull = self.kappa * self.theta
        theta = jnp.where((kappa == 0) & (pull == 0), self.theta, jnp.divide(pull, kappa))
        return dataclasses.replace(self, kappa=kappa, theta=theta)


def check_one_model(label: str, model: Heston) -> None:
    check_type(label, model, Heston)
    for name in PARAMETERS:
        if shape := getattr(getattr(model, name), "shape", ()):
            raise ValueError(f"{label} must be one model, but its {name} has the shape {shape}.")


def mean_decay(x: jax.Array) -> jax.Array:
    """(1 − e^−x)/x for real or complex x. The series avoids 0/0 and its NaN gradient at x = 0."""
    small = jnp.abs(jnp.real(x)) + jnp.abs(jnp.imag(x)) < 0.01
    safe = jnp.where(small, 1.0, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    return jnp.where(small, series, -jnp.expm1(-safe)) / safe


def mean_variance(model: Heston, maturity: Numbers) -> jax.Array:
    """The expected variance, averaged from now to `maturity`."""
    kept = mean_decay(model.kappa * maturity)
    return model.v0 * kept + model.theta * (1 - kept)  # in this form rounding cannot make it negative
