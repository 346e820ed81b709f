"""The jumps of a function, found from the comparisons in its trace. Differentiation alone would miss them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "round": 0.5, "convert_element_type": 0.0}  # where each jumps
_SEARCHES = ("argmin", "argmax")
_LOOPS = ("scan", "while", "cond")
_CONTINUOUS = ("_interp",)  # functions of JAX whose comparisons leave no jump


class Comparison(NamedTuple):
    """An operation whose `answer` jumps to the `other` where the `margin` passes zero. That is None if not known."""

    margin: jax.Array
    answer: jax.Array
    other: jax.Array | None


class Jump(NamedTuple):
    """One comparison. It holds where `margin` is above zero."""

    margin: jax.Array
    holds: jax.Array
    size: jax.Array  # by how much the result is higher if it holds


def jumps_of(function: Callable[..., jax.Array], *arguments: jax.Array) -> tuple[jax.Array, list[Jump]]:
    """The result of a function that works on each entry alone, and the jumps of its yes-or-no comparisons."""
    found: list[Comparison] = []

    def run(answer: Callable[[Comparison], jax.Array]) -> jax.Array:
        def of_any(own: Comparison) -> jax.Array:
            return answer(own) if own.other is not None and own.answer.dtype == bool else own.answer

        return evaluated(lambda *own: jnp.asarray(function(*own), arguments[0].dtype), arguments, of_any)

    def note(comparison: Comparison) -> jax.Array:
        found.append(comparison)
        return comparison.answer

    def forced(number: int, holds: bool) -> jax.Array:
        count: Iterator[int] = iter(range(len(found)))
        return run(lambda own: jnp.full_like(own.answer, holds) if next(count) == number else own.answer)

    result = run(note)
    sizes = (forced(number, True) - forced(number, False) for number in range(len(found)))
    pairs = zip(found, sizes, strict=True)
    return result, [Jump(own.margin, own.answer, jnp.where(jnp.isfinite(size), size, 0.0)) for own, size in pairs]


def evaluated(function: Callable[..., Any], arguments: Any, answer: Callable[[Comparison], jax.Array]) -> Any:
    """`function(*arguments)`, with `answer` deciding each comparison that depends on them. With None, all do."""
    traced, shapes = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*arguments or ())
    leaves = jax.tree.leaves(arguments)
    results = _run(traced, leaves, None if arguments is None else [True] * len(leaves), answer)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(traced: Any, arguments: Any, counts: Sequence[bool] | None, answer: Callable[..., jax.Array]) -> list[Any]:
    program = traced.jaxpr
    known = dict(zip((*program.constvars, *program.invars), (*traced.consts, *arguments), strict=True))
    reached = {variable for variable, own in zip(program.invars, counts or (), strict=False) if own}

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in program.eqns:
        name, inputs = equation.primitive.name, list(map(read, equation.invars))
        depends = [counts is None or (not isinstance(own, Literal) and own in reached) for own in equation.invars]
        is_open = any(depends) and _compares(equation)
        if name == "jit" and is_open:
            results = _run(equation.params["jaxpr"], inputs, counts and depends, answer)
        else:
            results = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
            results = list(results) if equation.primitive.multiple_results else [results]
            moving = [own for own, matters in zip(inputs, depends, strict=True) if matters and _is_float(own)]
            if is_open and moving:
                results[0] = answer(_comparison(name, inputs, moving, results[0]))
        known.update(zip(equation.outvars, results, strict=True))
        reached.update(equation.outvars if any(depends) else ())
    return list(map(read, program.outvars))


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _compares(equation: Any) -> bool:
    name = equation.primitive.name
    if name in ("jit", *_LOOPS):
        inner = (own for own in jax.tree.leaves(equation.params) if hasattr(own, "eqns"))
        return equation.params.get("name") not in _CONTINUOUS and any(_compares(e) for own in inner for e in own.eqns)
    if name == "convert_element_type" and not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer):
        return False
    return name in (*_SIGNS, *_ROUNDINGS, *_SEARCHES, "sign") and _is_float(equation.invars[0].aval.dtype)


def _comparison(name: str, inputs: list[Any], moving: list[Any], answer: jax.Array) -> Comparison:
    if name in _SIGNS:
        return Comparison(_SIGNS[name] * jnp.subtract(*inputs), answer, ~answer)
    if name == "sign":
        return Comparison(inputs[0], answer, -answer)
    if name in _ROUNDINGS:
        margin = inputs[0] - _ROUNDINGS[name] - jnp.round(inputs[0] - _ROUNDINGS[name])
        return Comparison(margin, answer, answer - jnp.sign(margin).astype(answer.dtype))
    return Comparison(jnp.stack([jnp.sum(own) for own in moving]), answer, None)
