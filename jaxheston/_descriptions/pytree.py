"""Frozen dataclasses as pytrees that validate when users build them, but not when JAX does."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# One number or an array of them, on the host or in JAX.
Numbers: TypeAlias = float | np.ndarray | jax.Array


class HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


# What users may give for those.
NumbersLike: TypeAlias = Numbers | list | tuple | range | HasArray
# Unchecked. It is for numbers that may also be None, a `Piecewise` or a `Curve`, or whose type follows an `xp`.
AnyNumbers: TypeAlias = Any

if TYPE_CHECKING:

    class NumbersField:
        """The type of a description's field. Its constructor checks what it is given, and pricing reads an array."""

        def __get__(self, instance: object, owner: type) -> jax.Array: ...

        def __set__(self, instance: object, value: AnyNumbers) -> None: ...

else:
    NumbersField = NumbersLike

# Where mapping over the leaves has put labels or booleans in place of numbers, this names the fields that stay leaves.
_MAPPED = "_mapped"


def unchecked(instance: T, **changes: Any) -> T:
    """`dataclasses.replace` without validation, for gradients and values known to be valid."""
    result = object.__new__(type(instance))
    vars(result).update(vars(instance), **changes)
    if _MAPPED in vars(result):
        vars(result)[_MAPPED] -= changes.keys()
    return result


def is_static(value: Any) -> bool:
    """Whether a field's value is part of the structure. A function that is a pytree, such as a network, is not."""
    if type(value) is float:
        return False
    return isinstance(value, str | bool) or (callable(value) and jax.tree_util.all_leaves([value]))


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass. Strings, booleans and plain functions are static; every other field is a child.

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
            if is_static(value) and name not in values.get(_MAPPED, ()):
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
        if mapped := [name for name in dynamic if is_static(vars(instance)[name])]:
            vars(instance)[_MAPPED] = frozenset(mapped)
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
