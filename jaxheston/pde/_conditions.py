"""What acts between time steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxheston._numerics.interpolation import per_time


class Condition:
    """Something that acts between steps, such as early exercise or a dividend. Most need only `apply`.

    The other methods get the step, and a note: any pytree that the condition keeps from one step to the next. In each
    step, all conditions act `before` in their order, then add their `source`, and then act `after`.
    """

    def apply(self, time: jax.Array, values: jax.Array) -> jax.Array:
        """The values once it has acted, at the end of the step that reaches `time`."""
        return values

    def start(self, values: jax.Array) -> Any:
        """The first note."""
        return None

    def before(self, step: Any, values: jax.Array, note: Any) -> tuple[jax.Array, Any]:
        return values, note

    def source(self, step: Any, values: jax.Array, note: Any, added: jax.Array) -> tuple[jax.Array, Any]:
        """What is added to the values over the step, given what the earlier conditions have `added`."""
        return added, note

    def after(self, step: Any, values: jax.Array, note: Any) -> tuple[jax.Array, Any]:
        return self.apply(step.end, values), note


@jax.tree_util.register_pytree_node_class
class Floor(Condition):
    """It keeps the solution at or above `values`: an array that broadcasts to the grid, or a function of the time.

    The force that holds the solution up is a source in the next step, which is far more accurate than a bare maximum.

    Reference: S. Ikonen and J. Toivanen, Operator splitting methods for American option pricing, 2004.
    """

    def __init__(self, values: ArrayLike | Callable[[jax.Array], ArrayLike]) -> None:
        self.values = values

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return ((), self.values) if callable(self.values) else ((self.values,), None)

    @classmethod
    def tree_unflatten(cls, function: Any, leaves: tuple[Any, ...]) -> "Floor":
        return cls(function or leaves[0])

    def level(self, step: Any) -> jax.Array:
        """The floor at the end of the step."""
        return jnp.asarray(self.values(step.end) if callable(self.values) else self.values)

    def start(self, values: jax.Array) -> jax.Array:
        return jnp.zeros_like(values)

    def source(self, step: Any, values: jax.Array, note: jax.Array, added: jax.Array) -> tuple[jax.Array, jax.Array]:
        return added + (step.end - step.start) * note, note

    def after(self, step: Any, values: jax.Array, note: jax.Array) -> tuple[jax.Array, jax.Array]:
        dt, level = step.end - step.start, self.level(step).astype(values.dtype)
        if level.ndim > values.ndim or any(
            a not in (1, b) for a, b in zip(level.shape[::-1], values.shape[::-1], strict=False)
        ):
            raise ValueError(f"Floor has the shape {level.shape}, which does not fit the grid's {values.shape}.")
        unforced = values - dt * note
        force = per_time(jnp.maximum(level - unforced, 0.0), dt)
        return jnp.maximum(unforced, level), jnp.where(dt > 0, force, note)
