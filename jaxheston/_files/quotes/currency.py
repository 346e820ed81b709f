"""Currency volatilities by tenor: at the money with risk reversals and butterflies, or by call and put delta."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._calibration.quotes.deltas import CURRENCIES, DeltaConventions, Tenor
from jaxheston._descriptions.market import Market, accrued, forward
from jaxheston._files.quotes.chain import Chain
from jaxheston._files.quotes.layouts import HEADER_SEARCH_ROWS, Cells
from jaxheston._files.tables.cells import Row, cell_at, is_blank, text
from jaxheston._files.tables.dates import is_date, tenor_years
from jaxheston._files.tables.headers import CONTRACT_NAMES, MARKET_NAMES, PERCENT, Vocabulary, simplified
from jaxheston._files.tables.numbers import NumberReader, is_number

_NAMES = {
    **{role: CONTRACT_NAMES[role] for role in ("expiry", "years", "days", "date")},
    "spot": MARKET_NAMES["spot"] + " spotrate fxspot spotref",
    "forward": "forward fwd forwardrate fwdrate outright",
    "rate": "rate domesticrate domestic rd rdom domrate termrate quoterate",
    "dividend_yield": "dividendyield foreignrate foreign rf rfor forrate baserate q",
    "underlying": "pair currencypair ccypair underlying symbol ticker",
}
_STRUCTURES = {"rr": "rr riskreversal", "bf": "bf fly butterfly str strangle ms", "call": "c call", "put": "p put"}
_STRUCTURE_OF = {word: name for name, words in _STRUCTURES.items() for word in words.split()}
_WORD = "|".join(sorted(_STRUCTURE_OF, key=len, reverse=True))
_PILLAR = re.compile(
    rf"(bid|ask|offer|mid)?(?:vol)?(?:(atm(?:f|s|dns)?|dns)|(\d\d?)(?:d|delta)?({_WORD})|({_WORD})(\d\d?)(?:d|delta)?)"
    rf"(?:{'|'.join(CURRENCIES).lower()})?(?:vol|iv)?(?:pct)?(bid|ask|offer|mid)?"
)
_SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}


class Column(NamedTuple):
    structure: str  # "atm", or a key of _STRUCTURES
    delta: float
    side: str


class DeltaTable(NamedTuple):
    """`cells` has an entry for each tenor and signed delta, which still lacks its strike and volatility."""

    cells: Cells
    columns: dict[Column, list[Any]]  # with a cell for each tenor
    deltas: list[float]
    pair: str | None


def _column(cell: Any, below: Any) -> Column | None:
    if not (found := _PILLAR.fullmatch(simplified(re.sub(r"\.\d+$", "", text(cell))))):
        return None
    side = _SIDES.get(found[1] or found[7] or simplified(re.sub(r"\.\d+$", "", text(below))), "mid")
    if found[2]:
        return Column("atm", 0.0, side)
    return Column(_STRUCTURE_OF[found[4] or found[5]], int(found[3] or found[6]) / 100, side)


def _pair_in(words: str) -> str | None:
    pairs = (found[0] + found[1] for found in re.findall(r"(?=(?<![A-Z])([A-Z]{3})[/_ -]?([A-Z]{3}))", words.upper()))
    return next((pair for pair in pairs if pair[:3] in CURRENCIES and pair[3:] in CURRENCIES), None)


def delta_table(rows: list[Row], name: str, own: Mapping[str, str] | None) -> DeltaTable | None:
    """`name` may hold the pair. Tenors run down, or across."""
    for position, (_, cells) in enumerate(rows[:HEADER_SEARCH_ROWS]):
        titles = [cells for _, cells in rows[:position]]
        turned = [
            (rows[position][0], list(cells))
            for cells in itertools.zip_longest(*(c for _, c in rows[position : position + 40]))
        ]
        if any(simplified(cell).startswith("strike") for cell in cells):
            return None
        for table in (
            (rows[position:], turned) if sum(tenor_years(cell) > 0 for cell in cells[1:]) > 1 else (rows[position:],)
        ):
            if any((column := _column(cell, None)) and column.delta for cell in table[0][1]):
                return _by_tenor(
                    table,
                    titles,
                    _pair_in(" ".join([name, *map(text, itertools.chain(*titles, *(c for _, c in table[:3])))])),
                    own,
                )
    return None


def _by_tenor(rows: list[Row], titles: list[list[Any]], pair: str | None, own: Mapping[str, str] | None) -> DeltaTable:
    names, below, body = list(rows[0][1]), [], rows[1:]
    if body and any(simplified(cell) in _SIDES for cell in body[0][1]):
        below, body = body[0][1], body[1:]
        names += [None] * (len(below) - len(names))
        for index in range(1, len(names)):  # a merged header stands over its first column only
            merged = is_blank(names[index]) and simplified(cell_at(below, index)) in _SIDES
            names[index] = names[index - 1] if merged else names[index]
    known = dict(_NAMES)
    for role, currency in (("dividend_yield", (pair or "")[:3].lower()), ("rate", (pair or "")[3:].lower())):
        known[role] += f" {currency}rate rate{currency} r{currency}" * bool(currency)
    vocabulary, places, roles = Vocabulary(known, own), dict[Column, int](), dict[str, int]()
    headers = [
        vocabulary.recognise(name) or vocabulary.recognise(cell_at(below, index)) for index, name in enumerate(names)
    ]
    for index, (name, header) in enumerate(zip(names, headers, strict=True)):
        if column := _column(name, cell_at(below, index)):
            places.setdefault(column, index)
        elif header:
            roles.setdefault(header.role, index)
    if not roles.keys() & {"expiry", "years", "days"}:
        first = [cell_at(cells, 0) for _, cells in body]
        if not any(tenor_years(cell) > 0 or is_date(cell) for cell in first):
            raise ValueError(
                "The table of deltas has no tenors. Map their column with columns= (--column expiry=NAME)."
            )
        roles["expiry"] = 0
    body = [row for row in body if any(re.search(r"\d", text(cell_at(row[1], index))) for index in places.values())]

    structures = {(column.structure, column.delta) for column in places}
    for structure, delta in structures:
        partners = {"rr": [("bf", delta), ("atm", 0.0)], "bf": [("rr", delta), ("atm", 0.0)]}.get(structure, [])
        for other, _ in set(partners) - structures:
            raise ValueError(
                f"The table has a {100 * delta:.0f}-delta {structure.upper()}, but no {other.upper()} for it."
            )
    signs = {"put": [-1], "call": [1], "atm": [0]}
    signed = {side * delta + 0.0 for structure, delta in structures for side in signs.get(structure, [-1, 1])}
    deltas = sorted(signed, key=lambda delta: (np.sign(delta), -delta))
    columns = {role: [cell_at(cells, index) for _, cells in body for _ in deltas] for role, index in roles.items()}
    units = {role: unit for role, index in roles.items() if (header := headers[index]) and (unit := header.unit)}
    rates = [role for role in ("rate", "dividend_yield") if role in roles]
    if any(
        is_number(cell) and abs(NumberReader().read([cell]).values[0]) > 0.5
        for role in rates
        for cell in set(columns[role])
    ):
        units |= dict.fromkeys(rates, PERCENT)  # if one rate is in percent, so is the other, however low
    cells = Cells(
        layout="currency volatilities by delta",
        columns=columns | {"strike": [1.0] * (len(body) * len(deltas))},
        lines=[line for line, _ in body for _ in deltas],
        headers={role: text(names[index]) for role, index in roles.items()},
        all_headers=set(),
        titles=titles,
        units=units,
        labels={"pair": ("underlying", columns["underlying"])} if "underlying" in columns else {},
    )
    return DeltaTable(
        cells, {column: [cell_at(row, index) for _, row in body] for column, index in places.items()}, deltas, pair
    )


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
    levels = np.concatenate(
        [found.values[~found.percent] for column, found in read.items() if column.structure not in ("rr", "bf")]
    )
    scale = PERCENT if not np.isfinite(levels).any() or np.nanmedian(levels) > 1 else 1.0
    values = {column: np.where(found.percent, found.values, scale * found.values) for column, found in read.items()}
    quotes, missing = {}, np.full(len(table.cells.lines) // len(table.deltas), np.nan)
    for structure, delta, _ in values:
        bid, ask, mid, spread = (
            values.get(Column(structure, delta, side), missing) for side in ("bid", "ask", "mid", "spread")
        )
        quotes[structure, delta] = np.stack(
            [np.where(np.isnan(mid), (bid + ask) / 2, mid), np.fmax(spread, np.abs(ask - bid)) / 2]
        )
    return quotes


def place_strikes(
    chain: Chain, table: DeltaTable, market: Market, given: DeltaConventions, numbers: NumberReader
) -> None:
    """Fill in the strikes and the volatilities."""
    frame, quotes = chain.frame, _quotes(table, numbers)
    pair = _pair_in(chain.live.underlying.max()) or table.pair
    conventions = given.for_pair(pair or "EURUSD")
    _note(chain, pair, conventions, any(structure == "bf" for structure, _ in quotes))
    for row, entries in chain.live.groupby(chain.live.entry // len(table.deltas)):
        years, own = (
            float(entries.maturity.iloc[0]),
            {key: pair[:, row] for key, pair in quotes.items() if np.isfinite(pair[0, row])},
        )
        tenor = Tenor(years, float(np.exp(-accrued(market.dividend_yield, years, np))), conventions)
        sizes = [delta for structure, delta in own if structure == "rr" and {("bf", delta), ("atm", 0.0)} <= own.keys()]
        # A wing is dealt as at the money, plus the butterfly, plus half the risk reversal.
        margins = {
            side * size: own["atm", 0.0][1] + np.nansum([own["bf", size][1], own["rr", size][1] / 2])
            for size in sizes
            for side in (-1, 1)
        }
        outright = {
            {"put": -delta, "call": delta, "atm": 0.0}[name]: quote
            for (name, delta), quote in own.items()
            if name not in ("rr", "bf")
        }
        try:
            vols = (
                tenor.smile(
                    own["atm", 0.0][0], *({size: own[name, size][0] for size in sizes} for name in ("rr", "bf"))
                )
                if sizes
                else {}
            )
            vols |= {delta: quote[0] for delta, quote in outright.items()}
            strikes = {
                delta: forward(market, years, np) * np.exp(tenor.strike(delta, vol)) for delta, vol in vols.items()
            }
        except ValueError as error:
            raise ValueError(f"{chain.name}, line {entries.line.iloc[0]}: {error}.") from None
        margins |= {delta: quote[1] for delta, quote in outright.items()}
        for index, delta in zip(entries.index, np.take(table.deltas, entries.entry % len(table.deltas)), strict=True):
            vol, margin = vols.get(delta, np.nan), margins.get(delta, np.nan)
            frame.loc[index, ["strike", "vol", "bid_vol", "ask_vol"]] = (
                strikes.get(delta, np.nan),
                vol,
                vol - margin,
                vol + margin,
            )
    chain.drop(frame.vol.isna(), "no quote")
    if chain.live.bid_vol.isna().any():
        frame[["bid_vol", "ask_vol"]] = np.nan


def _note(chain: Chain, pair: str | None, rules: DeltaConventions, with_strangles: bool) -> None:
    deltas = f"{rules.delta} deltas" if rules.delta else "spot deltas up to a year and forward deltas beyond"
    chain.notes.append(
        f"Conventions for {pair or 'an unnamed pair, taken as those of EURUSD'}: {deltas}, "
        f"{'with' if rules.premium_adjusted else 'without'} premium adjustment; at the money is {rules.atm}"
        f"{f'; butterflies are {rules.strangle} strangles' * with_strangles}. Change them with delta=, "
        "premium_adjusted=, atm= and strangle= (--delta, --premium-adjusted, --atm, --strangle)."
    )
