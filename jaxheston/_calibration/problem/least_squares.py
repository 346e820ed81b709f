"""The loss as a sum of squares in the parameters, with its Gauss-Newton model."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.problem.penalties import Penalties
from jaxheston._calibration.problem.quote_rows import Block, Linearised, linearise
from jaxheston._descriptions.pytree import Numbers
from jaxheston._execution.programs import compiled
from jaxheston._models.interface import FactorModel
from jaxheston._numerics.dense import times
from jaxheston._numerics.promotion import with_default_promotion


class Quadratic(NamedTuple):
    """A sum of squares, with its gradient and Gauss-Newton Hessian."""

    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


def sum_of_squares(residuals: jax.Array, jacobian: jax.Array) -> Quadratic:
    both = jnp.concatenate([residuals.reshape(-1, 1), jacobian.reshape(residuals.size, -1)], axis=1)
    gram = times(both.T, both)
    return Quadratic(gram[0, 0], 2 * gram[0, 1:], 2 * gram[1:, 1:])


def response_of_optimum(hessian: jax.Array, forcing: Numbers, free: jax.Array, xp: ModuleType = np) -> Numbers:
    """How a minimum moves when `forcing` is added to the gradient, which must stay zero in the `free` parameters."""
    among_free = xp.where(free[:, None] & free, (hessian + hessian.T) / 2, 0.0)
    cutoff = max(1e-13, float(xp.finfo(hessian.dtype).eps))
    return -(xp.linalg.pinv(among_free, rtol=cutoff, hermitian=True) @ forcing)


class Objective(NamedTuple):
    """The loss of a calibration, in shapes that do not depend on the number of quotes."""

    blocks: tuple[Block, ...]
    template: FactorModel  # it gives the type, and the times of any pieces
    penalties: Penalties

    @with_default_promotion
    def quadratics(self, parameters: jax.Array) -> tuple[Quadratic, Quadratic, tuple[jax.Array, ...]]:
        """For the whole loss and for the quotes alone; and each block's prices."""
        template, penalties = self.template, self.penalties
        parts, tables = zip(*(_block_quadratic(block, template, parameters) for block in self.blocks), strict=True)
        data = jax.tree.map(lambda *terms: sum(terms), *parts)
        slopes, residuals = jax.jacfwd(lambda at: (penalties.residuals(template, at),) * 2, has_aux=True)(parameters)
        value, gradient, curvature = jax.tree.map(jnp.add, data, sum_of_squares(residuals, slopes))
        tilted, tilt = jax.value_and_grad(penalties.tilted, 1)(template, parameters)
        return Quadratic(value + tilted, gradient + tilt, curvature), data, tables

    @with_default_promotion
    def value(self, parameters: jax.Array) -> jax.Array:
        terms = [weighted_errors(block, self.template, parameters) for block in self.blocks]
        terms.append(self.penalties.residuals(self.template, parameters))
        return sum((jnp.sum(term**2) for term in terms), self.penalties.tilted(self.template, parameters))


def _block_quadratic(block: Block, template: FactorModel, parameters: jax.Array) -> tuple[Quadratic, jax.Array]:
    def summary(row: Linearised) -> tuple[Quadratic, jax.Array]:
        return sum_of_squares(row.errors, row.jacobian), row.prices

    by_row, prices = linearise(block, template, parameters, summary=summary)
    return jax.tree.map(lambda terms: terms.sum(axis=0), by_row), prices


# Reverse mode cannot pass a loop of traced length. With so few parameters, tangents are as cheap.
@jax.custom_jvp
def _errors(block: Block, template: FactorModel, parameters: jax.Array) -> jax.Array:
    return linearise(block, template, parameters, slopes=False).errors


@_errors.defjvp
def _errors_tangent(
    primals: tuple[Block, FactorModel, jax.Array], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    _, errors, jacobian = linearise(*primals)
    return errors, jnp.sum(jacobian * tangents[2][None, None], axis=-1)


@compiled
def weighted_errors(block: Block, template: FactorModel, parameters: jax.Array) -> jax.Array:
    return _errors(block, template, parameters)
