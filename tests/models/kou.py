"""Heston with Kou's double-exponential jumps: a whole model, outside the package."""

import dataclasses

import jax.numpy as jnp

import jaxheston as jh


@dataclasses.dataclass(frozen=True)
class DoubleExponential(jh.Jumps):
    intensity: float
    up: float  # the mean size of a rise, and of a fall
    down: float
    chance_up = 0.3

    def transform(self, u):
        return self.chance_up / (1 - 1j * u * self.up) + (1 - self.chance_up) / (1 + 1j * u * self.down)

    def partial_moment(self, power, limit):
        falls = jnp.exp(jnp.minimum(limit, 0) * (1 / self.down + power)) / (1 + power * self.down)
        rises = -jnp.expm1(-jnp.maximum(limit, 0) * (1 / self.up - power)) / (1 - power * self.up)
        return self.chance_up * rises + (1 - self.chance_up) * falls


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kou(jh.Heston):
    intensity: float = jh.parameter(valid=(0, 100), bounds=(0.01, 20), guess=1.0)
    up: float = jh.parameter(valid=(0.001, 0.45), bounds=(0.005, 0.4), guess=0.05)
    down: float = jh.parameter(valid=(0.001, 2), bounds=(0.005, 1), guess=0.1)

    def jumps(self):
        return DoubleExponential(self.intensity, self.up, self.down)
