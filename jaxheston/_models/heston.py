"""The Heston model."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.piecewise import Piecewise, combined
from jaxheston._descriptions.pytree import Numbers, NumbersField, unchecked
from jaxheston._descriptions.validation import as_numbers, is_traced
from jaxheston._models.factors import Factor, Factors, Spread
from jaxheston._models.interface import Convention, FactorModel, Smile, changes_with_time, defines
from jaxheston._models.non_negative import non_negative
from jaxheston._models.one_variance import Coefficients, Model, Step
from jaxheston._models.parameters import parameter
from jaxheston._models.series import complex_mean_decay, log1p_ratio, mean_decay, reciprocal, root
from jaxheston._numerics.platforms import when

T = TypeVar("T")

_VARIANCE_HINT = "It is a variance, as a decimal: a volatility of 20% is 0.04."
_SAMPLES = 16  # of parameters that a subclass varies in its own way


@dataclasses.dataclass(frozen=True, kw_only=True)
class Heston(Model):
    """Risk-neutral parameters of dv = κ(θ − v)dt + σ√v dW, with dW correlated ρ to the spot.

    Each but `v0` may be `Piecewise` in time.

    Examples:
        >>> Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7).rho
        -0.7

    Reference: S. Heston, Review of Financial Studies 6(2), 1993.
    """

    v0: NumbersField = parameter(valid=(0, 9), bounds=(1e-5, 4.0), guess=0.04, hint=_VARIANCE_HINT)
    kappa: NumbersField = parameter(valid=(0, 1000), bounds=(1e-3, 100.0), guess=2.0, piecewise=True)
    theta: NumbersField = parameter(valid=(0, 9), bounds=(1e-5, 4.0), guess=0.04, piecewise=True, hint=_VARIANCE_HINT)
    sigma: NumbersField = parameter(
        valid=(0, 19), bounds=(1e-3, 10.0), guess=0.5, piecewise=True, hint="It is a decimal: 30% is 0.3."
    )
    rho: NumbersField = parameter(valid=(-1, 1), bounds=(-0.999, 0.999), guess=-0.5, piecewise=True)

    @property
    def feller_ratio(self) -> jax.Array:
        """2κθ/σ², or its lowest over the pieces. Below 1 the variance can reach zero, which is ordinary input."""
        traced = any(map(is_traced, jax.tree.leaves(self)))
        xp = jnp if traced else np  # with NumPy nothing compiles
        with np.errstate(all="ignore"):
            ratio = combined(lambda k, t, s: xp.divide(2 * k * t, s**2), self.kappa, self.theta, self.sigma)
        return jax.device_put(xp.min(ratio.values) if isinstance(ratio, Piecewise) else ratio)

    def feller_excess(self) -> jax.Array:
        """max(σ² − 2κθ, 0), for each piece."""
        excess = combined(lambda k, t, s: jnp.maximum(s**2 - 2 * k * t, 0.0), self.kappa, self.theta, self.sigma)
        return excess.values if isinstance(excess, Piecewise) else excess[None]

    def risk_neutral(self, volatility_risk_premium: Numbers) -> Self:
        """Read these parameters as real-world ones, and apply a market price of volatility risk λ.

        The drift becomes κ(θ − v) − λv, so κ* = κ + λ and θ* = κθ/(κ + λ).
        """
        premium = as_numbers("volatility_risk_premium", volatility_risk_premium)

        def level(kappa: Numbers, theta: Numbers) -> jax.Array:
            pull = kappa * theta
            return jnp.where((kappa + premium == 0) & (pull == 0), theta, jnp.divide(pull, kappa + premium))

        kappa = combined(lambda kappa: kappa + premium, self.kappa)
        return dataclasses.replace(self, kappa=kappa, theta=combined(level, self.kappa, self.theta))

    def _over_pieces(
        self, advance: Callable[[T, Self, jax.Array], T], start: T, maturity: jax.Array, backward: bool = False
    ) -> T:
        """Carry a state through each period of constant parameters: `advance(state, model, years)`."""
        if not changes_with_time(self):
            return advance(start, self, maturity)
        samples = maturity * np.arange(1, _SAMPLES) / _SAMPLES if defines(self, "at") else np.zeros(0)
        ends = jnp.append(jnp.sort(jnp.append(jnp.asarray(self.breaks()), samples)), maturity)
        ends = jnp.where(ends < maturity, ends, maturity)
        lengths = jnp.diff(ends, prepend=0.0)

        def through(state: T, piece: tuple[jax.Array, jax.Array]) -> tuple[T, None]:
            end, years = piece
            # Breaks that coincide, or come after the maturity, cost nothing.
            return when(years > 0, lambda state: advance(state, self.at(end), years), state), None

        return lax.scan(through, start, (ends, lengths), reverse=backward)[0]

    def spread(self, maturity: jax.Array) -> Spread:
        def advance(state: tuple[jax.Array, ...], piece: Self, years: jax.Array) -> tuple[jax.Array, ...]:
            level, integral, peak, noise, widest, shock, longest, lean = state
            kept = mean_decay(piece.kappa * years)
            memory, left = years * kept, jnp.exp(-piece.kappa * years)
            integral += years * (level * kept + piece.theta * (1 - kept))  # in this form it cannot round below zero
            level = level * left + piece.theta * (1 - left)
            noise, shock = noise * left + piece.sigma**2 * memory, shock * left + piece.sigma * memory
            wildest = jnp.maximum(peak, level), noise, jnp.maximum(widest, noise), shock, jnp.maximum(longest, shock)
            return level, integral, *wildest, lean + piece.rho * years

        v0, zero = self.v0 + jnp.zeros_like(maturity), jnp.zeros_like(maturity)
        _, integral, peak, _, noise, _, shock, lean = self._over_pieces(
            advance, (v0, 0 * v0, v0, *[zero] * 5), maturity
        )
        return Spread(integral / maturity, peak, jnp.sqrt(noise), shock, lean / maturity)

    def rough_local_variance(self, moneyness: jax.Array, time: jax.Array) -> jax.Array:
        """About E[v | log(S/F) = moneyness]: a hyperbola with the right level and skew, and with straight wings."""
        spread = self.spread(time)
        z = spread.persistence * moneyness / (spread.mean_variance * time)
        return spread.mean_variance * (jnp.sqrt(1 + z * z) + 0.9 * spread.correlation * z)

    def coefficients(self, variance: jax.Array) -> Coefficients:
        return Coefficients(
            spot_diffusion=variance / 2,
            mixed=self.rho * self.sigma * variance,
            variance_diffusion=self.sigma**2 * variance / 2,
            variance_drift=self.kappa * (self.theta - variance),
        )

    def characteristic_exponent(self, u: jax.Array, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The form with e^(−dτ) stays off the logarithm's branch cut, and σ² is cancelled by hand."""
        floor = 1e-9 if u.dtype == jnp.complex128 else 1e-4  # at κ = σ = 0 the root has an infinite derivative
        w = u + 0.5j
        q = w * w + 0.25

        def advance(later: tuple[jax.Array, jax.Array], piece: Self, years: jax.Array) -> tuple[jax.Array, jax.Array]:
            kappa = piece.kappa + lax.stop_gradient(jnp.maximum(floor - piece.kappa, 0.0))
            sigma, rho = piece.sigma, piece.rho
            level = kappa - rho * sigma / 2
            beta = level - 1j * rho * sigma * w
            d = jnp.sqrt(level * (level - 2j * rho * sigma * w) + sigma**2 * ((1 - rho**2) * w * w + 0.25))
            limit = -q * reciprocal(beta + d)  # where B's Riccati equation comes to rest
            span, gap = years * complex_mean_decay(d * years), limit - later[1]
            x = sigma**2 * gap * span / 2
            pace = (sigma**2 * later[1] / 2 - beta) * later[1] - q / 2 if changes_with_time(self) else -q / 2
            constant = kappa * piece.theta * (limit * years - gap * span * log1p_ratio(x))
            return later[0] + constant, later[1] + span * pace * reciprocal(1 + x)

        return self._over_pieces(advance, (jnp.zeros_like(u), jnp.zeros_like(u)), maturity, backward=True)

    def characteristic_decay(self, maturity: jax.Array) -> jax.Array:
        def per_variance(piece: Self) -> jax.Array:
            return lax.complex(jnp.sqrt(1 - piece.rho**2 + 1e-4), piece.rho) / (piece.sigma + 1e-8)

        def advance(total: jax.Array, piece: Self, years: jax.Array) -> jax.Array:
            return total + piece.kappa * piece.theta * years * per_variance(piece)

        return self._over_pieces(advance, (self.v0 + 1e-16) * per_variance(self.at(0 * maturity)), maturity)

    def step(self, variance: jax.Array, dt: jax.Array, normals: jax.Array) -> Step:
        """Andersen's quadratic-exponential scheme.

        Reference: L. Andersen, Simple and efficient simulation of the Heston stochastic volatility model, 2008.
        """
        decay, memory = jnp.exp(-self.kappa * dt), dt * mean_decay(self.kappa * dt)
        pull, z = self.kappa * self.theta * memory, normals[0]
        mean = jnp.maximum(variance * decay + pull, 1e-15)
        spread = root(memory * (variance * decay + pull / 2)) / mean
        following, surprise = non_negative(mean, spread, self.sigma, z)
        integrated = dt * (variance + following) / 2
        correlated = self.rho * surprise * (1 + self.kappa * dt / 2)
        return Step(
            following, integrated, correlated + root((1 - self.rho**2) * integrated) * normals[1] - integrated / 2
        )

    def _spot_loading(self, factors: Factors) -> jax.Array:
        return jnp.stack([self.rho, root(1 - self.rho**2)])

    @classmethod
    def guess(cls, smile: Smile | None) -> dict[str, float]:
        """v0 and θ from the first and last at-the-money volatilities, and ρσ from the skew."""
        if smile is None:
            return super().guess(smile)
        maturities, levels, skews = smile
        kappa = float(np.clip(1 / np.median(maturities), 1.0, 6.0))
        # To first order in σ the skew is ρσ/(4√v), fading as mean reversion sets in.
        product = float(np.median(4 * levels * skews * (1 + kappa * maturities / 3)))
        sigma = float(np.clip(abs(product) / 0.6, 0.3, 3.0))
        own = {"v0": levels[0] ** 2, "kappa": kappa, "theta": levels[-1] ** 2, "sigma": sigma}
        return super().guess(smile) | own | {"rho": float(np.clip(product / sigma, -0.8, 0.8))}

    @classmethod
    def varied_by_breaks(cls) -> list[str]:
        """Within one piece, κ does little that θ and σ cannot."""
        return [name for name in super().varied_by_breaks() if name != "kappa"]

    @classmethod
    def undetermined(cls) -> Convention:
        return Convention(tied=("theta", "v0"), held={"kappa": 2.0})


def like_hestons(name: str, **changes: Any) -> Any:
    """A field of another model that is declared as that parameter of Heston is."""
    metadata = dict(Heston.__dataclass_fields__[name].metadata)
    return dataclasses.field(metadata=metadata | {"parameter": metadata["parameter"]._replace(**changes)})


def heston_within(model: FactorModel, prefix: str = "") -> Heston:
    """The Heston model of those of its fields."""
    values = {name: getattr(model, prefix + name) for name in Heston.__dataclass_fields__}
    return unchecked(object.__new__(Heston), **values)


def as_factor(heston: Heston) -> Factor:
    return Factor(
        heston.v0,
        drift=lambda v: heston.kappa * (heston.theta - v),
        volatility=lambda v: heston.sigma * root(v),
        spread=heston.spread,
    )
