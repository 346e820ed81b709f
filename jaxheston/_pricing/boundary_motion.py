"""The part of an American option's second derivatives that comes from the motion of its boundary.

On a grid, a node is exercised or not, so the gradient has many small jumps, which differentiating it
leaves out. They add up to much of ∂²/∂σ² and its kin. This file adds to the price a term that is zero,
with a zero gradient, and whose second derivatives restore them from central differences of the gradient.
It costs nothing until they are asked for. The spot and the factors need none of it, since they are read off the grid.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxheston._descriptions.fields import Leaf, leaves_of
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.paths import Known, parameter_path
from jaxheston._descriptions.pytree import Numbers
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Solve, bare_price
from jaxheston._methods.schedule import count_dates
from jaxheston._models.interface import current
from jaxheston._models.parameters import Parameter, parameters_of
from jaxheston._numerics.promotion import with_default_promotion

Leaves = Sequence[Any]

# Steps wide enough to span many jumps: a share of the value, and an amount for when that is near zero.
_SHARE = 0.08
_LEAST_YEARS = 1e-9
_SHARE_OF_GUESS = 0.005  # that amount for a model's parameter
_SIGNED_STEP = 0.05  # for a parameter of either sign, such as a correlation


def _parameters(inputs: Inputs) -> dict[str, Parameter]:
    """By path, which is another for a parameter in pieces."""
    declared = parameters_of(type(inputs.model))
    return {parameter_path(name) + part: own for name, own in declared.items() for part in ("", ".values")}


def _step(leaf: Leaf, value: jax.Array, inputs: Inputs) -> jax.Array:
    if leaf.path == Known.STRIKE:
        maturity = inputs.contract.maturity
        variance = jnp.max(current(inputs.model, "spread")(maturity).mean_variance) * maturity
        return _SHARE * value * jnp.sqrt(jnp.clip(variance, 1e-6, 1.0))
    declared = _parameters(inputs).get(leaf.path)
    if declared is None:
        return _SHARE * jnp.abs(value) + (leaf.declared.least_step or _LEAST_YEARS)
    if declared.logarithmic:
        return _SHARE * jnp.abs(value) + _SHARE_OF_GUESS * declared.guess
    return jnp.minimum(_SIGNED_STEP, 0.002 + jnp.minimum(declared.valid.high - value, value - declared.valid.low))


def boundary_motion(solve: Solve) -> Numbers:
    """Zero, to be added to the prices of one solve."""
    inputs, method = solve.inputs, solve.method
    if solve.direct or not (method._grid_method and inputs.outlined[0].stops_any_time):
        return 0.0
    if isinstance(inputs.market, Markets):
        return 0.0
    structure, shape = jax.tree.structure(inputs), inputs.market.spot.shape
    fields = leaves_of(structure)
    paths = [field.path for field in fields]
    in_solve = set(paths) - {Known.KIND, *method._shared(*inputs.outlined)}
    # A step in a date or a barrier could cross another date or the spot.
    steppable = {Known.STRIKE, *_parameters(inputs), *(field.path for field in fields if field.declared.least_step)}
    if not count_dates(*inputs.outlined):
        steppable.add(Known.MATURITY)
    steppable &= in_solve

    def varied(tangents: Leaves, among: set[str]) -> list[int]:
        return [at for at, path in enumerate(paths) if path in among and not isinstance(tangents[at], SymbolicZero)]

    @with_default_promotion
    def missing(first: list[int], primals: Leaves, tangents: Leaves) -> jax.Array:
        """What differentiation misses of the change in the slopes by `first`, shaped (slopes, prices)."""
        second, frozen = varied(tangents, in_solve), lax.stop_gradient(primals)
        point, unravel = ravel_pytree([primals[at] for at in first])
        if not second:
            return jnp.zeros(point.shape + shape)

        def change(point: jax.Array) -> jax.Array:
            leaves = _replaced(primals, first, unravel(point))

            def priced(*values: jax.Array) -> jax.Array:
                return bare_price(jax.tree.unflatten(structure, _replaced(leaves, second, values)), method)

            return jax.jvp(priced, [leaves[at] for at in second], [tangents[at] for at in second])[1]

        steps = ravel_pytree([_step(fields[at], frozen[at], jax.tree.unflatten(structure, frozen)) for at in first])[0]

        def by_one(move: jax.Array) -> jax.Array:
            along = jax.checkpoint(lambda side: jax.jvp(change, (point + side * move,), (move,)))
            values, slopes = lax.map(along, np.array([-1.0, 0.0, 1.0]))
            return (values[2] - values[0]) / 2 - slopes[1]

        return lax.map(by_one, jnp.diag(steps)) / steps[:, None]

    @with_default_promotion
    def change_in_price(primals: Leaves, tangents: Leaves) -> jax.Array:
        first = varied(tangents, steppable)
        if not first:
            return jnp.zeros(shape)
        direction = jnp.concatenate([jnp.ravel(tangents[at]) for at in first])
        slopes = _zeros(direction.shape + shape, functools.partial(missing, first))(*primals)
        return jnp.sum(slopes * direction[:, None], axis=0)

    return _zeros(shape, change_in_price)(*jax.tree.leaves(inputs))


def _zeros(shape: tuple[int, ...], tangent: Callable[[Leaves, Leaves], jax.Array]) -> Callable[..., jax.Array]:
    """A function that gives zeros, with `tangent(primals, tangents)` as its derivative."""
    function = jax.custom_jvp(lambda *_: jnp.zeros(shape))
    function.defjvp(lambda primals, tangents: (function(*primals), tangent(primals, tangents)), symbolic_zeros=True)
    return function


def _replaced(leaves: Leaves, positions: list[int], values: Leaves) -> list[Any]:
    replacements = dict(zip(positions, values, strict=True))
    return [replacements.get(at, leaf) for at, leaf in enumerate(leaves)]
