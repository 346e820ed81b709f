"""Black-Scholes implied volatility."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.contract import Option, intrinsic, is_european, sign
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.model import Heston
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import as_numbers
from jaxheston._methods import black
from jaxheston._methods.fd.flat import FlatVolatility
from jaxheston._pricing import prices
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import batch_shape, gather_inputs, sanitised, with_default_promotion

_FLAT = Heston(v0=0.04, kappa=0.0, theta=0.0, sigma=0.0, rho=0.0)
_LOWEST, _HIGHEST = 1e-3, 2.999  # the volatilities searched by finite differences


@with_default_promotion
def implied_vol(price: Numbers, option: Option, market: Market) -> jax.Array:
    """The flat volatility at which a call or put is worth `price`, or NaN where there is none.

    European options invert Black's formula to near machine precision. With early exercise or cash
    dividends, each element inverts a finite-difference Black-Scholes price. Derivatives come from
    the implicit function theorem.

    >>> round(float(implied_vol(7.965567455, Option(kind="call", strike=100, maturity=1), Market(spot=100))), 8)
    0.2
    """
    price = as_numbers("price", price)
    # The price rides in v0's place, to take part in the checks of shape and type.
    try:
        (option, carrier, market), dtype = gather_inputs(option, unchecked(_FLAT, v0=price), market)
    except ValueError as error:
        raise ValueError(str(error).replace("v0", "price")) from None
    if option.barrier is not None or option.payoff is not None:
        raise ValueError(
            "implied_vol takes calls and puts without barriers: other prices need not rise with volatility."
        )
    return _implied_vol(dtype, carrier.v0, option, market)


@functools.partial(compiled, static_argnums=(0,))
def _implied_vol(dtype: np.dtype, price: jax.Array, option: Option, market: Market) -> jax.Array:
    (option, market), valid = sanitised((option, market))
    price = jnp.broadcast_to(price, np.broadcast_shapes(price.shape, batch_shape((option, market))))
    closed_form = is_european(option) and market.dividends is None
    volatility = (black_volatility if closed_form else _grid_volatility)(price, option, market)
    return jnp.where(valid, volatility, jnp.nan).astype(dtype)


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


def flat_price(volatility: jax.Array, option: Option, market: Market, accuracy: str = "standard") -> jax.Array:
    """The Black-Scholes price of any contract."""
    return prices.price(option, unchecked(_FLAT, v0=volatility**2), market, FlatVolatility(accuracy=accuracy))


def _grid_volatility(price: jax.Array, option: Option, market: Market) -> jax.Array:
    tolerance = max(1e-9, 10 * float(jnp.finfo(price.dtype).eps)) * option.strike
    # At or below the value of exercising now, a range of volatilities fits, or none.
    solvable = (price > tolerance + (not is_european(option)) * intrinsic(option, market.spot)) & (option.maturity > 0)
    guess = lax.stop_gradient(jnp.clip(jnp.nan_to_num(black_volatility(price, option, market), nan=0.3), 0.01, 2.5))

    def search(excess: Callable[[jax.Array], jax.Array], start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The secant method, which bisects whenever it would leave the bracket."""

        def refine(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            at, before, miss_before, low, high, _, count = state
            miss = jnp.where(solvable, excess(at), 0.0)
            low, high = jnp.where(miss < 0, at, low), jnp.where(miss < 0, high, at)
            slope = jnp.where(count == 0, black_vega(at, option, market), (miss - miss_before) / (at - before))
            secant = at - miss / slope
            following = jnp.where((secant > low) & (secant < high), secant, jnp.sqrt(low * high))
            done = (jnp.abs(miss) <= tolerance) | (high - low < 1e-6)
            return jnp.where(done, at, following), at, miss, low, high, jnp.all(done), count + 1

        bounds = jnp.full_like(start, _LOWEST), jnp.full_like(start, _HIGHEST)
        initial: tuple[jax.Array, ...] = (start, start, start, *bounds, jnp.array(False), jnp.array(0))
        root, _, miss, *_ = lax.while_loop(lambda state: ~state[5] & (state[6] < 40), refine, initial)
        return root, miss

    def divide(slope: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
        vega = slope(jnp.ones_like(y))
        return y / jnp.where(vega > 0, vega, 1.0)

    target = jnp.where(solvable, price, 0.0)
    root, miss = lax.custom_root(lambda s: flat_price(s, option, market) - target, guess, search, divide, has_aux=True)
    return jnp.where(solvable & (jnp.abs(miss) <= 1e3 * tolerance), root, jnp.nan)
