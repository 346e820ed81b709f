"""The special case of a model whose one factor is the spot's variance."""

import abc
from typing import NamedTuple

import jax

from jaxheston._descriptions.pytree import Numbers
from jaxheston._models.factors import SPOT, Correlations, Equation, Factor, Factors, Move, Spread
from jaxheston._models.interface import FactorModel, defines
from jaxheston._models.series import root


class Coefficients(NamedTuple):
    """Of S²u_SS, S·u_Sv, u_vv and u_v in the pricing equation, at each variance."""

    spot_diffusion: jax.Array
    mixed: jax.Array
    variance_diffusion: jax.Array
    variance_drift: jax.Array


class Step(NamedTuple):
    """One step of simulated paths.

    Attributes:
        variance: at its end.
        integrated: the integral of the variance over it.
        log_return: of the spot, before carry, dividends, jumps and leverage.
    """

    variance: jax.Array
    integrated: jax.Array
    log_return: jax.Array


class Model(FactorModel):
    """A spot with one stochastic variance, which starts at `v0`. Subclass it, or `Heston`, to add such a model.

    It is a `FactorModel` that gives its equation through `coefficients`. Pricing calls its methods with one number
    for each parameter, except that `v0` may be a vector.
    """

    v0: jax.Array

    @abc.abstractmethod
    def spread(self, maturity: jax.Array) -> Spread:
        """What the grid must cover."""

    @abc.abstractmethod
    def coefficients(self, variance: jax.Array) -> Coefficients:
        """The pricing equation, for the result of `at`."""

    def step(self, variance: jax.Array, dt: jax.Array, normals: jax.Array) -> Step:
        """Advance paths by two rows of standard normal numbers, for the result of `at`. `MonteCarlo` needs it."""
        raise NotImplementedError

    def factors(self) -> dict[str, Factor]:
        variance = Factor(
            self.v0,
            drift=lambda v: self.coefficients(v).variance_drift,
            volatility=lambda v: root(2 * self.coefficients(v).variance_diffusion),
            spread=self.spread if defines(self, "spread") else None,
        )
        return {"variance": variance}

    def spot_variance(self, factors: Factors) -> jax.Array:
        return 2 * self.coefficients(factors["variance"]).spot_diffusion

    def correlations(self, factors: Factors) -> Correlations:
        terms = self.coefficients(factors["variance"])
        return {(SPOT, "variance"): terms.mixed / (2 * root(terms.spot_diffusion * terms.variance_diffusion) + 1e-30)}

    def move(self, factors: Factors, dt: jax.Array, normals: jax.Array) -> Move:
        variance, integrated, log_return = self.step(factors["variance"], dt, normals)
        return Move({"variance": variance}, integrated, log_return)

    def _equation(self, nodes: Factors, lines: Factors) -> Equation:
        terms = self.coefficients(nodes["variance"])
        return Equation(terms.spot_diffusion, [terms.variance_drift], [terms.variance_diffusion], {0: terms.mixed}, {})

    def _wrong_correlations(self) -> tuple[Correlations, Numbers]:
        return {}, False

    def _can_simulate(self) -> bool:
        return defines(self, "step") and type(self).step is not Model.step
