"""Weights of derivatives along one axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._numerics.interpolation import central_differences, index_derivative, shift, slopes_at_nodes

Bands = tuple[jax.Array, jax.Array]  # the weights on the differences to the node below, and to the node above


def three_point(nodes: jax.Array) -> tuple[Bands, Bands]:
    gap = jnp.diff(nodes)
    left, right = gap[:-1], gap[1:]
    lower, upper, zero = 1 / (left * (left + right)), 1 / (right * (left + right)), jnp.zeros(1, gap.dtype)
    below = jnp.concatenate([zero, -right * lower, -1 / gap[-1:]])
    above = jnp.concatenate([1 / gap[:1], left * upper, zero])
    return (below, above), (jnp.pad(2 * lower, 1), jnp.pad(2 * upper, 1))


def _excess(h: jax.Array) -> jax.Array:
    """(e^h − 1 − h)/h, without the cancellation at small h."""
    series = h / 2 * (1 + h / 3 * (1 + h / 4 * (1 + h / 5 * (1 + h / 6 * (1 + h / 7)))))
    return jnp.where(jnp.abs(h) < 0.05, series, jnp.expm1(h) / h - 1)


def three_point_in_logs(x: jax.Array, far: bool) -> tuple[Bands, Bands]:
    gaps, index = jnp.stack([shift(x, 1), shift(x, -1)]) - x, np.arange(x.size)
    end = np.array([index == 0, index == x.size - 1])
    gaps = jnp.where(end, -gaps[::-1], gaps)
    excess = _excess(gaps)
    weight = 1 / ((excess - excess[::-1]) * gaps)
    one_sided = end[::-1] | (far & np.array([index == 1, index == x.size - 2]))
    inside = ~one_sided.any(axis=0)
    first = jnp.where(inside, -excess[::-1] * weight, one_sided / (gaps * (1 + excess)))
    second = inside * (1 + excess[::-1]) * weight
    return (first[0], first[1]), (second[0], second[1])


def five_point(nodes: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The matrices of the first and the second derivative, to fourth order on smoothly spaced nodes; and the cells.

    Nodes that gather at an end as a power of their index leave no cell there to divide by. That end takes its slope
    from three nodes, and has no second derivative.
    """
    by_index, by_index_twice = (index_derivative(nodes.size, order, 5).astype(nodes.dtype) for order in (1, 2))
    cells, bend = jnp.sum(by_index * nodes, axis=1), jnp.sum(by_index_twice * nodes, axis=1)
    gaps = central_differences(nodes)
    has_cell = (cells > gaps / 3) | np.pad(np.ones(nodes.size - 2, bool), 1)
    cells = jnp.where(has_cell, cells, gaps)
    first = jnp.where(has_cell[:, None], by_index / cells[:, None], _slopes_at_ends(nodes))
    return first, has_cell[:, None] * (by_index_twice - bend[:, None] * first) / cells[:, None] ** 2, cells


def _slopes_at_ends(nodes: jax.Array) -> jax.Array:
    """The matrix whose first and last rows are three-point derivatives. Its others are zero."""
    lower, upper = slopes_at_nodes(jnp.stack([nodes[:3], nodes[-3:]]))
    first_row = jnp.pad(lower[:1], [(0, nodes.size - 1), (0, nodes.size - 3)])
    last_row = jnp.pad(upper[-1:], [(nodes.size - 1, 0), (nodes.size - 3, 0)])
    return first_row + last_row


def unevenness(nodes: jax.Array) -> jax.Array:
    """By what share the inner cells of `five_point` differ from those of three points, at most."""
    _, _, cells = five_point(nodes)
    return jnp.max(jnp.abs(cells / central_differences(nodes) - 1)[1:-1])


def five_point_upwinding(cells: jax.Array, diffusion: jax.Array, drift: jax.Array) -> jax.Array:
    """Where convection dominates, less this fourth difference turns the central stencil into an upwind one."""
    size = cells.size
    convection, spreading = lax.stop_gradient((jnp.abs(drift) / cells, diffusion / cells**2))
    excess = convection / (1 + (16 * spreading**2 + 1e-6) / convection**2)
    centred = np.minimum(np.arange(size), np.arange(size)[::-1]) >= 2
    return (centred * excess / 12)[:, None] * index_derivative(size, 4, 5).astype(cells.dtype)


def matched_slope(first: Bands, smooth: jax.Array) -> jax.Array:
    """Weights on the differences to two nodes on either side, for the first derivative in a mixed term.

    To fourth order it is the root of the three-point second derivative. The two then cancel along the ridge that forms
    as a correlation nears ±1. The outer weights are left out where they would reach a node that is not `smooth`.
    """
    lower, upper = first
    third = smooth * shift(smooth, 1) * shift(smooth, -1) * (upper - lower) / 16  # an eighth of the third difference
    return jnp.stack(jnp.broadcast_arrays(third, lower - 2 * third, upper + 2 * third, -third))
