"""Inputs as one flat list of contracts."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import Declared, Leaf, batch_shape, leaves_of
from jaxheston._descriptions.market import Curve
from jaxheston._descriptions.pytree import unchecked
from jaxheston._execution.inputs import consistency


class Batch(NamedTuple):
    """Each of `values` is common to all contracts, or has an entry for each along a first axis."""

    structure: Any
    values: list[Any]
    size: int

    @classmethod
    def of(cls, tree: Any) -> tuple["Batch", tuple[int, ...]]:
        """The list of concrete inputs, on the host, and the shape that it had."""
        values, structure = jax.tree.flatten(tree)
        if all(type(value) is float for value in values):
            return cls(structure, values, 1), ()
        shape = batch_shape(tree)
        arrays = jax.tree.unflatten(structure, [np.asarray(value, float) for value in values])
        return cls.flattened(arrays, shape), shape

    @classmethod
    def flattened(cls, tree: Any, shape: tuple[int, ...]) -> "Batch":
        """From arrays that broadcast to `shape`. They may be traced."""

        def flat(leaf: Leaf, array: Any) -> Any:
            if leaf.declared.axes:
                return array
            if isinstance(array, np.ndarray):
                return array.item() if array.size == 1 else np.broadcast_to(array, shape).ravel()
            return array.reshape(()) if array.size == 1 else jnp.broadcast_to(array, shape).ravel()

        values, structure = jax.tree.flatten(tree)
        return cls(structure, list(map(flat, leaves_of(structure), values)), math.prod(shape))

    @classmethod
    def joined(cls, parts: Sequence["Batch"]) -> "Batch":
        """From batches that have the same `form`."""
        if len(parts) == 1:
            return parts[0]

        def for_each(leaf: Leaf, value: Any, part: Batch) -> np.ndarray:
            value = padded(leaf.declared, value)
            return value if varies(leaf, value) else np.broadcast_to(value, (part.size, *np.shape(value)))

        def column(leaf: Leaf, *values: Any) -> Any:
            first = values[0]
            if not varies(leaf, first) and all(value is first or np.array_equal(value, first) for value in values):
                return first
            return np.concatenate([for_each(leaf, value, part) for value, part in zip(values, parts, strict=True)])

        columns = map(column, parts[0].leaves, *(part.values for part in parts))
        return cls(parts[0].structure, list(columns), sum(part.size for part in parts))

    @property
    def form(self) -> Any:
        """Equal for batches that one program can price."""
        pairs = zip(self.leaves, self.values, strict=True)
        return self.structure, *(
            leaf.declared.padded_length(value.shape[-1]) for leaf, value in pairs if leaf.declared.axes
        )

    @property
    def leaves(self) -> tuple[Leaf, ...]:
        return leaves_of(self.structure)

    @property
    def tree(self) -> Any:
        return jax.tree.unflatten(self.structure, self.values)

    def is_valid(self) -> bool:
        """Constructors refuse invalid values, but an optimizer's update or `jax.tree.map` can still make them."""
        masks = [leaf.declared.valid.contains(value) for leaf, value in zip(self.leaves, self.values, strict=True)]
        return all(mask is True or np.all(mask) for mask in masks + consistency(self.tree))

    def column(self, path: str) -> np.ndarray:
        """That field, for each contract."""
        value = next(value for leaf, value in zip(self.leaves, self.values, strict=True) if leaf.path == path)
        return np.broadcast_to(value, self.size)

    def replaced(self, columns: Mapping[str, np.ndarray]) -> "Batch":
        """With other values for the fields at those paths."""
        return self._replace(
            values=[columns.get(leaf.path, value) for leaf, value in zip(self.leaves, self.values, strict=True)]
        )

    def take(self, index: np.ndarray) -> "Batch":
        pairs = zip(self.leaves, self.values, strict=True)
        return Batch(
            self.structure, [value[index] if varies(leaf, value) else value for leaf, value in pairs], len(index)
        )

    def with_curves(self) -> "Batch":
        """The same inputs, with each flat rate as a curve of one point."""
        inputs = self.tree
        flat = {name: getattr(inputs.market, name) for name in ("rate", "dividend_yield")}
        curves = {
            name: unchecked(object.__new__(Curve), times=np.ones(1), zero_rates=np.asarray(rate)[..., None])
            for name, rate in flat.items()
            if not isinstance(rate, Curve)
        }
        values, structure = jax.tree.flatten(inputs._replace(market=unchecked(inputs.market, **curves)))
        return Batch(structure, values, self.size)

    def labels(self, shared: Collection[str]) -> np.ndarray:
        """A label for each contract, equal for those that differ only in the `shared` fields."""
        pairs = zip(self.leaves, self.values, strict=True)
        own = (
            value.reshape(self.size, -1).T for leaf, value in pairs if leaf.path not in shared and varies(leaf, value)
        )
        return label_rows((column for columns in own for column in columns), self.size)


def by_form(groups: Iterable[tuple[np.ndarray, Batch]]) -> list[tuple[np.ndarray, Batch]]:
    """Indices and their batches, joined wherever one program can price them."""
    forms: dict[Any, list[tuple[np.ndarray, Batch]]] = {}
    for index, batch in groups:
        forms.setdefault(batch.form, []).append((index, batch))
    alike = (zip(*pairs, strict=True) for pairs in forms.values())
    return [(np.concatenate(indices), Batch.joined(batches)) for indices, batches in alike]


def varies(leaf: Leaf, value: Any) -> bool:
    return getattr(value, "ndim", 0) > leaf.declared.axes


def padded(declared: Declared, value: Any) -> Any:
    """A list at the length that it has in a program."""
    if not declared.room:
        return value
    length = value.shape[-1]
    result = np.empty((*value.shape[:-1], declared.padded_length(length)))
    result[..., :length], result[..., length:] = value, value[..., -1:] if declared.filler is None else declared.filler
    return result


def label_rows(columns: Iterable[np.ndarray | jax.Array], count: int) -> np.ndarray:
    """Labels from 0 up, equal where all columns are."""
    labels = np.zeros(count, int)
    for column in columns:
        if (column != column[0]).any():
            labels = np.unique(labels * count + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return labels
