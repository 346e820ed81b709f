"""Difference and interpolation weights. Nothing here knows the equation."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._methods.fd.banded import Tridiagonal, shift


def _excess(h: jax.Array) -> jax.Array:
    """(e^h − 1 − h)/h, without the cancellation at small h."""
    series = h / 2 * (1 + h / 3 * (1 + h / 4 * (1 + h / 5 * (1 + h / 6 * (1 + h / 7)))))
    return jnp.where(jnp.abs(h) < 0.05, series, jnp.expm1(h) / h - 1)


def log_stencils(x: jax.Array) -> tuple[Tridiagonal, Tridiagonal]:
    """Three-point S∂/∂S and S²∂²/∂S² on nodes x = log S, exact on 1, log S and S.

    Exactness on S keeps forwards, and so put-call parity, free of discretisation error.
    At both ends the function is taken as linear in S.
    """
    gaps = jnp.stack([shift(x, 1), shift(x, -1)]) - x
    end = np.array([np.arange(x.size) == 0, np.arange(x.size) == x.size - 1])
    gaps = jnp.where(end, -gaps[::-1], gaps)
    excess = _excess(gaps)
    weight = 1 / ((excess - excess[::-1]) * gaps)
    inside = ~end.any(axis=0)
    first = jnp.where(inside, -excess[::-1] * weight, end[::-1] / (gaps * (1 + excess)))
    return Tridiagonal(*first), Tridiagonal(*(inside * (1 + excess[::-1]) * weight))


def central_differences(nodes: jax.Array) -> jax.Array:
    """Along the first axis, per node. Of the nodes themselves, these are the cells' widths."""
    return jnp.asarray(jnp.gradient(nodes, axis=0))


def three_point(nodes: jax.Array) -> tuple[Tridiagonal, Tridiagonal]:
    """First and second derivatives on any nodes. At the ends they are one-sided, and zero."""
    gap = jnp.diff(nodes)
    left, right = gap[:-1], gap[1:]
    lower, upper, zero = 1 / (left * (left + right)), 1 / (right * (left + right)), jnp.zeros(1)
    first = Tridiagonal(
        jnp.concatenate([zero, -right * lower, -1 / gap[-1:]]), jnp.concatenate([1 / gap[:1], left * upper, zero])
    )
    return first, Tridiagonal(jnp.pad(2 * lower, 1), jnp.pad(2 * upper, 1))


def index_derivative(size: int, order: int, width: int) -> np.ndarray:
    """The matrix of a derivative on `size` equally spaced nodes, one-sided near the ends."""
    matrix, rows = np.zeros((size, size)), np.arange(size)[:, None]
    columns = np.clip(rows - width // 2, 0, size - width) + np.arange(width)
    moments = (columns - rows)[:, None, :] ** np.arange(width)[:, None]
    matrix[rows, columns] = np.linalg.solve(moments, math.factorial(order) * np.eye(width)[order])
    return matrix


def lagrange_weights(nodes: jax.Array, point: jax.Array) -> jax.Array:
    """Weights (..., n) that interpolate values at nodes (..., n) to `point` (...)."""
    size = nodes.shape[-1]
    others = np.array([[k for k in range(size) if k != j] for j in range(size)], dtype=int)
    other = nodes[..., others]
    return jnp.prod((point[..., None, None] - other) / (nodes[..., None] - other), axis=-1)


def cell_of(nodes: jax.Array, point: jax.Array) -> jax.Array:
    """The index of the last node at or below `point`; −1 below the first."""
    return jnp.sum(nodes <= point[..., None], axis=-1) - 1


def window(
    nodes: jax.Array, point: jax.Array, first: jax.Array | int = 0, last: jax.Array | int | None = None, width: int = 6
) -> tuple[jax.Array, jax.Array]:
    """Indices and weights of the nodes around `point`, kept between `first` and `last`.

    Six nodes, or degree 5, keep second derivatives smooth.
    """
    width = min(width, nodes.size)
    last = nodes.size - 1 if last is None else last
    start = jnp.clip(cell_of(nodes, point) - (width - 1) // 2, first, last - width + 1)
    index = start[..., None] + jnp.arange(width)
    return index, lagrange_weights(nodes[index], point)


def log_window(
    x: jax.Array, point: jax.Array, first: jax.Array | int = 0, last: jax.Array | int | None = None
) -> tuple[jax.Array, jax.Array]:
    """`window` on nodes x = log S, continued linearly in S beyond both ends."""
    below, above = point < x[0], point > x[-1]
    index, weights = window(x, jnp.where(below, x[0], jnp.where(above, x[-1], point)), first, last)
    unit = np.eye(index.shape[-1])
    down = jnp.expm1(jnp.where(below, point - x[0], 0.0)) / jnp.expm1(x[1] - x[0])
    up = jnp.expm1(jnp.where(above, point - x[-1], 0.0)) / jnp.expm1(x[-2] - x[-1])
    return index, weights + down[..., None] * (unit[1] - unit[0]) + up[..., None] * (unit[-2] - unit[-1])


def step_weights(distance: jax.Array) -> jax.Array:
    """Quadrature weights for a unit step, at nodes `distance` cells beyond it.

    They integrate the cubic interpolation kernel, so a jump or a kink anywhere between nodes
    costs only a fourth-order error, and prices are smooth in its position.
    """
    d = jnp.minimum(jnp.abs(distance), 2.0)
    inner = d * (1 - d * (1 / 4 + d * (1 / 3 - d / 8)))
    outer = 1 / 2 + (2 - d) ** 2 * (2 - (2 - d) ** 2) / 24
    half = jnp.where(d < 1, inner, outer)
    return 0.5 + jnp.where(distance >= 0, half, -half)
