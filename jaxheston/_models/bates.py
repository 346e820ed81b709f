"""The Bates model: Heston's, with normal jumps in the log of the spot."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from jaxheston._descriptions.pytree import NumbersField
from jaxheston._models.heston import Heston
from jaxheston._models.jumps import Jumps
from jaxheston._models.parameters import parameter
from jaxheston._models.series import root

_NARROWEST = 1e-5  # added to the deviation in quadrature, so that jumps of one size have a distribution function


@dataclasses.dataclass(frozen=True)
class NormalJumps(Jumps):
    intensity: jax.Array
    mean: jax.Array
    deviation: jax.Array

    def transform(self, u: jax.Array) -> jax.Array:
        return jnp.exp(1j * u * self.mean - (self.deviation * u) ** 2 / 2)

    def partial_moment(self, power: int, limit: jax.Array) -> jax.Array:
        variance = self.deviation**2 + _NARROWEST**2
        whole = jnp.exp(power * self.mean + (power * self.deviation) ** 2 / 2)
        return whole * ndtr((limit - self.mean - power * variance) / jnp.sqrt(variance))

    def total(self, key: jax.Array, counts: jax.Array) -> jax.Array:
        return counts * self.mean + root(counts * 1.0) * self.deviation * jax.random.normal(key, counts.shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bates(Heston):
    """`Heston`, with `jump_intensity` jumps a year on average, each normal in the log of the spot.

    The drift is compensated, so forwards are those of the market.

    Examples:
        >>> jumps = {"jump_intensity": 0.2, "jump_mean": -0.5, "jump_std": 0.4}
        >>> Bates(v0=0.04, kappa=2, theta=0.04, sigma=0.25, rho=-0.5, **jumps).rho
        -0.5

    Reference: D. Bates, Review of Financial Studies 9(1), 1996.
    """

    jump_intensity: NumbersField = parameter(
        valid=(0, 1000), bounds=(1e-4, 50.0), guess=0.3, hint="It counts jumps a year."
    )
    jump_mean: NumbersField = parameter(
        valid=(-4, 4), bounds=(-2.0, 1.0), guess=-0.15, hint="It is in the log of the spot: a fall of 10% is -0.105."
    )
    jump_std: NumbersField = parameter(
        valid=(0, 3), bounds=(1e-3, 1.5), guess=0.15, hint="It is a decimal: 15% is 0.15."
    )

    @classmethod
    def special_case(cls) -> dict[str, float]:
        return {"jump_intensity": 0.0, "jump_mean": -0.15, "jump_std": 0.15}

    def jumps(self) -> NormalJumps:
        return NormalJumps(self.jump_intensity, self.jump_mean, self.jump_std)
