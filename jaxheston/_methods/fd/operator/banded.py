"""Tridiagonal solves along the first axis, vectorised over the others.

A CPU takes the Thomas sweep. An accelerator would run that as hundreds of tiny kernels in
sequence, so it takes parallel cyclic reduction, whose depth is logarithmic.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._methods.kernels import by_platform, entry, one_kernel


class Tridiagonal(NamedTuple):
    """The matrix of u ↦ lower·(u₋ − u) + upper·(u₊ − u), with lower[0] = upper[-1] = 0.

    Working on differences keeps constants in the null space, in float32 too.
    """

    lower: jax.Array
    upper: jax.Array

    def __call__(self, u: jax.Array) -> jax.Array:
        padded = jnp.pad(u, [(1, 1)] + [(0, 0)] * (u.ndim - 1))
        return self.lower * (padded[:-2] - u) + self.upper * (padded[2:] - u)


def shift(u: jax.Array, by: int) -> jax.Array:
    """result[i] = u[i − by], and zero where that is outside."""
    padding = [(by, -by, 0)] + [(0, 0, 0)] * (u.ndim - 1)
    return lax.pad(u, jnp.zeros((), u.dtype), padding)


@one_kernel
def _pivots(step: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    def eliminate(previous: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
        below = step * entry(lower, i)
        pivot = 1 / (1 + below + step * entry(upper, i) - below * step * entry(upper, i - 1) * previous)
        return pivot, pivot

    return lax.scan(eliminate, jnp.zeros_like(lower[0]), jnp.arange(len(lower)))[1]


def _thomas(transposed: bool, step: jax.Array, matrix: Tridiagonal, pivots: jax.Array, rhs: jax.Array) -> jax.Array:
    (below, above), offset = (matrix[::-1], 1) if transposed else (matrix, 0)

    def down(previous: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = (entry(rhs, i) + step * entry(below, i - offset) * previous) * entry(pivots, i)
        return value, value

    def up(following: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = entry(eliminated, i) + step * entry(above, i + offset) * entry(pivots, i) * following
        return value, value

    zero, rows = jnp.zeros_like(rhs[0]), jnp.arange(len(rhs))
    eliminated = lax.scan(down, zero, rows)[1]
    return lax.scan(up, zero, rows, reverse=True)[1]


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
    return lax.fori_loop(0, rounds, halve, jnp.stack(jnp.broadcast_arrays(below, above, rhs)) / diagonal[None])[2]


@functools.partial(jax.jit, static_argnums=0)
def _solve(transposed: bool, step: jax.Array, matrix: Tridiagonal, pivots: jax.Array, rhs: jax.Array) -> jax.Array:
    def in_parallel(step: jax.Array, matrix: Tridiagonal, diagonal: jax.Array, rhs: jax.Array) -> jax.Array:
        below, above = (shift(matrix.upper, 1), shift(matrix.lower, -1)) if transposed else matrix
        return cyclic_reduction(step * below, step * above, diagonal, rhs)

    return by_platform(one_kernel(functools.partial(_thomas, transposed)), in_parallel, step, matrix, pivots, rhs)


def factor(matrix: Tridiagonal, step: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """Factor I − step·matrix once, and return the function that solves with it.

    Derivatives reuse the factors: a tangent is one more solve, and an adjoint one transposed solve.
    """
    size, bands = lax.stop_gradient((step, matrix))
    # A matrix and its transpose have the same pivots. Cyclic reduction needs only the diagonal.
    pivots = by_platform(_pivots, lambda size, lower, upper: 1 + size * (lower + upper), size, *bands)

    def solve(rhs: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(
            lambda u: u - step * matrix(u),
            rhs,
            solve=lambda _, b: _solve(False, size, bands, pivots, b),
            transpose_solve=lambda _, b: _solve(True, size, bands, pivots, b),
        )

    return solve
