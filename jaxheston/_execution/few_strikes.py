"""Solve a few strikes in place of many, and interpolate between them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import unchecked
from jaxheston._execution.batch import Batch
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Results, Solve, Task
from jaxheston._methods.across_strikes import Span, interpolate_strikes

_FEWEST_STRIKES = 8  # below this, solving each costs no more
_POINTS = np.cos(np.pi * np.arange(9) / 8)  # every second one serves first
_POINTS_IN_A_ROW = np.cos(np.pi * np.array([1, 3, 5]) / 6)
_DEGREES = {"delta": 0, "vanna": 0, "gamma": -1}  # of homogeneity in spot, strike and dividends; otherwise 1


def across_a_row(task: Task, solve: Solve) -> jax.Array:
    """The task's prices for a row with many strikes, inside a program. Three solves are enough for a fit."""
    option, model, market = solve.inputs
    low, high = 1 / option.strike.max(), 1 / option.strike.min()
    span = Span(option.strike, (high + low) / 2, jnp.maximum((high - low) / 2, 1e-3 * low))

    def at_node(strike: jax.Array) -> jax.Array:
        scale = option.strike / strike
        inputs = Inputs(unchecked(option, strike=strike), model, unchecked(market, spot=market.spot / scale))
        return scale * task(solve._replace(inputs=inputs))[0]["price"]

    return jnp.sum(span.weights(_POINTS_IN_A_ROW).T * lax.map(at_node, span.nodes(_POINTS_IN_A_ROW)), axis=0)


def across_strikes(run: Callable[[Batch], Results], batch: Batch, shared: tuple[str, ...], tolerance: float) -> Results:
    """`run(batch)`, within `tolerance` per unit of strike, and with the interpolation's share in any error."""
    labels, strikes = batch.labels((*shared, Known.STRIKE)), batch.column(Known.STRIKE)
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

    def span_of(index: np.ndarray) -> Span:
        return Span(strikes[index], (high + low)[labels[index]] / 2, (high - low)[labels[index]] / 2)

    def at_points(index: np.ndarray, points: np.ndarray) -> Results:
        """Results shaped (contracts, points, ...), scaled to each contract's own strike."""
        nodes = span_of(index).nodes(points)
        scale = strikes[index, None] / nodes
        spots = batch.column(Known.SPOT)[index, None] / scale
        found = run(
            batch.take(np.repeat(index, len(points))).replaced({Known.STRIKE: nodes.ravel(), Known.SPOT: spots.ravel()})
        )
        shaped = {name: value.reshape(*scale.shape, *value.shape[1:]) for name, value in found.items()}
        return {name: (value.T * scale.T ** _DEGREES.get(name, 1)).T for name, value in shaped.items()}

    def interpolated(index: np.ndarray, points: np.ndarray, samples: Results) -> tuple[Results, np.ndarray]:
        return interpolate_strikes(span_of(index), points, samples, labels[index], tolerance)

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
