"""The problem's own lengths, which size the grid.

They are taken under `stop_gradient`: the exact price does not depend on them, so differentiating
them would add only cost and noise. The constants minimise the error over random contracts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.option import Option, is_european, monitoring_times
from jaxheston._descriptions.dates import SAME_DATE, falls_due
from jaxheston._descriptions.market import Market, accrued, carry
from jaxheston._descriptions.pytree import unchecked
from jaxheston._models.interface import Model
from jaxheston._models.jumps import Jumps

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
    """The problem's own lengths, in log-spot and in variance."""

    core: jax.Array  # width of the peak of the distribution of returns
    extents: jax.Array  # beyond these distances below and above the strike, the price is linear in the spot
    jump_drift: jax.Array | float  # how far the compensation for jumps moves the spot
    low_variance: jax.Array  # the solution varies on this scale near v = 0
    typical_variance: jax.Array
    top_variance: jax.Array


def measure(option: Option, model: Model) -> Scales:
    model, maturity, strike = lax.stop_gradient((model, option.maturity, option.strike))
    spread = unchecked(model, v0=jnp.stack([jnp.min(model.v0), jnp.max(model.v0)])).spread(maturity)
    low, high = spread.mean_variance + 1e-10
    top = (_TOP_LEVEL * jnp.sqrt(spread.peak_variance[1] + 1e-10) + _TOP_RANGE * spread.volatility_range) ** 2
    deviation = jnp.sqrt(low * maturity)
    sharpening = jnp.maximum(lax.rsqrt(1 + (_SHARPENING * spread.persistence / deviation) ** 2), 1e-3)
    # From below the strike it is the upper tail that matters.
    tails = (
        _TAIL * spread.volatility_range * jnp.sqrt(maturity) * (1 + _TAIL_LEAN * spread.correlation * np.array([1, -1]))
    )
    core, extents = deviation * sharpening, _DEVIATIONS * jnp.sqrt(high * maturity) + high * maturity / 2 + tails
    core, extents = _with_leverage(model, strike, maturity, core, extents)
    jumps = model.jumps()
    return Scales(
        core=jnp.maximum(core, 1e-7),
        extents=jnp.clip(extents if jumps is None else _with_jumps(jumps, maturity, extents), 1e-6, _MAX_EXTENT),
        jump_drift=0.0 if jumps is None else _peak_shift(jumps, maturity),
        low_variance=jnp.maximum(_LOW_SHARE * low * sharpening**_LOW_POWER, 1e-7 * top),
        typical_variance=low,
        top_variance=top,
    )


def _with_leverage(
    model: Model, strike: jax.Array, maturity: jax.Array, core: jax.Array, extents: jax.Array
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


def first_deviation(option: Option, model: Model) -> jax.Array:
    """How far the log-spot moves until the next monitoring date. Today's price has a step of that width."""
    times, model = lax.stop_gradient((jnp.asarray(monitoring_times(option)), model))
    wait = jnp.min(jnp.where(times > SAME_DATE * lax.stop_gradient(option.maturity), times, 100.0))
    return jnp.sqrt(unchecked(model, v0=jnp.min(model.v0)).spread(wait).mean_variance * wait)


def barrier_levels(option: Option) -> tuple[jax.Array | None, jax.Array | None]:
    if option.barrier is None:
        return None, None
    lower, upper = option.barrier.lower, option.barrier.upper
    return (
        None if lower is None else jnp.log(lower / option.strike),
        None if upper is None else jnp.log(upper / option.strike),
    )


def domain(option: Option, market: Market, scales: Scales) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Both edges before barriers, and the distance over which the payoff's kink travels."""
    option, market = lax.stop_gradient((option, market))
    maturity = option.maturity
    dropped = below = above = jnp.zeros(())
    travel = below + scales.jump_drift
    if option.barrier is not None or not is_european(option):
        travel += jnp.abs(carry(market, maturity))
    if market.dividends is not None:
        paid = jnp.sum(jnp.where(falls_due(market.dividends.times, maturity), market.dividends.amounts, 0.0))
        dropped = jnp.log1p(paid / option.strike)
        travel = travel + dropped
    if not is_european(option):
        # Near expiry the exercise boundary starts from rK/q, which may lie far from the strike.
        # Beyond a factor of about e³ it no longer affects the spots that matter.
        rate, dividend = accrued(market.rate, maturity), accrued(market.dividend_yield, maturity)
        start = jnp.where(rate * dividend > 0, jnp.log(jnp.abs(rate / dividend)), 0.0)
        start = jnp.nan_to_num(start * jnp.exp(-((start / 3) ** 8)))
        below, above = jnp.minimum(start, 0.0), jnp.maximum(start, 0.0)
    for barrier in barrier_levels(option):
        if barrier is not None:
            below, above = jnp.minimum(below, barrier), jnp.maximum(above, barrier)
    margins = scales.extents + travel + dropped / 2 + (_FUNCTION_MARGIN if callable(option.payoff) else 0.0)
    return below - margins[0], above + margins[1], travel
