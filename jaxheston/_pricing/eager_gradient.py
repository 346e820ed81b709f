"""`jax.grad(price)` outside `jit`. Its values are known, so the program of `greeks` can serve it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxheston._descriptions.promotion import with_default_promotion
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.batch import ContractList
from jaxheston._execution.devices import explicit_mesh, on_host
from jaxheston._execution.inputs import Inputs, check_dates, gather_inputs, typed_inputs
from jaxheston._methods.method import Method
from jaxheston._pricing.differentiation import gradients
from jaxheston._pricing.evaluate import Job, as_list, evaluate


def has_known_values(inputs: Inputs, method: Method) -> bool:
    """Whether the inputs are being differentiated, yet concrete and valid, and no two prices share a solve."""
    leaves, structure = jax.tree.flatten(inputs)
    if not any(map(is_traced, leaves)) or explicit_mesh(leaves) is not None:
        return False
    known = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    if any(value is None for value in known):
        return False
    concrete = typed_inputs(*jax.tree.unflatten(structure, known))
    listed = as_list(concrete, method)
    return listed is not None and listed[0].labels(method._shared(*concrete)).max() + 1 == listed[0].size


@with_default_promotion
def price_with_gradient(given: Inputs, method: Method, job: Job) -> jax.Array:
    inputs, dtype = gather_inputs(*given)
    method._check(*inputs)
    leaves, structure = jax.tree.flatten(inputs)

    def plain(*leaves: Any) -> jax.Array:
        return evaluate(job, jax.tree.unflatten(structure, leaves), method)["price"]

    @with_default_promotion
    def tangent(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[jax.Array, jax.Array]:
        moving = [at for at, change in enumerate(tangents) if not isinstance(change, SymbolicZero)]
        if any(map(is_traced, primals)):  # a derivative of higher order

            def of_moving(*values: jax.Array) -> jax.Array:
                replaced = dict(zip(moving, values, strict=True))
                return plain(*(replaced.get(at, primal) for at, primal in enumerate(primals)))

            return jax.jvp(of_moving, [primals[at] for at in moving], [tangents[at] for at in moving])
        contracts, shape = ContractList.of(tree := jax.tree.unflatten(structure, primals))
        check_dates(tree.option, tree.market)
        with on_host():
            prices, slopes = gradients(contracts, method)
        if method._can_fail() and np.isnan(prices).any():
            plain(*primals)  # raises the method's own explanation
        slopes = [slope.reshape(shape + slope.shape[1:]) for slope in slopes]
        return jnp.asarray(prices.reshape(shape)), _change(
            [slopes[at] for at in moving], [tangents[at] for at in moving], len(shape)
        )

    function = jax.custom_jvp(plain)
    function.defjvp(tangent, symbolic_zeros=True)
    return function(*leaves).astype(dtype)


@jax.jit(static_argnums=2)
def _change(slopes: list[jax.Array], tangents: list[jax.Array], rank: int) -> jax.Array:
    terms = (slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))
    return sum((jnp.sum(term, axis=tuple(range(rank, term.ndim))) for term in terms), jnp.zeros(()))
