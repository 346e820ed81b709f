"""The three descriptions as one table of named numbers: shapes, types and validity."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.option import Option, exercise_times, monitoring_times, sign
from jaxheston._descriptions.dates import warn_of_mistakes
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import check_type, common_shape, is_traced
from jaxheston._models.interface import Model


class Inputs(NamedTuple):
    option: Option
    model: Model
    market: Market


class Field(NamedTuple):
    owner: Any
    name: str
    value: Numbers

    @property
    def is_dated(self) -> bool:
        """Whether its axis runs over dates. Every other axis runs over the batch."""
        return self.name in getattr(self.owner, "_dated", ())


def map_fields(change: Callable[[Field], Numbers], tree: Any) -> Any:
    """`tree` with `change` applied to every number or array in it."""
    if isinstance(tree, tuple):
        changed = [map_fields(change, part) for part in tree]
        return Inputs(*changed) if isinstance(tree, Inputs) else tuple(changed)
    changes = {f.name: map_fields(change, f.value) if _is_nested(f) else change(f) for f in _children(tree)}
    return unchecked(tree, **changes)


def _children(owner: Any) -> list[Field]:
    static = (str, type(None))
    return [Field(owner, n, v) for n, v in vars(owner).items() if not (isinstance(v, static) or callable(v))]


def _is_nested(field: Field) -> bool:
    return hasattr(type(field.value), "_ranges")


def all_fields(tree: Any) -> Iterator[Field]:
    for owner in tree if isinstance(tree, tuple) else (tree,):
        for field in _children(owner):
            yield from all_fields(field.value) if _is_nested(field) else (field,)


def batch_fields(tree: Any) -> Iterator[Field]:
    return (field for field in all_fields(tree) if not field.is_dated)


def batch_shape(tree: Any) -> tuple[int, ...]:
    return common_shape({field.name: getattr(field.value, "shape", ()) for field in batch_fields(tree)})


def result_dtype(tree: Any) -> np.dtype:
    """float32 if the arrays that came in are all single precision, and otherwise JAX's default."""
    typed = [
        field.value.dtype
        for field in all_fields(tree)
        if field.name != "kind" and hasattr(field.value, "dtype") and not getattr(field.value, "weak_type", False)
    ]
    single = typed and all(dtype.itemsize <= 4 for dtype in typed)
    return np.dtype(np.float32) if single else jnp.result_type(float)


def in_working_precision(tree: Any) -> Any:
    """Every number as an array of JAX's default float, so that equal shapes share a compilation."""
    dtype = jnp.result_type(float)

    def convert(field: Field) -> Numbers:
        if is_traced(field.value):
            return jnp.asarray(field.value, dtype)
        value = sign(field.owner) if field.name == "kind" else field.value
        return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)

    return map_fields(convert, tree)


def with_signs(option: Option) -> Option:
    """Calls and puts differ in a number from here on, and so share a compilation."""
    return unchecked(option, kind=sign(option))


def typed_inputs(option: Option, model: Model, market: Market) -> Inputs:
    check_type("option", option, Option)
    check_type("model", model, Model)
    check_type("market", market, Market)
    return Inputs(with_signs(option), model._prepared(), market)


def check_dates(option: Option, market: Market) -> None:
    """Warn of concrete dates that look like a mistake."""
    dividends = None if market.dividends is None else market.dividends.times
    lists = {"Bermudan.times": exercise_times(option), "Barrier.monitoring": monitoring_times(option)}
    for label, times in (lists | {"Dividends.times": dividends}).items():
        if not (times is None or is_traced(times) or is_traced(option.maturity)):
            warn_of_mistakes(label, times, option.maturity, of_contract=label in lists)


def gather_inputs(option: Option, model: Model, market: Market) -> tuple[Inputs, np.dtype]:
    """Checked inputs in working precision, and the type that results should have."""
    inputs = typed_inputs(option, model, market)
    batch_shape(inputs)
    return in_working_precision(inputs), result_dtype(inputs)


def consistency(tree: Any) -> list[Numbers]:
    """The masks of the rules that tie fields together, such as a lower barrier below the upper."""
    owners = {id(field.owner): field.owner for field in all_fields(tree)}
    return [owner._consistent() for owner in owners.values() if hasattr(owner, "_consistent")]


def sanitised(tree: Any) -> tuple[Any, jax.Array]:
    """Replace invalid numbers with harmless ones, and return the mask of valid elements.

    A NaN that entered a shared solve would spread to other elements, and to their gradients.
    """
    masks: list[Numbers] = [jnp.array(True), *consistency(tree)]

    def replace(field: Field) -> Numbers:
        owner, value = field.owner, field.value
        if field.name == "kind":
            return jnp.where(value > 0, 1.0, -1.0)
        allowed = owner._ranges[field.name]
        valid, stand_in = allowed.contains(value), allowed.example
        if field.name == "v0":  # it sizes the grid, which an invalid neighbour must not change
            stand_in = jax.lax.stop_gradient(jnp.max(jnp.where(valid, value, 0.0)))
        elif field.name in ("lower", "upper"):
            valid, stand_in = valid & owner._consistent(), 1.0 if field.name == "lower" else 2.0
        masks.append(jnp.all(valid) if field.is_dated else valid)
        harmless = jnp.where(valid, value, stand_in)
        return _in_place_of(jnp.broadcast_to(value, harmless.shape), jax.lax.stop_gradient(harmless))

    return map_fields(replace, tree), functools.reduce(jnp.logical_and, masks)


@jax.custom_jvp
def _in_place_of(original: jax.Array, replacement: jax.Array) -> jax.Array:
    """`replacement`, with the derivative of `original`, so that an invalid number can get a NaN gradient."""
    return replacement


_in_place_of.defjvp(lambda primals, tangents: (_in_place_of(*primals), tangents[0]))
