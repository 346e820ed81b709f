"""Frozen dataclasses as pytrees that validate when users build them, but not when JAX does."""

import dataclasses
from typing import Any, TypeAlias, TypeVar

import jax

T = TypeVar("T")

# A scalar, sequence, NumPy array, pandas column, JAX array or tracer. No narrower type covers
# both what constructors accept and what the stored fields support.
Numbers: TypeAlias = Any


def unchecked(instance: T, **changes: Any) -> T:
    """`dataclasses.replace` without validation, for gradients and values known to be valid."""
    result = object.__new__(type(instance))
    vars(result).update(vars(instance), **changes)
    return result


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass. Strings and functions are static; every other field is a child.

    Unflattening skips `__post_init__`, because a gradient or a `vmap` axis is not a valid value.
    """
    names = tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]
    keys = {name: jax.tree_util.GetAttrKey(name) for name in names}
    to_children = getattr(cls, "_as_children", vars)

    def flatten(instance: T) -> tuple[list[Any], Any]:
        values = to_children(instance)
        static = tuple((n, values[n]) for n in names if isinstance(values[n], str) or callable(values[n]))
        dynamic = tuple(n for n in names if n not in dict(static)) if static else names
        return [(keys[n], values[n]) for n in dynamic], (dynamic, static)

    def unflatten(layout: Any, children: Any) -> T:
        dynamic, static = layout
        instance = object.__new__(cls)
        vars(instance).update(static)
        vars(instance).update(zip(dynamic, children, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
