"""Rows of a fixed shape, so that batches of any length, with any number of dates, share a program."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import Leaf
from jaxheston._execution.batch import Batch, padded


class RowFormat(NamedTuple):
    """A row is one vector: its number of prices, then the fields. One array is far quicker to pass than many."""

    structure: Any
    shared: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # of each field
    width: int
    piece: int  # how many prices are read at a time; 0 for all
    pads_lists: bool

    @classmethod
    def of(cls, batch: Batch, shared: tuple[str, ...], width: int, piece: int, pads_lists: bool) -> "RowFormat":
        if missing := set(shared) - {leaf.path for leaf in batch.leaves}:
            raise LookupError(f"The method shares solves across {min(missing)}, which the inputs lack.")

        def shape(leaf: Leaf, value: Any) -> tuple[int, ...]:
            if not leaf.declared.axes:
                return (width,) * (leaf.path in shared)
            length = leaf.declared.padded_length(value.shape[-1]) if pads_lists else value.shape[-1]
            return (*value.shape[-leaf.declared.axes : -1], length)

        return cls(batch.structure, shared, tuple(map(shape, batch.leaves, batch.values)), width, piece, pads_lists)

    def pack(self, batch: Batch, index: np.ndarray, sizes: np.ndarray, rows: int) -> np.ndarray:
        """`rows` rows, of which the first are the contracts at `index` and the rest are unused copies."""
        slots = _slots(self.shapes)
        table = np.empty((rows, slots[-1].stop), jnp.result_type(float))
        used = table[: len(index)]
        used[:, 0] = sizes
        for leaf, value, slot in zip(batch.leaves, batch.values, slots, strict=True):
            if type(value) is float:
                used[:, slot] = value
            elif leaf.path in self.shared and value.ndim:
                own = used[:, slot]
                own[:, : index.shape[1]], own[:, index.shape[1] :] = value[index], value[index[:, -1:]]
            else:
                given = value[index[:, 0]] if value.ndim > leaf.declared.axes else value[None]
                given = padded(leaf.declared, given) if self.pads_lists and leaf.declared.axes else given
                used[:, slot] = given.reshape(len(given), -1)
        table[len(index) :] = used[0]
        table[len(index) :, 0] = 0
        return table

    def used(self, row: jax.Array) -> jax.Array | None:
        return row[0].astype(int) if self.piece else None

    def unpack(self, row: jax.Array) -> Any:
        values = [row[slot].reshape(shape) for slot, shape in zip(_slots(self.shapes), self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, values)


@functools.lru_cache(maxsize=256)
def _slots(shapes: tuple[tuple[int, ...], ...]) -> list[slice]:
    edges = np.cumsum([1, *map(math.prod, shapes)]).tolist()
    return list(map(slice, edges[:-1], edges[1:]))


def rows_in_use(table: jax.Array) -> jax.Array:
    return table[:, 0] > 0
