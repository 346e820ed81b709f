"""The one layout of rows, for direct calls, traced calls and calibration.

A row is one solve. Its shared fields are vectors, with an entry for each of its prices, and the others are single.
Direct calls pack each row into one vector, which is far quicker to pass than many. Traced calls keep the fields apart,
since a derivative in one would otherwise be taken in all.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import Leaf, leaves_of
from jaxheston._execution.batch import Batch, padded, varies


class RowFormat(NamedTuple):
    """Its shapes are fixed, so that batches of any length, with any number of dates, share a program."""

    structure: Any
    shared: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # of each field
    width: int
    piece: int  # how many prices are read at a time; 0 for all
    pads_lists: bool

    @classmethod
    def of(
        cls, batch: Batch, shared: tuple[str, ...], width: int, piece: int = 0, pads_lists: bool = False
    ) -> "RowFormat":
        def shape(leaf: Leaf, value: Any) -> tuple[int, ...]:
            if not leaf.declared.axes:
                return (width,) * (leaf.path in shared)
            length = leaf.declared.padded_length(value.shape[-1]) if pads_lists else value.shape[-1]
            return (*value.shape[-leaf.declared.axes : -1], length)

        return cls(batch.structure, shared, tuple(map(shape, batch.leaves, batch.values)), width, piece, pads_lists)

    def by_row(self, batch: Batch, index: Any) -> list[Any]:
        """The fields of the contracts at `index`, which is shaped (rows, prices). A common field stays as it is."""

        def own(leaf: Leaf, value: Any) -> Any:
            return value[index if leaf.path in self.shared else index[:, 0]] if varies(leaf, value) else value

        return list(map(own, batch.leaves, batch.values))

    def row(self, fields: list[jax.Array], at: jax.Array) -> Any:
        """The inputs of one row, from the result of `by_row`."""
        parts = zip(leaves_of(self.structure), fields, self.shapes, strict=True)
        values = [jnp.broadcast_to(value[at] if varies(leaf, value) else value, shape) for leaf, value, shape in parts]
        return jax.tree.unflatten(self.structure, values)

    def pack(self, batch: Batch, index: np.ndarray, sizes: np.ndarray, rows: int) -> np.ndarray:
        """`rows` vectors, each with its number of prices and then its fields. Those beyond `index` are copies."""
        slots = _slots(self.shapes)
        table = np.empty((rows, slots[-1].stop), jnp.result_type(float))
        used = table[: len(index)]
        used[:, 0] = sizes
        for leaf, value, slot in zip(batch.leaves, self.by_row(batch, index), slots, strict=True):
            if type(value) is float:
                used[:, slot] = value
            elif leaf.path in self.shared and value.ndim:
                own = used[:, slot]
                own[:, : index.shape[1]], own[:, index.shape[1] :] = value, value[:, -1:]
            else:
                given = padded(leaf.declared, value) if self.pads_lists and leaf.declared.axes else value
                used[:, slot] = given.reshape(len(index) if varies(leaf, value) else 1, -1)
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
