"""Each trade's profit between two days, by cause. The causes are applied in turn, and the trade priced after each."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxheston._contracts.aged import Ended
from jaxheston._contracts.several import is_on_several
from jaxheston._descriptions.market import Market
from jaxheston._desk.positions import Position, positions_of, prices_of, totals_by_currency
from jaxheston._files.books.request import OK
from jaxheston._files.days import Day, DaySource, read_markets
from jaxheston._files.fit_markets import dividends_on
from jaxheston._files.tables.dates import years_between
from jaxheston._files.tables.sources import Source
from jaxheston._files.trades.trade import Trade
from jaxheston._methods.method import Method
from jaxheston._pricing.advance import MissingFixing, advance_and_pay

_OF_MARKETS = ("spots", "volatilities", "rates", "dividends", "correlations")
CAUSES = ("time", "cash", *_OF_MARKETS, "events", "new", "closed", "unexplained")
_AMOUNTS = ("before", "after", "profit", *CAUSES)


def _a_day_later(market: Market, before: Day, after: Day) -> Market:
    """Only time has passed, in which the spot has dropped by any dividend."""
    left = dividends_on(after.date, market.dividends, before.date)
    paid = sum(sign * np.sum(own.amounts) for sign, own in ((1, market.dividends), (-1, left)) if own is not None)
    return dataclasses.replace(market, spot=max(market.spot - paid, 1e-6 * market.spot), dividends=left)


def _days_between(before: Day, after: Day) -> list[Day]:
    """After time alone has passed, and then after each of the markets' causes."""
    names = [name for name in before.listings if name in after.listings]
    listings = {
        name: before.listings[name]._replace(market=_a_day_later(before.listings[name].market, before, after))
        for name in names
    }
    days = [dataclasses.replace(before, listings=listings, failures=before.failures | after.failures)]

    def add(*fields: str, with_fits: bool = False, **changes: Any) -> None:
        listings = {}
        for name, own in days[-1].listings.items():
            later = after.listings[name]
            market = dataclasses.replace(own.market, **{field: getattr(later.market, field) for field in fields})
            listings[name] = own._replace(market=market, fit=later.fit if with_fits else own.fit)
        days.append(dataclasses.replace(days[-1], listings=listings, **changes))

    add("spot")
    add(with_fits=True)
    add("rate", "funding_spread", rates=after.rates)
    add("dividend_yield", "dividends", "borrow")
    return [*days, after]


def _aged(trade: Trade, before: Day, after: Day, called: float | None, with_closes: bool) -> tuple[Trade, float]:
    """On the later day, and the cash that it has paid. Without the closes, the spots stay where they were."""
    elapsed, names = float(years_between(before.date, after.date)), trade.underlyings
    table = pd.DataFrame({name: float(before.listings[name].market.spot) for name in names}, [0.0])
    if with_closes and after.fixings is not None and elapsed > 1.5 / 365:
        closes = {name: after.fixings.of(name) for name in names}
        known = pd.DataFrame(
            {name: pd.Series(own.spots, years_between(before.date, own.days)) for name, own in closes.items()}
        )
        table = pd.concat([table, known[(known.index > 0) & (known.index < elapsed)].dropna()])
    stopped = (
        called + elapsed
        if called is not None and called + elapsed >= 0 and not isinstance(trade.contract, Ended)
        else None
    )
    while True:
        spots = (
            {name: table[name].to_numpy() for name in names}
            if is_on_several(trade.contract)
            else table[names[0]].to_numpy()
        )
        try:
            aged, cash = advance_and_pay(trade.contract, elapsed, table.index.to_numpy(), spots, stopped=stopped)
            return trade._replace(contract=aged), cash
        except MissingFixing as missing:
            if with_closes and missing.time > 0.5 / 365:
                day = (before.date + np.timedelta64(round(365 * missing.time), "D")).astype("M8[D]")
                raise ValueError(f"The fixings have no close for {day}, which the contract needs.") from None
            table.loc[missing.time] = table.iloc[0]


class _Row(NamedTuple):
    """One trade in both books, with the prices that explain it."""

    first: Position | None
    second: Position | None
    cases: list[tuple[Trade, Day]]
    cash: tuple[float, float] = (0.0, 0.0)  # if the spots had stayed, and as they moved
    event: str = ""
    status: str = OK


def _row(first: Position | None, second: Position | None, before: Day, days: list[Day]) -> _Row:
    if failed := [own.status for own in (first, second) if own is not None and own.status != OK]:
        return _Row(first, second, [], status=failed[0])
    after, early, late = days[-1], first and first.trade, second and second.trade
    if not early:
        return _Row(first, second, [(late, after)] if late else [])
    try:
        after.named(early.underlyings, early.currency)
        (still, owed), (aged, cash) = (
            _aged(early, before, after, late.called if late and real else None, real) for real in (False, True)
        )
    except ValueError as refusal:
        return _Row(first, second, [], status=str(refusal))
    cases = [(early, before), *((still, day) for day in days), (aged, after), (late or aged, after)]
    return _Row(first, second, cases, (owed, cash), _event(early.contract, aged.contract))


def _event(early: Any, late: Any) -> str:
    if isinstance(late, Ended):
        return "" if isinstance(early, Ended) else late.reason
    was_hit = getattr(early, "touched", False) or getattr(early, "knocked_in", False)
    return "knocked in" if late.touched and not was_hit else ""


def _amounts(row: _Row, prices: np.ndarray) -> dict[str, float]:
    held, kept = (own.quantity if own and own.trade else 0.0 for own in (row.first, row.second))
    amounts = dict.fromkeys(_AMOUNTS, 0.0)
    if len(prices) > 1:
        first, still, *moved, aged, last = prices
        changes = dict(zip(_OF_MARKETS, np.diff([still, *moved]), strict=True))
        changes |= {"time": still + row.cash[0] - first, "cash": row.cash[1], "events": aged - moved[-1] - row.cash[0]}
        changes |= {"before": first, "unexplained": last - aged}
        amounts |= {name: held * change for name, change in changes.items()}
    if len(prices):
        common = np.clip(kept, min(held, 0.0), max(held, 0.0))
        amounts |= {
            "after": kept * prices[-1],
            "new": (kept - common) * prices[-1],
            "closed": (common - held) * prices[-1],
        }
    return amounts | {"profit": amounts["after"] - amounts["before"] + amounts["cash"]}


def explain(
    book: Source | tuple[Source, Source],
    before: DaySource,
    after: DaySource,
    method: Method | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """A row for each trade, with its value `before` and `after`, its `profit`, and the causes that add up to that.

    Amounts are of the whole position, in the trade's currency. `profit` is the change in value plus the `cash` that
    was paid. The causes are applied in the order of their columns. `attrs["totals_by_currency"]` adds them up.

    Args:
        book: as for `price_book`. A trade whose own date is after the first day is `new`. With a pair of books, one
            for each day, trades are matched by their `id`, and what has left the book is `closed`.
        before: the first day's markets, as for `price_book`.
        after: the second's.
        method: by default the one that suits each trade.
        reading: `columns`, `dayfirst`, `decimal` and `sheet`, as for `price_book`.
    """
    first_day, last_day = read_markets(before), read_markets(after)
    if last_day.date < first_day.date:
        raise ValueError("The markets that are given as after have the earlier date.")
    books = book if isinstance(book, tuple | list) else (book, book)
    if len(books) != 2:
        raise ValueError(f"explain takes one book, or a pair with one for each day, got {len(books)}.")
    is_pair = books is book
    earlier, later = (
        {own.id if is_pair else at: own for at, own in enumerate(positions_of(source, day, reading, is_pair))}
        for source, day in zip(books, (first_day, last_day), strict=True)
    )
    days = _days_between(first_day, last_day)
    rows = [_row(earlier.get(key), later.get(key), first_day, days) for key in {**earlier, **later}]
    prices, statuses = prices_of([case for row in rows for case in row.cases], method)

    records, position = [], 0
    for row in rows:
        own = slice(position, position := position + len(row.cases))
        status = next((status for status in (row.status, *statuses[own]) if status != OK), OK)
        named = next(iter([own for own in (row.second, row.first) if own and own.trade]), row.first or row.second)
        assert named is not None
        amounts = _amounts(row, prices[own]) if status == OK else dict.fromkeys(_AMOUNTS, np.nan)
        records.append(named.labels | amounts | {"event": row.event, "status": status})
    table = pd.DataFrame(records, columns=["id", "underlying", "currency", *_AMOUNTS, "event", "status"])
    table[list(_AMOUNTS)] += 0.0  # which turns −0 into 0
    table.attrs["totals_by_currency"] = totals_by_currency(table, _AMOUNTS)
    return table
