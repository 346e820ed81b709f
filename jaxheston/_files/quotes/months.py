"""Contract months, such as 202504, and the day of the month on which an exchange's options expire."""

import calendar
import re
from typing import Any, NamedTuple

import numpy as np

from jaxheston._files.tables.cells import code
from jaxheston._files.tables.dates import NO_DATE, month_number

_ORDINALS = ("first", "second", "third", "fourth", "last")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
_YEAR_FIRST = re.compile(r"(?P<year>20\d\d)[-/. 年]?(?P<month>\d\d|(?<=\D)\d)月?(?: ?w(?P<week>[1-5]))?")
_YEAR_LAST = re.compile(r"(?P<month>\d\d?)[-/.](?P<year>20\d\d)")
_NAMED = re.compile(r"(?P<month>[a-z]{3,9})(?:[-/. ]*20|[-']| '|)(?P<year>\d\d)")


class Month(NamedTuple):
    year: int
    month: int
    week: int | None  # of a weekly series, as in 202504W2


class ExpiryDay(NamedTuple):
    week: int  # counted from 0, or −1 for the last
    weekday: int

    def __str__(self) -> str:
        return f"{_ORDINALS[self.week]} {_WEEKDAYS[self.weekday].capitalize()}"

    def of(self, month: Month) -> np.datetime64:
        days = [week[self.weekday] for week in calendar.monthcalendar(month.year, month.month) if week[self.weekday]]
        week = self.week if month.week is None else month.week - 1
        return np.datetime64(f"{month.year}-{month.month:02}-{days[week]:02}", "s") if week < len(days) else NO_DATE


def read_expiry_day(spelling: str) -> ExpiryDay:
    ordinal, _, weekday = str(spelling).lower().strip().partition(" ")
    if ordinal not in _ORDINALS or weekday not in _WEEKDAYS:
        raise ValueError(f"expiry_day must be such as 'third Friday' or 'last Thursday', got {spelling!r}.")
    return ExpiryDay(-1 if ordinal == "last" else _ORDINALS.index(ordinal), _WEEKDAYS.index(weekday))


def read_month(cell: Any) -> Month | None:
    spelling = code(cell).lower()
    found = _YEAR_FIRST.fullmatch(spelling) or _YEAR_LAST.fullmatch(spelling) or _NAMED.fullmatch(spelling)
    if found is None:
        return None
    month = int(found["month"]) if found["month"].isdigit() else month_number(found["month"])
    week = found.groupdict().get("week")
    if month is None or not 1 <= month <= 12:
        return None
    return Month(2000 + int(found["year"][-2:]), month, None if week is None else int(week))
