"""The problem's own lengths, which size the grid.

They are taken under `stop_gradient`: the exact price does not depend on them, so differentiating
them would add only cost and noise. The constants minimise the error over random contracts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.dates import SAME_DATE, falls_due
from jaxheston._descriptions.market import Market, accrued, carry
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.fd.grid.levels import flat_levels
from jaxheston._models.factors import Spread
from jaxheston._models.interface import FactorModel, current
from jaxheston._models.jumps import Jumps
from jaxheston._models.layout import first_variance, with_first_variance

# A wider domain loses less at its edges, and leaves fewer nodes for its middle.
_DEVIATIONS = 5.0  # of the log-spot, to either side
_TAIL = 2.4  # beyond those, for the exponential tails that a volatile variance gives
_TAIL_LEAN = 0.6  # how much of that the correlation moves from one side to the other
_MAX_EXTENT = 16.0  # a martingale rises by the factor e^x with a probability below e^−x
_JUMPS_LEFT_OUT = 1e-6  # the chance of a jump from the domain's edge to the strike
_FUNCTION_MARGIN = 2.0  # a payoff function may have kinks this far from its strike
_TOP_LEVEL, _TOP_RANGE = 1.5, 2.0  # the highest volatility, in expected ones and in twice their deviation
# A large σ holds the variance near zero on most paths. That sharpens the peak of the returns,
_SHARPENING = 1.5
# and the solution near v = 0. Closer lines there resolve it, and leave fewer for v0.
_LOW_SHARE, _LOW_POWER = 0.4, 1.25


class Scales(NamedTuple):
    """The problem's own lengths, in the log of the spot."""

    core: jax.Array  # width of the peak of the distribution of returns
    deviation: jax.Array  # of that distribution
    extents: jax.Array  # beyond these distances below and above the strike, the price is linear in the spot
    jump_drift: jax.Array | float  # how far the compensation for jumps moves the spot
    typical_variance: jax.Array


def at_both_ends(model: FactorModel) -> FactorModel:
    """With the lowest and the highest of the first variances that share the solve, and without derivatives."""
    model = lax.stop_gradient(model)
    start = first_variance(model)
    return with_first_variance(model, jnp.stack([jnp.min(start), jnp.max(start)]))


def _widest(spread: Spread) -> Spread:
    """With two expected variances, and one number for the rest."""
    pairs = (jnp.broadcast_to(part, 2) + 1e-10 for part in spread[:2])
    return Spread(*pairs, *(part if np.ndim(part) == 0 else part[-1] for part in spread[2:]))


def _sharpening(spread: Spread, deviation: jax.Array) -> jax.Array:
    return jnp.maximum(lax.rsqrt(1 + (_SHARPENING * spread.persistence / deviation) ** 2), 1e-3)


def variance_lengths(spread: Spread, maturity: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The scale on which the solution varies near v = 0, a typical variance, and the highest."""
    spread = _widest(spread)
    typical = spread.mean_variance[0]
    top = (_TOP_LEVEL * jnp.sqrt(spread.peak_variance[1]) + _TOP_RANGE * spread.volatility_range) ** 2
    sharpening = _sharpening(spread, jnp.sqrt(typical * maturity))
    return jnp.maximum(_LOW_SHARE * typical * sharpening**_LOW_POWER, 1e-7 * top), typical, top


def measure(rules: Rules, model: FactorModel) -> Scales:
    model, maturity, strike = lax.stop_gradient((model, rules.maturity, rules.centre))
    spread = _widest(current(at_both_ends(model), "spread")(maturity))
    low, high = spread.mean_variance
    deviation = jnp.sqrt(low * maturity)
    sharpening = _sharpening(spread, deviation)
    # From below the strike it is the upper tail that matters.
    tails = (
        _TAIL * spread.volatility_range * jnp.sqrt(maturity) * (1 + _TAIL_LEAN * spread.correlation * np.array([1, -1]))
    )
    plain_core = deviation * sharpening
    extents = _DEVIATIONS * jnp.sqrt(high * maturity) + high * maturity / 2 + tails
    core, extents = _with_leverage(model, strike, maturity, plain_core, extents)
    jumps = model.jumps()
    return Scales(
        core=jnp.maximum(core, 1e-7),
        deviation=jnp.maximum(deviation * core / plain_core, 1e-7),
        extents=jnp.clip(extents if jumps is None else _with_jumps(jumps, maturity, extents), 1e-6, _MAX_EXTENT),
        jump_drift=0.0 if jumps is None else _peak_shift(jumps, maturity),
        typical_variance=low,
    )


def _with_leverage(
    model: FactorModel, strike: jax.Array, maturity: jax.Array, core: jax.Array, extents: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Distances count as ∫dx/L."""
    cuts = np.geomspace(0.01, 4, 25)
    middles = np.array([[-1], [1]]) * np.append(0, cuts[1:] + cuts[:-1]) / 2 * jnp.minimum(extents, 4.0)[:, None]
    leverage = model.mean_leverage(strike * jnp.exp(middles).reshape(1, -1), jnp.zeros(1), maturity[None])
    if leverage is None:
        return core, extents
    size, widths = jnp.sqrt(leverage[1] + 1e-8).reshape(middles.shape), np.diff(cuts, prepend=0)
    left = 1 - (jnp.cumsum(widths / size, axis=1) - widths / size)
    stretch = jnp.sum(jnp.clip(left * size, 0, widths), axis=1)
    return core * jnp.minimum(size[0, 0], 4.0), extents * jnp.maximum(stretch, jnp.minimum(size[0, 0], 1.0))


def _with_jumps(jumps: Jumps, maturity: jax.Array, extents: jax.Array) -> jax.Array:
    """Many small jumps add to the deviation, and a rare one to the tail."""
    sizes = np.geomspace(1e-4, _MAX_EXTENT, 96)
    expected = jumps.intensity * maturity
    # The chances of a jump above each size, and below its negative.
    beyond = jnp.stack([1 - jumps.partial_moment(0, jnp.asarray(sizes)), jumps.partial_moment(0, jnp.asarray(-sizes))])
    variance = expected * jnp.sum(beyond * np.diff(sizes**2, prepend=0))
    reach = jnp.max(sizes * (expected * beyond > _JUMPS_LEFT_OUT), axis=1)
    return jnp.sqrt(extents**2 + _DEVIATIONS**2 * variance) + variance / 2 + reach


def _peak_shift(jumps: Jumps, maturity: jax.Array) -> jax.Array:
    """The compensation moves the paths without a jump. With many jumps there are none, and they cancel it."""
    return jnp.abs(jumps.compensation) * maturity / jnp.sqrt(1 + jumps.intensity * maturity)


def first_wait(times: AnyNumbers, rules: Rules) -> jax.Array:
    """The years until the first of `times` that is not today."""
    return lax.stop_gradient(jnp.min(jnp.where(times > SAME_DATE * rules.maturity, times, 100.0)))


def deviation_until(wait: jax.Array, model: FactorModel) -> jax.Array:
    """How far the log-spot moves in each of these times from today."""
    model = lax.stop_gradient(model)
    spread = current(with_first_variance(model, jnp.min(first_variance(model))), "spread")
    return jnp.vectorize(lambda years: jnp.sqrt(spread(years).mean_variance * years))(wait)


def domain(
    rules: Rules, market: Market, scales: Scales, other_levels: AnyNumbers = ()
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Both edges before barriers, and the distance over which the payoff's kink travels."""
    maturity, centre, market = lax.stop_gradient((rules.maturity, rules.centre, market))
    dropped = below = above = jnp.zeros(())
    travel = below + scales.jump_drift
    if rules.watch is not None or rules.right is not None or rules.events or rules.states:
        travel += jnp.abs(carry(market, maturity))
    if market.dividends is not None:
        paid = jnp.sum(jnp.where(falls_due(market.dividends.times, maturity), market.dividends.amounts, 0.0))
        dropped = jnp.log1p(paid / centre)
        travel = travel + dropped
    if rules.right is not None:
        # Near expiry the exercise boundary starts from rK/q, which may lie far from the strike.
        # Beyond a factor of about e³ it no longer affects the spots that matter.
        rate, dividend = accrued(market.rate, maturity), accrued(market.dividend_yield, maturity)
        start = jnp.where(rate * dividend > 0, jnp.log(jnp.abs(rate / dividend)), 0.0)
        start = jnp.nan_to_num(start * jnp.exp(-((start / 3) ** 8)))
        below, above = jnp.minimum(start, 0.0), jnp.maximum(start, 0.0)
    if (flat := flat_levels(rules)) is not None:
        lower, upper = lax.stop_gradient(flat.logs)
        below, above = jnp.minimum(below, lower), jnp.maximum(above, upper)
    if np.size(other_levels):
        below, above = jnp.fmin(below, jnp.nanmin(other_levels)), jnp.fmax(above, jnp.nanmax(other_levels))

    names_no_level = rules.struck is None and not np.size(other_levels)
    margins = scales.extents + travel + dropped / 2 + _FUNCTION_MARGIN * names_no_level
    return below - margins[0], above + margins[1], travel
