"""The loss as a sum of squares in five parameters, with its Gauss-Newton model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._calibration.residuals import Block, linearise, row_results
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.dense import times
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._pricing.compilation import compiled


class Penalties(NamedTuple):
    feller: Numbers
    prior: Numbers
    prior_weight: Numbers

    def residuals(self, parameters: jax.Array) -> jax.Array:
        _, kappa, theta, sigma, _ = parameters
        excess = jnp.maximum(sigma**2 - 2 * kappa * theta, 0.0)
        now, before = (jnp.append(jnp.log(p[:4] + 1e-12), p[4]) for p in (parameters, self.prior))
        return jnp.append(jnp.sqrt(self.prior_weight) * (now - before), jnp.sqrt(self.feller) * excess)


class Quadratic(NamedTuple):
    """A sum of squares, with its gradient and Gauss-Newton Hessian."""

    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array


def sum_of_squares(residuals: jax.Array, jacobian: jax.Array) -> Quadratic:
    both = jnp.concatenate([residuals.reshape(-1, 1), jacobian.reshape(residuals.size, -1)], axis=1)
    gram = times(both.T, both)
    return Quadratic(gram[0, 0], 2 * gram[0, 1:], 2 * gram[1:, 1:])


class Objective(NamedTuple):
    """The part of a `Loss` whose shapes do not depend on the number of quotes."""

    blocks: tuple[Block, ...]
    penalties: Penalties

    @with_default_promotion
    def quadratics(self, parameters: jax.Array) -> tuple[Quadratic, Quadratic, tuple[jax.Array, ...]]:
        """For the whole loss and for the quotes alone; and each block's prices."""
        parts, tables = zip(*(_block_quadratic(block, parameters) for block in self.blocks), strict=True)
        data = jax.tree.map(lambda *terms: sum(terms), *parts)
        penalty = sum_of_squares(self.penalties.residuals(parameters), jax.jacfwd(self.penalties.residuals)(parameters))
        return jax.tree.map(jnp.add, data, penalty), data, tables

    def value(self, parameters: jax.Array) -> jax.Array:
        terms = [weighted_misses(block, parameters) for block in self.blocks]
        return sum((jnp.sum(term**2) for term in terms), jnp.sum(self.penalties.residuals(parameters) ** 2))


def _block_quadratic(block: Block, parameters: jax.Array) -> tuple[Quadratic, jax.Array]:
    targets = block.rows[2]

    def visit(index: jax.Array, found: tuple[Quadratic, jax.Array]) -> tuple[Quadratic, jax.Array]:
        (prices, misses, jacobian), weight = row_results(block, index, parameters, True), targets.weight[index]
        own = sum_of_squares(weight * misses, weight[:, None] * jacobian)
        return jax.tree.map(jnp.add, found[0], own), found[1].at[index].set(prices)

    nothing = Quadratic(*(jnp.zeros(parameters.shape * rank) for rank in range(3)))
    return lax.fori_loop(0, block.in_use, visit, (nothing, jnp.zeros_like(targets.price)))


# Reverse mode cannot pass a loop of traced length. With five parameters, tangents are as cheap.
@jax.custom_jvp
def _misses(block: Block, parameters: jax.Array) -> jax.Array:
    return linearise(block, parameters, with_jacobian=False).misses


@_misses.defjvp
def _misses_tangent(primals: tuple[Block, jax.Array], tangents: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
    _, misses, jacobian = linearise(*primals)
    return misses, jnp.sum(jacobian * tangents[1][None, None], axis=-1)


@compiled
def weighted_misses(block: Block, parameters: jax.Array) -> jax.Array:
    return block.rows[2].weight * _misses(block, parameters)
