"""Nodes of a model's factors. Each combination is a line along the spot, and the first factor varies fastest."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._methods.fd.grid.lengths import at_both_ends, variance_lengths
from jaxheston._methods.fd.grid.maps import arcsinh, sinh
from jaxheston._methods.fd.grid.presets import Level
from jaxheston._models.factors import Factor, deviation_of, distribution_of, outlook, spread_of
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import Layout, layout_of
from jaxheston._numerics.interpolation import window

# The log of the ratio of neighbouring cells in the variance. Five-point stencils turn unstable well above log 2.
_CELL_GROWTH, _AMERICAN_CELL_GROWTH = 0.6, 0.75
_AT_V0 = 0.25  # American lines also gather within this share of v0
_V0_SHARE = 0.4  # but not so closely that it takes more than this share of the lines. A large σ needs them near zero
# A correlation with a normal factor brings √v into the equation, which is steep near v = 0.
_CLOSER_FOR_ROOTS = 300.0
_FEWEST_NODES = 6  # for five-point stencils
_LEFT_OUT = 2e-6  # the chance that a factor is beyond its last node
_AT_START = 0.15  # of its range: the width within which the nodes of a volatility gather
_NORMAL_SCALE = 0.7  # of the deviation at maturity, since most of the life has a narrower one


def count_lines(layout: Layout, cells: int) -> list[int]:
    """The nodes of each factor, if a variance has so many cells. A normal one needs few, and one in the middle."""
    normal = int(np.clip(2 * round(cells / 8) + 3, 5, 15))
    return [normal if kind == "normal" else cells + 1 for kind in layout.kinds]


def far_edges(kind: str, count: int) -> np.ndarray:
    """For each node, +1 on an upper edge that cuts the factor off, −1 on such a lower one, and otherwise 0."""
    edges = np.zeros(count)
    edges[[0, -1]] = {"variance": (0, 1), "normal": (0, 0), "volatility": (-1, 1)}[kind]
    return edges


def hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.hermite_e.hermegauss(count)


def factor_nodes(rules: Rules, model: FactorModel, level: Level) -> tuple[jax.Array, ...]:
    """In the order of the model's layout."""
    layout, model, maturity = layout_of(model), at_both_ends(model), lax.stop_gradient(rules.maturity)
    whole, midway, found = model.factors(), model.at(maturity / 2).factors(), []
    counts = count_lines(layout, level.variance)
    for name, kind, is_cut_off, count in zip(layout.names, layout.kinds, layout.is_cut_off, counts, strict=True):
        factor = whole[name] if whole[name].spread else midway[name]
        if kind == "variance":
            nodes = _variance_nodes(rules, factor, level, "normal" in layout.kinds, is_cut_off)
        else:
            nodes = (_normal_nodes if kind == "normal" else _volatility_nodes)(factor, maturity, count)
        found.append(_trimmed(nodes, kind) if is_cut_off and level.is_trimmed else nodes)
    return tuple(found)


def _trimmed(nodes: jax.Array, kind: str) -> jax.Array:
    """Without the outer nodes, so that its edges cut off several times as much."""
    count, spare = nodes.size, max(nodes.size - _FEWEST_NODES, 0)
    if kind == "variance":
        return nodes[: count - min(count // 6, spare)]
    dropped = min(max(count // 10, 1), spare // 2)
    return nodes[dropped : count - dropped]


def _normal_nodes(factor: Factor, maturity: jax.Array, count: int) -> jax.Array:
    path = outlook(factor, maturity)[0]
    width = jnp.hypot(_NORMAL_SCALE * deviation_of(factor, maturity), path[-1] - path[0])
    return path.mean() + (width + 1e-4) * hermite(count)[0]


def _range(factor: Factor, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """It is NaN if it leaves out the start."""
    if factor.range is None:
        return distribution_of(factor, maturity).limits(_LEFT_OUT)
    low, high = factor.range
    known = jnp.where(jnp.all((low <= factor.start) & (factor.start <= high)), 1.0, jnp.nan)
    return known * low, known * high


def _volatility_nodes(factor: Factor, maturity: jax.Array, count: int) -> jax.Array:
    low, high = _range(factor, maturity)
    width = _AT_START * (high - low)
    first, last = arcsinh((jnp.stack([low, high]) - factor.start) / width)
    return factor.start + width * sinh(first + (last - first) * np.linspace(0, 1, count))


def _variance_nodes(rules: Rules, factor: Factor, level: Level, has_roots: bool, is_cut_off: bool) -> jax.Array:
    fractions = np.arange(level.variance + 1) / level.variance
    maturity = lax.stop_gradient(rules.maturity)
    width, typical, top = variance_lengths(spread_of(factor, maturity), maturity)
    if is_cut_off:
        top = jnp.maximum(_range(factor, maturity)[1], top * (factor.range is None))
        width = jnp.minimum(width, jnp.maximum(jnp.min(factor.start), width / 4))
    width = width / _CLOSER_FOR_ROOTS if has_roots else width
    if level.uniform:
        return top * fractions
    # Five-point stencils turn unstable where each cell is much more than twice the last.
    most = level.coarse_variance * (_AMERICAN_CELL_GROWTH if rules.stops_any_time else _CELL_GROWTH)
    if not rules.stops_any_time:
        width = jnp.maximum(width, top / math.sinh(min(most, 30)))
        return width * sinh(arcsinh(top / width) * fractions)
    # Greeks near the exercise boundary need close lines around its start as well. The nodes solve
    # arcsinh(v/width) + arcsinh((v − v0)/second) = angle, which is a quadratic in v.
    centre = jnp.mean(factor.start)
    second = jnp.maximum(jnp.maximum(centre, typical / 2) * _AT_V0, top / math.sinh(min(_V0_SHARE * most, 30)))
    offset = centre / second
    first, last = arcsinh(jnp.stack([-offset, top / second - offset]))
    width = jnp.maximum(width, top / sinh(jnp.clip(most - (last - first), 3.0, 30.0)))
    ratio, last = width / second, last + arcsinh(top / width)
    growth = jnp.exp(first + (last - first) * fractions) / 2
    odd, even = growth - 0.25 / growth, growth + 0.25 / growth  # sinh and cosh of the angle
    norm = ratio**2 + 2 * ratio * even + 1
    return jnp.asarray(fractions > 0) * width * (offset * (ratio + even) + odd * jnp.sqrt(offset**2 + norm)) / norm


def on_lines(by_factor: Sequence[jax.Array]) -> list[jax.Array]:
    """From a vector for each factor's nodes, to its entries on all lines."""
    if len(by_factor) < 2:
        return list(by_factor)
    return [grid.ravel() for grid in jnp.meshgrid(*by_factor[::-1], indexing="ij")[::-1]]


def lines_of(model: FactorModel, nodes: Sequence[jax.Array]) -> dict[str, jax.Array]:
    """Each factor's value on all lines, by name."""
    return dict(zip(layout_of(model).names, on_lines(nodes), strict=True))


def strides(nodes: Sequence[jax.Array]) -> list[int]:
    """How many lines apart the neighbours in each factor are."""
    return [math.prod(len(earlier) for earlier in nodes[:at]) for at in range(len(nodes))]


def line_window(
    nodes: Sequence[jax.Array], point: Sequence[jax.Array], shape: tuple[int, ...], pick: Callable = window
) -> tuple[jax.Array, jax.Array]:
    """The lines around a value of each factor, and their weights, along an axis after those of `shape`."""

    def joined(first: tuple[jax.Array, jax.Array], second: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        index = first[0][..., None, :] + second[0][..., None]
        return index.reshape(*shape, -1), (first[1][..., None, :] * second[1][..., None]).reshape(*shape, -1)

    windows = [pick(own, jnp.broadcast_to(x, shape)) for own, x in zip(nodes, point, strict=True)]
    if not windows:
        return jnp.zeros((*shape, 1), int), jnp.ones((*shape, 1))
    return functools.reduce(
        joined, [(index * by, weights) for (index, weights), by in zip(windows, strides(nodes), strict=True)]
    )
