"""The derivatives that come from paths crossing a level, which differentiating each path would miss.

A comparison adds its smoothed step's derivative, times what its other answer would change. Values themselves are never
smoothed. Comparisons are found in a rule's trace, so it does not matter how they were written.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._numerics.comparisons import Comparison, evaluated
from jaxheston._numerics.invalid import no_slope

WIDTH = 0.3  # of a smoothed step to either side, in mean absolute deviations of what is compared


def deviation(values: jax.Array) -> jax.Array:
    """The mean absolute one over the paths, which heavy tails inflate less than the standard one."""
    values = lax.stop_gradient(values)
    return jnp.mean(jnp.abs(values - jnp.mean(values, axis=-1, keepdims=True)), axis=-1, keepdims=True)


def widening(time: jax.Array) -> jax.Array:
    """Within days, paths are about normal and what follows varies little among them, so a step may be far wider."""
    return 1 + 2 * jnp.exp(-lax.stop_gradient(time) / 0.03)


def smooth_step(margin: jax.Array, width: jax.Array) -> jax.Array:
    """From 0 to 1 within `width` of zero. It overshoots both a little, so that its bias is of fourth order."""
    is_near = jnp.abs(margin) < width
    u = jnp.where(is_near, margin, 0.0) / jnp.where(width > 0, width, 1.0)
    return jnp.where(is_near, 0.5 + u * (45 - u * u * (50 - 21 * u * u)) / 32, 1.0 * (margin > 0))


def slope_only(x: jax.Array) -> jax.Array:
    """Zero, with the derivative of `x`."""
    return x - lax.stop_gradient(x)


class Crossings(NamedTuple):
    """A row for each comparison, and a column for each path."""

    kept: jax.Array  # the smoothed chance that it keeps its answer
    change: Any  # what the other answer adds to each of the rule's results

    def added(self, change: jax.Array) -> jax.Array:
        """To a result that changes so."""
        return -jnp.sum(change * slope_only(self.kept), axis=0)


def _by_path(array: jax.Array, size: int) -> jax.Array | None:
    """With rows for its other axes."""
    axes = [axis for axis, length in enumerate(array.shape) if length == size]
    return jnp.moveaxis(array, axes[-1], -1) if axes else None


def _run(rule: Callable[..., Any], arguments: Any, size: int, flip: jax.Array | None) -> tuple[Any, list[Any], Numbers]:
    """Its results with the comparison of that number answered the other way, the margins, and what has no slope."""
    margins: list[jax.Array] = []
    unknown: Numbers = 0.0

    def answer(comparison: Comparison) -> jax.Array:
        nonlocal unknown
        margin = _by_path(comparison.margin, size)
        if comparison.other is None or margin is None:
            unknown += jnp.sum(no_slope(comparison.margin))
            return comparison.answer
        rows, earlier = margin.reshape(-1, size), sum(map(len, margins))
        margins.append(rows)
        if flip is None:
            return comparison.answer
        flips = (earlier + jnp.arange(len(rows))[:, None] == jnp.broadcast_to(flip, (1, size))).reshape(margin.shape)
        axis = max(at for at, length in enumerate(comparison.margin.shape) if length == size)
        return jnp.where(jnp.moveaxis(flips, -1, axis), comparison.other, comparison.answer)

    results = evaluated(rule, arguments, answer)
    return jax.tree.map(lambda part: jnp.broadcast_to(part, size), results), margins, unknown


def flipped(rule: Callable[..., Any], arguments: Any, size: int, flip: jax.Array) -> tuple[Any, int]:
    """The rule's results, where each path answers its comparison number `flip` the other way; and their count."""
    results, margins, _ = _run(rule, arguments, size, flip)
    return results, sum(map(len, margins))


def with_crossings(rule: Callable[..., Any], arguments: Any, size: int, blur: AnyNumbers) -> tuple[Any, Crossings]:
    """`rule(*arguments)` on so many paths. Its first result is cash. `blur` widens the steps."""
    results, margins, unknown = _run(rule, arguments, size, None)
    (cash, *others), structure = jax.tree.flatten(results)
    results = jax.tree.unflatten(structure, [cash + unknown, *others])
    margin = jnp.concatenate([jnp.zeros((0, size)), *margins])
    # A margin of exactly zero belongs to a flag or a count, which does not move.
    counts = jnp.isfinite(margin) & (margin != 0)
    width = WIDTH * blur * deviation(jnp.where(jnp.isfinite(margin), margin, 0.0))
    kept = jnp.where(counts, smooth_step(jnp.abs(jnp.where(counts, margin, 1.0)), width), 1.0)
    frozen = lax.stop_gradient(arguments)
    others = jax.vmap(lambda flip: _run(rule, frozen, size, flip)[0])(jnp.arange(len(margin)))

    def change(other: jax.Array, own: jax.Array) -> jax.Array:
        difference = lax.stop_gradient(other.astype(float) - own.astype(float)[None])
        return jnp.where(jnp.isfinite(difference) & (kept != 1), difference, 0.0)

    return results, Crossings(kept, jax.tree.map(change, others, results))


def cash_with_crossings(rule: Callable[..., jax.Array], arguments: Any, size: int, blur: jax.Array | None) -> jax.Array:
    """For a rule that only pays. Without a `blur`, no derivative is wanted."""
    if blur is None:
        return jnp.broadcast_to(rule(*arguments), size)
    cash, crossings = with_crossings(rule, arguments, size, blur)
    return cash + crossings.added(crossings.change)


class Pick(NamedTuple):
    """For each path, one of the comparisons that change its future, drawn in proportion to their importance.

    The rules then run once more with that one answered the other way.
    """

    number: jax.Array
    kept: jax.Array  # its smoothed chance to keep its answer, over its importance
    total: jax.Array  # of the importances so far
    uniform: jax.Array

    @classmethod
    def of_none(cls, uniform: jax.Array) -> "Pick":
        return cls(jnp.full(uniform.shape, -1), jnp.zeros_like(uniform), jnp.zeros_like(uniform), uniform)

    def offered(self, number: Numbers, kept: jax.Array, weight: jax.Array) -> "Pick":
        """One uniform number serves all offers, since what a choice leaves of it is again uniform."""
        chance = lax.stop_gradient(kept)
        importance = weight * jnp.sqrt(jnp.abs(chance * (1 - chance)))
        total, own = self.total + importance, jnp.where(importance > 0, importance, 1.0)
        point = self.uniform * total
        takes = (importance > 0) & ((point < importance) | (self.total == 0))
        left = jnp.where(takes, point / own, (point - importance) / jnp.where(self.total > 0, self.total, 1.0))
        uniform = jnp.where(importance > 0, left, self.uniform)
        return Pick(jnp.where(takes, number, self.number), jnp.where(takes, kept / own, self.kept), total, uniform)

    def added(self, change: jax.Array) -> jax.Array:
        """To a path's value, which the other answer changes so."""
        change = lax.stop_gradient(change)
        return -jnp.where(jnp.isfinite(change), change, 0.0) * self.total * slope_only(self.kept)


def without_slope_in_comparisons(draw: Callable[[], jax.Array]) -> jax.Array:
    """A user's random numbers may turn on a comparison with a parameter. The derivative in that one is NaN."""
    unknown: Numbers = 0.0

    def answer(comparison: Comparison) -> jax.Array:
        nonlocal unknown
        unknown += jnp.sum(no_slope(comparison.margin))
        return comparison.answer

    return evaluated(draw, None, answer) + unknown
