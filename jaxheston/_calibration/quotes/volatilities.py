"""Conversions between prices and volatilities, for lists of quotes as NumPy arrays or as traced ones."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.kinds import with_signs
from jaxheston._contracts.option import Option
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.validation import is_traced
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing import black_scholes
from jaxheston._pricing.black_scholes import as_european, at_expiry, black_of_list, has_closed_form, listed_with
from jaxheston._pricing.implied import implied_vol, volatilities_of_list

_LAST_STEP = 1e-4  # of a search by finite differences. It leaves an error of a tenth of that or less


def arrays_for(*values: Any) -> ModuleType:
    """NumPy compiles nothing, so it serves unless something is traced."""
    return jnp if any(map(is_traced, jax.tree.leaves(values))) else np


def forwards(option: Option, market: Market) -> np.ndarray:
    return forward(market, option.maturity, arrays_for(option, market))


def discounts(option: Option, market: Market) -> np.ndarray:
    return discount(market, option.maturity, arrays_for(option, market))


def black_prices(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black's formula on the forward, whatever the exercise style."""
    if arrays_for(vols, option, market) is jnp:
        return with_default_promotion(black_scholes.black_price)(vols, with_signs(option), market)  # type: ignore[arg-type, return-value]
    return black_of_list(listed_with(vols, as_european(option), at_expiry(option, market))[0], inverse=False)


def black_vegas(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    return black_scholes.black_vega(vols, option, market, arrays_for(vols, option, market))


def black_vols(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """The inverse of `black_prices`."""
    return black_of_list(listed_with(prices, as_european(option), at_expiry(option, market))[0], inverse=True)


def flat_prices(vols: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """Black-Scholes prices, with early exercise and cash dividends."""
    if has_closed_form(option, market):
        return black_prices(vols, option, market)
    if arrays_for(vols, option, market) is jnp:
        return black_scholes.flat_price(vols, option, market)  # type: ignore[return-value]
    return black_scholes.flat_prices(vols, listed_with(vols, option, market)[0])


def implied_vols(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    if arrays_for(prices, option, market) is jnp:
        return implied_vol(prices, option, market)  # type: ignore[return-value]
    if has_closed_form(option, market):
        return black_vols(prices, option, market)
    return volatilities_of_list(listed_with(prices, option, market)[0], _LAST_STEP)
