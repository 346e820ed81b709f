"""Conversions between prices and volatilities for lists of quotes of any length."""

import numpy as np

from jaxheston._batch.tiles import in_chunks
from jaxheston._descriptions.contract import Option, is_european
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.pytree import unchecked
from jaxheston._pricing import implied
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import with_default_promotion

_CLOSED_FORM_CHUNK, _GRID_CHUNK = 256, 32

_black_price = compiled(with_default_promotion(implied.black_price))
_black_vega = compiled(with_default_promotion(implied.black_vega))
_flat_price = compiled(with_default_promotion(implied.flat_price))
_forward = compiled(with_default_promotion(lambda time, _, market: forward(market, time)))
_discount = compiled(with_default_promotion(lambda time, _, market: discount(market, time)))


def has_closed_form(option: Option, market: Market) -> bool:
    return is_european(option) and market.dividends is None


def is_vanilla(option: Option) -> bool:
    return option.barrier is None and option.payoff is None


def as_european(option: Option) -> Option:
    return unchecked(option, exercise="european", barrier=None, payoff=None)


def forwards(option: Option, market: Market) -> np.ndarray:
    return in_chunks(_forward, option.maturity, as_european(option), market, _CLOSED_FORM_CHUNK)


def discounts(option: Option, market: Market) -> np.ndarray:
    return in_chunks(_discount, option.maturity, as_european(option), market, _CLOSED_FORM_CHUNK)


def black_prices(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black's formula on the forward, whatever the exercise style."""
    return in_chunks(_black_price, vols, as_european(option), market, _CLOSED_FORM_CHUNK)


def black_vegas(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    return in_chunks(_black_vega, vols, as_european(option), market, _CLOSED_FORM_CHUNK)


def flat_prices(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black-Scholes prices, with early exercise and cash dividends."""
    if has_closed_form(option, market):
        return black_prices(vols, option, market)
    return in_chunks(_flat_price, vols, option, market, _GRID_CHUNK)


def implied_vols(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    size = _CLOSED_FORM_CHUNK if has_closed_form(option, market) else _GRID_CHUNK
    return in_chunks(implied.implied_vol, prices, option, market, size)


def without_dividends(option: Option, market: Market) -> Market:
    """A market with the same forwards and no cash dividends: a spot for each quote, net of them."""
    if market.dividends is None:
        return market
    plain = unchecked(market, dividends=None)
    return unchecked(plain, spot=market.spot * forwards(option, market) / forwards(option, plain))


def black_vols(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """The inverse of `black_prices`."""
    return implied_vols(prices, as_european(option), without_dividends(option, market))
