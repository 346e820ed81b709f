"""Dates from a start, an end and a frequency, on an exchange's business days."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._descriptions.validation import MAX_DATES, Range
from jaxheston._files.tables.dates import tenor_years
from jaxheston._files.trades.cells import Cell
from jaxheston._files.trades.times import Clock, is_day, plus_tenor

KEYS = ("start", "end", "frequency", "calendar", "roll", "payment_lag", "include_start")
_FREQUENCIES = {"daily": "1d", "weekly": "1w", "monthly": "1m", "quarterly": "3m", "semiannual": "6m", "annual": "1y"}
_FREQUENCIES |= {"semiannually": "6m", "annually": "1y", "yearly": "1y"}
_ROLLS = {name: name for name in ("following", "modifiedfollowing", "preceding", "modifiedpreceding")} | {"none": None}
_NO_HOLIDAYS = "weekdays"


class Schedule(NamedTuple):
    times: np.ndarray
    pay_times: np.ndarray | None


def read_schedule(name: str, given: Mapping[str, Any], clock: Clock) -> Schedule:
    """The dates lie one period after the start, two periods and so on, and at the end. Each is rolled on its own."""
    if unknown := [key for key in given if key not in KEYS]:
        raise ValueError(f"The schedule of {name} has no key {unknown[0]!r}. Its keys are {', '.join(KEYS)}.")
    cells = {key: Cell(f"{name}.{key}", value) for key, value in given.items()}
    if missing := [key for key in ("end", "frequency", "calendar") if key not in cells]:
        raise ValueError(f"The schedule of {name} needs {' and '.join(missing)}.")
    start = clock.day(cells["start"]) if "start" in cells else clock.origin
    if start is None:
        raise ValueError(f"The schedule of {name} needs a start.")
    is_tenor = not is_day(cells["end"].value) and tenor_years(cells["end"].value) > 0
    end = plus_tenor(start, cells["end"].value) if is_tenor else clock.day(cells["end"])
    period = _FREQUENCIES.get(cells["frequency"].word, str(cells["frequency"].value))
    if not tenor_years(period) >= 1 / 365:
        raise cells["frequency"].refuse("must be a tenor such as 3M, or daily, weekly, monthly or quarterly")
    if not 0 < (count := (end - start) / np.timedelta64(365, "D") / tenor_years(period)) <= MAX_DATES:
        raise cells["end"].refuse(f"must come after the start, and at most {MAX_DATES} periods after it")

    first, last = start.astype("M8[D]"), end.astype("M8[D]")
    calendar = _calendar(str(cells["calendar"].value).strip().upper(), first.item().year, last.item().year + 1)
    skipped = int(not ("include_start" in cells and cells["include_start"].flag()))
    if tenor_years(period) == 1 / 365:
        days = np.arange(first + np.timedelta64(skipped, "D"), last)
        days = days[np.is_busday(days, busdaycal=calendar)]
    else:
        days = np.array([plus_tenor(start, period, k) for k in range(skipped, int(count) + 2)], "M8[D]")
    days = _rolled(name, np.append(days[days < last], last), cells.get("roll"), calendar)

    paid = None
    if "payment_lag" in cells:
        if (lag := cells["payment_lag"].number(clock.numbers, Range(0, 400, 0), "counts business days")) % 1:
            raise cells["payment_lag"].refuse("must be a whole number of business days")
        paid = clock.until(name, np.busday_offset(days, int(lag), "backward" if lag else "forward", busdaycal=calendar))
    return Schedule(clock.until(name, days), paid)


def _rolled(name: str, days: np.ndarray, rule: Cell | None, calendar: np.busdaycalendar) -> np.ndarray:
    closed = days[~np.is_busday(days, busdaycal=calendar)]
    if rule is None and closed.size:
        raise ValueError(f"{closed[0]} is no business day, so the schedule of {name} needs a roll, such as following.")
    roll = rule and rule.choice(_ROLLS, "following, modified following, preceding, modified preceding or none")
    return days if roll is None else np.unique(np.busday_offset(days, 0, roll, busdaycal=calendar))


@functools.lru_cache(maxsize=64)
def _calendar(name: str, first_year: int, last_year: int) -> np.busdaycalendar:
    if name == _NO_HOLIDAYS.upper():
        return np.busdaycalendar()
    import holidays

    if name not in (known := holidays.list_supported_financial()):
        raise ValueError(
            f"There is no calendar {name[:20]!r}. The calendars are {_NO_HOLIDAYS}, {', '.join(sorted(known))}."
        )
    closed = holidays.financial_holidays(name, years=range(first_year, last_year + 1))
    if first_year < closed.start_year or last_year - 1 > closed.end_year:
        raise ValueError(f"The calendar {name} covers only the years {closed.start_year} to {closed.end_year}.")
    return np.busdaycalendar([day not in closed.weekend for day in range(7)], sorted(closed))
