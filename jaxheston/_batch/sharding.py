"""Spread independent solves over devices and hosts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.method import Method, check_method
from jaxheston._models.heston import Heston
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import Field, Inputs, batch_fields, batch_shape, gather_inputs, map_fields
from jaxheston._pricing.prices import DEFAULT_METHOD

_AXIS = "solves"


def device_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    return Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))


def over_devices(function: Callable[..., Any], mesh: Mesh, split: Any, whole: Any) -> Any:
    """`function(part, whole)` on each device's part of the leading axis. Every host gets all results."""
    specs = (PartitionSpec(_AXIS), PartitionSpec())
    result = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)(split, whole)
    return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))


def shard(function: Callable[..., Any], devices: Sequence[Any] | None = None) -> Callable[..., Any]:
    """A version of `price` or `greeks` that divides its solves among `devices`, by default all.

    It takes the same arguments, gives the same results, and is differentiable. Any function of
    (option, model, market, method) that returns arrays in the batch's shape will do.
    With several hosts, call it on each with the same inputs.
    """

    def sharded(option: Option, model: Heston, market: Market, method: Method = DEFAULT_METHOD) -> Any:
        check_method(method)
        inputs, dtype = gather_inputs(option, model, market)
        shared = (*method._shared(inputs.option, inputs.market), "kind")
        own = (np.shape(field.value) for field in batch_fields(inputs) if field.name not in shared)
        shape = batch_shape(inputs)
        solves = np.broadcast_shapes((1,) * len(shape), *own)
        if max(solves, default=1) == 1 or 0 in shape:
            return function(option, model, market, method)
        return _sharded(function, device_mesh(devices), int(np.argmax(solves)), dtype, inputs, method)

    return sharded


@functools.partial(compiled, static_argnums=(0, 1, 2, 3))
def _sharded(
    function: Callable[..., Any], mesh: Mesh, axis: int, dtype: np.dtype, inputs: Inputs, method: Method
) -> Any:
    shape = batch_shape(inputs)
    size, from_end = shape[axis], axis - len(shape)
    index = np.minimum(np.arange(size + -size % mesh.size), size - 1).reshape(mesh.size, -1)

    def part_of(rows: jax.Array, whole: tuple[Inputs, Method]) -> Any:
        def own_part(field: Field) -> Numbers:
            varies = not field.is_dated and field.value.ndim >= -from_end and field.value.shape[from_end] > 1
            return jnp.take(field.value, rows[0], axis=from_end) if varies else field.value

        result = function(*map_fields(own_part, whole[0]), whole[1])
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), result)

    result = over_devices(part_of, mesh, index, (inputs, method))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[:size], 0, axis).astype(dtype), result)
