"""Run tasks on a list of concrete contracts, in rows of a fixed shape.

A row is one solve with the prices that share it. Programs loop over as many rows and prices as are in use, so lists
of any length, and with any number of dates or curve points, share a compilation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxheston._descriptions.promotion import with_default_promotion
from jaxheston._execution.batch import ContractList, Leaf, Tiling
from jaxheston._execution.cores import in_turn, side_by_side
from jaxheston._execution.devices import over_devices, solves_at_once
from jaxheston._execution.programs import compiled
from jaxheston._execution.task import Results, Solve, Task, in_pieces
from jaxheston._methods.method import Method

_MOST_AT_ONCE = 2**22  # prices in one call on an accelerator


class RowFormat(NamedTuple):
    """A row is one vector: its number of prices, then the fields. One array is far quicker to pass than many."""

    structure: Any
    shared: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]  # of each field
    width: int
    piece: int  # how many prices are read at a time; 0 for all

    @property
    def lengths(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def pack(self, contracts: ContractList, index: np.ndarray, sizes: np.ndarray, rows: int) -> np.ndarray:
        """`rows` rows, of which the first are the contracts at `index` and the rest are unused copies."""
        table = np.empty((rows, 1 + sum(self.lengths)), jnp.result_type(float))
        used, position = table[: len(index)], 1
        used[:, 0] = sizes
        for leaf, value, length in zip(contracts.leaves, contracts.values, self.lengths, strict=True):
            slot = used[:, position : (position := position + length)]
            if type(value) is float:
                slot[:] = value
                continue
            given = (
                value[index if leaf.name in self.shared else index[:, 0]] if value.ndim > leaf.dated else value[None]
            )
            given = given.reshape(len(given), -1)
            slot[:, : given.shape[1]] = given
            slot[:, given.shape[1] :] = 0.0 if leaf.name == "amounts" else given[:, -1:]
        table[len(index) :] = used[0]
        table[len(index) :, 0] = 0
        return table

    def used(self, row: jax.Array) -> jax.Array | None:
        return row[0].astype(int) if self.piece else None

    def unpack(self, row: jax.Array) -> Any:
        pairs = zip(1 + np.cumsum(self.lengths), self.shapes, strict=True)
        values = [row[end - math.prod(shape) : end].reshape(shape) for end, shape in pairs]
        return jax.tree.unflatten(self.structure, values)


class Placement(NamedTuple):
    """Where a list is priced, and who hears of it."""

    mesh: Mesh | None = None
    report: Callable[[int, int], None] | None = None  # called with the prices just done, and the total of the list
    separate: tuple[str, ...] = ()  # fields that must not vary within a solve, though they could


def prepared(contracts: ContractList, method: Method) -> tuple[ContractList, Method]:
    """In the form that shares the most programs."""
    inputs = contracts.tree
    return contracts.with_curves() if method._takes_curves_freely(inputs.option) else contracts, method._sized_for(
        *inputs
    )


def run_tiles(
    tasks: tuple[Task, ...], contracts: ContractList, method: Method, placement: Placement, alone: bool = False
) -> Results:
    """The results of `tasks`, each of which gets what the one before kept. `alone` gives each price its own solve."""
    shared = method._shared(*contracts.tree)
    varying = () if alone else [name for name in shared if name not in placement.separate]
    labels = np.arange(contracts.size) if alone else contracts.labels(varying)
    rows, width, piece = _tile_shape(method, np.bincount(labels), alone)
    layout, tiling = row_format(contracts, method, shared, width, piece), Tiling.of(labels, width)
    devices = 1 if placement.mesh is None else placement.mesh.size
    # Dealing rows out in turn keeps every device busy in a short last call.
    dealt = np.arange(rows * devices).reshape(rows, devices).T.ravel()
    results: Results = {}

    def started(start: int) -> tuple[np.ndarray, np.ndarray, Results]:
        chosen = slice(start, start + len(dealt))
        index, used = tiling.table(tiling.sizes[chosen].max(), chosen)
        table, kept = layout.pack(contracts, index, tiling.sizes[chosen], len(dealt))[dealt], None
        found: Results = {}
        for task in tasks:
            own, kept, _ = run_rows(task, layout, placement.mesh, table, kept, method)
            found |= own
        return index, used, found

    each = side_by_side if devices == 1 and solves_at_once() is None and method._suits_threads() else in_turn
    for index, used, found in each(started, range(0, len(tiling.sizes), len(dealt))):
        for name, value in found.items():
            value = np.asarray(value)[np.argsort(dealt)[: len(index)], : index.shape[1]]
            if name not in results:
                results[name] = np.empty((contracts.size, *value.shape[2:]), value.dtype)
            results[name][index[used]] = value[used]
        if placement.report is not None:
            placement.report(int(used.sum()), contracts.size)
    return results


def _tile_shape(method: Method, group_sizes: np.ndarray, alone: bool) -> tuple[int, int, int]:
    """Rows to a call, prices to a row, and prices to a piece."""
    if solves_at_once() is None:
        rows, width, piece = method._tile or (1, int(group_sizes.max()), 0)
        return (rows, 1, 0) if alone else (rows, width, piece)
    # An accelerator gets the whole list, rounded up so that new lengths rarely compile.
    width = _power_of_four(int(group_sizes.max())) if method._tile else int(group_sizes.max())
    return min(_power_of_four(len(group_sizes)), max(_MOST_AT_ONCE // width, 1)), width, 0


def _power_of_four(count: int) -> int:
    return 4 ** (((count - 1).bit_length() + 1) // 2)


def row_format(contracts: ContractList, method: Method, shared: tuple[str, ...], width: int, piece: int) -> RowFormat:
    def shape(leaf: Leaf, value: Any) -> tuple[int, ...]:
        if not leaf.dated:
            return (width,) * (leaf.name in shared)
        return (*value.shape[-leaf.dated : -1], leaf.room_for(value.shape[-1]) if method._tile else value.shape[-1])

    return RowFormat(contracts.structure, shared, tuple(map(shape, contracts.leaves, contracts.values)), width, piece)


@functools.partial(compiled, static_argnums=(0, 1, 2))
@with_default_promotion
def run_rows(task: Task, layout: RowFormat, mesh: Mesh | None, table: jax.Array, kept: Any, method: Method) -> Any:
    """The task's results and what it keeps, by row; and the first price alone."""

    def run_row(part: tuple[jax.Array, Any], method: Method) -> Any:
        row, solved = part
        return task(Solve(layout.unpack(row), method, True, layout.used(row), layout.piece, solved))

    def run_part(part: tuple[jax.Array, Any], method: Method) -> Any:
        def at(index: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], run_row(jax.tree.map(lambda leaf: leaf[index], part), method))

        if solves_at_once() is not None:
            return lax.map(lambda row: run_row(row, method), part, batch_size=solves_at_once())
        return at(0) if len(part[0]) == 1 else in_pieces(at, 1, jnp.sum(part[0][:, 0] > 0), len(part[0]))

    results, kept = (
        run_part((table, kept), method) if mesh is None else over_devices(run_part, mesh, (table, kept), method)
    )
    return results, kept, results["price"][0, 0] if "price" in results else None
