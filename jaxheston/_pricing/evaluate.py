"""The path that `price`, `greeks` and `solve` share, from raw inputs to masked results."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import is_traced
from jaxheston._methods.method import Method, Reader, check_method
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._methods.today import expiry_value
from jaxheston._models.heston import Heston
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import Inputs, batch_shape, gather_inputs, map_fields, sanitised
from jaxheston._pricing.sharing import map_solves

Task = Callable[[Inputs, Method], Any]


@with_default_promotion
def evaluate(task: Task, option: Option, model: Heston, market: Market, method: Method) -> Any:
    """Run `task` on each solve that the inputs need."""
    check_method(method)
    inputs, dtype = gather_inputs(option, model, market)
    method._check(*inputs)
    result, failed = _evaluate(task, dtype, inputs, method)
    if method._can_fail() and not is_traced(failed) and failed:
        diagnosis, _ = _evaluate(_diagnose, dtype, inputs, method)
        raise ValueError(method._explain_failure(float(jnp.nanmax(diagnosis))))
    return result


def _diagnose(inputs: Inputs, method: Method) -> jax.Array:
    return jnp.full_like(inputs.market.spot, method._diagnose(*inputs))


@functools.partial(compiled, static_argnums=(0, 1))
def _evaluate(task: Task, dtype: np.dtype, inputs: Inputs, method: Method) -> tuple[Any, jax.Array]:
    shape = batch_shape(inputs)
    if math.prod(shape) == 0:
        one = map_fields(lambda field: field.value if field.is_dated else jnp.ones(()), inputs)
        sample, _ = jax.eval_shape(functools.partial(_evaluate, task, dtype), one, method)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape, dtype), sample), jnp.array(False)
    inputs, valid = sanitised(inputs)
    valid = jnp.broadcast_to(valid, shape)
    result = map_solves(lambda row: task(row, method), inputs, method._shared(inputs.option, inputs.market))

    def masked(leaf: jax.Array) -> jax.Array:
        mask = valid.reshape(shape + (1,) * (leaf.ndim - len(shape)))
        # A product also makes the gradient NaN, but in a batch it would spread to the neighbours'.
        alone = mask.size == 1
        return (leaf * jnp.where(mask, 1, jnp.nan) if alone else jnp.where(mask, leaf, jnp.nan)).astype(dtype)

    first = jax.tree.leaves(result)[0]
    failed = jnp.any(valid & jnp.isnan(first).reshape(*shape, -1).all(axis=-1))
    return jax.tree.map(masked, result), failed


def unexpired(option: Option) -> Option:
    """A stand-in for an option at maturity, whose solve would divide by zero."""
    return unchecked(option, maturity=jnp.where(option.maturity > 0, option.maturity, 1.0))


def solve_once(inputs: Inputs, method: Method) -> Reader:
    option, model, market = inputs
    read = method._solve(unexpired(option), model, market)
    return lambda spot, v0: jnp.where(option.maturity > 0, read(spot, v0), expiry_value(option, spot))


def bare_price(inputs: Inputs, method: Method) -> jax.Array:
    return solve_once(inputs, method)(inputs.market.spot, inputs.model.v0)
