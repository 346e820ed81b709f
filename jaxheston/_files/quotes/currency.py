"""Currency volatilities by tenor: at the money with risk reversals and butterflies, or by call and put delta."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._files.quotes.delta_headers import (
    SIDES,
    Column,
    Pillar,
    looks_like_a_pillar,
    named_pair,
    pair_in,
    read_pillar,
)
from jaxheston._files.quotes.layouts import HEADER_SEARCH_ROWS, Cells
from jaxheston._files.tables.cells import Row, cell_at, is_blank, listed, text
from jaxheston._files.tables.dates import is_date, tenor_years
from jaxheston._files.tables.headers import CONTRACT_NAMES, MARKET_NAMES, PERCENT, Vocabulary, simplified
from jaxheston._files.tables.numbers import NumberReader

_NAMES = {
    **{role: CONTRACT_NAMES[role] for role in ("expiry", "years", "days", "date")},
    "spot": MARKET_NAMES["spot"] + " spotrate fxspot spotref",
    "forward": "forward fwd forwardrate fwdrate outright",
    "rate": "rate domesticrate domestic rd rdom domrate termrate quoterate ratedomestic",
    "dividend_yield": "dividendyield foreignrate foreign rf rfor forrate baserate rateforeign q",
    "underlying": "pair currencypair ccypair underlying symbol ticker",
}
_LOWEST_IN_PERCENT = 0.25  # under a header that says percent, lower volatilities are a spreadsheet's decimals
_DECIMAL_RATES = (-0.015, 0.15)  # beside volatilities in percent, only rates in this range may be decimals
_PEGGED = ("USDHKD", "USDSAR", "USDAED", "USDQAR", "USDOMR", "USDBHD", "EURDKK", "EURBGN")


class DeltaTable(NamedTuple):
    """`cells` has an entry for each tenor and signed delta, which still lacks its strike and volatility."""

    cells: Cells
    columns: dict[Column, list[Any]]  # with a cell for each tenor
    reversed_columns: set[Column]  # risk reversals on the pair's second currency
    deltas: list[float]
    pair: str | None
    atm: str | None  # as its header says
    in_percent: bool  # the volatilities that have no percent sign of their own
    warnings: list[str]


def delta_table(rows: list[Row], underlying: str | None, name: str, own: Mapping[str, str] | None) -> DeltaTable | None:
    """`underlying` or the file's `name` may give the pair. Tenors run down, or across."""
    for position, (_, cells) in enumerate(rows[:HEADER_SEARCH_ROWS]):
        titles = [cells for _, cells in rows[:position]]
        turned = [
            (rows[position][0], list(cells))
            for cells in itertools.zip_longest(*(c for _, c in rows[position : position + 40]))
        ]
        if any(simplified(cell).startswith("strike") for cell in cells):
            return None
        runs_across = sum(tenor_years(cell) > 0 for cell in cells[1:]) > 1
        for table in (rows[position:], turned) if runs_across else (rows[position:],):
            if any((pillar := read_pillar(cell)) and pillar.column.delta for cell in table[0][1]):
                words = itertools.chain(*titles, *(cells for _, cells in table[:3]))
                pair = named_pair(underlying) or pair_in(" ".join([name, *map(text, words)]))
                return _by_tenor(table, titles, pair, own)
    return None


def _header_and_body(rows: list[Row]) -> tuple[list[Any], list[Any], list[Row]]:
    """The names, the sides in a second row if there is one, and the tenors' rows."""
    names, below, body = list(rows[0][1]), [], rows[1:]
    if body and any(simplified(cell) in SIDES for cell in body[0][1]):
        below, body = body[0][1], body[1:]
        names += [None] * (len(below) - len(names))
        for index in range(1, len(names)):  # a merged header stands over its first column only
            merged = is_blank(names[index]) and simplified(cell_at(below, index)) in SIDES
            names[index] = names[index - 1] if merged else names[index]
    return names, below, body


def _place_pillars(pillars: dict[int, Pillar], pair: str | None) -> tuple[dict[Column, int], set[Column], list[str]]:
    """Each column's index, the risk reversals that change sign, and warnings. A yen call is a dollar put."""
    places, reversed_columns, warnings = dict[Column, int](), set[Column](), list[str]()
    for index, (column, currency, _, _) in pillars.items():
        if currency and pair is None:
            warnings = [
                f"{currency} was taken for the first currency of the pair. Name that with underlying= (--underlying)."
            ]
        elif currency and currency not in (pair or "")[:3] + " " + (pair or "")[3:]:
            raise ValueError(
                f"A header names {currency}, which is not in the pair {pair}. Give underlying= (--underlying)."
            )
        elif currency and currency == (pair or "")[3:]:
            column = column._replace(structure={"call": "put", "put": "call"}.get(column.structure, column.structure))
            reversed_columns |= {column} if column.structure == "rr" and column.side != "spread" else set()
        places.setdefault(column, index)
    return places, reversed_columns, warnings


def _bare_numbers(cells: Iterable[Any]) -> np.ndarray:
    """Those without a percent sign. A cell may hold a bid and an ask."""
    parts = [part for cell in cells for part in text(cell).split("/")]
    reader = NumberReader()
    reader.learn(parts)
    read = reader.read(parts)
    return read.values[~read.percent & np.isfinite(read.values)]


def _units(vols: np.ndarray, rates: np.ndarray, marked: bool, pair: str | None) -> tuple[bool, bool, list[str]]:
    """Whether the volatilities are in percent, whether the rates are, and warnings. One decision serves the table."""
    level, high_rates = np.median(vols) if len(vols) else np.inf, bool((np.abs(rates) > 0.9).any())
    hinted = marked or high_rates or pair in _PEGGED
    if not (level > 1 or (hinted and level > _LOWEST_IN_PERCENT)):
        doubt = [
            f"Volatilities of about {level:g} were read as {level:.0%}. If they are in percent, put (%) in a header."
        ]
        return False, high_rates, doubt * bool(level > 0.6)
    if not rates.any() or not ((rates > _DECIMAL_RATES[0]) & (rates <= _DECIMAL_RATES[1])).all():
        return True, True, []
    doubt = [
        f"The volatilities are in percent, but rates of up to {rates.max():g} were read as {rates.max():.2%}. If they "
        "are in percent too, put (%) in their headers, or give rate= and dividend_yield= (--rate, --dividend-yield)."
    ]
    return True, False, doubt


def _by_tenor(rows: list[Row], titles: list[list[Any]], pair: str | None, own: Mapping[str, str] | None) -> DeltaTable:
    names, below, body = _header_and_body(rows)
    known = dict(_NAMES)
    for role, currency in (("dividend_yield", (pair or "")[:3].lower()), ("rate", (pair or "")[3:].lower())):
        known[role] += f" {currency}rate rate{currency} r{currency}" * bool(currency)
    vocabulary, roles = Vocabulary(known, own), dict[str, int]()
    headers = [
        vocabulary.recognise(name) or vocabulary.recognise(cell_at(below, index)) for index, name in enumerate(names)
    ]
    pillars = {
        index: pillar for index, name in enumerate(names) if (pillar := read_pillar(name, cell_at(below, index)))
    }
    places, reversed_columns, warnings = _place_pillars(pillars, pair)
    for index, header in enumerate(headers):
        if header and index not in pillars:
            roles.setdefault(header.role, index)
    unread = [text(name) for index, name in enumerate(names) if index not in (*places.values(), *roles.values())]
    if skipped := [repr(name) for name in unread if looks_like_a_pillar(name)]:
        warnings.append(
            f"The column {listed(skipped)} was not read. Write headers such as ATM, 25D RR or 25D Call Bid."
        )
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
    by_column = {column: [cell_at(row, index) for _, row in body] for column, index in places.items()}
    outright = (
        cells for column, cells in by_column.items() if column.structure not in ("rr", "bf") and column.side != "spread"
    )
    bare_rates = [role for role in ("rate", "dividend_yield") if role in roles and role not in units]
    in_percent, rates_in_percent, doubts = _units(
        _bare_numbers(itertools.chain(*outright)),
        _bare_numbers(cell for role in bare_rates for cell in columns[role]),
        any(pillar.in_percent for pillar in pillars.values()),
        pair,
    )
    if PERCENT in (units.get("rate"), units.get("dividend_yield")):  # if one rate is in percent, so is the other
        rates_in_percent, doubts = True, doubts * (not in_percent)
    units |= dict.fromkeys(bare_rates, PERCENT if rates_in_percent else 1.0)
    cells = Cells(
        layout="currency volatilities by delta",
        columns=columns | {"strike": [1.0] * (len(body) * len(deltas))},
        lines=[line for line, _ in body for _ in deltas],
        headers={role: text(names[index]) for role, index in roles.items()},
        all_headers=set(),
        titles=titles,
        units=units,
        labels={"pair": ("underlying", columns["underlying"])} if "underlying" in columns else {},
        unread=unread,
    )
    cells.headers |= {_role_of(column): text(names[index]) for column, index in places.items()}
    atm = next((pillars[index].atm for column, index in places.items() if column.structure == "atm"), None)
    return DeltaTable(cells, by_column, reversed_columns, deltas, pair, atm, in_percent, warnings + doubts)


def _role_of(column: Column) -> str:
    name = f"{100 * column.delta:.0f}-delta {column.structure}" if column.delta else "at the money"
    return name if column.side == "mid" else f"{name}, {column.side}"
