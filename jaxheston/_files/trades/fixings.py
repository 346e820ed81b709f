"""A table of dates and closes, as downloaded."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxheston._files.tables.cells import cell_at, text
from jaxheston._files.tables.dates import DateReader
from jaxheston._files.tables.headers import simplified
from jaxheston._files.tables.numbers import NumberReader, is_number
from jaxheston._files.tables.sources import Source, open_table
from jaxheston._files.trades.times import is_day

FixingSource: TypeAlias = Source | pd.Series | Mapping[Any, float]

# Of two such columns the earlier name wins. An adjusted close is never taken, since contracts fix on the real one.
_CLOSES = (
    "fixing close closelast closeprice closingprice pxlast last lastprice schluss schlusskurs spot level value price"
)
_MAX_BYTES, _HEAD = 200_000_000, 60


class Closes(NamedTuple):
    days: np.ndarray
    spots: np.ndarray


def read_fixings(source: FixingSource, dayfirst: bool | None = None, decimal: str | None = None) -> Closes:
    """A day without a number is left out, and is an error only for a contract that needs it."""
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["date", "close"])
    table = open_table(source, max_bytes=_MAX_BYTES)
    rows = [cells for _, cells in table.rows]
    first, by_day, by_close = _layout(table.name, rows)
    dated = [row for row in rows[first:] if is_day(cell_at(row, by_day))]
    dates, numbers = DateReader(dayfirst), NumberReader(decimal, table.separator)
    dates.learn(row[by_day] for row in dated)
    numbers.learn(cell for row in dated for cell in row)
    days, spots = (
        dates.days([row[by_day] for row in dated]),
        numbers.read([cell_at(row, by_close) for row in dated]).values,
    )
    known = pd.Series(spots, days)[(spots > 0) & ~np.isnat(days)].groupby(level=0)
    if (differing := known.nunique() > 1).any():
        day = differing.idxmax().date()
        raise ValueError(f"{table.name} has different closes for {day}. Give the fixings of one underlying, one a day.")
    return Closes(known.first().index.to_numpy("M8[s]"), known.first().to_numpy(float))


def _layout(name: str, rows: list[list[Any]]) -> tuple[int, int, int]:
    """The first row of data, and the columns of the dates and of the closes."""
    for first, row in enumerate(rows[:_HEAD]):
        dated = sorted((at for at, cell in enumerate(row) if is_day(cell)), key=lambda at: is_number(row[at]))
        if not dated or not any(is_number(cell) for at, cell in enumerate(row) if at != dated[0]):
            continue
        others = [at for at in range(len(row)) if at != dated[0] and text(row[at])]
        for wanted, header in itertools.product(_CLOSES.split(), rows[:first][::-1]):
            named = [at for at in others if simplified(cell_at(header, at)) == wanted]
            if len(named) > 1:
                raise ValueError(f"{name} has several columns of closes. Give the fixings of one underlying.")
            if named:
                return first, dated[0], named[0]
        if len(others) == 1 and not any("adj" in simplified(cell_at(header, others[0])) for header in rows[:first]):
            return first, dated[0], others[0]
    raise ValueError(f"{name} needs a column of dates, and one named close. An adjusted close will not do.")
