"""Tridiagonal solves along the first axis, vectorised over the others.

A CPU takes the Thomas sweep. An accelerator would run that as hundreds of tiny kernels in
sequence, so it takes parallel cyclic reduction, whose depth is logarithmic.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._methods.kernels import one_kernel


class Tridiagonal(NamedTuple):
    """The matrix of u ↦ lower·(u₋ − u) + upper·(u₊ − u), with lower[0] = upper[-1] = 0.

    Working on differences keeps constants in the null space, in float32 too.
    """

    lower: jax.Array
    upper: jax.Array

    def __call__(self, u: jax.Array) -> jax.Array:
        padded = jnp.pad(u, [(1, 1)] + [(0, 0)] * (u.ndim - 1))
        return self.lower * (padded[:-2] - u) + self.upper * (padded[2:] - u)


def shift(u: jax.Array, by: int, axis: int = 0) -> jax.Array:
    """result[i] = u[i − by] along `axis`, and zero where that is outside."""
    padding = [(by, -by, 0) if a == axis % u.ndim else (0, 0, 0) for a in range(u.ndim)]
    return lax.pad(u, jnp.zeros((), u.dtype), padding)


@one_kernel
def _pivots(diagonal: jax.Array, coupling: jax.Array) -> jax.Array:
    def eliminate(previous: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        pivot = 1 / (row[0] - row[1] * previous)
        return pivot, pivot

    return lax.scan(eliminate, jnp.zeros_like(diagonal[0]), (diagonal, coupling))[1]


@one_kernel
def _thomas(below: jax.Array, above: jax.Array, pivots: jax.Array, rhs: jax.Array) -> jax.Array:
    def down(previous: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        value = (row[0] + row[1] * previous) * row[2]
        return value, value

    def up(following: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        value = row[0] + row[1] * row[2] * following
        return value, value

    zero = jnp.zeros_like(rhs[0])
    eliminated = lax.scan(down, zero, (rhs, below, pivots))[1]
    return lax.scan(up, zero, (eliminated, above, pivots), reverse=True)[1]


@jax.jit
def cyclic_reduction(below: jax.Array, above: jax.Array, diagonal: jax.Array, rhs: jax.Array) -> jax.Array:
    """Solve diagonal·u − below·u₋ − above·u₊ = rhs. Each round doubles the stride of the coupling."""

    def halve(level: jax.Array, system: jax.Array) -> jax.Array:
        below, above, rhs = system
        # What wraps around meets a zero coupling.
        behind, ahead = jnp.roll(system, 1 << level, axis=1), jnp.roll(system, -(1 << level), axis=1)
        rows = [below * behind[0], above * ahead[1], rhs + below * behind[2] + above * ahead[2]]
        return jnp.stack(rows) / (1 - below * behind[1] - above * ahead[0])[None]

    rounds = (len(rhs) - 1).bit_length()
    return lax.fori_loop(0, rounds, halve, jnp.stack([below, above, rhs]) / diagonal[None])[2]


def _by_platform(sequential: Callable[..., Any], parallel: Callable[..., Any], *arguments: Any) -> Any:
    return lax.platform_dependent(*arguments, cpu=sequential, default=parallel)


def factor(matrix: Tridiagonal) -> Callable[[jax.Array], jax.Array]:
    """Factor I − matrix once, and return the function that solves with it.

    Derivatives reuse the factors: a tangent is one more solve, and an adjoint one transposed solve.
    """
    lower, upper = lax.stop_gradient(matrix)
    diagonal = 1 + lower + upper
    # A matrix and its transpose have the same pivots. Cyclic reduction needs only the diagonal.
    pivots = _by_platform(_pivots, lambda diagonal, _: diagonal, diagonal, lower * shift(upper, 1))

    def solve(rhs: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(
            lambda u: u - matrix(u),
            rhs,
            solve=lambda _, b: _by_platform(_thomas, cyclic_reduction, lower, upper, pivots, b),
            transpose_solve=lambda _, b: _by_platform(
                _thomas, cyclic_reduction, shift(upper, 1), shift(lower, -1), pivots, b
            ),
        )

    return solve


@one_kernel
def _gauss_jordan(matrix: jax.Array) -> jax.Array:
    """An inverse without pivoting, which the matrix of an implicit step does not need."""
    index = jnp.arange(len(matrix))
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def eliminate(k: jax.Array, table: jax.Array) -> jax.Array:
        at, row = index == k, take(table, k)
        row, column = jnp.where(at, 1, row) / take(row, k), jnp.where(at, -1, take(table, k, 1))
        row, column = lax.optimization_barrier((row, column))
        return jnp.where(at[:, None] | at[None, :], 0, table) - column[:, None] * row[None, :]

    return lax.fori_loop(0, len(matrix), eliminate, matrix)


@jax.custom_jvp
def inverse(matrix: jax.Array) -> jax.Array:
    """The inverse of a small matrix. At this size, a call to LAPACK costs more than the arithmetic."""
    return _by_platform(_gauss_jordan, jnp.linalg.inv, matrix)


@inverse.defjvp
def _inverse_tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    result = inverse(*primals)
    return result, -jnp.linalg.multi_dot([result, tangents[0], result], precision=lax.Precision.HIGHEST)
