"""What the methods ask of the spot's jumps."""

import abc

import jax
import jax.numpy as jnp

from jaxheston._descriptions.pytree import AnyNumbers


class Jumps(abc.ABC):
    """Independent jumps J in the log of the spot, at `intensity` a year on average."""

    intensity: AnyNumbers

    @abc.abstractmethod
    def transform(self, u: jax.Array) -> jax.Array:
        """E[exp(iuJ)], continued to complex u."""

    @abc.abstractmethod
    def partial_moment(self, power: int, limit: jax.Array) -> jax.Array:
        """E[exp(power·J); J ≤ limit], for the powers 0, 1 and 2."""

    def total(self, key: jax.Array, counts: jax.Array) -> jax.Array:
        """A random sum of so many jumps, for each of `counts`. Only `MonteCarlo` needs it."""
        raise ValueError(f"MonteCarlo needs {type(self).__name__}.total to draw jumps. Use method=ADI().")

    @property
    def mean_growth(self) -> jax.Array:
        """E[exp(J)]."""
        return self.transform(jnp.asarray(-1j)).real

    @property
    def compensation(self) -> jax.Array:
        """The drift that leaves the forward as it is without jumps."""
        return self.intensity * (1 - self.mean_growth)
