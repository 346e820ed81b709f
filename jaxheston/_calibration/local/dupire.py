"""A local volatility, fitted one expiry after another through Dupire's forward equation.

Prices come from a diffusion, so the surface has no arbitrage, and no quote is ever differentiated. Between two
expiries the local volatility is a function of x = log(S/F): the Heston fit's rough shape, times the exponential of a
cubic spline in asinh(x / deviation). Beyond the quotes the spline is flat, and the wings are Heston's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston import pde
from jaxheston._calibration.optimisers.minimise import DEFAULT_OPTIMIZER
from jaxheston._calibration.problem.least_squares import sum_of_squares
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._execution.programs import compiled
from jaxheston._methods import black
from jaxheston._models.heston import Heston
from jaxheston._numerics.dense import inverse, times
from jaxheston._numerics.interpolation import window
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde import Tridiagonal

KNOTS = 20
# The penalties, beside errors in half spreads. More makes the surface smoother, and the errors larger.
_BENDING, _SLOPING, _DRIFTING = (
    0.3,
    0.5,
    1.0,
)  # on the spline's curvature, its slope, and its change from the last expiry
_FARTHEST = 2.0  # the spline stays within this, so that an arbitrage in the quotes cannot take the volatility to zero
_MOST_ITERATIONS, _SETTLED = 40, 1e-7

# exp(z) ≈ Σ aₖ/(1 − γz)ᵏ to third order, and zero for the stiffest modes. All stages share one factorisation.
_STEPS, _POLE = 14, 0.435866521508459
_STAGES = np.linalg.solve(np.array([[1, 1, 1], [1, 2, 3], [1, 3, 6]]) * _POLE ** np.arange(3)[:, None], [1, 1, 1 / 2])


class Shape(NamedTuple):
    """Where one expiry's spline lies."""

    start: AnyNumbers
    end: jax.Array
    deviation: jax.Array
    ends: jax.Array  # of the spline, in asinh(x / deviation)

    def basis(self, x: jax.Array) -> jax.Array:
        along = (jnp.arcsinh(x / self.deviation) - self.ends[0]) / (self.ends[1] - self.ends[0]) * (KNOTS - 1)
        distance = jnp.abs(jnp.clip(along, -1, KNOTS)[:, None] - np.arange(-2, KNOTS + 2))
        bumps = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
        return times(bumps, np.eye(KNOTS)[np.clip(np.arange(-2, KNOTS + 2), 0, KNOTS - 1)])

    def variance(self, spline: jax.Array, heston: Heston, x: jax.Array) -> jax.Array:
        correction = _FARTHEST * jnp.tanh(times(self.basis(x), spline) / _FARTHEST)
        return heston.rough_local_variance(x, (self.start + 2 * self.end) / 3) * jnp.exp(2 * correction)


class Slice(NamedTuple):
    """One expiry's quotes, padded to a fixed number."""

    shape: Shape
    earlier: Shape
    x: AnyNumbers  # log(K/F)
    vols: AnyNumbers
    weights: AnyNumbers  # one over half the spread; zero for padding
    spans: AnyNumbers  # the years from its start to each cash dividend in turn, and from the last to its end
    kept: AnyNumbers  # the share of the forward that is left after each span


class Carried(NamedTuple):
    """What one expiry hands to the next."""

    time_value: jax.Array  # of an option at each node, per unit of forward
    spline: AnyNumbers


def _evolved(time_value: jax.Array, variance: jax.Array, nodes: jax.Array, years: jax.Array) -> jax.Array:
    step, second = _POLE * years / _STEPS, Tridiagonal.log_derivatives(nodes)[1]
    operator = Tridiagonal(variance / 2 * second.lower, variance / 2 * second.upper)
    solve = operator.factor(step)
    # The payoff is straight but for its kink on the middle node. Leaving it out keeps the wings' digits.
    source = step * (np.arange(nodes.size) == nodes.size // 2) * operator.upper * jnp.expm1(jnp.roll(nodes, -1))

    def advance(value: jax.Array, *_: Any) -> tuple[jax.Array, None]:
        stages = lax.scan(lambda stage, _: (solve(stage + source),) * 2, value, length=len(_STAGES))[1]
        return times(_STAGES, stages), None

    ends = years * np.linspace(0, 1, _STEPS + 1)
    steps = pde.Step(ends[:-1], ends[1:], jnp.zeros(_STEPS, bool))
    return pde.march(pde.Stepper(lambda _: advance), time_value, steps)[0].values


def _time_value_at(time_value: jax.Array, nodes: jax.Array, x: jax.Array) -> jax.Array:
    """It has a kink at the money, so the smooth price of the option that is out of the money is interpolated."""
    index, weights = window(nodes, jnp.clip(x, nodes[0], nodes[-1]))
    side = jnp.where(x > 0, -1.0, 1.0)[:, None]
    return jnp.sum(weights * (time_value[index] + jnp.maximum(side * jnp.expm1(nodes[index]), 0.0)), axis=1)


def _outcome(
    spline: jax.Array, heston: Heston, before: Carried, quotes: Slice, nodes: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """The residuals; and the volatility of each quote, and the time values."""
    shape = quotes.shape
    variance = shape.variance(spline, heston, nodes)

    def through_span(time_value: jax.Array, span: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        # An option just after a dividend is worth what one with a strike higher by the dividend was just before.
        time_value = _evolved(time_value, variance, nodes, span[0])
        return _time_value_at(time_value, nodes, jnp.log1p(span[1] * jnp.expm1(nodes))) / span[1], None

    time_value = before.time_value
    if len(quotes.spans) > 1:
        time_value = lax.scan(through_span, time_value, (quotes.spans[:-1], quotes.kept[:-1]))[0]
    time_value = _evolved(time_value, variance, nodes, quotes.spans[-1])
    prices = _time_value_at(time_value, nodes, quotes.x)
    distance = -jnp.abs(quotes.x)
    normalised = jnp.clip(prices * jnp.exp(-quotes.x / 2), 1e-30, 0.9999 * jnp.exp(distance / 2))
    vols = black.total_deviation(normalised, distance) / jnp.sqrt(shape.end)

    spacing = (shape.ends[1] - shape.ends[0]) / (KNOTS - 1)
    places = shape.deviation * jnp.sinh(shape.ends[0] + spacing * np.arange(KNOTS))
    drift = (spline - times(quotes.earlier.basis(places), before.spline)) * (shape.start > 0)
    penalties = (
        _BENDING * jnp.diff(spline, 2) / spacing**1.5,
        _SLOPING * jnp.diff(spline) / spacing**0.5,
        _DRIFTING * drift * spacing**0.5,
    )
    return jnp.concatenate([quotes.weights * (vols - quotes.vols), *penalties]), (vols, time_value)


@compiled
@with_default_promotion
def fit_slice(heston: Heston, before: Carried, quotes: Slice, nodes: jax.Array) -> tuple[Carried, jax.Array]:
    """The expiry's spline and time values, and the volatility that they give each quote."""

    def residuals(spline: jax.Array) -> tuple[jax.Array, tuple]:
        found = _outcome(spline, heston, before, quotes, nodes)
        return found[0], found

    def iterate(state: tuple) -> tuple:
        spline, memory, best, count, _ = state
        jacobian, (errors, found) = jax.jacfwd(residuals, has_aux=True)(spline)
        value, gradient, curvature = sum_of_squares(errors, jacobian)
        best = jax.tree.map(lambda new, old: jnp.where(value < memory.value, new, old), (spline, *found), best)
        change, memory = DEFAULT_OPTIMIZER.update(gradient, memory, spline, value=value, curvature=curvature)
        settled = memory.promised < max(_SETTLED, 100 * float(jnp.finfo(value.dtype).eps)) * (1 + memory.value)
        return spline + change, memory, best, count + 1, settled

    first = (
        before.spline,
        DEFAULT_OPTIMIZER.init(before.spline),
        (before.spline, quotes.vols, before.time_value),
        0,
        False,
    )
    spline, vols, time_value = lax.while_loop(lambda state: ~state[4] & (state[3] < _MOST_ITERATIONS), iterate, first)[
        2
    ]
    return Carried(time_value, spline), vols


@compiled
@with_default_promotion
def pull_back_slice(
    heston: Heston, before: Carried, quotes: Slice, nodes: jax.Array, spline: jax.Array, slopes: Carried
) -> tuple[Heston, Carried, jax.Array, jax.Array]:
    """From a value's slopes in what `fit_slice` handed on, to those in its model, `before`, the vols and all x."""

    def outcome(
        spline: jax.Array, heston: Heston, before: Carried, vols: jax.Array, shift: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        errors, (_, time_value) = _outcome(
            spline, heston, before, quotes._replace(vols=vols, x=quotes.x + shift), nodes
        )
        return jnp.sum(errors**2), jnp.sum(time_value * slopes.time_value)

    def gradients(spline: jax.Array) -> tuple[tuple, tuple]:
        _, pull = jax.vjp(outcome, spline, heston, before, quotes.vols, jnp.zeros(()))
        both = jax.vmap(pull)(tuple(jnp.eye(2)))
        return jax.tree.map(lambda pair: pair[0], both), jax.tree.map(lambda pair: pair[1], both)

    # The implicit function theorem: the loss's gradient in the spline stays zero.
    second, direct = jax.jacfwd(gradients, has_aux=True)(spline)
    weights = times(inverse(second[0]), slopes.spline + direct[0])
    return jax.tree.map(lambda own, mixed: own - times(mixed, weights), direct[1:], second[1:])
