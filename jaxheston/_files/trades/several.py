"""What a trade says of its several underlyings: their names, how they combine, and their initial levels or weights."""

import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._contracts.several import Basket, BestOf, WorstOf
from jaxheston._descriptions.validation import FINITE, POSITIVE
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.numbers import NumberReader
from jaxheston._files.trades.cells import Cell
from jaxheston._files.trades.columns import SEVERAL_KEYS, snake
from jaxheston._files.trades.fixings import Closes, Fixings
from jaxheston._files.trades.times import Clock, is_day
from jaxheston._files.trades.underlyings import identity_of

_KINDS = {name + ending: name for name in ("worst", "best", "basket") for ending in ("", "of")}


class Several(NamedTuple):
    """With `initial` levels the spot of the contract is a performance, and so starts at 1."""

    kind: str
    names: tuple[str, ...]
    initial: dict[str, float] | None
    weights: dict[str, float] | None

    def wrap(self, contract: Contract) -> Contract:
        initial = self.initial or dict.fromkeys(self.names, 1.0)
        if self.weights is not None:
            return Basket(contract, {name: self.weights[name] / initial[name] for name in self.names})
        return (WorstOf if self.kind == "worst" else BestOf)(contract, initial)

    def closes(self, fixings: Fixings) -> Closes:
        """On the days on which every underlying has one."""
        each = {name: fixings.named(name) for name in self.names}
        days = functools.reduce(np.intersect1d, (own.days for own in each.values()))
        spots = {name: own.spots[np.isin(own.days, days)] for name, own in each.items()}
        scaled = [spots[name] * (self.weights or {}).get(name, 1) / (self.initial or {}).get(name, 1) for name in spots]
        combine: Any = {"worst": np.min, "best": np.max, "basket": np.sum}[self.kind]
        return Closes(days, combine(scaled, axis=0), by_asset=spots)


def take_cells(values: dict[Any, Any], is_label: Callable[[Any], bool]) -> dict[str, Cell]:
    """Those about several underlyings, which are taken out of a trade's `values`. Most trades have none."""
    headers = {snake(header): header for header in values if not is_label(header)}
    if not {"on", "weights"} & headers.keys() or not {"underlyings", "underlying"} & headers.keys():
        return {}
    keys = [key for key in (*SEVERAL_KEYS, "underlying", "initial") if key in headers]
    names = Cell("", values[headers.get("underlyings", headers.get("underlying"))])
    if "underlyings" not in headers and len(_names(names)) < 2:
        return {}
    return {key: Cell(text(headers[key]), values.pop(headers[key])) for key in keys}


def _names(cell: Cell) -> list[str]:
    given = re.split(r"\s*[;|,]\s*", cell.value.strip()) if isinstance(cell.value, str) else cell.value
    return [text(name) for name in given] if isinstance(given, list | dict) else [text(given)]


def read_several(
    cells: Mapping[str, Cell], clock: Clock, fixings: Fixings | None, spell: Callable[[str], str]
) -> Several:
    """`spell` gives the market's name for an underlying."""
    if "underlying" in cells and "underlyings" in cells:
        raise cells["underlying"].refuse("is given beside underlyings")
    named = cells.get("underlyings") or cells["underlying"]
    written, kind = _names(named), cells["on"].choice(_KINDS, "worst, best or basket") if "on" in cells else "basket"
    if "" in written or len(set(map(identity_of, written))) < len(written):
        raise named.refuse("must name each underlying once")
    if (kind == "basket") != ("weights" in cells):
        raise ValueError('weights go with on = "basket", which needs one for each underlying.')
    if isinstance(named.value, dict) and "initial" in cells:
        raise cells["initial"].refuse("is given twice, since underlyings holds levels too")
    names, levels = tuple(map(spell, written)), named if isinstance(named.value, dict) else cells.get("initial")

    def by_name(numbers: list[float] | None) -> dict[str, float] | None:
        return (numbers and dict(zip(names, numbers, strict=True))) or None

    initial = None
    if levels is not None and (day := day_of_initial(levels, clock)) is not None:
        initial = [
            initial_close(levels, day, clock, fixings and functools.partial(fixings.named, own)) for own in written
        ]
    elif levels is not None:
        initial = _numbers(levels, written, clock.numbers, POSITIVE, "must be levels, and not percentages")
    weights = _numbers(cells["weights"], written, clock.numbers, FINITE, 1.0) if "weights" in cells else None
    return Several(kind, names, by_name(initial), by_name(weights))


def _numbers(cell: Cell, names: list[str], reader: NumberReader, valid: Any, percent_of: Any) -> list[float]:
    if isinstance(cell.value, dict):
        given = {identity_of(name): own for name, own in cell.value.items()}
        entries = [cell._replace(value=given.pop(own)) for own in map(identity_of, names) if own in given]
        entries = [] if given else entries
    else:
        entries = cell.entries(reader)
    if len(entries) != len(names):
        raise cell.refuse(f"must have one number for each of {', '.join(names)}")
    return [entry.number(reader, valid, percent_of) for entry in entries]


def day_of_initial(cell: Cell, clock: Clock) -> np.datetime64 | None:
    """The day whose close it is, if it names one in place of a level. "close" is that of the trade's own date."""
    if cell.word == "close":
        if clock.origin is None:
            raise cell.refuse("is the close of the trade's own date, so give that date")
        return clock.origin
    is_number = isinstance(cell.value, int | float) or text(cell.value).replace(".", "").replace(",", "").isdigit()
    return clock.day(cell) if not isinstance(cell.value, list | dict) and not is_number and is_day(cell.value) else None


def initial_close(cell: Cell, day: np.datetime64, clock: Clock, closes: Callable[[], Closes] | None) -> float:
    if clock.until(cell.name, day) > 0:
        raise cell.refuse("is fixed after the valuation date, which is offered only for a note on one underlying")
    if closes is None:
        raise cell.refuse("is to be read from the closes, so give fixings= (--fixings)")
    found = closes()
    if not (spots := found.spots[found.days == day]).size:
        raise ValueError(f"The fixings have no close for {day.astype('M8[D]')}, which sets the initial level.")
    return float(spots[0])
