"""A priced book as a DataFrame."""

import datetime
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxheston._calibration.report.fit import Fit
from jaxheston._calibration.report.risk import check_risk_is_known
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import check_type
from jaxheston._files.books.by_underlying import open_book
from jaxheston._files.books.pricing import Book
from jaxheston._files.books.request import Request
from jaxheston._files.days import DaySource, read_markets
from jaxheston._files.fit_markets import date_of_dividends
from jaxheston._files.tables.cells import cell_at
from jaxheston._files.tables.sources import Source
from jaxheston._files.trades.fixings import FixingSource
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel


def price_book(
    book: Source,
    model: FactorModel | Fit | None = None,
    market: Market | None = None,
    method: Method | None = None,
    *,
    markets: "DaySource | None" = None,
    greeks: bool = False,
    errors: bool = False,
    date: str | datetime.date | None = None,
    columns: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    fixings: FixingSource | None = None,
    spot_risk: bool = False,
    progress: Callable[[int], None] | None = None,
) -> pd.DataFrame:
    """The rows of `book`, a path or a DataFrame, with `price` and `status` columns added.

    A book has a trade on each row, line or table, in CSV, a workbook, Parquet, JSON, JSON Lines or TOML. `model` and
    `market` serve rows that do not give their own. A `Fit` in the place of the model gives the market and the date too,
    and allows `spot_risk`. That, `greeks` and `errors` add those columns. With `fixings`, a table of dates and closes,
    trades are aged through the dates that have passed. `columns` maps a role or a field to a header, and under "label"
    it lists headers that are not to be read. A row that cannot be priced has NaN results, and the reason as its status.
    `progress` is called with the number of rows just finished. The result's `attrs["totals"]` holds the sum of each
    result over the book, with each row weighted by its `quantity` and `multiplier`. Different currencies are added up
    only in `attrs["totals_by_currency"]`.

    `markets` takes the place of the model, the market, the date and the fixings: a day's markets as a file, a
    dictionary or the result of `read_markets`. Each trade then goes to its own underlyings, and Greeks are by those.
    """
    if markets is not None and (spot_risk or any(own is not None for own in (model, market, date))):
        raise ValueError("markets takes the place of the model, the market and the date, and has no spot_risk.")
    fit = model if isinstance(model, Fit) else None
    if isinstance(model, Fit):
        market, date = market or model.market, date or model.date
        model = model.model
    if spot_risk:
        if fit is None:
            raise ValueError("spot_risk needs a Fit in the place of the model.")
        check_risk_is_known(fit)
    for name, given, kind in (("model", model, FactorModel), ("market", market, Market)):
        if given is not None:
            check_type(name, given, kind)
    request = Request(
        model=model,
        market={} if market is None else vars(market),
        day=None if markets is None else read_markets(markets),
        method=method,
        greeks=greeks,
        errors=errors,
        date=date,
        dividends_date=date_of_dividends(fit, market),
        columns=columns,
        dayfirst=dayfirst,
        decimal=decimal,
        sheet=sheet,
        fixings=fixings,
        fit=fit if spot_risk else None,
        progress=progress,
    )
    return as_frame(book, open_book(book, request))


def as_frame(book: Source, opened: Book) -> pd.DataFrame:
    own, results, status = [], [np.empty((0, len(opened.added) - 1))], [np.empty(0, object)]
    for chunk in opened:
        results.append(chunk.results)
        status.append(chunk.status)
        if not isinstance(book, pd.DataFrame):
            own += [[cell_at(row, index) for index in range(len(opened.header))] for row in chunk.cells]
    frame = book.copy() if isinstance(book, pd.DataFrame) else pd.DataFrame(own, columns=opened.header)
    for name, column in zip(opened.added, (*np.concatenate(results).T, np.concatenate(status)), strict=True):
        frame[name] = column
    frame.attrs["totals"], frame.attrs["totals_by_currency"] = opened.totals, opened.totals_by_currency
    return frame
