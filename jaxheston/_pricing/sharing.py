"""Turn broadcast inputs into as few solves as their shapes allow."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._pricing.inputs import Field, Inputs, batch_fields, batch_shape, map_fields


def solves_at_once() -> int | None:
    """On a CPU one solve fills the cache, so solves run in turn. An accelerator wants many at once."""
    return None if jax.default_backend() == "cpu" else 256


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
