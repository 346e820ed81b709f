"""Dates and tenors as the times that contracts take."""

import datetime
import re
from typing import Any

import numpy as np

from jaxheston._files.tables.dates import DateReader, date_option, is_date, tenor_years, whole_days, years_between
from jaxheston._files.tables.numbers import is_number

_DATE_OF_DIGITS = re.compile(r"\d{8}|\d+\.\d+\.\d+")


def years(dates: Any, today: str | datetime.date | None = None) -> Any:
    """The years from `today` to a date, or to each of many, counted as Act/365.

    A date is a `datetime.date`, a NumPy or pandas timestamp, or text such as "2027-03-19". Its time of day is ignored.
    A tenor such as "6M" needs no `today`: a month is a twelfth of a year, and a week is 7 days.

    Examples:
        >>> years(["6M", "2027-03-19"], today="2026-03-19").tolist()
        [0.5, 1.0]
    """
    many = np.ndim(dates) > 0
    cells = list(np.ravel(dates) if isinstance(dates, np.ndarray) or np.ndim(dates) > 1 else dates) if many else [dates]
    reader = DateReader()
    reader.learn(cells)
    start = date_option("today", today, DateReader())
    times = [_years(cell, start, reader) for cell in cells]
    return np.reshape(times, np.shape(dates)) if many else times[0]


def _years(cell: Any, today: np.datetime64 | None, reader: DateReader) -> float:
    if isinstance(cell, str) and not np.isnan(tenor := tenor_years(cell)):
        return tenor
    plain_number = is_number(cell) and not (isinstance(cell, str) and _DATE_OF_DIGITS.fullmatch(cell))
    if plain_number or not is_date(cell):
        raise ValueError(f"{str(cell)[:40]!r} is neither a date such as 2027-03-19 nor a tenor such as 6M.")
    day = _day(cell, reader)
    if today is None:
        raise ValueError(f"The date {cell} needs a valuation date. Give today=, or date= (--date).")
    return float(years_between(whole_days(today), whole_days(day)))


def _day(cell: Any, reader: DateReader) -> np.datetime64:
    try:
        return reader.read_one(cell)
    except ValueError:
        raise ValueError(f"The date {cell} could have the day or the month first. Write it as 2027-03-19.") from None
