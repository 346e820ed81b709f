"""Lists of contracts as rows of a fixed shape, so that lists of any length share a compilation."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxheston._descriptions.market import Curve, Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._pricing.inputs import Field, batch_fields, in_working_precision, map_fields

_PILLARS = 64


def take(tree: Any, index: np.ndarray) -> Any:
    """The contracts at `index` of a list. Scalars become arrays too, so that shapes do not vary."""

    def pick(field: Field) -> Numbers:
        value = np.asarray(field.value)
        return value if field.is_dated else value[index] if value.ndim else np.full(index.shape, value)

    return map_fields(pick, tree)


def with_padded_curves(market: Market) -> Market:
    """The same market, with curves continued flat to a round number of points."""

    def padded(rate: Numbers) -> Numbers:
        if not isinstance(rate, Curve):
            return rate
        times, extra = np.asarray(rate.times), -len(rate.times) % _PILLARS
        if times[-1] > 99:
            return rate
        times = np.concatenate([times, times[-1] + np.arange(1, extra + 1) / _PILLARS])
        return unchecked(rate, times=times, zero_rates=np.pad(np.asarray(rate.zero_rates), (0, extra), mode="edge"))

    return unchecked(market, rate=padded(market.rate), dividend_yield=padded(market.dividend_yield))


def in_chunks(function: Callable[..., Any], values: np.ndarray, option: Any, market: Market, size: int) -> np.ndarray:
    """`function(values, option, market)` for a list of contracts, `size` at a time."""
    tree = (option, with_padded_curves(market))
    results = []
    for start in range(0, len(values), size):
        index = np.minimum(np.arange(start, start + size), len(values) - 1)
        results.append(np.asarray(function(values[index], *in_working_precision(take(tree, index)))))
    return np.concatenate(results)[: len(values)]


def solve_groups(tree: Any, shared: Iterable[str], count: int, extra: Iterable[np.ndarray] = ()) -> np.ndarray:
    """A label for each contract, equal for those that can share a solve."""
    keys = [np.asarray(field.value) for field in batch_fields(tree) if field.name not in shared]
    labels = np.zeros(count, int)
    for key in (*keys, *extra):
        if key.ndim and (key != key[0]).any():
            labels = np.unique(labels * count + np.unique(key, return_inverse=True)[1], return_inverse=True)[1]
    return labels


def tile(labels: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices (rows, width) with one label to a row, and the mask of those that are not padding."""
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    rows = -(-sizes // width)
    group = np.repeat(np.arange(len(sizes)), rows)
    offset = (np.arange(len(group)) - (np.cumsum(rows) - rows)[group])[:, None] * width + np.arange(width)
    first, size = (np.cumsum(sizes) - sizes)[group, None], sizes[group, None]
    return order[first + np.minimum(offset, size - 1)], offset < size


def stack_rows(tree: Any, index: np.ndarray, shared: Iterable[str]) -> Any:
    """A tree whose every leaf has a leading axis over rows. Within a row only `shared` fields vary."""

    def stacked(field: Field) -> Numbers:
        if field.is_dated:
            return np.broadcast_to(field.value, (len(index), *field.value.shape))
        return field.value if field.name in shared else field.value[:, 0]

    return in_working_precision(map_fields(stacked, take(tree, index)))


def row_at(rows: Any, index: Numbers) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], rows)
