"""Spread independent solves over devices and hosts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import batch_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.devices import device_mesh, everywhere, on_host, spread_over
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._execution.run import chosen_method, for_inputs
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel


def shard(function: Callable[..., Any], devices: Sequence[Any] | None = None) -> Callable[..., Any]:
    """A version of `price` or `greeks` that divides its solves among `devices`, by default all.

    Under `MonteCarlo` it divides the paths of each solve.

    It takes the same arguments, gives the same results, and is differentiable. Any function of
    (option, model, market, method) that calls those and returns arrays will do.
    With several hosts, call it on each with the same inputs.
    """

    def sharded(option: Contract, model: FactorModel, market: Market | Markets, method: Method | None = None) -> Any:
        inputs = prepared_inputs(option, model, market)
        method = chosen_method(method, inputs, is_prepared=True)
        shared = (*for_inputs(method, inputs)._shared(*inputs.outlined), Known.KIND)
        mesh = device_mesh(devices)
        if (divided := method._within(mesh)) is not None:
            return function(option, model, market, divided)
        if all(np.size(field.value) == 1 for field in batch_fields(inputs) if field.path not in shared):
            return function(option, model, market, method)
        with spread_over(mesh):
            results = function(option, model, market, method)
        if any(map(is_traced, jax.tree.leaves(results))):
            return results
        with on_host():
            return jax.device_put(jax.device_get(results), everywhere(mesh))

    return sharded
