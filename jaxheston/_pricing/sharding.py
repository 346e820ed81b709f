"""Spread independent solves over devices and hosts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import Field, batch_fields, batch_shape, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.devices import device_mesh, explicit_mesh, on_host, over_devices
from jaxheston._execution.inputs import Inputs, check_dates, in_working_precision, prepared_inputs, result_dtype
from jaxheston._execution.programs import compiled
from jaxheston._methods.method import KIND, Method, check_method
from jaxheston._models.interface import FactorModel
from jaxheston._pricing.price import DEFAULT_METHOD


def shard(function: Callable[..., Any], devices: Sequence[Any] | None = None) -> Callable[..., Any]:
    """A version of `price` or `greeks` that divides its solves among `devices`, by default all.

    It takes the same arguments, gives the same results, and is differentiable. Any function of
    (option, model, market, method) that returns arrays in the batch's shape will do.
    With several hosts, call it on each with the same inputs.
    """

    def sharded(option: Contract, model: FactorModel, market: Market, method: Method = DEFAULT_METHOD) -> Any:
        check_method(method)
        inputs = prepared_inputs(option, model, market)
        inputs, dtype = in_working_precision(inputs), result_dtype(inputs)
        shared = (*method._shared(*inputs.outlined), KIND)
        own = (np.shape(field.value) for field in batch_fields(inputs) if field.path not in shared)
        shape = batch_shape(inputs)
        solves = np.broadcast_shapes((1,) * len(shape), *own)
        if max(solves, default=1) == 1 or 0 in shape:
            return function(option, model, market, method)
        check_dates(inputs)
        run = functools.partial(_sharded, function, device_mesh(devices), int(np.argmax(solves)), dtype)
        if not any(map(is_traced, jax.tree.leaves((inputs, method)))):
            with on_host():  # whichever devices the inputs are on
                return run(jax.device_get(inputs), method._sized_for(*jax.device_get(inputs).outlined))
        if not (jax.sharding.get_abstract_mesh().empty and explicit_mesh(inputs) is None):
            return function(option, model, market, method)  # the caller's mesh decides where it runs
        return run(jax.tree.map(lambda leaf: _anywhere(leaf, devices), inputs), method)

    return sharded


def _anywhere(leaf: Numbers, devices: Sequence[Any] | None) -> Numbers:
    """An array that is committed to one device, on them all."""
    known = leaf.to_concrete_value() if is_traced(leaf) else leaf
    if not getattr(known, "committed", False):
        return leaf
    return jax.device_put(leaf, NamedSharding(device_mesh(devices), PartitionSpec()))


@functools.partial(compiled, static_argnums=(0, 1, 2, 3))
def _sharded(
    function: Callable[..., Any], mesh: Mesh, axis: int, dtype: np.dtype, inputs: Inputs, method: Method
) -> Any:
    shape = batch_shape(inputs)
    size, from_end = shape[axis], axis - len(shape)
    index = np.minimum(np.arange(size + -size % mesh.size), size - 1).reshape(mesh.size, -1)

    def part_of(rows: jax.Array, whole: tuple[Inputs, Method]) -> Any:
        def own_part(field: Field) -> Numbers:
            varies = not field.is_list and field.value.ndim >= -from_end and field.value.shape[from_end] > 1
            return jnp.take(field.value, rows[0], axis=from_end) if varies else field.value

        result = function(*map_fields(own_part, whole[0]), whole[1])
        return jax.tree.map_with_path(
            lambda path, leaf: leaf[None] if _is_label(path) else jnp.moveaxis(leaf, axis, 0), result
        )

    result = over_devices(part_of, mesh, index, (inputs, method))
    return jax.tree.map_with_path(
        lambda path, leaf: leaf[0] if _is_label(path) else jnp.moveaxis(leaf[:size], 0, axis).astype(dtype), result
    )


def _is_label(path: tuple[Any, ...]) -> bool:
    """The times and spots of a table in `Greeks.model` are common to the batch."""
    return len(path) > 2 and getattr(path[-1], "name", None) in ("times", "spots")
