"""What is added to the quotes' errors: Feller's condition, and regularisers."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.problem.parameters import base_name, linear, logarithmic, values_like
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._models.interface import FactorModel
from jaxheston._models.parameters import named_values, with_values

_SIGNED_STIFFNESS = 2.0  # a step of 0.5 in a correlation counts as much as a factor of e in the rest
_ANCHORING = 2.05  # without it, κ and every σ grow together until σ is on its bound


class Regulariser(NamedTuple):
    """The residuals `matrix @ linear(parameters) − target`."""

    matrix: AnyNumbers
    target: Numbers


class Penalties(NamedTuple):
    feller: AnyNumbers
    regulariser: Regulariser
    # The loss also gets tilt·(linear(parameters) − anchor).
    tilt: AnyNumbers
    anchor: AnyNumbers

    @classmethod
    def of(cls, feller: Numbers, *regularisers: Regulariser, xp: ModuleType = np) -> "Penalties":
        regulariser, zero = (
            Regulariser(*map(xp.concatenate, zip(*regularisers, strict=True))),
            xp.zeros(regularisers[0].matrix.shape[1]),
        )
        return jax.tree.map(lambda leaf: xp.asarray(leaf, jnp.result_type(float)), cls(feller, regulariser, zero, zero))

    def residuals(self, template: FactorModel, parameters: jax.Array) -> jax.Array:
        distances = jnp.sum(self.regulariser.matrix * linear(parameters, logarithmic(template), jnp)[None], axis=1)
        excess = with_values(template, parameters).feller_excess()
        return jnp.append(distances - self.regulariser.target, jnp.sqrt(self.feller) * excess)

    def tilted(self, template: FactorModel, parameters: jax.Array) -> jax.Array:
        return jnp.sum(self.tilt * (linear(parameters, logarithmic(template), jnp) - self.anchor))


def toward(prior: FactorModel | None, weight: Numbers, template: FactorModel, xp: ModuleType = np) -> Regulariser:
    names, known = named_values(template), {} if prior is None else values_like(prior, template, xp)
    strength = xp.sqrt(weight) * np.array([name in known for name in names], float)
    values = xp.stack([xp.asarray(known.get(name, 1.0), float) for name in names])
    return Regulariser(xp.diag(strength), strength * linear(values, logarithmic(template), xp))


def between_pieces(weight: float, template: FactorModel, anchor: np.ndarray | None) -> Regulariser:
    """It keeps neighbouring pieces near each other, and near `anchor`, on their scales."""
    names = [base_name(name) for name in named_values(template)]
    each = np.sqrt(weight) * np.diag(np.where(logarithmic(template), 1.0, _SIGNED_STIFFNESS))
    steps = np.diff(each, axis=0)[np.array(names[1:]) == np.array(names[:-1])]
    if not len(steps):
        return Regulariser(steps, np.zeros(0))
    firmness = _ANCHORING * np.isin(names, list(template._pieces()))
    held, anchor = (0 * each, np.zeros(len(each))) if anchor is None else (firmness * each, anchor)
    return Regulariser(np.concatenate([steps, held]), np.append(np.zeros(len(steps)), held @ anchor))


def by_convention(weight: float, template: FactorModel, free: np.ndarray) -> tuple[Regulariser, list[str]]:
    """The regulariser toward `Model.undetermined`, and the free parameters that it acts on."""
    convention, names = template.undetermined(), [base_name(name) for name in named_values(template)]
    if convention is None:
        return Regulariser(np.zeros((0, len(names))), np.zeros(0)), []
    unit, logs = np.eye(len(names)), logarithmic(template)
    follower, leader = map(names.index, convention.tied)
    rows = [(convention.tied[0], free[follower] and free[leader], unit[follower] - unit[leader], 0.0)]
    for name, value in convention.held.items():
        at = names.index(name)
        rows.append((name, free[at], unit[at], linear(value, logs[at])))
    _, active, matrix, target = map(np.array, zip(*rows, strict=True))
    strength = np.sqrt(weight) * active
    return Regulariser(strength[:, None] * matrix, strength * target), [row[0] for row in rows if row[1] and weight]
