"""Scenarios in the market's terms: the quotes move, and each model is fitted again."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxheston._calibration.refit import moved_market, refitted
from jaxheston._calibration.report.fit import Fit
from jaxheston._contracts.interface import Contract, outline
from jaxheston._contracts.several import is_on_several
from jaxheston._descriptions.market import shifted
from jaxheston._descriptions.validation import Range, check_choice, require_one
from jaxheston._desk.positions import Position, positions_of, prices_of, totals_by_currency
from jaxheston._execution.progress import waiting_for
from jaxheston._files.books.request import OK
from jaxheston._files.days import Day, DaySource, read_markets
from jaxheston._files.tables.sources import Source
from jaxheston._files.trades.trade import Trade
from jaxheston._methods.method import Method
from jaxheston._models.correlations import nearest_valid

_SIZES = {
    "spot": Range(-1, 4, 0.0, open_low=True, hint="Moves are relative, as decimals: 10% down is -0.1."),
    "volatility": Range(-0.99, 0.99, 0.0, hint="It is added, as a decimal: one point is 0.01."),
    "rate": Range(-0.5, 0.5, 0.0, hint="It is added, as a decimal: 10 basis points is 0.001."),
    "correlation": Range(-2, 2, 0.0, hint="It is added, as a decimal."),
}


def _sizes(shock: Any, day: Day) -> dict[tuple[str, str], float]:
    """By what it moves, and the underlying, which is "" for all."""
    if not isinstance(shock, Mapping):
        raise TypeError(
            "shocks must be a list such as [{'spot': -0.1}, {'volatility': 0.02}], or a dictionary of those."
        )
    sizes = {}
    for what, given in shock.items():
        check_choice("What a shock moves", what, tuple(_SIZES))
        if isinstance(given, Mapping) and what not in ("spot", "volatility"):
            raise ValueError(f"A shock to the {what} is one number for all.")
        for name, size in given.items() if isinstance(given, Mapping) else [("", given)]:
            sizes[what, name and day.spell(name)] = float(require_one(f"The shock to {what}", size, _SIZES[what]))
    return sizes


def _label(sizes: Mapping[tuple[str, str], float]) -> str:
    return ", ".join(f"{what}{' ' * bool(name)}{name} {size:+g}" for (what, name), size in sizes.items()) or "no shock"


def _with_correlation(day: Day, change: float) -> Any:
    """Within ±1, and then the nearest valid matrix if all pairs are known."""
    if not isinstance(day.correlation, dict):
        return float(np.clip(day.correlation + change, -1 / max(len(day.listings) - 1, 1), 1))
    pairs = {pair: float(np.clip(value + change, -1, 1)) for pair, value in day.correlation.items()}
    names = sorted({name for pair in pairs for name in pair})
    if not change or not pairs or 2 * len(pairs) < len(names) * (len(names) - 1):
        return pairs
    matrix = nearest_valid(np.array([[pairs.get((min(a, b), max(a, b)), 1.0) for b in names] for a in names]))
    return {(a, b): float(matrix[names.index(a), names.index(b)]) for a, b in pairs}


def _shocked(day: Day, sizes: Mapping[tuple[str, str], float], used: set[str], refit: Callable[..., Fit]) -> Day:
    listings, failures, rate = {}, dict(day.failures), sizes.get(("rate", ""), 0.0)
    for name, own in day.listings.items():
        spot, volatility = (sizes.get((what, name), sizes.get((what, ""), 0.0)) for what in ("spot", "volatility"))
        try:
            fit = refit(name, spot, volatility, rate) if name in used else own.fit
            listings[name] = own._replace(fit=fit, market=moved_market(own.market, spot, rate))
        except ValueError as error:
            failures[name] = str(error)
    rates = {currency: shifted(own, rate) for currency, own in day.rates.items()}
    correlation = _with_correlation(day, sizes.get(("correlation", ""), 0.0))
    return dataclasses.replace(day, listings=listings, failures=failures, rates=rates, correlation=correlation)


def _position_of(contract: Contract, day: Day, currency: str) -> Position:
    scales = outline(contract._prepared()).underlying.scales if is_on_several(contract) else ()  # type: ignore[union-attr]
    names, currency = day.named(list(day.listings if scales is None else scales), currency.upper())
    return Position("1", Trade(contract, None, {}, {}, 1.0, day.date, names, currency), 1.0, OK)


def market_scenarios(
    book: Source | Contract,
    markets: "DaySource | Fit",
    shocks: Sequence[Mapping[str, Any]] | Mapping[str, Mapping[str, Any]],
    method: Method | None = None,
    *,
    hold: str = "strike",
    currency: str = "",
    **reading: Any,
) -> pd.DataFrame:
    """A row for each trade, with its `value` and a column for the change in that under each shock.

    The quotes are moved, and each model is fitted again as it was fitted. Changes count from the same new fit to quotes
    that have not moved. `attrs["totals_by_currency"]` adds them up.

    Args:
        book: as for `price_book`, or one contract.
        markets: a day's markets as for `price_book`, or one `Fit`.
        shocks: a list, or a dictionary by label. Each may move the "spot" by a share, and add to the implied
            "volatility", the "rate" and the "correlation". The first two may be dictionaries by underlying.
        method: by default the one that suits each trade.
        hold: whether each quote keeps its volatility at its "strike" or at its "moneyness".
        currency: that of a single contract, if it is a quanto.
        reading: `columns`, `dayfirst`, `decimal` and `sheet`, as for `price_book`.
    """
    check_choice("hold", hold, ("strike", "moneyness"))
    if isinstance(markets, Fit):
        markets = {"date": markets.date or "2000-01-01", "spot": {"fit": markets, "currency": ""}}
    day = read_markets(markets)
    sizes = [_sizes(shock, day) for shock in (shocks.values() if isinstance(shocks, Mapping) else shocks)]
    labels = list(map(str, shocks) if isinstance(shocks, Mapping) else map(_label, sizes))
    if len({*labels, "id", "underlying", "currency", "value", "status"}) < len(labels) + 5:
        raise ValueError("Each shock needs a label of its own, which is not that of another column.")
    positions = [_position_of(book, day, currency)] if isinstance(book, Contract) else positions_of(book, day, reading)
    trades = [own.trade for own in positions if own.trade]

    @functools.cache
    def refit(name: str, *moves: float) -> Fit:
        with waiting_for(f"Fitting {name} again"):
            return refitted(day.listings[name].fit, *moves, hold == "moneyness")  # type: ignore[call-arg, arg-type]

    used = {name for trade in trades for name in trade.underlyings}
    days = [day, *(_shocked(day, own, used, refit) for own in ({}, *sizes))]
    prices, statuses = prices_of([(trade, own) for trade in trades for own in days], method)
    by_trade = zip(prices.reshape(-1, len(days)), np.reshape(statuses, (-1, len(days))), strict=True)
    records = []
    for position in positions:
        unpriced = np.full(len(days), 0.0 if position.status == OK else np.nan), np.zeros(0)
        own, said = next(by_trade) if position.trade else unpriced
        amounts = position.quantity * np.append(own[0], own[2:] - own[1]) + 0.0
        status = next((str(status) for status in (position.status, *said) if status != OK), OK)
        records.append(position.labels | dict(zip(["value", *labels], amounts, strict=True)) | {"status": status})
    table = pd.DataFrame(records, columns=["id", "underlying", "currency", "value", *labels, "status"])
    table.attrs["totals_by_currency"] = totals_by_currency(table, ["value", *labels])
    return table
