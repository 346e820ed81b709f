"""From a table by delta to strikes and their volatilities."""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from jaxheston._calibration.quotes.deltas import DeltaConventions, Tenor
from jaxheston._descriptions.market import Market, accrued, carry, forward
from jaxheston._files.quotes.chain import Chain
from jaxheston._files.quotes.currency import DeltaTable
from jaxheston._files.quotes.delta_headers import Column, named_pair
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.headers import PERCENT
from jaxheston._files.tables.numbers import NumberReader

_SIGNS = {"put": -1.0, "call": 1.0, "atm": 0.0}


def place_strikes(
    chain: Chain, table: DeltaTable, market: Market, given: DeltaConventions, numbers: NumberReader
) -> None:
    """Fill in the strikes and the volatilities."""
    frame, quotes = chain.frame, _quotes(table, numbers)
    pair = named_pair(chain.live.underlying.max()) or table.pair
    conventions = given._replace(atm=given.atm or table.atm).for_pair(pair or "EURUSD")
    chain.warnings += table.warnings
    _note(chain, pair, conventions, any(structure == "bf" for structure, _ in quotes))
    for row, entries in chain.live.groupby(chain.live.entry // len(table.deltas)):
        years = float(entries.maturity.iloc[0])
        foreign_discount = float(np.exp(-accrued(market.dividend_yield, years, np)))
        tenor = Tenor(years, foreign_discount, float(carry(market, years, np)), conventions)
        try:
            points = _smile(tenor, {key: quote[:, row] for key, quote in quotes.items() if np.isfinite(quote[0, row])})
        except ValueError as error:
            raise ValueError(f"{chain.name}, line {entries.line.iloc[0]}: {error}.") from None
        for index, delta in zip(entries.index, np.take(table.deltas, entries.entry % len(table.deltas)), strict=True):
            moneyness, vol, margin = points.get(delta, (np.nan,) * 3)
            strike = forward(market, years, np) * np.exp(moneyness)
            frame.loc[index, ["strike", "vol", "bid_vol", "ask_vol"]] = strike, vol, vol - margin, vol + margin
    chain.drop(frame.vol.isna(), "no quote")
    if chain.live.bid_vol.isna().any():
        frame[["bid_vol", "ask_vol"]] = np.nan


def _smile(tenor: Tenor, quotes: Mapping[tuple[str, float], np.ndarray]) -> dict[float, tuple[float, float, float]]:
    """For each signed delta: log(K/F), the volatility, and half its spread."""
    sizes = [size for name, size in quotes if name == "rr" and {("bf", size), ("atm", 0.0)} <= quotes.keys()]
    vols, margins = {}, {}
    if sizes:
        reversals, flies = ({size: quotes[name, size][0] for size in sizes} for name in ("rr", "bf"))
        vols = tenor.smile(quotes["atm", 0.0][0], reversals, flies)
    for size in sizes:  # a wing is dealt as at the money, plus the butterfly, plus half the risk reversal
        wing = np.nansum([quotes["bf", size][1], quotes["rr", size][1] / 2])
        margins[size] = margins[-size] = quotes["atm", 0.0][1] + wing
    for (name, size), (vol, margin) in quotes.items():
        if name in _SIGNS:
            vols[_SIGNS[name] * size], margins[_SIGNS[name] * size] = vol, margin
    return {delta: (tenor.strike(delta, vol), vol, margins[delta]) for delta, vol in vols.items()}


def _quotes(table: DeltaTable, numbers: NumberReader) -> dict[tuple[str, float], np.ndarray]:
    """For each structure and delta, the middles and the half spreads by tenor, as decimals."""
    columns = dict(table.columns)
    for column, cells in table.columns.items():
        if any("/" in text(cell) and re.search(r"\d", text(cell)) for cell in cells):  # bid/ask in one cell
            del columns[column]
            for side, part in (("bid", 0), ("ask", -1)):
                columns[column._replace(side=side)] = [text(cell).split("/")[part] for cell in cells]
    numbers.learn(itertools.chain(*columns.values()))
    read = {column: numbers.read(cells) for column, cells in columns.items()}
    scale = PERCENT if table.in_percent else 1.0
    values = {column: np.where(found.percent, found.values, scale * found.values) for column, found in read.items()}
    quotes, missing = {}, np.full(len(table.cells.lines) // len(table.deltas), np.nan)
    for structure, delta, _ in values:
        bid, ask, mid, spread = (
            values.get(Column(structure, delta, side), missing) for side in ("bid", "ask", "mid", "spread")
        )
        sign = -1 if any(column[:2] == (structure, delta) for column in table.reversed_columns) else 1
        quotes[structure, delta] = np.stack(
            [sign * np.where(np.isnan(mid), (bid + ask) / 2, mid), np.fmax(spread, np.abs(ask - bid)) / 2]
        )
    return quotes


def _note(chain: Chain, pair: str | None, rules: DeltaConventions, with_strangles: bool) -> None:
    deltas = f"{rules.delta} deltas" if rules.delta else "spot deltas up to a year and forward deltas beyond"
    chain.notes.append(
        f"Conventions for {pair or 'an unnamed pair, taken as those of EURUSD'}: {deltas}, "
        f"{'with' if rules.premium_adjusted else 'without'} premium adjustment; at the money is {rules.atm}"
        f"{f'; butterflies are {rules.strangle} strangles' * with_strangles}. Change them with delta=, "
        "premium_adjusted=, atm= and strangle= (--delta, --premium-adjusted, --atm, --strangle)."
    )
