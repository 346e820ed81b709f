"""The headers of a currency table. Every word of one counts: its side, its currency, its unit and its kind of ATM."""

import re
from typing import Any, NamedTuple

from jaxheston._calibration.quotes.deltas import CURRENCIES
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.headers import simplified

SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}
_STRUCTURES = {"rr": "rr riskreversal", "bf": "bf fly butterfly str strangle ms", "call": "c call", "put": "p put"}
_STRUCTURE_OF = {word: name for name, words in _STRUCTURES.items() for word in words.split()}
_AT_THE_MONEY = {
    "atm": None,
    **dict.fromkeys(("atmf", "atmfwd", "atmforward"), "forward"),
    **dict.fromkeys(("atms", "atmspot"), "spot"),
    **dict.fromkeys(("atmdns", "dns", "atmdn", "atmdeltaneutral"), "delta-neutral"),
}


def _either(words: Any) -> str:
    return "|".join(sorted(words, key=len, reverse=True)).lower()


_WORD, _CURRENCY, _SIDE = _either(_STRUCTURE_OF), _either(CURRENCIES), _either(SIDES)
_PILLAR = re.compile(
    rf"(?P<side>{_SIDE})?(?:vol)?(?:(?P<atm>{_either(_AT_THE_MONEY)})"
    rf"|(?P<delta>\d\d?)(?:d|delta)?(?P<currency>{_CURRENCY})?(?P<word>{_WORD})"
    rf"|(?P<word2>{_WORD})(?P<delta2>\d\d?)(?:d|delta)?)"
    rf"(?P<currency2>{_CURRENCY})?(?:vol|iv)?(?:pct|percent)?(?P<side2>{_SIDE})?(?:vol|iv)?(?:pct|percent)?"
)


class Column(NamedTuple):
    structure: str  # "atm", "rr", "bf", "call" or "put"
    delta: float
    side: str


class Pillar(NamedTuple):
    column: Column
    currency: str | None  # that a call or a risk reversal is on
    atm: str | None
    in_percent: bool


def _bare(cell: Any) -> str:
    return simplified(re.sub(r"\.\d+$", "", text(cell)))  # pandas numbers repeated headers


def read_pillar(cell: Any, below: Any = None) -> Pillar | None:
    if not (found := _PILLAR.fullmatch(_bare(cell))):
        return None
    side = SIDES.get(found["side"] or found["side2"] or _bare(below), "mid")
    in_percent = bool(re.search(r"%|pct|percent", re.sub(r"\d ?%", "", f"{text(cell)} {text(below)}").lower()))
    if found["atm"]:
        return Pillar(Column("atm", 0.0, side), None, _AT_THE_MONEY[found["atm"]], in_percent)
    column = Column(_STRUCTURE_OF[found["word"] or found["word2"]], int(found["delta"] or found["delta2"]) / 100, side)
    currency = found["currency"] or found["currency2"]
    return Pillar(column, currency and currency.upper(), None, in_percent)


def looks_like_a_pillar(cell: Any) -> bool:
    return bool(re.search(rf"atm|\d\d?(d|delta)?({_WORD})|^(rr|bf)\d", _bare(cell)))


def pair_in(words: str) -> str | None:
    pairs = (found[0] + found[1] for found in re.findall(r"(?=(?<![A-Z])([A-Z]{3})[/_ -]?([A-Z]{3}))", words.upper()))
    return next((pair for pair in pairs if pair[:3] in CURRENCIES and pair[3:] in CURRENCIES), None)


def named_pair(name: str | None) -> str | None:
    """Any six letters that the user or a column gives as the pair."""
    found = re.fullmatch(r"([A-Z]{3})[/_ -]?([A-Z]{3})", (name or "").strip().upper())
    return found[1] + found[2] if found else pair_in(name or "")
