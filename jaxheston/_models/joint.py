"""The models of several assets together."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import AnyNumbers, NumbersField, unchecked
from jaxheston._descriptions.validation import by_name, check_type, is_traced, require
from jaxheston._models.correlations import CORRELATION, as_matrix, by_pair, least_eigenvalue
from jaxheston._models.factors import Factor, Factors
from jaxheston._models.interface import FactorModel, count_breaks, defines, has_own_discount

MOST_ASSETS = 50


@dataclasses.dataclass(frozen=True)
class Joint(FactorModel):
    """Any `models`, by the names of their assets, and the `correlation` between the spots' Brownian motions.

    `correlation` is one number, a dictionary by pair, a labelled DataFrame, or a matrix in the order in which the
    models are given. Unless it is one number, it is kept as a dictionary by pair.

    A factor is correlated with other assets only through its own spot, so each asset keeps its own prices. Under
    stochastic volatility, returns are less correlated than the Brownian motions.

    Examples:
        >>> from jaxheston import BlackScholes
        >>> models = {"B": BlackScholes(volatility=0.3), "A": BlackScholes(volatility=0.2)}
        >>> Joint(models=models, correlation=[[1, 0.6], [0.6, 1]]).correlation
        {('A', 'B'): 0.6}

    Reference: G. Dimitroff, S. Lorenz and A. Szimayer, A parsimonious multi-asset Heston model, 2011.
    """

    models: dict[str, FactorModel]
    correlation: Any = None
    _matrix: NumbersField = declare(
        CORRELATION, None, axes=2, tied=True, stand_in=np.eye
    )  # in its place, once prepared

    def __post_init__(self) -> None:
        models = vars(self)["models"] = by_name("Joint.models", self.models)
        for name, model in models.items():
            check_type(f"Joint.models[{name!r}]", model, FactorModel)
            if isinstance(model, Joint):
                raise TypeError(f"Joint.models[{name!r}] must be the model of one asset, got a Joint.")
        if not models:
            raise ValueError("Joint.models needs at least one model.")
        given = {} if self.correlation is None else self.correlation
        is_one_number = not isinstance(given, dict | list | tuple) and np.ndim(given) == 0
        label = "Joint.correlation"
        vars(self)["correlation"] = (
            require(label, given, CORRELATION) if is_one_number else by_pair(label, given, [*models])
        )
        matrix = as_matrix(self.correlation, sorted(models))
        if not is_traced(matrix) and (least := least_eigenvalue(matrix)) < 0:
            raise ValueError(
                f"Joint.correlation is not a valid matrix, which must be positive semi-definite. It has the eigenvalue "
                f"{least:.3g}."
            )

    def __repr__(self) -> str:
        return f"Joint(models={self.models!r}, correlation={self.correlation!r})"

    @property
    def _within(self) -> list[FactorModel]:
        return [self.models[name] for name in sorted(self.models)]

    def _consistent(self) -> AnyNumbers:
        matrix = lax.stop_gradient(self._matrix) if is_traced(self._matrix) else self._matrix
        return matrix is None or least_eigenvalue(matrix) >= 0

    def _prepared(self, names: list[str] | None = None) -> Self:
        """For a contract on those assets."""
        if self._matrix is not None:
            return self
        models = {name: self.models[name]._prepared() for name in sorted(names or self.models)}
        if len(models) > MOST_ASSETS:
            raise ValueError(f"A contract can be on at most {MOST_ASSETS} assets, got {len(models)}.")
        with_rates = [name for name, own in models.items() if defines(own, "short_rate")]
        if len(with_rates) > 1 and sum(has_own_discount(models[name]) for name in with_rates) > 1:
            raise ValueError(
                f"The models of {with_rates[0]!r} and {with_rates[1]!r} each have a stochastic short rate, but only "
                "one can discount. Give the others a model without one."
            )
        matrix = as_matrix(self.correlation, list(models)) if len(models) > 1 else np.ones((1, 1))
        return unchecked(self, models=models, correlation=None, _matrix=matrix)

    def breaks(self) -> jax.Array:
        """Those of all its models."""
        lists = [jnp.ravel(jnp.asarray(own.breaks())) for own in self._within if count_breaks(own)]
        return jnp.concatenate([np.zeros(0), *lists])

    def factors(self) -> dict[str, Factor]:
        """None of its own. Each of its models has theirs."""
        return {}

    def spot_variance(self, factors: Factors) -> jax.Array:
        raise ValueError("A Joint has several spots, and this needs the model of one asset.")
