"""A table of dates and closes, as downloaded. It may hold several underlyings, one under another or side by side."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxheston._descriptions.dates import warn
from jaxheston._files.tables.cells import cell_at, listed, text
from jaxheston._files.tables.dates import DateReader
from jaxheston._files.tables.headers import simplified
from jaxheston._files.tables.numbers import NumberReader, is_number
from jaxheston._files.tables.sources import Source, open_table
from jaxheston._files.trades.times import is_day
from jaxheston._files.trades.underlyings import identity_of, ticker_of

FixingSource: TypeAlias = Source | pd.Series | Mapping[Any, float]
FIXING_ROLES = ("close", "close_date", "close_underlying")

# Of two such columns the earlier name wins. An adjusted close is never taken, since contracts fix on the real one.
_CLOSES = (
    "fixing close closelast closeprice closingprice pxlast last lastprice schluss schlusskurs zuletzt cloture dernier "
    "cierre chiusura fechamento ultimo zamkniecie ostatnio slotkoers spot level value price"
)
_NAMES = ("underlying", "ticker", "symbol", "ric", "security", "asset", "index", "instrument", "tic", "code", "name")
_OTHER_FIGURES = ("open", "high", "low", "volume", "vol", "change", "chg", "return", "bid", "ask")
_MAX_BYTES, _HEAD = 200_000_000, 60
_TICK_DIGITS = 6  # no price is quoted to more significant digits, unless they are within two decimals


class Closes(NamedTuple):
    days: np.ndarray
    spots: np.ndarray
    names: tuple[str, ...] = ()  # what the table calls their underlying
    by_asset: dict[str, np.ndarray] | None = None  # where the spots are the level of several


class Fixings(NamedTuple):
    """The closes of each underlying in a table."""

    source: str
    series: list[Closes]

    def of(self, underlying: Any) -> Closes:
        """`underlying` is the trade's name for it, or None."""
        known = listed([own.names[-1] for own in self.series if own.names])
        if underlying is not None:
            wanted = identity_of(underlying)
            if matches := [own for own in self.series if wanted in map(identity_of, own.names)]:
                return self._only(matches, f"{self.source} has several columns of closes for {text(underlying)[:40]}.")
            tickers = all(any(map(ticker_of, own.names)) for own in self.series)
            if len(self.series) > 1 or (tickers and ticker_of(underlying)):
                raise ValueError(
                    f"The trade is on {text(underlying)[:40]}, but {self.source} has the closes of {known}."
                )
            if known:
                warn(f"The closes of {known} were taken for a trade on {text(underlying)[:40]}.", UserWarning)
        return self._only(self.series, f"{self.source} has the closes of {known}. Name the trade's underlying.")

    def named(self, underlying: str) -> Closes:
        """For one of several, which only its name can tell."""
        if not any(identity_of(underlying) in map(identity_of, own.names) for own in self.series):
            known = listed([own.names[-1] for own in self.series if own.names]) or "an underlying without a name"
            raise ValueError(f"The trade is on {underlying[:40]}, but {self.source} has the closes of {known}.")
        return self.of(underlying)

    @staticmethod
    def _only(series: list[Closes], problem: str) -> Closes:
        if len(series) > 1:
            raise ValueError(f"{problem} Or choose a column with columns= (--column close=NAME).")
        return series[0]


class _Layout(NamedTuple):
    first: int  # row of data
    day: int
    closes: list[int]
    name: int | None  # the column that names each row's underlying


def read_fixings(
    source: FixingSource,
    columns: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
) -> Fixings:
    """A day without a number is left out, and is an error only for a contract that needs it.

    `columns` may give the header for each of `FIXING_ROLES`.
    """
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["date", "close"])
    table = open_table(source, max_bytes=_MAX_BYTES)
    rows = [cells for _, cells in table.rows]
    layout = _layout(table.name, rows, {role: text(name) for role, name in (columns or {}).items()})
    headers, dated = rows[: layout.first], [row for row in rows[layout.first :] if is_day(cell_at(row, layout.day))]
    dates, numbers = DateReader(dayfirst), NumberReader(decimal, table.separator)
    dates.learn(row[layout.day] for row in dated)
    numbers.learn(cell for row in dated for cell in row)
    days = dates.days([row[layout.day] for row in dated])
    by_row = np.array(["" if layout.name is None else text(cell_at(row, layout.name)) for row in dated])
    by_row = pd.Series(by_row).replace("", None).ffill().fillna("").to_numpy(str)

    series = []
    for at in layout.closes:
        spots, above = numbers.read([cell_at(row, at) for row in dated]).values, _names_above(headers, at, layout)
        _check_ticks(table.name, headers, spots)
        for name in dict.fromkeys(by_row.tolist()):
            own = (by_row == name) & (spots > 0) & ~np.isnat(days)
            series.append(_one_a_day(table.name, days[own], spots[own], (name,) if name else above))
    return Fixings(table.name, series)


def _one_a_day(source: str, days: np.ndarray, spots: np.ndarray, names: tuple[str, ...]) -> Closes:
    known = pd.Series(spots, days).groupby(level=0)
    if (differing := known.nunique() > 1).any():
        raise ValueError(
            f"{source} has different closes for {differing.idxmax().date()}. Give one a day, or name the column that "
            "tells the underlyings apart with columns= (--column close_underlying=NAME)."
        )
    return Closes(known.first().index.to_numpy("M8[s]"), known.first().to_numpy(float), names)


def _names_above(headers: list[list[Any]], at: int, layout: _Layout) -> tuple[str, ...]:
    """A lone column's header names an underlying only if it is a ticker, since it may be any word for a close."""
    cells = [text(cell_at(row, at)) for row in headers]
    names = [cell for cell in cells if cell and simplified(cell) not in _CLOSES.split()]
    is_labelled = any(simplified(cell_at(row, layout.day)) in _NAMES[:3] for row in headers)
    in_capitals = any(text(cell_at(row, layout.day)).isupper() for row in headers)
    if len(layout.closes) > 1 or is_labelled:
        return tuple(names)
    return () if in_capitals else tuple(filter(ticker_of, names))


def _check_ticks(source: str, headers: list[list[Any]], spots: np.ndarray) -> None:
    """Some downloads adjust every price for dividends, and still call it the close."""
    words, spots = {simplified(cell) for row in headers for cell in row}, spots[spots > 0]
    if not {"high", "low"} <= words or any("adj" in word for word in words) or not spots.size:
        return
    ticks = np.minimum(10 ** (np.floor(np.log10(spots)) + 1 - _TICK_DIGITS), 0.01)
    if (off := np.abs(spots - ticks * np.round(spots / ticks)) > 1e-7 * spots).sum() >= min(2, spots.size):
        warn(
            f"The closes in {source}, such as {spots[off][0]:.8g}, are off any tick, so they are probably adjusted for "
            "dividends. Contracts fix on the real close: download it unadjusted (auto_adjust=False).",
            UserWarning,
        )


def _layout(source: str, rows: list[list[Any]], mapped: Mapping[str, str]) -> _Layout:
    seen: list[str] = []
    for first, row in enumerate(rows[:_HEAD]):
        dated = sorted((at for at, cell in enumerate(row) if is_day(cell)), key=lambda at: is_number(row[at]))
        if not dated or not any(is_number(cell) for at, cell in enumerate(row) if at != dated[0]):
            continue
        headers = rows[:first][::-1]
        seen = seen or [text(cell) for cells in rows[:first][-2:] for cell in cells if text(cell)]
        places = {role: _under(headers, name) for role, name in mapped.items()}
        if not all(places.values()):
            continue
        day = places.get("close_date", dated)[0]
        others = [at for at in range(max(map(len, rows[: first + 1]))) if at != day]
        named = (at for name in _NAMES for at in _under(headers, name) if at != day and not _is_figure(row, at))
        name = next(iter(places.get("close_underlying", named)), None)
        if closes := [at for at in places.get("close", ()) if at != day] or _closes(headers, row, others, name):
            return _Layout(first, day, _among(closes, headers), name)
    for role, header in mapped.items():
        if not _under(rows[:_HEAD], header):
            raise ValueError(f"columns names {header!r} for {role}, but {source} has only {listed(seen, 12)}.")
    raise ValueError(
        f"{source} needs a column of dates and one of unadjusted closes, and has {listed(seen, 12) or 'neither'}. Name "
        "the closes with columns= (--column close=NAME)."
    )


def _is_figure(row: list[Any], at: int) -> bool:
    """A share's code may be a number, but it is a short, whole one."""
    return is_number(cell_at(row, at)) and not text(cell_at(row, at)).isdigit()


def _under(headers: list[list[Any]], name: str) -> list[int]:
    def spelled(cell: Any) -> str:
        return simplified(cell) or text(cell).casefold()

    return sorted({at for row in headers for at, cell in enumerate(row) if spelled(cell) == spelled(name)})


def _among(columns: list[int], headers: list[list[Any]]) -> list[int]:
    """A name may stand above all of an underlying's prices, and then means its close."""
    return _named_as_closes(headers, columns) or columns


def _named_as_closes(headers: list[list[Any]], columns: list[int]) -> list[int]:
    for wanted, header in itertools.product(_CLOSES.split(), headers):
        if named := [at for at in columns if simplified(cell_at(header, at)) == wanted]:
            return named
    return []


def _closes(headers: list[list[Any]], row: list[Any], others: list[int], name: int | None) -> list[int]:
    """By their names; or else the one column of numbers, or one for each ticker."""
    if named := _named_as_closes(headers, others):
        return named
    above = {at: [cell_at(header, at) for header in headers] for at in others if at != name}
    numeric = [at for at in above if is_number(cell_at(row, at)) or (any(above[at]) and not text(cell_at(row, at)))]
    words = {simplified(cell) for at in numeric for cell in above[at]}
    if any("adj" in word for word in words) or words & set(_OTHER_FIGURES):
        return []
    return numeric if len(numeric) == 1 or all(any(map(ticker_of, above[at])) for at in numeric) else []
