"""Prices at a flat volatility: Black's formula on the forward, and finite differences for the rest."""

import jax
import jax.numpy as jnp

from jaxheston._descriptions.contract import Option, is_european, sign
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.pytree import unchecked
from jaxheston._methods import black
from jaxheston._methods.fd.steppers.flat_volatility import FlatVolatility
from jaxheston._models.heston import Heston
from jaxheston._pricing import prices

FLAT = Heston(v0=0.04, kappa=0.0, theta=0.0, sigma=0.0, rho=0.0)


def black_terms(option: Option, market: Market) -> tuple[jax.Array, jax.Array, jax.Array]:
    """x, the unit D√(FK), and the discounted intrinsic value on the forward."""
    level, factor = forward(market, option.maturity), discount(market, option.maturity)
    gain = level - option.strike
    # Through the difference, x keeps its relative accuracy near the money.
    x = -jnp.log1p(jnp.where(gain >= 0, gain / option.strike, -gain / level))
    in_the_money = (gain >= 0) == (sign(option) > 0)
    return (
        x,
        factor * jnp.sqrt(level) * jnp.sqrt(option.strike),
        jnp.where(in_the_money, factor * sign(option) * gain, 0.0),
    )


def black_price(volatility: jax.Array, option: Option, market: Market) -> jax.Array:
    x, unit, floor = black_terms(option, market)
    return floor + unit * black.normalised_price(x, volatility * jnp.sqrt(option.maturity))


def black_vega(volatility: jax.Array, option: Option, market: Market) -> jax.Array:
    x, unit, _ = black_terms(option, market)
    return unit * jnp.sqrt(option.maturity) * black.normalised_vega(x, volatility * jnp.sqrt(option.maturity))


def black_volatility(price: jax.Array, option: Option, market: Market) -> jax.Array:
    x, unit, floor = black_terms(option, market)
    b, live = (price - floor) / unit, option.maturity > 0
    solvable = (b > 0) & (b < jnp.exp(x / 2)) & live
    # Stand-ins keep a NaN element out of the others' iteration and gradients.
    b_safe, x_safe = jnp.where(solvable, b, 0.1), jnp.where(solvable, x, 0.0)
    volatility = black.total_deviation(b_safe, x_safe) / jnp.sqrt(jnp.where(live, option.maturity, 1.0))
    return jnp.where(solvable, volatility, jnp.where((b == 0) & live, 0.0, jnp.nan))


def flat_price(volatility: jax.Array, option: Option, market: Market) -> jax.Array:
    """The Black-Scholes price of any contract."""
    return prices.price(option, unchecked(FLAT, v0=volatility**2), market, FlatVolatility())


def has_closed_form(option: Option, market: Market) -> bool:
    return is_european(option) and market.dividends is None
