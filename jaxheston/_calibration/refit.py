"""A fit, made again to its own quotes after they have been moved."""

import dataclasses
from typing import Any

import numpy as np

from jaxheston._calibration.calibrate import calibrate
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.quotes.volatilities import black_vegas
from jaxheston._calibration.report.fit import Fit
from jaxheston._contracts.option import is_vanilla
from jaxheston._descriptions.market import shifted
from jaxheston._descriptions.pytree import unchecked
from jaxheston._models.parameters import named_values

_LEAST_VOLATILITY = 0.005


def moved_market(market: Any, spot: float, rate: float) -> Any:
    return dataclasses.replace(market, spot=market.spot * (1 + spot), rate=shifted(market.rate, rate))


def _moved(quotes: Quotes, spot: float, volatility: float, rate: float, by_moneyness: bool) -> Quotes:
    if not is_vanilla(quotes.option):
        raise ValueError("The fit has quotes without an implied volatility, such as barriers, which cannot be shocked.")
    option = unchecked(quotes.option, strike=quotes.option.strike * (1 + spot * by_moneyness))
    known = quotes.implied_vol > 0
    vols = np.maximum(
        np.where(known, quotes.implied_vol, np.nanmedian(quotes.implied_vol)) + volatility, _LEAST_VOLATILITY
    )
    moved = Quotes(option=option, market=moved_market(quotes.market, spot, rate), implied_vol=vols, date=quotes.date)
    if quotes.bid is None:
        return moved
    # A local volatility weighs each quote by its spread in volatility, which is to stay.
    scale = black_vegas(vols, option, moved.market) / np.maximum(
        black_vegas(quotes.implied_vol, quotes.option, quotes.market), 1e-300
    )
    bid, ask = (
        np.maximum(moved.price + np.nan_to_num(scale) * (own - quotes.price), 0.0) for own in (quotes.bid, quotes.ask)
    )
    return unchecked(moved, bid=bid, ask=ask)


def refitted(fit: Fit, spot: float, volatility: float, rate: float, by_moneyness: bool) -> Fit:
    """`spot` is a relative move, and the others are added. Each quote keeps its strike, or its moneyness."""
    groups, recipe = [_moved(own, spot, volatility, rate, by_moneyness) for own in fit._groups()], fit._recipe
    assert recipe is not None
    shaped = fit.model if recipe.local is None else recipe.local.heston
    limits = dict(zip(named_values(shaped), zip(recipe.box.lower, recipe.box.upper, strict=True), strict=True))
    is_free = dict(zip(limits, recipe.box.free, strict=True))
    settings: dict[str, Any] = {
        "bounds": {name: (float(low), float(high)) for name, (low, high) in limits.items() if is_free[name]},
        "fixed": {name: float(value) for name, value in named_values(shaped).items() if not is_free[name]},
        "weights": recipe.weights,
    }
    if recipe.local is not None:
        settings = {"mixing": fit.mixing}
    return calibrate(
        groups, model=type(fit.model), initial=shaped, loss=recipe.loss, feller_penalty=recipe.feller, **settings
    )
