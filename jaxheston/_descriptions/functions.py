"""A user's code, known by what it computes.

JAX knows a function by its identity. A function that reads a variable would then keep the program that was compiled
for the variable's old value, and a new lambda with the same body would compile again.
"""

import hashlib
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxheston._descriptions.validation import is_traced
from jaxheston._numerics.promotion import with_default_promotion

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
                return uuid.uuid4().hex
            digest.update(np.asarray(constant).tobytes())
        for equation in current.eqns:
            for literal in (variable.val for variable in equation.invars if hasattr(variable, "val")):
                digest.update(np.asarray(literal).tobytes())
            pending += [inner for inner in jax.tree.leaves(equation.params) if hasattr(inner, "eqns")]
    return digest.hexdigest()


class TracedFunction:
    """A function of a spot and one more number, as it was when this was made."""

    def __init__(self, label: str, function: Callable[[jax.Array, jax.Array], jax.Array]) -> None:
        def of_one_spot(spot: jax.Array, other: jax.Array) -> jax.Array:
            return (function(spot[None], other) + jnp.zeros(1)).reshape(())

        number = jax.ShapeDtypeStruct((), jnp.result_type(float))
        self._traced = trace(label, of_one_spot, number, number)
        self.fingerprint = fingerprint(self._traced)

    def __call__(self, spot: jax.Array, other: jax.Array) -> jax.Array:
        arguments = jnp.broadcast_arrays(*(jnp.asarray(value, jnp.result_type(float)) for value in (spot, other)))
        (values,) = jax.vmap(jaxpr_as_fun(self._traced))(*map(jnp.ravel, arguments))
        return values.reshape(arguments[0].shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


def as_it_is_now(label: str, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Under `jax.disable_jit()` it stays the user's own, so that they can step through it."""
    if isinstance(function, TracedFunction) or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function
    return TracedFunction(label, function)


def is_users(kind: type) -> bool:
    return not kind.__module__.startswith("jaxheston.")
