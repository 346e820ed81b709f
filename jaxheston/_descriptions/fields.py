"""The numbers inside a description. Each field declares its range, its own axes, and whether it is a date."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxheston._descriptions.pytree import AnyNumbers, is_static, unchecked
from jaxheston._descriptions.validation import FINITE, Range, common_shape, require


class Declared(NamedTuple):
    valid: Range = FINITE
    axes: int = 0  # its own, which run over dates or spots. Any others run over the batch
    is_date: bool = False  # a date draws nearer in theta,
    is_age: bool = False  # and the time since a past date grows
    is_payment: bool = False  # a date that may come after the maturity
    is_level: bool = False  # a price of the underlying, which a sheet cannot give as a percentage
    room: int = 0  # lists up to this length are padded to it, and so share a program. 0 leaves them as they are
    filler: float | None = None  # what they are padded with. None repeats the last entry
    least_step: float | None = None  # for a difference quotient, where it is near zero. None if a step is unsafe
    stand_in: Callable[[int], np.ndarray] | None = None  # a valid list of some length, if equal entries are none
    tied: bool = False  # whether it is invalid wherever its owner is inconsistent

    def padded_length(self, length: int) -> int:
        room = self.room or length
        while room < length:
            room *= 4 if room < 32 else 2
        return room


def declare(valid: Range, default: Any = dataclasses.MISSING, **traits: Any) -> Any:
    """A dataclass field. `traits` are those of `Declared`."""
    return dataclasses.field(default=default, metadata={"declared": Declared(valid, **traits)})


@functools.cache
def declarations(kind: Any) -> dict[str, Declared]:
    """A class may say in `_implied` what fields of certain names are, unless they say otherwise."""
    implied = getattr(kind, "_implied", {})
    found = {field.name: field.metadata.get("declared", implied.get(field.name)) for field in dataclasses.fields(kind)}
    return {name: declared for name, declared in found.items() if declared is not None}


def check_fields(instance: Any, skip: Collection[str] = ()) -> None:
    """Convert the declared fields to numbers, and raise if one is concrete and out of its range."""
    kind: Any = type(instance)
    for name, declared in declarations(kind).items():
        value = getattr(instance, name)
        left_out = value is None and kind.__dataclass_fields__[name].default is None
        if not (left_out or name in skip):
            vars(instance)[name] = require(f"{kind.__name__}.{name}", value, declared.valid)


class Field(NamedTuple):
    """One number or array, known by its path, as in "market.rate"."""

    path: str
    owner: Any
    value: AnyNumbers

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]

    @property
    def declared(self) -> Declared:
        kind: Any = type(self.owner)
        return Declared() if kind is dict else declarations(kind).get(self.name, Declared())

    @property
    def is_list(self) -> bool:
        """Whether it holds for the whole batch, and has axes of its own."""
        return self.declared.axes > 0


def _parts(tree: Any, prefix: str) -> Iterator[tuple[Any, str, Any]]:
    if isinstance(tree, dict):  # in the order of JAX, which sorts the keys
        return ((key, f"{prefix}{key}", tree[key]) for key in sorted(tree) if _holds_numbers(tree[key]))
    if isinstance(tree, tuple):
        names = getattr(tree, "_fields", map(str, range(len(tree))))
        return ((name, prefix + name, part) for name, part in zip(names, tree, strict=True) if part is not None)
    return ((name, prefix + name, part) for name, part in vars(tree).items() if _holds_numbers(part))


def _holds_numbers(part: Any) -> bool:
    """A user's function does not, until pricing has gathered its arrays into declared fields."""
    if callable(part):
        kind: type = type(part)
        return dataclasses.is_dataclass(part) and bool(declarations(kind))
    return not (part is None or is_static(part))


def _has_parts(part: Any) -> bool:
    return isinstance(part, dict) or dataclasses.is_dataclass(part)


def _within(path: str, prefix: str, owner: Any) -> str:
    """A description that only wraps another leaves the paths of that one's fields as they were."""
    return prefix if path == prefix + getattr(owner, "_wraps", "") else f"{path}."


def all_fields(tree: Any, prefix: str = "") -> Iterator[Field]:
    """The fields of a description or of a tuple of them, in the order of its leaves."""
    for _, path, part in _parts(tree, prefix):
        if _has_parts(part):
            yield from all_fields(part, _within(path, prefix, tree))
        else:
            yield Field(path, tree, part)


def map_fields(change: Callable[[Field], AnyNumbers], tree: Any, prefix: str = "") -> Any:
    """`tree` with `change` applied to each of its fields. Nothing is validated."""
    changed = {
        name: map_fields(change, part, _within(path, prefix, tree))
        if _has_parts(part)
        else change(Field(path, tree, part))
        for name, path, part in _parts(tree, prefix)
    }
    if isinstance(tree, dict):
        return tree | changed
    if isinstance(tree, tuple):
        return tree._replace(**changed) if hasattr(tree, "_replace") else tuple(changed.values())
    return unchecked(tree, **changed)


class Leaf(NamedTuple):
    """A field without its value."""

    path: str
    declared: Declared


@functools.lru_cache(maxsize=256)
def leaves_of(structure: Any) -> tuple[Leaf, ...]:
    """For the structure of a pytree of descriptions."""
    fields = all_fields(jax.tree.unflatten(structure, [0.0] * structure.num_leaves))
    return tuple(Leaf(field.path, field.declared) for field in fields)


def batch_fields(tree: Any) -> Iterator[Field]:
    return (field for field in all_fields(tree) if not field.is_list)


def batch_shape(tree: Any) -> tuple[int, ...]:
    shapes: dict[str, tuple[int, ...]] = {}
    for field in batch_fields(tree):
        shapes[field.path if field.name in shapes else field.name] = np.shape(field.value)
    return common_shape(shapes)
