"""The valuation date of a chain, and the time to each expiry."""

import re

import numpy as np

from jaxheston._files.quotes.chain import Chain
from jaxheston._files.tables.dates import NO_DATE, DateReader, is_date, whole_days, years_between
from jaxheston._files.tables.numbers import is_number
from jaxheston._files.tables.sources import text


def settle_maturities(
    chain: Chain, date: np.datetime64 | None, expiry: np.datetime64 | None, dates: DateReader
) -> None:
    """The valuation date, and from it `frame.maturity`."""
    if not (chain.has("expiry") or chain.has("years")):
        if expiry is None and (named := re.search(r"\d{1,2}-[A-Za-z]{3}-\d{4}", chain.name)):
            expiry = dates.read_one(named[0])
            chain.notes.append(f"Expiry {expiry.astype('M8[D]')}, from the file's name.")
        if expiry is None:
            raise ValueError(
                f"{chain.name} gives no expiry. Supply it with expiry= (--expiry), or map its column with "
                "columns= (--column)."
            )
        chain.frame["expiry"] = expiry
    chain.date = _valuation_date(chain, date, dates)
    frame = chain.frame
    frame["maturity"] = frame.years
    if chain.date is not None:
        # Deribit trades around the clock and expires at a set hour, so there the time of day counts.
        start = chain.date if chain.deribit else whole_days(chain.date)
        frame["maturity"] = years_between(start, frame.expiry).fillna(frame.years)
    elif not chain.has("years"):
        raise ValueError(f"{chain.name} gives no valuation date. Supply it with date= (--date).")
    elif chain.has("expiry"):
        chain.notes.append("There is no valuation date, so times to expiry are the file's own.")
    chain.drop(~(frame.maturity <= 100), "unreadable")
    chain.drop(frame.maturity <= 0, "expired")


def _valuation_date(chain: Chain, given: np.datetime64 | None, dates: DateReader) -> np.datetime64 | None:
    stamps = chain.frame.date.to_numpy("datetime64[s]")
    days = np.unique(whole_days(stamps[~np.isnat(stamps)]))
    if len(days) > 1:
        if given is None or whole_days(given) not in days:
            first, last = days[[0, -1]].astype("M8[D]")
            raise ValueError(
                f"{chain.name} holds quotes of {len(days)} dates, from {first} to {last}. "
                "Choose one with date= (--date)."
            )
        chain.keep_only(whole_days(stamps) == whole_days(given))
    if chain.has("date") and (given is None or (given == whole_days(given) and given in days)):
        return chain.frame.date.max().to_datetime64().astype("M8[s]")
    if given is not None:
        return given
    titles = [[text(cell) for cell in cells] for cells in chain.cells.titles]
    candidates = [
        title for cells in titles for title in (*cells, ", ".join(cells)) if "expir" not in " ".join(cells).lower()
    ]
    found = next((dates.read_one(title) for title in candidates if is_date(title) and not is_number(title)), NO_DATE)
    source = "the title"
    if np.isnat(found) and chain.has("last_trade"):
        found, source = chain.frame.last_trade.max().to_datetime64(), "the latest trade"
    if np.isnat(found):
        return None
    day = found.astype("M8[D]")
    open_day = np.busday_offset(day, 0, roll="backward")
    moved = f" ({day} is a weekend, so the quotes are the Friday's)" if open_day != day else ""
    chain.notes.append(f"Valuation date {open_day}, from {source}{moved}. Change it with date= (--date).")
    return open_day.astype("M8[s]")
