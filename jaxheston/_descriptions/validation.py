"""Valid ranges, written once for two uses: errors on concrete values, masks on traced ones."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import AnyNumbers, Numbers

MAX_DATES = 20_000


@dataclasses.dataclass(frozen=True)
class Range:
    """An interval of finite numbers, perhaps with infinity besides. `example` is any member of it."""

    low: float
    high: float
    example: float
    open_low: bool = False
    hint: str = ""
    or_infinity: bool = False

    def contains(self, value: AnyNumbers) -> jax.Array:
        above = value > self.low if self.open_low else value >= self.low
        within = above & (value <= self.high) & (abs(value) < np.inf)
        return within | (value == np.inf) if self.or_infinity else within

    def __str__(self) -> str:
        left = "(" if self.open_low or self.low == -np.inf else "["
        right = ")" if self.high == np.inf else "]"
        return f"{left}{self.low:g}, {self.high:g}{right}{' or infinite' * self.or_infinity}"


FINITE = Range(-np.inf, np.inf, 0.0)
POSITIVE = Range(0, np.inf, 1.0, open_low=True)
NON_NEGATIVE = Range(0, np.inf, 0.0)
RATE = Range(-1, 1, 0.0, hint="Rates are decimals: 5% is 0.05.")
YEARS = Range(0, 100, 1.0, hint="Times are years from the valuation date.")
FUTURE_YEARS = dataclasses.replace(YEARS, open_low=True)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _brief(value: Any) -> str:
    spelling = " ".join(repr(value).split())
    return spelling if len(spelling) <= 80 else f"{spelling[:76]} ..."


def _looks_like_a_date(value: Any) -> bool:
    return bool(re.search(r"[Dd]atetime|Timestamp|\d[-/.]\d+[-/.]\d|'\d+ ?[DWMYdwmy]", _brief(value)))


def as_flag(label: str, value: Any) -> Numbers:
    """A bool, or for a batch an array of 0 and 1."""
    if is_traced(value):
        return value.astype(float)
    array = np.asarray(value)
    if array.dtype.kind not in "bif" or not np.isin(array, (0, 1)).all():
        raise ValueError(f"{label} must be True or False, got {_brief(value)}.")
    return array.astype(float) if array.ndim else bool(array)


def as_numbers(label: str, value: Any) -> AnyNumbers:
    """A float, a NumPy array of floats or a JAX array of floats, whatever came in."""
    if isinstance(value, list | tuple) and any(is_traced(leaf) for leaf in jax.tree.leaves(value)):
        value = jnp.asarray(value)
    if isinstance(value, jax.Array) and not jnp.iscomplexobj(value) and value.dtype != bool:
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    try:
        array = np.array(np.ma.filled(value * 1.0, np.nan) if isinstance(value, np.ma.MaskedArray) else value)
        if value is None or array.dtype.kind not in "fiuO":
            raise TypeError
        array = array if array.dtype.kind == "f" else array.astype(float)
    except (TypeError, ValueError, OverflowError):
        advice = " For a date or a tenor, use jaxheston.years(dates, today)." * _looks_like_a_date(value)
        raise ValueError(f"{label} must be a number or an array of numbers, got {_brief(value)}.{advice}") from None
    return float(array) if array.ndim == 0 and array.dtype == np.float64 else array


def require(label: str, value: Any, valid: Range) -> AnyNumbers:
    """Convert `value`, and raise if it is concrete and outside `valid`."""
    if type(value) in (float, int) and valid.low < value < min(valid.high, 1e300):  # the usual case, kept quick
        return float(value)
    numbers = as_numbers(label, value)
    if is_traced(numbers):
        return numbers
    array = np.asarray(numbers)
    bad = ~valid.contains(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        hint = f" {valid.hint}" if valid.hint and np.isfinite(array[index]) else ""
        raise ValueError(f"{label} must be in {valid}, got {array[index]:.10g}{place}.{hint}")
    return numbers


def require_one(label: str, value: Any, valid: Range) -> Numbers:
    if np.ndim(number := require(label, value, valid)):
        raise ValueError(f"{label} must be one number, got the shape {np.shape(number)}.")
    return number


def check_not_a_count(label: str, times: Any) -> None:
    if isinstance(times, int | np.integer):
        raise ValueError(
            f"{label} takes times in years, not a count, got {times}. "
            "For n equally spaced dates use maturity * numpy.arange(1, n + 1) / n."
        )


def check_dated(instance: Any, times: str, *aligned: str, allow_empty: bool = False) -> None:
    """Check that `times` is one list of dates, and that each `aligned` field has a value per date."""
    owner, fields = type(instance).__name__, vars(instance)
    for name in (times, *aligned):
        if np.ndim(fields[name]) == 0:
            fields[name] = fields[name][None] if is_traced(fields[name]) else np.atleast_1d(fields[name])
    shape = fields[times].shape
    if len(shape) != 1 or not (0 if allow_empty else 1) <= shape[0] <= MAX_DATES:
        entries = "numbers" if allow_empty else "times"
        raise ValueError(f"{owner}.{times} must be a list of 1 to {MAX_DATES} {entries}, got shape {shape}.")
    for name in aligned:
        if fields[name].shape != shape:
            raise ValueError(
                f"{owner}.{name} needs one value for each of the {shape[0]} {times}, got shape {fields[name].shape}."
            )


def check_increasing(instance: Any, name: str) -> None:
    values = getattr(instance, name)
    if not is_traced(values) and (np.diff(np.asarray(values)) <= 0).any():
        label = f"{type(instance).__name__}.{name}"
        raise ValueError(f"{label} must be strictly increasing, got {_brief(np.asarray(values))}.")


def check_choice(label: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{label} must be one of {', '.join(map(repr, choices))}, got {_brief(value)}.")


def check_count(label: str, value: Any, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not low <= value <= high:
        raise ValueError(f"{label} must be a whole number in [{low}, {high}], got {_brief(value)}.")


def check_type(label: str, value: Any, expected: type) -> None:
    if not isinstance(value, expected):
        example = getattr(expected, "_example", None)
        others = f" Any other {expected.__name__} will do too." if example else ""
        raise TypeError(
            f"{label} must be a jaxheston.{example or expected.__name__}, got {type(value).__name__}.{others}"
        )


def common_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listed}. For every combination, give each its own axis, "
            "as in strike[None, :] with maturity[:, None]."
        ) from None


def by_name(label: str, given: Any) -> dict[str, Any]:
    """A dictionary by the names of assets, from any mapping or a pandas Series."""
    if not hasattr(given, "items"):
        raise TypeError(f"{label} must be a dictionary by the names of the assets, got {type(given).__name__}.")
    if unnamed := [name for name, _ in given.items() if not isinstance(name, str) or not name]:
        raise TypeError(f"{label} must have the names of the assets as its keys, got {unnamed[0]!r}.")
    return {str(name): value for name, value in given.items()}


def check_names(label: str, names: Any, owner: str, known: Any) -> None:
    if missing := [name for name in names if name not in known]:
        raise ValueError(f"{label} names {missing[0]!r}, which is not in {owner}: {', '.join(known)}.")
