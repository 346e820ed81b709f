"""The problem's own lengths, which size the grid.

They are taken under `stop_gradient`: the exact price does not depend on them, so differentiating
them would add only cost and noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.contract import Option, is_european, monitoring_times
from jaxheston._descriptions.dates import SAME_DATE, falls_due
from jaxheston._descriptions.market import Market, accrued, carry
from jaxheston._descriptions.pytree import unchecked
from jaxheston._models.heston import Heston, mean_decay, mean_variance


class Scales(NamedTuple):
    """The problem's own lengths, in log-spot and in variance."""

    core: jax.Array  # width of the peak of the distribution of returns
    extent: jax.Array  # beyond this distance from the strike, the price is linear in the spot
    low_variance: jax.Array  # the solution varies on this scale near v = 0
    typical_variance: jax.Array
    top_variance: jax.Array


def measure(option: Option, model: Heston) -> Scales:
    """The numerical factors here and below minimise the error over random contracts."""
    model, maturity = lax.stop_gradient((model, option.maturity))
    v0 = jnp.stack([jnp.min(model.v0), jnp.max(model.v0)])
    low, high = mean_variance(unchecked(model, v0=v0), maturity) + 1e-10
    memory = maturity * mean_decay(model.kappa * maturity)
    final = v0[1] + (model.theta - v0[1]) * model.kappa * memory
    # √v is roughly Gaussian, with a deviation of σ√memory/2.
    top = (1.5 * jnp.sqrt(jnp.maximum(v0[1], final) + 1e-10) + 2 * model.sigma * jnp.sqrt(memory)) ** 2
    # A large σ holds the variance near zero on most paths, and sharpens the peak by this factor.
    deviation = jnp.sqrt(low * maturity)
    sharpening = jnp.maximum(lax.rsqrt(1 + (1.5 * model.sigma * memory / deviation) ** 2), 1e-3)
    tail = 2 * model.sigma * jnp.sqrt(memory * maturity)
    extent = 5 * jnp.sqrt(high * maturity) + high * maturity / 2 + tail
    return Scales(
        core=jnp.maximum(deviation * sharpening, 1e-7),
        # A martingale rises by the factor e^x with probability below e^−x, which caps the extent.
        extent=jnp.clip(extent, 1e-6, 16.0),
        low_variance=jnp.maximum(0.4 * low * sharpening**1.25, 1e-7 * top),
        typical_variance=low,
        top_variance=top,
    )


def first_deviation(option: Option, model: Heston) -> jax.Array:
    """How far the log-spot moves until the next monitoring date. Today's price has a step of that width."""
    times, model = lax.stop_gradient((monitoring_times(option), model))
    wait = jnp.min(jnp.where(times > SAME_DATE * option.maturity, times, 100.0))
    return jnp.sqrt(mean_variance(unchecked(model, v0=jnp.min(model.v0)), wait) * wait)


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
    travel = dropped = below = above = jnp.zeros(())
    if option.barrier is not None or not is_european(option):
        travel = jnp.abs(carry(market, maturity))
    if market.dividends is not None:
        paid = jnp.sum(jnp.where(falls_due(market.dividends.times, maturity), market.dividends.amounts, 0.0))
        dropped = jnp.log1p(paid / option.strike)
        travel = travel + dropped
    if not is_european(option):
        # Near expiry the exercise boundary starts from rK/q, which may lie far from the strike.
        rate, dividend = accrued(market.rate, maturity), accrued(market.dividend_yield, maturity)
        start = jnp.where(rate * dividend > 0, jnp.log(jnp.abs(rate / dividend)), 0.0)
        start = jnp.nan_to_num(start * jnp.exp(-((start / 3) ** 8)))
        below, above = jnp.minimum(start, 0.0), jnp.maximum(start, 0.0)
    for barrier in barrier_levels(option):
        if barrier is not None:
            below, above = jnp.minimum(below, barrier), jnp.maximum(above, barrier)
    margin = scales.extent + travel + dropped / 2 + (2.0 if callable(option.payoff) else 0.0)
    return below - margin, above + margin, travel
