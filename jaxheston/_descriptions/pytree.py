"""Frozen dataclasses as pytrees that validate when users build them, but not when JAX does."""

import dataclasses
import functools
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


def is_static(value: Any) -> bool:
    """Whether a field's value is part of the structure, and not a number in it."""
    return type(value) is not float and (isinstance(value, str | bool) or callable(value))


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass. Strings, booleans and functions are static; every other field is a child.

    Unflattening skips `__post_init__`, because a gradient or a `vmap` axis is not a valid value.
    """
    to_children = getattr(cls, "_as_children", vars)

    @functools.cache
    def names() -> tuple[str, ...]:  # not before it is needed, since a model registers before it is a dataclass
        return tuple(field.name for field in dataclasses.fields(cls))  # type: ignore[arg-type]

    def flatten(instance: T) -> tuple[list[Any], Any]:
        values, children, dynamic, static = to_children(instance), [], [], []
        for name in names():
            value = values[name]
            if is_static(value):
                static.append((name, value))
            else:
                dynamic.append(name)
                children.append(value)
        if "_code" in values:  # a fingerprint of what a user's methods compute
            static.append(("_code", values["_code"]))
        return children, (tuple(dynamic), tuple(static))

    def flatten_with_keys(instance: T) -> tuple[list[Any], Any]:
        children, layout = flatten(instance)
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    def unflatten(layout: Any, children: Any) -> T:
        dynamic, static = layout
        instance = object.__new__(cls)
        vars(instance).update(static)
        vars(instance).update(zip(dynamic, children, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
