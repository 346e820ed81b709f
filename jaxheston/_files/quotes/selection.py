"""One surface is one underlying at one moment. Choose it from a file that holds more."""

from typing import Any

import numpy as np
import pandas as pd

from jaxheston._files.quotes.chain import Chain
from jaxheston._files.quotes.months import ExpiryDay, read_expiry_day
from jaxheston._files.quotes.symbols import bare_ticker
from jaxheston._files.quotes.tickers import is_adjusted, is_future
from jaxheston._files.quotes.venues import (
    EUROPEAN_INDICES,
    SAME_UNDERLYING,
    UNKNOWN,
    VENUES,
    VOLATILITY_INDICES,
    recognise,
)
from jaxheston._files.tables.cells import Row, cell_at, listed
from jaxheston._files.tables.dates import DateReader, whole_days

_CONTRACT = ["root", "expiry", "years", "strike", "moneyness", "level", "kind"]
_REPEATED = 0.2  # of the contracts; fewer are stray duplicates
_SAME_MOMENT = pd.Timedelta(minutes=1)


def rows_of_one_day(
    name: str, rows: list[Row], column: int, wanted: np.datetime64 | None, dates: DateReader
) -> list[Row]:
    """Before any other cell is read, so that the question comes quickly."""
    cells = [cell_at(row, column) for _, row in rows]
    reader = DateReader(dates.dayfirst)
    reader.learn(cells)
    if reader.dayfirst is None:  # other columns may yet settle the order, which does not change the count
        reader.learn(
            cell
            for _, row in rows[:: max(len(rows) // 2000, 1)]
            for cell in row
            if isinstance(cell, str) and len(cell) < 24
        )
    stamps = reader.days(cells)
    days = np.unique(stamps[~np.isnat(stamps)])
    if len(days) < 2:
        return rows
    dates.dayfirst = reader.dayfirst
    return [rows[at] for at in np.flatnonzero(stamps == one_day(name, days, wanted))]


def one_day(name: str, days: np.ndarray, wanted: Any) -> np.datetime64:
    if wanted is None or whole_days(wanted) not in days:
        first, last = (day.astype("M8[D]") for day in (days.min(), days.max()))
        raise ValueError(
            f"{name} holds quotes of {len(days)} dates, from {first} to {last}. Choose one with date= (--date)."
        )
    return whole_days(wanted)


def choose_underlying(chain: Chain, wanted: str | None) -> None:
    frame, found = chain.frame, sorted(set(chain.live.underlying) - {""})
    name = None if wanted is None else bare_ticker(wanted)
    if name is None and len(found) > 1:
        raise ValueError(
            f"{chain.name} holds several underlyings ({listed(found)}). Choose one with underlying= (--underlying)."
        )
    if name is not None and (not found or (len(found) == 1 and found[0].isdigit() and name != found[0])):
        frame["underlying"], frame["root"] = SAME_UNDERLYING.get(name, name), name
    elif name is not None:
        chosen = frame.underlying == name if name in found else frame.root == name
        chosen = chosen if chosen.any() else frame.underlying == SAME_UNDERLYING.get(name)
        if not chosen.any():
            raise ValueError(f"{chain.name} has no quotes on {wanted!r}, only on {listed(found)}.")
        chain.keep_only(chosen)
    adjusted = is_adjusted(chain.frame)
    if not adjusted.all():
        chain.drop(adjusted, "adjusted contract")
    elif name is None:
        chain.warnings.append(
            "These contracts are adjusted, so the spot and the strikes may not be those of one share."
        )

    ticker = chain.live.underlying.max()
    if chain.venue is UNKNOWN:
        chain.venue = recognise(set(), set(), {ticker} - {""}, "")
    chain.on_future = chain.venue.on_future or is_future(ticker, chain.live.expiry.dt.year)
    named = {ticker} if ticker else chain.mentions({*VOLATILITY_INDICES, *EUROPEAN_INDICES})
    if named and named <= set(VOLATILITY_INDICES):
        chain.warnings.append(
            "Options on a volatility index are not described by these models: each expiry has its own future, "
            "which reverts to a mean. The fit only interpolates their prices."
        )


def date_contract_months(chain: Chain, rule: ExpiryDay | None, expiry: np.datetime64 | None) -> None:
    """Give each contract month its day. An `expiry` settles the day of its own month alone."""
    frame, months = chain.frame, chain.frame.month.dropna()
    if months.empty:
        return
    named = (venue for venue in VENUES if venue.expiry_day and chain.mentions(venue.tickers, chain.cells.remarks))
    venue = chain.venue if chain.venue.expiry_day else next(named, chain.venue)
    stated = rule or venue.expiry_day
    day = stated or read_expiry_day("third Friday")
    frame.loc[months.index, "expiry"] = np.array([day.of(month) for month in months])
    if expiry is not None:
        wanted = pd.Timestamp(whole_days(expiry))
        if not (frame.expiry == wanted).any():
            frame.loc[months.index[[month == (wanted.year, wanted.month, None) for month in months]], "expiry"] = wanted
    elif stated is None:
        chain.warnings.append(
            f"{chain.name} gives contract months without a day, so the {day} is a guess. "
            "Set it with expiry_day='second Thursday' (--expiry-day)."
        )
    else:
        chain.notes.append(
            f"Contract months expire on the {day}{'' if rule else f', as on {venue.name}'}, holidays aside. "
            "Change it with expiry_day= (--expiry-day)."
        )


def choose_contracts(chain: Chain, expiry: np.datetime64 | None, kind: float | None) -> None:
    """An option fills in for a missing column, and otherwise chooses."""
    frame = chain.frame
    if kind is not None:
        frame["kind"] = frame.kind.fillna(kind)
        chain.drop(frame.kind != kind, "other kind")
    if expiry is None:
        return
    if not chain.has("expiry") and chain.has("years"):
        raise ValueError(f"{chain.name} gives times to expiry and no dates, so expiry= (--expiry) cannot apply.")
    written = chain.cells.spellings("expiry")
    if not chain.has("expiry") and len(written) > 1:
        raise ValueError(
            f"{chain.name} has several expiries that cannot be read as dates ({listed(written)}), and "
            "expiry= (--expiry) would merge them. Write them as dates, such as 2026-03-13."
        )
    day = whole_days(expiry)
    _refuse_to_merge(chain)
    frame["expiry"] = frame.expiry if chain.has("expiry") else day
    if not (chain.live.expiry == day).any():
        offered = listed([f"{date:%Y-%m-%d}" for date in sorted(set(chain.live.expiry.dropna()))])
        raise ValueError(f"{chain.name} has no expiry {day.astype('M8[D]')}, only {offered}.")
    chain.drop(frame.expiry != day, "other expiry")
    if expiry != day:
        frame["expiry_time"], frame["expiry_offset"], frame["morning"] = expiry, np.nan, "given"


def _refuse_to_merge(chain: Chain) -> None:
    """Contracts that repeat at other prices, with nothing that is read to tell them apart, are several expiries."""
    live = chain.live
    if chain.has("expiry") or live.time.fillna(live.date).nunique() > 1 or live.spot.nunique() > 1:
        return
    contracts = live.groupby(["root", "strike", "moneyness", "level", "kind"], dropna=False)
    if contracts[["bid", "ask", "price", "last", "vol"]].nunique().max(axis=1).gt(1).mean() > 0.5:
        raise ValueError(
            f"{chain.name} quotes each strike several times, so it holds several expiries, and expiry= (--expiry) "
            f"would merge them. Map their column with columns= (--column expiry=NAME). "
            f"The columns that were not read are {listed(chain.cells.unread) or 'none'}."
        )


def choose_snapshot(chain: Chain, wanted: np.datetime64 | None) -> None:
    """If contracts are quoted again at other times, or beside other spots, keep one round of them whole."""
    live = chain.live
    stamps = live.time.fillna(live.date)
    contract = live.groupby(
        [name for name in _CONTRACT if name != "years" or not chain.has("expiry")], dropna=False
    ).ngroup()
    rounds = _rounds(stamps, contract) if stamps.nunique() > 1 else None
    if rounds is None:
        spots = live.spot.fillna(live.underlying_price)
        if spots.groupby(contract).nunique().gt(1).mean() > _REPEATED:
            last = spots.groupby(live.expiry, dropna=False).transform("last")
            chain.drop(spots != last, "other snapshot")
            chain.notes.append("The contracts are quoted several times, beside different spots. The last were used.")
        return
    starts, ends, sizes = (stamps.groupby(rounds).agg(name) for name in ("min", "max", "size"))
    chosen = sizes.index[sizes >= sizes.max() / 2][-1]  # a download may stop in the middle of its last round
    if wanted is not None and wanted != whole_days(wanted):
        near = sizes.index[(starts - _SAME_MOMENT <= wanted) & (wanted <= ends + _SAME_MOMENT)]
        if near.empty:
            times = listed([f"{time:%H:%M}" for time in starts])
            raise ValueError(f"{chain.name} has no snapshot at {pd.Timestamp(wanted):%H:%M}, only at {times}.")
        chosen = (starts[near] - wanted).abs().idxmin()
    chain.drop(rounds != chosen, "other snapshot")
    chain.notes.append(
        f"The file holds {len(sizes)} snapshots, and that of {ends[chosen]:%H:%M} was used. "
        f"Choose another with date='{starts.iloc[0]:%Y-%m-%d %H:%M}' (--date)."
    )


def _rounds(stamps: pd.Series, contract: pd.Series) -> pd.Series | None:
    """A number for each round of quotes, whose own stamps may be seconds apart. None if there is only one."""
    ordered = stamps.dropna().sort_values(kind="stable")
    waits = ordered.groupby(contract).diff()
    waits = waits[waits > pd.Timedelta(0)]
    if contract[waits.index].nunique() <= _REPEATED * contract.nunique():
        return None
    rounds = (ordered.diff() > waits.quantile(0.1) / 2).cumsum()
    return rounds.reindex(stamps.index, fill_value=0) if rounds.max() else None
