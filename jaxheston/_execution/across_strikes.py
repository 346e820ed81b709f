"""Share solves among strikes under cash dividends.

Dividends D tie a solve to the strike, but only through D/K, on which the price depends smoothly at a fixed S/K.
So a few solves, at Chebyshev points of 1/K, serve any number of strikes. For concrete inputs, what they miss gets more.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._execution.batch import Batch
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Results, Solve, Task
from jaxheston._methods.method import SPOT, STRIKE
from jaxheston._models.interface import FactorModel, has_leverage

_FEWEST_STRIKES = 8  # below this, solving each costs no more
_POINTS = np.cos(np.pi * np.arange(9) / 8)  # every second one serves first
_POINTS_IN_A_ROW = np.cos(np.pi * np.array([1, 3, 5]) / 6)
_DEGREES = {"delta": 0, "vanna": 0, "gamma": -1}  # of homogeneity in spot, strike and dividends; otherwise 1
_GREEK_TOLERANCE = 400  # times the price's, relative to the Greek's own size: 0.2% at standard accuracy


def can_interpolate(rules: Rules, model: FactorModel, market: Market) -> bool:
    """Whether only the dividends keep strikes from sharing a solve."""
    return market.dividends is not None and rules.is_call_or_put and rules.watch is None and not has_leverage(model)


class _Span(NamedTuple):
    """Strikes, each with the range of 1/K that it is interpolated in. Points run from −1 to 1 across that."""

    strikes: Numbers
    middle: Numbers
    half: Numbers

    def nodes(self, points: np.ndarray) -> Numbers:
        """The strikes to solve for, along a last axis."""
        return 1 / (self.middle[..., None] + self.half[..., None] * points)

    def weights(self, points: np.ndarray) -> Numbers:
        """Of the polynomial through the points, shaped (strikes, points)."""
        position, own = (1 / self.strikes - self.middle) / self.half, np.eye(len(points))
        factors = (position[:, None, None] - points) / (points[:, None] - points + own)
        return (factors * (1 - own) + own).prod(axis=-1)


def across_a_row(task: Task, solve: Solve) -> jax.Array:
    """The task's prices for a row with many strikes, inside a program. Three solves are enough for a fit."""
    option, model, market = solve.inputs
    low, high = 1 / option.strike.max(), 1 / option.strike.min()
    span = _Span(option.strike, (high + low) / 2, jnp.maximum((high - low) / 2, 1e-3 * low))

    def at_node(strike: jax.Array) -> jax.Array:
        scale = option.strike / strike
        inputs = Inputs(unchecked(option, strike=strike), model, unchecked(market, spot=market.spot / scale))
        return scale * task(solve._replace(inputs=inputs))[0]["price"]

    return jnp.sum(span.weights(_POINTS_IN_A_ROW).T * lax.map(at_node, span.nodes(_POINTS_IN_A_ROW)), axis=0)


def across_strikes(run: Callable[[Batch], Results], batch: Batch, shared: tuple[str, ...], tolerance: float) -> Results:
    """`run(batch)`, within `tolerance` per unit of strike, and with the interpolation's share in any error."""
    labels, strikes = batch.labels((*shared, STRIKE)), batch.column(STRIKE)
    solves = batch.labels(shared)

    def distinct(index: np.ndarray) -> np.ndarray:
        """For each contract, how many strikes of its group are among `index`."""
        first = index[np.unique(solves[index], return_index=True)[1]]
        return np.bincount(labels[first], minlength=labels.max() + 1)[labels]

    everything = np.arange(batch.size)
    index = np.flatnonzero(distinct(everything) >= _FEWEST_STRIKES)
    if not len(index):
        return run(batch)
    low, high = np.full(labels.max() + 1, np.inf), np.zeros(labels.max() + 1)
    np.minimum.at(low, labels, 1 / strikes)
    np.maximum.at(high, labels, 1 / strikes)

    def span_of(index: np.ndarray) -> _Span:
        return _Span(strikes[index], (high + low)[labels[index]] / 2, (high - low)[labels[index]] / 2)

    def at_points(index: np.ndarray, points: np.ndarray) -> Results:
        """Results shaped (contracts, points, ...), scaled to each contract's own strike."""
        nodes = span_of(index).nodes(points)
        scale = strikes[index, None] / nodes
        spots = batch.column(SPOT)[index, None] / scale
        found = run(batch.take(np.repeat(index, len(points))).replaced({STRIKE: nodes.ravel(), SPOT: spots.ravel()}))
        shaped = {name: value.reshape(*scale.shape, *value.shape[1:]) for name, value in found.items()}
        return {name: (value.T * scale.T ** _DEGREES.get(name, 1)).T for name, value in shaped.items()}

    def interpolated(index: np.ndarray, points: np.ndarray, samples: Results) -> tuple[Results, np.ndarray]:
        return _interpolate(span_of(index), points, samples, labels[index], tolerance)

    samples = at_points(index, _POINTS[::2])
    found, excess = interpolated(index, _POINTS[::2], samples)
    results = {name: np.empty((batch.size, *value.shape[1:]), value.dtype) for name, value in found.items()}
    _store(results, index, found)
    # Four more points are worth solving where more strikes than that were missed.
    again = (excess > 1) & (distinct(index[excess > 1])[index] > 4)
    if again.any():
        more = at_points(index[again], _POINTS[1::2])
        both = {name: np.concatenate([samples[name][again], more[name]], axis=1) for name in more}
        found, excess[again] = interpolated(index[again], np.append(_POINTS[::2], _POINTS[1::2]), both)
        _store(results, index[again], found)
    # The rest span a narrower range, and may be interpolated within that.
    if len(rest := np.setdiff1d(everything, index[excess <= 1])):
        narrower = functools.partial(across_strikes, run, shared=shared, tolerance=tolerance)
        _store(results, rest, (narrower if len(rest) < 0.9 * batch.size else run)(batch.take(rest)))
    return results


def _store(results: Results, index: np.ndarray, found: Results) -> None:
    for name, value in found.items():
        results[name][index] = value


def _interpolate(
    span: _Span, points: np.ndarray, samples: Results, labels: np.ndarray, tolerance: float
) -> tuple[Results, np.ndarray]:
    """The results at the strikes, and the last terms of their series over the most that can be trusted."""
    to_terms, weights = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1)), span.weights(points)
    found, tails, excess = {}, {}, np.zeros(len(labels))
    for name, values in samples.items():
        found[name] = np.einsum("cp,cp...->c...", np.abs(weights) if name == "error" else weights, values)
        tails[name] = np.einsum(
            "t,tc...->c...", [0.25, 1.0], np.abs(np.einsum("tp,cp...->tc...", to_terms[-2:], values))
        )
        if name not in ("price", "error"):
            largest = np.zeros((labels.max() + 1, *found[name].shape[1:]))
            np.maximum.at(largest, labels, np.abs(found[name]))
            limit = _GREEK_TOLERANCE * tolerance * (np.abs(found[name]) + largest[labels] / 4) + 1e-12
            excess = np.maximum(excess, (tails[name] / limit).reshape(len(excess), -1).max(axis=1, initial=0))
    # At a fixed S/K the price moves one way with the dividends, so it cannot leave the range of its samples.
    found["price"] = np.clip(found["price"], samples["price"].min(axis=1), samples["price"].max(axis=1))
    if "error" in found:
        found["error"] += 2 * tails["price"]
    return found, np.nan_to_num(np.maximum(excess, tails["price"] / (tolerance * span.strikes)), nan=np.inf)
