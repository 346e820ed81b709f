"""A factor, and what a grid and a simulation need to know of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._descriptions.validation import is_traced
from jaxheston._models.distribution import POSITIVE_NODES, STANDARD_NODES, Distribution, distribution
from jaxheston._models.non_negative import non_negative
from jaxheston._models.series import mean_decay, root

SPOT = "spot"  # its name among the correlations
Factors: TypeAlias = Mapping[str, jax.Array]
Correlations: TypeAlias = Mapping[tuple[str, str], Numbers]

_SLACK = 1e-9  # rounding must not make a matrix of perfect correlations invalid


class Spread(NamedTuple):
    """How the variance moves until a given time. It only sizes the grid, so rough figures will do.

    Attributes:
        mean_variance: the expected variance, averaged over the time, in the shape of v0.
        peak_variance: the highest that the expected variance gets, in the shape of v0.
        volatility_range: twice the standard deviation of √v, at its widest.
        persistence: the variance's own volatility, times the years for which a shock to it lasts.
        correlation: with the spot.
    """

    mean_variance: jax.Array
    peak_variance: jax.Array
    volatility_range: jax.Array
    persistence: jax.Array
    correlation: jax.Array


class Factor(NamedTuple):
    """A process dx = drift(x)·dt + volatility(x)·dW, on which the spot's variance, its drift or the rate depend.

    Attributes:
        start: its value today.
        drift: a function of its own value.
        volatility: likewise.
        nodes: how a grid covers it. "variance" is for a factor that stays at or above 0, where nodes gather. "normal"
            is for one that is about normally distributed, which takes only a few Gauss-Hermite nodes unless the
            spot's variance depends on it.
        spread: `spread(maturity)` says how far a "variance" moves. By default its distribution is worked out.
        range: the lowest and the highest value that a grid covers, if not those that it may reach. The grid of a
            "variance" always starts at 0.
    """

    start: AnyNumbers
    drift: Callable[[jax.Array], jax.Array]
    volatility: Callable[[jax.Array], jax.Array]
    nodes: str = "variance"
    spread: Callable[[jax.Array], Spread] | None = None
    range: tuple[AnyNumbers, AnyNumbers] | None = None


class Move(NamedTuple):
    """One step of simulated paths.

    Attributes:
        factors: at its end.
        integrated: the integral of the spot's variance over it.
        log_return: of the spot, before any drift, dividends, jumps and leverage. Its exponential has the mean 1.
    """

    factors: Factors
    integrated: jax.Array
    log_return: jax.Array


class Equation(NamedTuple):
    """The coefficients of the pricing equation. Those of one factor alone are on its nodes, the rest on all lines."""

    spot_diffusion: jax.Array  # of S²u_SS
    drifts: Sequence[jax.Array]
    diffusions: Sequence[jax.Array]
    with_spot: Mapping[int, jax.Array]  # of S·u_Sx, by the factor's place
    between: Mapping[tuple[int, int], jax.Array]


def check_range(name: str, factor: Factor) -> None:
    if factor.range is None:
        return
    if not isinstance(factor.range, tuple | list) or len(factor.range) != 2:
        raise TypeError(f"The range of the factor {name!r} must be a pair (lowest, highest), got {factor.range!r}.")
    low, high = factor.range
    if not any(map(is_traced, (low, high, factor.start))) and not np.all((low <= factor.start) & (factor.start < high)):
        raise ValueError(f"The range of the factor {name!r}, {low} to {high}, must hold its start, {factor.start}.")


def outlook(factor: Factor, maturity: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Its expected values over the time, along a first axis; its volatility there; and its speed of reversion."""
    start = factor.start + jnp.zeros_like(maturity)
    pull, slope = jax.jvp(lambda x: factor.drift(x) + 0 * x, (start,), (jnp.ones_like(start),))
    times = maturity * np.linspace(0, 1, 17).reshape(-1, *(1,) * start.ndim)
    path = start + pull * times * mean_decay(-slope * times)
    return path, jnp.abs(factor.volatility(path.mean(axis=0) + 1e-12)) + 0 * start, -slope


def deviation_of(factor: Factor, maturity: jax.Array) -> jax.Array:
    """Its standard deviation at the maturity."""
    _, volatility, speed = outlook(factor, maturity)
    return volatility * jnp.sqrt(maturity * mean_decay(2 * speed * maturity))


def next_value(factor: Factor, x: jax.Array, dt: jax.Array, z: Numbers, is_variance: bool) -> jax.Array:
    """After a step that the normal `z` drives."""
    at = x + 1e-12 * is_variance  # a root has no slope at 0
    pull, slope = jax.jvp(lambda x: factor.drift(x) + 0 * x, (at,), (jnp.ones_like(x),))
    decay = jnp.maximum(-slope * dt, -1.0)
    memory = dt / (1 + decay / 2 + decay**2 / 12)  # about (1 − e^−decay)/decay of the step
    mean = x + pull * memory
    volatility = factor.volatility((x + jnp.maximum(mean, 0.0)) / 2 if is_variance else x)
    if not is_variance:
        return mean + volatility * memory / root(dt + 1e-30) * z
    mean = jnp.maximum(mean, 1e-15)
    return non_negative(mean, jnp.abs(volatility) * memory / root(dt + 1e-30) / mean, 1.0, jnp.sign(volatility) * z)[0]


def distribution_of(factor: Factor, maturity: jax.Array) -> Distribution:
    if factor.nodes == "variance":
        nodes = jnp.asarray(POSITIVE_NODES)
    else:
        path = outlook(factor, maturity)[0]
        nodes = path.mean() + (deviation_of(factor, maturity) + jnp.ptp(path) / 2 + 1e-4) * STANDARD_NODES
    return distribution(nodes, jnp.asarray(factor.start, float), factor.drift, factor.volatility, maturity)


def spread_of(factor: Factor, maturity: jax.Array) -> Spread:
    """For a factor that is a variance."""
    if factor.spread is not None:
        return factor.spread(maturity)
    chances = distribution_of(factor, maturity)
    mean, width = chances.mean(chances.nodes), 2 * chances.deviation(jnp.sqrt(chances.nodes))
    speed = outlook(factor._replace(start=mean), maturity)[2]
    memory = maturity * mean_decay(jnp.maximum(speed, 0.0) * maturity)
    return Spread(mean, chances.peak(chances.nodes), width, width * jnp.sqrt(memory), jnp.zeros(()))


def correlation(correlations: Correlations, first: str, second: str) -> AnyNumbers:
    """None for two that are independent."""
    return correlations.get((first, second), correlations.get((second, first)))


def cholesky(correlations: Correlations, names: Sequence[str], xp: Any = jnp) -> tuple[list[list[Numbers]], Numbers]:
    """The rows of the lower triangular root of their matrix, and whether it has one. Everything may be a batch."""
    rows: list[list[Numbers]] = []
    valid: AnyNumbers = True
    for name in names:
        row: list[Numbers] = []
        for other, earlier in zip(names, rows, strict=False):
            given = correlation(correlations, name, other)
            left = (0.0 if given is None else given) - sum(a * b for a, b in zip(row, earlier, strict=False))
            row.append(left / earlier[-1])
        remainder = 1 - sum(entry**2 for entry in row)
        valid = valid & (remainder >= -1e3 * _SLACK)
        rows.append([*row, xp.sqrt(xp.maximum(remainder, _SLACK))])
    return rows, valid
