"""Concrete inputs as one flat list of contracts, on the host."""

import functools
import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxheston._contracts.option import Barrier, Bermudan
from jaxheston._descriptions.market import Curve, Dividends
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import FINITE, Range
from jaxheston._execution.inputs import all_fields, batch_shape, consistency

_CURVE_POINTS, _DATES = 64, 8  # lists up to these lengths share a program
_PADDED = {Curve: _CURVE_POINTS, Dividends: _DATES, Bermudan: _DATES, Barrier: _DATES}


class Leaf(NamedTuple):
    """What one number or array of a tree of inputs is."""

    owner: type
    name: str
    dated: int  # how many of its axes are its own, over dates or spots, and not the batch's
    valid: Range

    def room_for(self, length: int) -> int:
        """The length to which a list of dates is padded, by repeating its last."""
        room = _PADDED.get(self.owner, length)
        while room < length:
            room *= 4 if room < 32 else 2
        return room


@functools.lru_cache(maxsize=256)
def describe(structure: Any) -> tuple[Leaf, ...]:
    fields = all_fields(jax.tree.unflatten(structure, [0.0] * structure.num_leaves))
    return tuple(
        Leaf(
            type(f.owner),
            f.name,
            f.is_dated + (f.name in getattr(f.owner, "_tables", ())),
            f.owner._ranges.get(f.name, FINITE),
        )
        for f in fields
    )


class ContractList(NamedTuple):
    """Each of `values` is common to all contracts, or has an entry for each along a first axis."""

    structure: Any
    values: list[Any]
    size: int

    @classmethod
    def of(cls, tree: Any) -> tuple["ContractList", tuple[int, ...]]:
        """The list, and the batch's shape."""
        leaves, structure = jax.tree.flatten(tree)
        if all(type(leaf) is float for leaf in leaves):
            return cls(structure, leaves, 1), ()
        shape = batch_shape(tree)

        def flat(leaf: Leaf, value: Any) -> Any:
            array = np.asarray(value, float)
            return array if leaf.dated else array.item() if array.size == 1 else np.broadcast_to(array, shape).ravel()

        return cls(structure, list(map(flat, describe(structure), leaves)), math.prod(shape)), shape

    @property
    def leaves(self) -> tuple[Leaf, ...]:
        return describe(self.structure)

    @property
    def tree(self) -> Any:
        return jax.tree.unflatten(self.structure, self.values)

    def is_valid(self) -> bool:
        """Constructors refuse invalid values, but an optimizer's update or `jax.tree.map` can still make them."""
        single = True
        for leaf, value in zip(self.leaves, self.values, strict=True):
            if type(value) is not float:
                single = False
                if not leaf.valid.contains(value).all():
                    return False
            elif not (leaf.valid.low < value < leaf.valid.high or leaf.valid.contains(value)):
                return False
        simple = single and all(leaf.owner is not Barrier for leaf in self.leaves) and abs(self.values[0]) == 1
        return simple or all(np.all(mask) for mask in consistency(self.tree))

    def column(self, name: str) -> np.ndarray:
        """The field of that name, for each contract."""
        value = next(value for leaf, value in zip(self.leaves, self.values, strict=True) if leaf.name == name)
        return np.broadcast_to(value, self.size)

    def take(self, index: np.ndarray, **columns: np.ndarray) -> "ContractList":
        """The contracts at `index`, with some fields replaced."""
        values = [
            columns[leaf.name] if leaf.name in columns else value[index] if np.ndim(value) > leaf.dated else value
            for leaf, value in zip(self.leaves, self.values, strict=True)
        ]
        return ContractList(self.structure, values, len(index))

    def with_curves(self) -> "ContractList":
        """The same inputs, with each flat rate as a curve of one point."""
        inputs = self.tree
        flat = {name: getattr(inputs.market, name) for name in ("rate", "dividend_yield")}
        curves = {
            name: unchecked(object.__new__(Curve), times=np.ones(1), zero_rates=np.asarray(rate)[..., None])
            for name, rate in flat.items()
            if not isinstance(rate, Curve)
        }
        values, structure = jax.tree.flatten(inputs._replace(market=unchecked(inputs.market, **curves)))
        return ContractList(structure, values, self.size)

    def labels(self, shared: Collection[str]) -> np.ndarray:
        """A label for each contract, equal for those that differ only in `shared` fields."""
        pairs = zip(self.leaves, self.values, strict=True)
        own = (
            value.reshape(self.size, -1).T
            for leaf, value in pairs
            if leaf.name not in shared and np.ndim(value) > leaf.dated
        )
        return label_rows((column for columns in own for column in columns), self.size)


def label_rows(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Labels from 0 up, equal where all columns are."""
    labels = np.zeros(count, int)
    for column in columns:
        if (column != column[0]).any():
            labels = np.unique(labels * count + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return labels


class Tiling(NamedTuple):
    """Rows of contracts that share a solve: row r holds `order[starts[r]:][:sizes[r]]`."""

    order: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, width: int) -> "Tiling":
        counts = np.bincount(labels)
        rows = -(-counts // width)
        group = np.repeat(np.arange(len(counts)), rows)
        offset = (np.arange(len(group)) - (np.cumsum(rows) - rows)[group]) * width
        starts = (np.cumsum(counts) - counts)[group] + offset
        return cls(np.argsort(labels, kind="stable"), starts, np.minimum(counts[group] - offset, width))

    def table(self, width: int, rows: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Contracts by row and column, with each row's last repeated, and the mask of those that are no repeats."""
        columns, sizes = np.arange(width), self.sizes[rows, None]
        return self.order[self.starts[rows, None] + np.minimum(columns, sizes - 1)], columns < sizes

    def places(self, width: int) -> np.ndarray:
        """Where each contract is in the flattened `table`."""
        (index, used), places = self.table(width), np.empty(len(self.order), int)
        places[index[used]] = np.flatnonzero(used)
        return places
