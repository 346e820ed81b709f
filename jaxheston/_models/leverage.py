"""The factor L(S, t) on the spot's volatility, as a table or as a function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import check_fields, declare
from jaxheston._descriptions.functions import as_it_is_now
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField, pytree
from jaxheston._descriptions.validation import (
    POSITIVE,
    YEARS,
    Range,
    check_dated,
    check_increasing,
)
from jaxheston._numerics.promotion import with_default_promotion

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


def _place(nodes: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The interval that each point is in, and its share of the way across. Beyond the ends it stays on them."""
    index = jnp.clip(jnp.searchsorted(nodes, points, side="right") - 1, 0, nodes.size - 2)
    share = (points - nodes[index]) / (nodes[index + 1] - nodes[index])
    return index, jnp.where(share < 0, 0.0, jnp.where(share > 1, 1.0, share))


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Leverage:
    """A table with a row of `values` for each of `times`, and a column for each of `spots`.

    It is linear in time and in the log of the spot, and flat beyond its edges.

    Examples:
        >>> table = Leverage(times=[0, 1], spots=[50, 200], values=[[1.2, 0.8], [1.4, 1.0]])
        >>> round(float(table.at(100, 0.5)), 4)
        1.1
    """

    times: NumbersField = declare(YEARS, axes=1)  # tenors, which theta holds fixed
    spots: NumbersField = declare(POSITIVE, axes=1)
    values: NumbersField = declare(Range(0, 1000, 1.0), axes=2)

    def __post_init__(self) -> None:
        check_fields(self)
        for name in ("times", "spots"):
            check_dated(self, name)
            check_increasing(self, name)
        if np.shape(self.values) != (shape := (len(self.times), len(self.spots))):
            raise ValueError(f"Leverage.values needs the shape (times, spots) = {shape}, got {np.shape(self.values)}.")

    def __repr__(self) -> str:
        return f"Leverage({' x '.join(map(str, np.shape(self.values)))} values)"

    def _consistent(self) -> jax.Array:
        return (self.times[1:] > self.times[:-1]).all() & (self.spots[1:] > self.spots[:-1]).all()

    def _extended(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Times, log-spots and values, with the flat parts written out."""
        times, logs = jnp.asarray(self.times), jnp.log(self.spots)
        times, logs = jnp.concatenate([times[:1] - 101, times, times[-1:] + 101]), jnp.append(logs, logs[-1] + 1)
        return times, logs, jnp.pad(jnp.asarray(self.values), ((1, 1), (0, 1)), mode="edge")

    @with_default_promotion
    def at(self, spot: AnyNumbers, time: Numbers) -> jax.Array:
        """The value at spots and times, which broadcast."""
        times, logs, values = self._extended()
        (row, down), (column, across) = (
            _place(times, jnp.asarray(time, float)),
            _place(logs, jnp.log(jnp.asarray(spot, float))),
        )
        early, late = ((1 - across) * values[at, column] + across * values[at, column + 1] for at in (row, row + 1))
        return (1 - down) * early + down * late

    def summed(self) -> "Summed":
        times, logs, values = self._extended()
        whole = jnp.diff(times).at[jnp.array([0, -1])].set(0.0)[:, None] * _between(values[:-1], values[1:])
        return Summed(times, logs, values, jnp.cumsum(whole, axis=1))

    def means(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Exactly, since a step may span many rows, and sampling them would miss the variance that they add up to."""
        return self.summed().means(spots, start, end)


def _between(early: jax.Array, late: jax.Array) -> jax.Array:
    """The means of L, of L² and of L times its neighbour in the spot, along straight lines."""
    middle, change = (early + late) / 2, late - early
    beside = middle * jnp.roll(middle, -1, -1) + change * jnp.roll(change, -1, -1) / 12
    return jnp.stack([middle, middle**2 + change**2 / 12, beside])


class Summed(NamedTuple):
    """A table with its integrals up to each row. A loop that asks for one step at a time takes it in its place."""

    times: jax.Array
    logs: jax.Array
    values: jax.Array
    total: jax.Array

    def means(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        times, logs, values, total = self
        (first, entering), (last, leaving) = _place(times, start), _place(times, end)
        opening = values[first] + entering[:, None] * (values[first + 1] - values[first])
        closing = values[last] + leaving[:, None] * (values[last + 1] - values[last])
        spans = (last > first)[:, None]
        integral = (times[first + 1] - start)[:, None] * _between(opening, values[first + 1])
        integral += (
            (end - times[last])[:, None] * _between(values[last], closing) + total[:, last - 1] - total[:, first]
        )
        means = jnp.where(spans, integral / jnp.where(spans, (end - start)[:, None], 1.0), _between(opening, closing))

        column, share = _place(logs, jnp.log(spots))
        left, right = (jnp.take_along_axis(means, at[None], axis=2, mode="clip") for at in (column, column + 1))
        square = (1 - share) ** 2 * left[1] + 2 * share * (1 - share) * left[2] + share**2 * right[1]
        return (1 - share) * left[0] + share * right[0], square


def check_surface(label: str, surface: Any) -> None:
    if not (isinstance(surface, Leverage) or callable(surface)):
        raise ValueError(f"{label} must be a Leverage table or a function (spot, time), got {type(surface).__name__}.")


def prepared_surface(label: str, surface: Any) -> Any:
    return as_it_is_now(label, surface) if callable(surface) else surface


def surface_means(surface: Any, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _means_of_function(surface, spots, start, end) if callable(surface) else surface.means(spots, start, end)


def _means_of_function(
    function: Callable[[jax.Array, jax.Array], jax.Array], spots: jax.Array, start: jax.Array, end: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`Leverage.means` for a function of the spot and the time. A negative value gives NaN."""
    times = start + (end - start) * (1 + _GAUSS_POINTS[:, None]) / 2
    samples = function(spots[None], times[:, :, None]) + jnp.zeros((len(times), *spots.shape))
    samples = jnp.where(samples >= 0, samples, jnp.nan)
    weights = _GAUSS_WEIGHTS[:, None, None] / 2
    return jnp.sum(samples * weights, axis=0), jnp.sum(samples**2 * weights, axis=0)
