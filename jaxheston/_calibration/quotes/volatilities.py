"""Conversions between prices and volatilities for lists of quotes of any length."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.pytree import unchecked
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._pricing import black_scholes, implied
from jaxheston._pricing.black_scholes import has_closed_form
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.tiles import in_chunks

_CLOSED_FORM_CHUNK, _GRID_CHUNK = 128, 32

_flat_price = compiled(black_scholes.flat_price)


@compiled
@with_default_promotion
def _black(vols: jax.Array, option: Option, market: Market) -> jax.Array:
    return jnp.stack(
        [black_scholes.black_price(vols, option, market), black_scholes.black_vega(vols, option, market)], axis=1
    )


def as_european(option: Option) -> Option:
    return unchecked(option, exercise="european", barrier=None, payoff=None)


def forwards(option: Option, market: Market) -> np.ndarray:
    return forward(market, option.maturity, np)


def discounts(option: Option, market: Market) -> np.ndarray:
    return discount(market, option.maturity, np)


def at_expiry(option: Option, market: Market) -> Market:
    """A market without curves or dividends that gives each quote the same forward and discount factor."""
    rate = -np.log(discounts(option, market)) / option.maturity
    return unchecked(market, spot=forwards(option, market), rate=rate, dividend_yield=rate, dividends=None)


def black_prices(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black's formula on the forward, whatever the exercise style."""
    return in_chunks(_black, vols, as_european(option), at_expiry(option, market), _CLOSED_FORM_CHUNK)[:, 0]


def black_vegas(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    return in_chunks(_black, vols, as_european(option), at_expiry(option, market), _CLOSED_FORM_CHUNK)[:, 1]


def black_vols(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """The inverse of `black_prices`."""
    return in_chunks(implied.implied_vol, prices, as_european(option), at_expiry(option, market), _CLOSED_FORM_CHUNK)


def flat_prices(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black-Scholes prices, with early exercise and cash dividends."""
    if has_closed_form(option, market):
        return black_prices(vols, option, market)
    return in_chunks(_flat_price, vols, option, market, _GRID_CHUNK)


def implied_vols(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    if has_closed_form(option, market):
        return black_vols(prices, option, market)
    return in_chunks(implied.implied_vol, prices, option, market, _GRID_CHUNK)
