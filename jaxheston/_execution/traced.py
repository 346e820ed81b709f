"""Run a plan inside a trace. An invalid element cannot raise there, so it gives NaN."""

import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import batch_fields, batch_shape, map_fields
from jaxheston._descriptions.functions import reads_traced_values
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.batch import Batch, label_rows
from jaxheston._execution.devices import (
    chosen_mesh,
    explicit_mesh,
    on_all_devices,
    without_explicit_axes,
)
from jaxheston._execution.eager_gradient import is_under_eager_grad, with_compiled_gradient
from jaxheston._execution.executor import Spread, map_rows
from jaxheston._execution.inputs import Inputs, sanitised
from jaxheston._execution.plan import Plan, goes_alone, rows_kept, rows_within_budget
from jaxheston._execution.programs import compiled
from jaxheston._execution.rows import RowFormat
from jaxheston._execution.task import Job, Results, Solve, Task, with_entries
from jaxheston._methods.method import Method
from jaxheston._numerics.platforms import is_accelerator

# For each field that varies over a batch, by path: numbers that are equal where it is. They can outlive its tracing.
Identities: TypeAlias = tuple[tuple[str, tuple[float, ...]], ...]


class _Work(NamedTuple):
    tasks: tuple[Task, ...]
    shared: tuple[str, ...]
    width: int
    both_kinds: bool


def run_traced(job: Job, inputs: Inputs, method: Method, known: Identities = ()) -> tuple[Results, jax.Array]:
    """Results in the batch's shape, and whether the method failed on a valid element."""
    shape, shared = batch_shape(inputs), (*method._shared(*inputs.outlined), *job.shares)
    if 0 in shape:
        one = map_fields(lambda field: field.value if field.is_list else jnp.ones(()), inputs)
        sample, _ = jax.eval_shape(functools.partial(run_traced, job), one, method)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape), sample), jnp.array(False)

    labels, both_kinds = label_solves(inputs, shared, known), False
    if Known.STRIKE in shared and Known.KIND not in shared:
        # Where the kinds are not known, a call and a put for all strikes can be fewer solves than one for each.
        coarser = label_solves(inputs, (*shared, Known.KIND), known)
        if both_kinds := bool(2 * (coarser.max() + 1) < labels.max() + 1):
            labels = np.append(coarser, coarser + coarser.max() + 1)
    labels = np.arange(len(labels)) if goes_alone(job, inputs, labels) else labels
    width = int(np.bincount(labels).max())
    plan = Plan.of(labels, width)
    moves = plan.table(width)[0], plan.places(width)
    hints = method._hints(*inputs.outlined)
    at_once = rows_within_budget(job, inputs, hints, width) if is_accelerator() else None
    # A mesh of the caller's own decides where it runs.
    mesh = chosen_mesh() if jax.sharding.get_abstract_mesh().empty and explicit_mesh(inputs) is None else None
    inputs = inputs if mesh is None else on_all_devices(inputs, mesh)
    work = _Work(job.tasks, shared, width, both_kinds)
    spread = Spread(mesh, at_once, rows_kept(hints), in_vectors=hints.is_arithmetic)
    is_one_price = job.only_prices and math.prod(shape) == 1 and mesh is None

    def solve(*arguments: Any) -> tuple[Results, jax.Array]:
        if is_one_price and is_under_eager_grad(arguments) and not reads_traced_values(inputs.contract, inputs.model):
            return with_compiled_gradient(_solve_batch, (work, spread), *arguments)
        return compiled(_solve_batch, static_argnums=(0, 1))(work, spread, *arguments)

    return without_explicit_axes(solve, inputs, moves, method)


def label_solves(inputs: Inputs, shared: Collection[str], known: Identities = ()) -> np.ndarray:
    """Equal for elements that share a solve. A traced number is equal only to itself."""
    shape = batch_shape(inputs)
    own = (labels for path, labels in (dict(identities(inputs)) | dict(known)).items() if path not in shared)
    return label_rows(map(np.array, own), math.prod(shape))


def identities(inputs: Inputs) -> Identities:
    shape, found = batch_shape(inputs), []
    for path, _, value in batch_fields(inputs):
        if np.size(value) > 1:
            is_known = not is_traced(value) and getattr(value, "is_fully_addressable", True)
            values = np.asarray(value) if is_known else np.arange(value.size).reshape(value.shape)
            found.append((path, tuple(np.broadcast_to(values, shape).ravel().tolist())))
    return tuple(found)


def _solve_batch(work: _Work, spread: Spread, inputs: Inputs, moves: Any, method: Method) -> tuple[Results, jax.Array]:
    shape = batch_shape(inputs)
    inputs, valid = sanitised(inputs)
    valid = jnp.broadcast_to(valid, shape)

    def where(mask: jax.Array, chosen: jax.Array, other: Numbers) -> jax.Array:
        return jnp.where(
            jnp.broadcast_to(mask, shape).reshape(shape + (1,) * (chosen.ndim - len(shape))), chosen, other
        )

    def masked(leaf: jax.Array) -> jax.Array:
        # A product also makes the gradient NaN, but in a batch it would spread to the neighbours'.
        return leaf * jnp.where(valid.all(), 1, jnp.nan) if valid.size == 1 else where(valid, leaf, jnp.nan)

    if work.both_kinds:
        signs = jnp.array([1.0, -1.0]).reshape(2, *(1,) * len(shape))
        both = map_fields(lambda field: signs if field.path == Known.KIND else field.value, inputs)
        pairs = _by_rows(work, spread, both, (2, *shape), moves, method)
        results = jax.tree.map(lambda pair: where(inputs.contract.kind > 0, pair[0], pair[1]), pairs)
    else:
        results = _by_rows(work, spread, inputs, shape, moves, method)
    failed = jnp.any(valid & jnp.isnan(results["price"])) if "price" in results else jnp.array(False)
    return jax.tree.map(masked, results), failed


def _by_rows(
    work: _Work, spread: Spread, inputs: Inputs, shape: tuple[int, ...], moves: Any, method: Method
) -> Results:
    """`moves` holds the plan's table of contracts, and each one's place in it."""
    (index, places), batch = moves, Batch.flattened(inputs, shape)
    layout = RowFormat.of(batch, work.shared, work.width)

    def solve_row(at: jax.Array, common: tuple[list[jax.Array], Method]) -> Results:
        row, results, kept = layout.row(common[0], at), Results(), None
        for task in work.tasks:
            own, kept = task(Solve(row, common[1], solved=kept))
            results |= own
        return with_entries(results, layout.width)

    def in_shape(table: jax.Array) -> jax.Array:
        return table.reshape(index.size, *table.shape[2:])[places].reshape(shape + table.shape[2:])

    tables = map_rows(solve_row, np.arange(len(index)), (layout.by_row(batch, index), method), spread)
    return jax.tree.map(in_shape, tables)
