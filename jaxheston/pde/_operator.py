"""What a scheme sees of an equation."""

import abc
import functools
import operator

import jax
from jax.typing import ArrayLike

from jaxheston.pde._lines import Solve


class Operator(abc.ABC):
    """The matrix A = A₀ + A₁ + … of u' = Au + b. A₀ holds the mixed terms, and each other part those along one axis."""

    dimensions: int

    @abc.abstractmethod
    def mixed(self, u: jax.Array) -> jax.Array:
        """A₀u."""

    @abc.abstractmethod
    def along(self, axis: int, u: jax.Array) -> jax.Array:
        """The terms along that axis, counted from 0."""

    @abc.abstractmethod
    def factor(self, axis: int, step: ArrayLike) -> Solve:
        """The function that solves x − step·along(axis, x) = rhs."""

    def split(self, u: jax.Array) -> list[jax.Array]:
        """The mixed terms, and then those along each axis. Override it if they share work."""
        return [self.mixed(u), *(self.along(axis, u) for axis in range(self.dimensions))]

    def __call__(self, u: jax.Array) -> jax.Array:
        return functools.reduce(operator.add, self.split(u))
