"""Black-Scholes implied volatility."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.contract import Option, intrinsic, is_european, is_vanilla
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import as_numbers
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._pricing.black_scholes import FLAT, black_vega, black_volatility, flat_price, has_closed_form
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import batch_shape, gather_inputs, sanitised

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
        (option, carrier, market), dtype = gather_inputs(option, unchecked(FLAT, v0=price), market)
    except ValueError as error:
        raise ValueError(str(error).replace("v0", "price")) from None
    if not is_vanilla(option):
        raise ValueError(
            "implied_vol takes calls and puts without barriers: other prices need not rise with volatility."
        )
    return _implied_vol(dtype, carrier.v0, option, market)


@functools.partial(compiled, static_argnums=(0,))
def _implied_vol(dtype: np.dtype, price: jax.Array, option: Option, market: Market) -> jax.Array:
    (option, market), valid = sanitised((option, market))
    price = jnp.broadcast_to(price, np.broadcast_shapes(price.shape, batch_shape((option, market))))
    volatility = (black_volatility if has_closed_form(option, market) else _grid_volatility)(price, option, market)
    return jnp.where(valid, volatility, jnp.nan).astype(dtype)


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
