"""Two Heston variances that add up."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxheston._descriptions.pytree import Numbers, NumbersField
from jaxheston._models.factors import SPOT, Correlations, Factor, Factors, Move, Spread
from jaxheston._models.heston import Heston, as_factor, heston_within, like_hestons
from jaxheston._models.interface import Convention, FactorModel, Smile
from jaxheston._models.series import root


@dataclasses.dataclass(frozen=True, kw_only=True)
class DoubleHeston(FactorModel):
    """The spot's variance is the sum of two independent ones, each with the parameters of `Heston`.

    Its factors are "variance" and "second_variance". Each drives the spot with its own ρ, so a fast one can set the
    short skew and a slow one the long.

    Reference: P. Christoffersen, S. Heston and K. Jacobs, Management Science 55(12), 2009.
    """

    v0: NumbersField = like_hestons("v0")
    kappa: NumbersField = like_hestons("kappa")
    theta: NumbersField = like_hestons("theta")
    sigma: NumbersField = like_hestons("sigma")
    rho: NumbersField = like_hestons("rho")
    second_v0: NumbersField = like_hestons("v0", guess=0.02)
    second_kappa: NumbersField = like_hestons("kappa", guess=0.5)
    second_theta: NumbersField = like_hestons("theta", guess=0.02)
    second_sigma: NumbersField = like_hestons("sigma", guess=0.3)
    second_rho: NumbersField = like_hestons("rho")

    def _parts(self) -> dict[str, Heston]:
        return {"variance": heston_within(self), "second_variance": heston_within(self, "second_")}

    def factors(self) -> dict[str, Factor]:
        return {name: as_factor(part) for name, part in self._parts().items()}

    def spot_variance(self, factors: Factors) -> jax.Array:
        return factors["variance"] + factors["second_variance"]

    def correlations(self, factors: Factors) -> Correlations:
        total = self.spot_variance(factors) + 1e-30
        return {(SPOT, name): part.rho * root(factors[name] / total) for name, part in self._parts().items()}

    def _wrong_correlations(self) -> tuple[Correlations, Numbers]:
        return {}, False

    def spread(self, maturity: jax.Array) -> Spread:
        first, second = (part.spread(maturity) for part in self._parts().values())
        mean = first.mean_variance + second.mean_variance
        share = first.mean_variance / (mean + 1e-30)
        return Spread(
            mean,
            first.peak_variance + second.peak_variance,
            jnp.maximum(first.volatility_range, second.volatility_range),
            # The peak of the returns is sharp only if both variances can stay near zero.
            jnp.minimum(first.persistence / root(share + 1e-9), second.persistence / root(1 + 1e-9 - share)),
            share * first.correlation + (1 - share) * second.correlation,
        )

    def characteristic_exponent(self, u: jax.Array, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        first, second = (part.characteristic_exponent(u, maturity) for part in self._parts().values())
        return first[0] + second[0] + second[1] * self.second_v0, first[1]

    def characteristic_decay(self, maturity: jax.Array) -> jax.Array:
        first, second = (part.characteristic_decay(maturity) for part in self._parts().values())
        return first + second

    def feller_excess(self) -> jax.Array:
        return jnp.concatenate([part.feller_excess() for part in self._parts().values()])

    def move(self, factors: Factors, dt: jax.Array, normals: jax.Array) -> Move:
        """Andersen's step for each variance. The parts of the spot's noise that neither drives are one normal."""
        parts, no_noise = self._parts(), jnp.zeros_like(normals[2])
        pairs = zip(parts.items(), normals, strict=False)
        steps = {name: part.step(factors[name], dt, jnp.stack([z, no_noise])) for (name, part), z in pairs}
        apart = sum((1 - parts[name].rho ** 2) * step.integrated for name, step in steps.items())
        _, integrated, log_return = jax.tree.map(jnp.add, *steps.values())
        return Move(
            {name: step.variance for name, step in steps.items()},
            integrated,
            log_return + root(jnp.asarray(apart)) * normals[2],
        )

    @classmethod
    def guess(cls, smile: Smile | None) -> dict[str, float]:
        """Heston's guess, shared between a faster variance and a slower."""
        one = Heston.guess(smile)
        fast = {"v0": one["v0"] / 2, "theta": one["theta"] / 2, "kappa": 3 * one["kappa"], "sigma": 1.5 * one["sigma"]}
        slow = {"second_v0": one["v0"] / 2, "second_theta": one["theta"] / 2, "second_rho": one["rho"]}
        return super().guess(smile) | one | fast | slow

    @classmethod
    def varied_by_breaks(cls) -> list[str]:
        return Heston.varied_by_breaks()

    @classmethod
    def special_case(cls) -> dict[str, float]:
        return {"second_v0": 0.0, "second_theta": 0.0, "second_kappa": 0.5, "second_sigma": 0.3, "second_rho": -0.5}

    @classmethod
    def undetermined(cls) -> Convention:
        return Heston.undetermined()
