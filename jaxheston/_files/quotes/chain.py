"""From cells to typed quotes: contracts, dates, prices and units."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxheston._files.quotes.layouts import Cells
from jaxheston._files.quotes.symbols import read_kind, read_symbol, underlying_of
from jaxheston._files.tables.dates import DateReader, times_to_expiry, whole_days
from jaxheston._files.tables.headers import simplified
from jaxheston._files.tables.numbers import NumberReader, is_number
from jaxheston._files.tables.sources import text

_NUMERIC_ROLES = (
    *("strike", "moneyness", "level", "years", "days"),
    *("spot", "underlying_price", "forward", "rate", "dividend_yield", "discount"),
    *("bid", "ask", "price", "last", "vol", "bid_vol", "ask_vol"),
)
USED = "used"


@dataclasses.dataclass
class Chain:
    """Every quote of a source, as it is being understood. `frame.status` is "used" or why not."""

    name: str
    cells: Cells
    frame: pd.DataFrame
    notes: list[str]
    deribit: bool = False
    date: np.datetime64 | None = None

    @property
    def live(self) -> pd.DataFrame:
        return self.frame[self.frame.status == USED]

    def has(self, role: str) -> bool:
        return bool(self.live[role].notna().any())

    def drop(self, which: Any, reason: str) -> None:
        """`which` is a mask over some or all of the rows. The first reason for a row stands."""
        which = pd.Series(which).reindex(self.frame.index, fill_value=False)
        self.frame.loc[which & (self.frame.status == USED), "status"] = reason
        if self.live.empty:
            counts = ", ".join(f"{count} {why}" for why, count in self.frame.status.value_counts().items())
            raise ValueError(f"No usable quotes are left in {self.name}: {counts}.")

    def keep_only(self, which: Any) -> None:
        self.frame = self.frame[which].reset_index(drop=True)


def typed_chain(name: str, cells: Cells, numbers: NumberReader, dates: DateReader) -> Chain:
    columns, count = cells.columns, len(cells.lines)
    if not count:
        raise ValueError(f"{name} has a header but no quotes.")
    blank = [None] * count
    under = columns.get("underlying", blank)
    if (
        "spot" not in columns
        and simplified(cells.headers.get("underlying")) == "underlying"
        and any(map(is_number, under))
    ):
        columns["spot"], cells.headers["spot"] = columns.pop("underlying"), cells.headers.pop("underlying")
    numbers.learn(cell for role in _NUMERIC_ROLES for cell in columns.get(role, ()))
    dates.learn(
        cell
        for column in (*(columns.get(r, ()) for r in ("expiry", "date", "last_trade")), *cells.titles)
        for cell in column
    )
    frame = pd.DataFrame({"line": cells.lines, "status": USED})
    chain = Chain(name, cells, frame, [f"Layout: {cells.layout}."])
    unreadable = np.array(cells.ragged or [False] * count)
    for role in _NUMERIC_ROLES:
        values, bad, percent = numbers.read(columns.get(role, blank))
        frame[role] = _as_decimals(chain, role, np.where(np.isfinite(values), values, np.nan), percent)
        unreadable |= bad & (role in ("spot", "forward", "rate", "dividend_yield", "discount"))
    frame["kind"] = [read_kind(cell) for cell in columns.get("kind", blank)]
    frame["style"] = [text(cell)[:1].lower() for cell in columns.get("exercise", blank)]
    _read_contracts(chain, numbers, dates)
    for role in ("date", "time", "last_trade"):
        frame[role] = dates.read(columns.get(role, blank))
    if "kind" in columns:
        if frame.kind.isna().all():
            raise ValueError(
                f"The column {cells.headers['kind']!r} should say call or put, but holds {text(columns['kind'][0])!r}."
            )
        unreadable |= frame.kind.isna().to_numpy()
    chain.drop(unreadable | frame[["strike", "moneyness", "level"]].max(axis=1).fillna(0).le(0), "unreadable")
    return chain


def _as_decimals(chain: Chain, role: str, values: np.ndarray, percent: np.ndarray) -> np.ndarray:
    """Volatilities, rates and moneyness that were written in percent without the sign."""
    # No volatility is typically above 300%, no rate above 100%, and no moneyness above 500%.
    limit = {"vol": 3, "bid_vol": 3, "ask_vol": 3, "rate": 0.5, "dividend_yield": 0.5, "moneyness": 5}.get(role)
    sizes = np.abs(values[~percent & np.isfinite(values) & (values != 0)])
    if limit is None or not len(sizes):
        return values
    header, is_rate = chain.cells.headers.get(role, role), limit < 1
    typical = np.quantile(sizes, 0.8 if is_rate else 0.5, method="lower")
    if typical > limit or ("%" in header and is_rate):
        chain.notes.append(f"Read {repr(header) if role in chain.cells.headers else 'the values'} as percent.")
        return np.where(percent, values, values / 100)
    return values


def _read_contracts(chain: Chain, numbers: NumberReader, dates: DateReader) -> None:
    """Expiry, kind, strike and underlying, from their columns and from symbols."""
    frame, columns = chain.frame, chain.cells.columns
    blank = [None] * len(frame)
    symbols = pd.DataFrame([read_symbol(cell) for cell in columns.get("symbol", blank)])
    spelled = symbols.expiry.to_numpy("datetime64[s]")
    cells = columns.get("expiry", blank)
    if dates.dayfirst is None and not np.isnat(spelled).all():  # symbols can settle the order of day and month
        matches = [np.sum(DateReader(order).read(cells) == whole_days(spelled)) for order in (False, True)]
        dates.dayfirst = bool(np.argmax(matches)) if matches[0] != matches[1] else None
    expiry = whole_days(dates.read(cells))
    if np.isnat(expiry).all() and "expiry" in columns:
        frame["years"] = frame.years.fillna(
            pd.Series(times_to_expiry(cells, chain.cells.headers["expiry"], numbers, chain.notes))
        )
    differs = ~np.isnat(spelled) & ~np.isnat(expiry) & (whole_days(spelled) != expiry)
    if differs.any():
        chain.notes.append(
            f"The expiry column disagrees with the contract symbol on {differs.sum()} rows. The symbol was used."
        )
    frame["expiry"] = np.where(np.isnat(spelled), expiry, spelled)
    frame["years"] = frame.years.fillna(frame.days / 365)

    if _strikes_in_thousandths(chain):
        frame["strike"] /= 1000
        chain.notes.append(f"Divided {chain.cells.headers['strike']!r} by 1000, as OptionMetrics stores it.")
    conflict = ((frame.strike / symbols.strike - 1).abs() > 1e-4) | (frame.kind * symbols.kind < 0)
    chain.drop(conflict, "symbol mismatch")
    frame["strike"], frame["kind"] = frame.strike.fillna(symbols.strike), frame.kind.fillna(symbols.kind)
    # Without contract symbols, a symbol column holds the ticker.
    tickers = columns.get("underlying", blank if symbols.root.any() else columns.get("symbol", blank))
    tickers = [text(cell) if re.fullmatch(r"[\w.^$/ -]{1,12}", text(cell)) else "" for cell in tickers]
    frame["root"] = symbols.root if symbols.root.any() else tickers
    frame["underlying"] = frame.root.map(underlying_of)
    chain.deribit = bool(symbols.deribit.any())


def _strikes_in_thousandths(chain: Chain) -> bool:
    frame = chain.frame
    named_so = simplified(chain.cells.headers.get("strike")) == "strikeprice"
    if not (named_so and chain.cells.all_headers & {"cpflag", "exdate"}):
        return False
    if frame.spot.notna().any():
        return bool(frame.strike.median() > 50 * frame.spot.median())
    return not frame.strike.median() < 300 * frame[["ask", "price", "last"]].max().max()
