"""Run a task on inputs that JAX is tracing, in as few solves as their shapes and their concrete values allow."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.batch import Tiling, label_rows
from jaxheston._execution.devices import solves_at_once, without_explicit_axes
from jaxheston._execution.inputs import Field, Inputs, batch_fields, batch_shape, map_fields, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._execution.task import Results, Solve, Task
from jaxheston._methods.method import Method


def run_traced(tasks: tuple[Task, ...], inputs: Inputs, method: Method) -> tuple[Results, jax.Array]:
    """Results in the batch's shape, with NaN for invalid elements, and whether the method failed on a valid one.

    Where the fields that need a solve of their own are concrete, equal values share one.
    """
    run = functools.partial(without_explicit_axes, functools.partial(_by_shape, tasks))
    shape, shared = batch_shape(inputs), method._shared(*inputs)
    own = [field.value for field in batch_fields(inputs) if field.name not in shared and field.value.size != 1]
    if not own or 0 in shape or any(map(is_traced, own)):
        return run(inputs, method)
    labels = label_rows((np.broadcast_to(value, shape).ravel() for value in own), math.prod(shape))
    if labels.max() + 1 == math.prod(np.broadcast_shapes(*(value.shape for value in own))):
        return run(inputs, method)
    width = int(np.bincount(labels).max())
    tiling = Tiling.of(labels, width)
    index = tiling.table(width)[0]

    def in_rows(field: Field) -> Numbers:
        if field.is_dated or field.value.size == 1:
            return field.value if field.is_dated else field.value.reshape(())
        xp = jnp if is_traced(field.value) else np
        return xp.broadcast_to(field.value, shape).ravel()[index if field.name in shared else index[:, :1]]

    rows = map_fields(in_rows, inputs)
    rows = rows._replace(market=unchecked(rows.market, spot=jnp.broadcast_to(rows.market.spot, index.shape)))
    results, failed = run(rows, method)
    places = np.unravel_index(tiling.places(width).reshape(shape), index.shape)
    return jax.tree.map(lambda leaf: leaf[places], results), failed


@functools.partial(compiled, static_argnums=(0,))
def _by_shape(tasks: tuple[Task, ...], inputs: Inputs, method: Method) -> tuple[Results, jax.Array]:
    shape = batch_shape(inputs)
    if math.prod(shape) == 0:
        one = map_fields(lambda field: field.value if field.is_dated else jnp.ones(()), inputs)
        sample, _ = jax.eval_shape(functools.partial(_by_shape, tasks), one, method)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape), sample), jnp.array(False)
    inputs, valid = sanitised(inputs)
    valid = jnp.broadcast_to(valid, shape)

    def run(row: Inputs) -> Results:
        results: Results = {}
        kept = None
        for task in tasks:
            own, kept = task(Solve(row, method, solved=kept))
            results |= own
        return results

    def masked(leaf: jax.Array) -> jax.Array:
        mask = valid.reshape(shape + (1,) * (leaf.ndim - len(shape)))
        # A product also makes the gradient NaN, but in a batch it would spread to the neighbours'.
        return leaf * jnp.where(mask, 1, jnp.nan) if mask.size == 1 else jnp.where(mask, leaf, jnp.nan)

    results = map_solves(run, inputs, method._shared(*inputs))
    failed = jnp.any(valid & jnp.isnan(results["price"])) if "price" in results else jnp.array(False)
    return jax.tree.map(masked, results), failed


def map_solves(solve: Callable[[Inputs], Any], inputs: Inputs, shared: tuple[str, ...]) -> Any:
    """Apply `solve` once per distinct solve, and lay its results out in the batch's shape.

    `solve` gets the `shared` fields as vectors and the rest as scalars. Each array it returns
    has an entry for each element of those vectors along its first axis.
    """
    shape = batch_shape(inputs)
    own_shapes = {f.name: np.shape(f.value) for f in batch_fields(inputs) if f.name not in shared}
    solve_shape = np.broadcast_shapes((1,) * len(shape), *own_shapes.values())
    own_shapes.pop("kind", None)
    if math.prod(solve_shape) > 2 * math.prod(np.broadcast_shapes(*own_shapes.values())):
        return _solve_both_kinds(solve, inputs, shared, len(shape))

    solve_axes = [axis for axis, size in enumerate(solve_shape) if size != 1]
    order = solve_axes + [axis for axis, size in enumerate(solve_shape) if size == 1]
    solves = math.prod(solve_shape)

    def to_rows(field: Field) -> Numbers:
        if field.name in shared:
            return jnp.broadcast_to(field.value, shape).transpose(order).reshape(solves, -1)
        if field.is_dated or field.value.size == 1:
            return field.value if field.is_dated else field.value.reshape(())
        return jnp.broadcast_to(field.value, solve_shape).reshape(solves)

    rows = map_fields(to_rows, inputs)

    def solve_row(index: jax.Array | int) -> Any:
        return solve(map_fields(lambda f: f.value if f.is_dated or not f.value.ndim else f.value[index], rows))

    def from_rows(result: jax.Array) -> jax.Array:
        laid_out = result.reshape(*(shape[axis] for axis in order), *result.shape[2:])
        return laid_out.transpose(*np.argsort(order), *range(len(shape), laid_out.ndim))

    if solves == 1:
        return jax.tree.map(lambda result: from_rows(result[None]), solve_row(0))
    # Checkpointing keeps reverse mode's memory at that of a few solves.
    each = jax.checkpoint(solve_row) if solves > 4 else solve_row
    return jax.tree.map(from_rows, lax.map(each, jnp.arange(solves), batch_size=solves_at_once()))


def _solve_both_kinds(solve: Callable[[Inputs], Any], inputs: Inputs, shared: tuple[str, ...], rank: int) -> Any:
    """With calls and puts mixed among shared strikes, two solves are cheaper than one per strike."""
    signs = jnp.array([1.0, -1.0]).reshape(2, *(1,) * rank)
    both = map_solves(solve, inputs._replace(option=unchecked(inputs.option, kind=signs)), shared)
    call = jnp.broadcast_to(inputs.option.kind > 0, batch_shape(inputs))

    def choose(pair: jax.Array) -> jax.Array:
        return jnp.where(call.reshape(call.shape + (1,) * (pair.ndim - 1 - rank)), pair[0], pair[1])

    return jax.tree.map(choose, both)
