"""A user's code, known by what it computes.

JAX knows a function by its identity. A function that reads a variable would then keep the program that was compiled
for the variable's old value, and a new lambda with the same body would compile again.
"""

import contextlib
import dataclasses
import hashlib
import uuid
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import AnyNumbers, NumbersField, is_static, pytree, unchecked
from jaxheston._descriptions.validation import FINITE, is_traced
from jaxheston._numerics.promotion import with_default_promotion

T = TypeVar("T")

_TRACED = "<traced>"  # in the fingerprint of code that reads a traced value
_ADVICE = "It must use jax.numpy, as in jnp.maximum and jnp.where, not NumPy, math, max or if."


@with_default_promotion
def trace(label: str, function: Callable[..., Any], *examples: Any) -> Any:
    """What `function` computes now. The new wrapper keeps JAX from answering with an earlier trace."""
    try:
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{label} failed on an array of spots. {_ADVICE}") from error


def fingerprint(traced: Any) -> str:
    """Equal for equal operations on equal constants."""
    digest = hashlib.sha256(str(traced).encode())
    pending = [traced]
    while pending:
        current = pending.pop()
        for constant in getattr(current, "consts", ()):
            if is_traced(constant):  # its value is not known, so nothing can be shared
                return _TRACED + uuid.uuid4().hex
            digest.update(np.asarray(constant).tobytes())
        for equation in current.eqns:
            for literal in (variable.val for variable in equation.invars if hasattr(variable, "val")):
                digest.update(np.asarray(literal).tobytes())
            pending += [inner for inner in jax.tree.leaves(equation.params) if hasattr(inner, "eqns")]
    return digest.hexdigest()


def reads_traced_values(*descriptions: Any) -> bool:
    """Whether the methods of a user's prepared contract or model close over one, which none of its leaves shows."""
    parts = (part for own in descriptions for part in (own, *getattr(own, "_within", ())))
    return any(_TRACED in getattr(part, "_code", "") for part in parts)


@dataclasses.dataclass(frozen=True)
class _Slots:
    """How to put a callable pytree together again from one vector."""

    structure: Any
    leaves: tuple[Any, ...]  # a ShapeDtypeStruct stands for each array

    @classmethod
    def of(cls, function: Any) -> tuple["_Slots", AnyNumbers]:
        leaves, structure = jax.tree.flatten(function)
        arrays = [leaf for leaf in leaves if _is_array(leaf)]
        slots = (jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) if _is_array(x) else x for x in leaves)
        return cls(structure, tuple(slots)), _joined(arrays)

    def rebuilt(self, weights: jax.Array, typed: bool = True) -> Any:
        """Axes of `weights` before its last go before those of each array."""
        leaves, position = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                part = weights[..., position : (position := position + leaf.size)]
                part = part.reshape(weights.shape[:-1] + leaf.shape)
                leaves.append(part.astype(leaf.dtype) if typed else part)
            else:
                leaves.append(leaf)
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, weights: jax.Array, *arguments: Any) -> Any:
        return self.rebuilt(weights)(*arguments)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float)


def _joined(arrays: Sequence[Any]) -> jax.Array:
    xp = jnp if any(map(is_traced, arrays)) else np
    return xp.concatenate([np.zeros(0), *(xp.ravel(xp.asarray(array, float)) for array in arrays)])


class TracedFunction:
    """A function of a vector of weights, a spot and one more number, as it was when this was made."""

    def __init__(self, traced: Any) -> None:
        self._traced, self.fingerprint = traced, fingerprint(traced)

    def __call__(self, weights: jax.Array, spot: jax.Array, other: jax.Array) -> jax.Array:
        weights, *pair = (jnp.asarray(value, jnp.result_type(float)) for value in (weights, spot, other))
        pair = jnp.broadcast_arrays(*pair)
        (values,) = jax.vmap(jaxpr_as_fun(self._traced), (None, 0, 0))(weights, *map(jnp.ravel, pair))
        return values.reshape(pair[0].shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


@pytree
@dataclasses.dataclass(frozen=True)
class Closure:
    """A user's function as static `code`, and one vector of all the numbers in it that can change or be traced."""

    code: Callable[..., Any]
    weights: NumbersField = declare(FINITE, None, axes=1)

    def __call__(self, *arguments: Any) -> Any:
        return self.code(jnp.zeros(0) if self.weights is None else self.weights, *arguments)


def gathered(function: Callable[..., Any]) -> Callable[..., Any]:
    """A callable pytree as a `Closure`. A plain function stays as it is."""
    if isinstance(function, Closure) or is_static(function):
        return function
    slots, weights = _Slots.of(function)
    return Closure(slots, weights if weights.size else None)


def with_weights(function: Any, weights: jax.Array | None) -> Any:
    """The user's function, with the first of `weights` in place of its arrays."""
    return function if is_static(function) or weights is None else _Slots.of(function)[0].rebuilt(weights, typed=False)


def as_it_is_now(label: str, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """For a function of a spot and one more number. Traced values that it closes over follow its own arrays.

    Under `jax.disable_jit()` it stays the user's own code, so that they can step through it.
    """
    if isinstance(function, Closure) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return gathered(function)
    slots, weights = _Slots.of(function)
    number = jax.ShapeDtypeStruct((), jnp.result_type(float))

    def traced_at(spot_shape: tuple[int, ...]) -> Closure:
        def of_one_spot(own: jax.Array, spot: jax.Array, other: jax.Array) -> jax.Array:
            return (slots(own, spot.reshape(spot_shape), other) + jnp.zeros(1)).reshape(())

        examples = jax.ShapeDtypeStruct(weights.shape, number.dtype), number, number
        traced = trace(label, of_one_spot, *examples)
        closed = {at: constant for at, constant in enumerate(traced.consts) if is_traced(constant)}
        if not closed:
            return Closure(TracedFunction(traced), weights if weights.size else None)
        # Unlike `jax.closure_convert`, this also takes those that have no derivative, as under `vmap`.
        inner, both = _Slots.of(closed)[0], _joined([weights, *closed.values()])

        def with_closed(both: jax.Array, spot: jax.Array, other: jax.Array) -> jax.Array:
            constants = dict(enumerate(traced.consts)) | inner.rebuilt(both[weights.size :])
            return jax.core.eval_jaxpr(traced.jaxpr, [*constants.values()], both[: weights.size], spot, other)[0]

        room = jax.ShapeDtypeStruct(both.shape, number.dtype)
        return Closure(TracedFunction(trace(label, with_closed, room, number, number)), both if both.size else None)

    try:
        return traced_at((1,))
    except (TypeError, ValueError):  # a network that stacks its two inputs needs them in one shape
        with contextlib.suppress(Exception):
            return traced_at(())
        raise


def with_functions_gathered(instance: T) -> T:
    return unchecked(instance, **{name: gathered(value) for name, value in vars(instance).items() if callable(value)})


def is_users(kind: type) -> bool:
    return not kind.__module__.startswith("jaxheston.")
