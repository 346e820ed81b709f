"""Run a plan for concrete inputs: on the cores of a CPU, on an accelerator, or on a mesh of devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxheston._execution.batch import Batch
from jaxheston._execution.cores import in_turn, side_by_side
from jaxheston._execution.devices import on_host, warn_of_single_precision
from jaxheston._execution.executor import Spread, map_rows
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.plan import Plan, goes_alone, rounded_up, rows_within_budget
from jaxheston._execution.programs import compiled
from jaxheston._execution.rows import RowFormat, rows_in_use
from jaxheston._execution.task import Job, Results, Solve, Task, with_entries
from jaxheston._methods.method import Hints, Method
from jaxheston._numerics.platforms import is_accelerator
from jaxheston._numerics.promotion import with_default_promotion

_NODES_FOR_CORES = 100_000  # from which one solve gains from several


class Placement(NamedTuple):
    """Where a batch is priced, and who hears of it."""

    mesh: Mesh | None = None
    report: Callable[[int, int], None] | None = None  # called with the prices just done, and the batch's size
    separate: tuple[str, ...] = ()  # fields that must not vary within a solve, though they could


@with_default_promotion
@on_host()
def run_direct(job: Job, batch: Batch, method: Method, placement: Placement) -> Results:
    """The job's results as NumPy arrays, with an entry for each contract."""
    warn_of_single_precision()
    inputs, devices = batch.tree, 1 if placement.mesh is None else placement.mesh.size
    shared, hints = method._shared(*(outlined := inputs.outlined)), method._hints(*outlined)
    labels = batch.labels([path for path in shared if path not in placement.separate])
    alone = goes_alone(job, inputs, labels)
    labels = np.arange(batch.size) if alone else labels
    rows, width, piece = _call_shape(job, inputs, hints, np.bincount(labels), alone, devices)
    layout, plan = RowFormat.of(batch, shared, width, piece, hints.tile is not None), Plan.of(labels, width)
    one_core = hints.suits_threads and hints.nodes < _NODES_FOR_CORES
    spread = Spread(
        placement.mesh, rows if is_accelerator() else None, one_core=one_core, in_vectors=hints.is_arithmetic
    )
    # Dealing rows out in turn keeps every device busy in a short last call.
    dealt = np.arange(rows * devices).reshape(rows, devices).T.ravel()

    def call(start: int) -> tuple[np.ndarray, np.ndarray, Results]:
        chosen = slice(start, start + len(dealt))
        index, used = plan.table(plan.sizes[chosen].max(), chosen)
        table, kept = layout.pack(batch, index, plan.sizes[chosen], len(dealt))[dealt], None
        found: Results = {}
        for task in job.tasks:
            own, kept = solve_rows(task, layout, spread, table, kept, method)
            found |= own
        return index, used, found

    results: Results = {}
    each = side_by_side if devices == 1 and hints.suits_threads and not is_accelerator() else in_turn
    for index, used, found in each(call, range(0, len(plan.sizes), len(dealt))):
        for name, value in found.items():
            value = np.asarray(value)[dealt.argsort()[: len(index)], : index.shape[1]]
            if name not in results:
                results[name] = np.empty((batch.size, *value.shape[2:]), value.dtype)
            results[name][index[used]] = value[used]
        if placement.report is not None:
            placement.report(int(used.sum()), batch.size)
    return results


def _call_shape(
    job: Job, inputs: Inputs, hints: Hints, counts: np.ndarray, alone: bool, devices: int
) -> tuple[int, int, int]:
    """Rows to a call on each device, prices to a row, and how many of those are read at a time."""
    widest = int(counts.max())
    if not is_accelerator():  # one solve fills a CPU's cache, so a call takes few
        rows, width, piece = hints.tile or (1, widest, 0)
        return (rows, 1, 0) if alone else (rows, width, piece)
    width = widest if hints.tile is None else min(rounded_up(widest), hints.tile[1])
    needed = math.ceil(np.sum(-(-counts // width)) / devices)
    most = rows_within_budget(job, inputs, hints, width)
    return min(rounded_up(math.ceil(needed / math.ceil(needed / most))), most), width, 0


@functools.partial(compiled, static_argnums=(0, 1, 2))
@with_default_promotion
def solve_rows(
    task: Task, layout: RowFormat, spread: Spread, table: jax.Array, kept: Any, method: Method
) -> tuple[Results, Any]:
    """The task's results, and what it keeps for the next, by row."""

    def solve_row(row: tuple[jax.Array, Any], method: Method) -> tuple[Results, Any]:
        numbers, solved = row
        found, kept = task(Solve(layout.unpack(numbers), method, True, layout.used(numbers), layout.piece, solved))
        return with_entries(found, layout.width), kept

    return map_rows(solve_row, (table, kept), method, spread, rows_in_use(table))
