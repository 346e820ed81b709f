"""From cells to a contract's fields, as each field declares itself. No contract needs code here."""

import dataclasses
import difflib
import typing
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._contracts.option import Barrier, Bermudan, Digital, Option
from jaxheston._descriptions.dates import DateWarning, maturity_rounding, warn
from jaxheston._descriptions.fields import Declared, declarations
from jaxheston._descriptions.functions import is_users
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._files.quotes.symbols import read_kind
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.dates import tenor_years
from jaxheston._files.tables.numbers import is_number
from jaxheston._files.trades.cells import Cell, Many, alike
from jaxheston._files.trades.columns import fields_of, snake
from jaxheston._files.trades.schedules import read_schedule
from jaxheston._files.trades.times import Clock, is_day

_PARTS: dict[str, type] = {"barrier": Barrier, "exercise": Bermudan, "payoff": Digital}  # any other is a Piecewise
_MONEY = ("rebate", "cash", "notional")
AT_MATURITY = ("maturity", "atmaturity", "expiry", "atexpiry", "final")
AN_INSTANT = 1e-9  # years: a level that changes today holds for so long
NO_REFERENCE = "is a percentage, but the trade states no reference spot. Give the level itself, or a column reference"


class Terms(NamedTuple):
    """What builds a contract or a part of one, and its arguments. Times count from today, and may be past."""

    build: Callable[..., Any]
    values: dict[str, Any]
    wrap: Callable[[Any], Any] = lambda contract: contract  # it puts a contract on several underlyings

    @property
    def declared(self) -> Mapping[str, Declared]:
        return declared_by(self.build)

    def built(self, age: float = 0.0) -> Any:
        """As it was `age` years before the valuation date."""

        def argument(name: str, value: Any) -> Any:
            if isinstance(value, Terms):
                return value.built(age)
            if self.build is Piecewise and name == "times":
                return np.where(value + age == 0, AN_INSTANT, value + age)
            return value + age if self.declared.get(name, Declared()).is_date else value

        return self.wrap(self.build(**{name: argument(name, value) for name, value in self.values.items()}))

    def earliest(self) -> float:
        times = [
            np.min(value, initial=0.0)
            for name, value in self.values.items()
            if self.declared.get(name, Declared()).is_date
        ]
        return float(
            min([0.0, *times, *(value.earliest() for value in self.values.values() if isinstance(value, Terms))])
        )


def with_monitoring(terms: Terms, maturity: Any) -> Terms:
    """With the maturity for a barrier that is watched only then. It refuses dates that would never be looked at."""
    values = {
        name: with_monitoring(own, maturity) if isinstance(own, Terms) else own for name, own in terms.values.items()
    }
    if not isinstance(times := values.get("monitoring"), np.ndarray):
        return terms._replace(values=values)
    last = alike(maturity)
    is_late = times > last + maturity_rounding(abs(last), np)
    advice = 'To watch the barrier on the last date, write monitoring = "maturity".'
    if not times.size:
        values["monitoring"] = np.array([last])
    elif is_late.all():
        advice = "Times are years: divide days by 365." if times.max() > 4 + 2 * abs(last) else advice
        raise ValueError(f"Every date of monitoring comes after the last observation, so there is no barrier. {advice}")
    elif is_late.any() and np.abs(times - last).min() > AN_INSTANT:
        warn(
            "Dates of monitoring come after the last observation, so the barrier is not watched at the end.",
            DateWarning,
        )
    return terms._replace(values=values)


def declared_by(build: Callable[..., Any]) -> Mapping[str, Declared]:
    if dataclasses.is_dataclass(build):
        return declarations(build)
    return declarations(Barrier) | declarations(Option) | declarations(Digital)


def unknown_field(build: Callable[..., Any], name: str) -> str:
    similar = difflib.get_close_matches(snake(name), fields_of(build), 1)
    advice = f"Did you mean {similar[0]!r}?" if similar else f"Its fields are {', '.join(fields_of(build))}."
    return f"{build.__name__} has no field {name[:40]!r}. {advice}"


@dataclasses.dataclass
class TermReader:
    """`reference` is the spot that a percentage of a level refers to, or else the reason why there is none."""

    clock: Clock
    reference: Any = NO_REFERENCE

    def terms(self, build: Callable[..., Any], cells: Mapping[str, Any], is_level: bool = False) -> Terms:
        """An entry of `cells` that is no `Cell` has been read already."""
        fields, values = fields_of(build), {}
        for name, cell in cells.items():
            if name not in fields:
                raise ValueError(unknown_field(build, name))
            if not isinstance(cell, Cell):
                values[name] = cell
            elif not (cell.says_none and fields[name].default is None):
                declared = declared_by(build).get(name)
                declared = declared._replace(is_level=True) if declared and is_level and name == "values" else declared
                read = self._field(build, name, cell, declared)
                if twice := (read.keys() - {name}) & cells.keys():
                    raise ValueError(f"The schedule of {cell.name} has a payment_lag, so leave out {twice.pop()}.")
                values |= read
        if missing := [name for name, field in fields.items() if field.default is field.empty and name not in values]:
            raise ValueError(f"{build.__name__} needs {' and '.join(missing)}.")
        return Terms(build, values)

    def part(self, kind: type, cell: Cell, is_level: bool = False) -> Terms:
        cells = {snake(key): Cell(f"{kind.__name__}.{snake(key)}", value) for key, value in cell.value.items()}
        if len(cells) < len(cell.value):
            raise cell.refuse("gives a field twice")
        return self.terms(kind, cells, is_level)

    def _field(self, build: Callable[..., Any], name: str, cell: Cell, declared: Declared | None) -> dict[str, Any]:
        if declared is not None and declared.is_date and declared.axes:
            return self._dates(build, name, cell)
        if isinstance(cell.value, dict):
            return {name: self.part(_PARTS.get(name, Piecewise), cell, bool(declared and declared.is_level))}
        if declared is None:
            return {name: self._undeclared(build, name, cell)}
        if declared.is_date:
            return {name: self.clock.time(cell)}
        share = (
            "must be an amount, and not a percentage"
            if name in _MONEY
            else self.reference
            if declared.is_level
            else 1.0
        )
        if not declared.axes:
            return {name: cell.number(self.clock.numbers, declared.valid, share)}
        entries = [entry.number(self.clock.numbers, None, share) for entry in cell.entries(self.clock.numbers)]
        is_one = len(entries) == 1 and not isinstance(cell.value, list) and build is not Piecewise
        return {name: entries[0] if is_one else np.array(entries)}

    def _dates(self, build: Callable[..., Any], name: str, cell: Cell) -> dict[str, Any]:
        if isinstance(cell.value, dict):
            keys = {snake(key): own for key, own in cell.value.items()}
            times, paid, calendar = read_schedule(cell.name, keys, self.clock)
            self.clock.calendar = calendar if name == "times" else self.clock.calendar or calendar
            if paid is None:
                return {name: times}
            if name != "times" or not (field := {"pay_times", "pay_time"} & fields_of(build).keys()):
                raise ValueError(f"The schedule of {cell.name} cannot have a payment_lag: nothing is paid late on it.")
            return {name: times, **({"pay_times": paid} if "pay_times" in field else {"pay_time": paid[-1]})}
        if name == "monitoring" and cell.word == "continuous":
            return {}
        if name == "monitoring" and cell.word in AT_MATURITY:
            return {name: np.zeros(0)}  # for `with_monitoring` to fill in
        times, is_list = self.clock.times(cell), isinstance(cell.value, list)
        if not is_list and len(times) == 1 and build is not Piecewise:
            is_whole = isinstance(cell.value, int | str) and text(cell.value).isdigit() and not is_day(cell.value)
            if is_whole and int(cell.value) > 1:
                raise cell.refuse("takes times and not a count. Write a year as 2Y, or give a schedule")
            if name != "times" and isinstance(cell.value, str) and 0 < tenor_years(cell.value) < 1:
                raise cell.refuse('could be one date or a frequency. Give a list, as in ["6M"], or a schedule')
        if not is_list and (np.diff(times) < 0).any():
            raise cell.refuse("must be in order of time")
        return {name: times}

    def _undeclared(self, build: Callable[..., Any], name: str, cell: Cell) -> Any:
        field = fields_of(build)[name]
        if name == "kind" and not np.isnan(sign := read_kind(cell.value)):
            is_sign = is_users(build) and is_number(cell.value)  # type: ignore[arg-type]
            return sign if is_sign else "call" if sign > 0 else "put"
        if name == "kind" and not is_users(build):  # type: ignore[arg-type]
            raise cell.refuse("must be call or put")
        if isinstance(field.default, bool) or field.annotation in (bool, "bool") or isinstance(cell.value, bool):
            return cell.flag()
        is_text = isinstance(field.default, str) or field.annotation in (str, "str")
        choices = typing.get_args(field.annotation) if typing.get_origin(field.annotation) is typing.Literal else ()
        if choices:
            return cell.choice({Cell("", own).word: own for own in choices}, " or ".join(map(str, choices)))
        if is_text and is_users(build):  # type: ignore[arg-type]
            return field.default if cell.word == Cell("", field.default).word else text(cell.value)
        if is_text:
            return cell.word
        takes_any = field.annotation in (Any, "Any", object) and isinstance(cell.value, str)
        if takes_any and cell.value.strip()[:1].isalpha() and cell.word != "inf" and not isinstance(cell.value, Many):
            return cell.value
        return cell.number(self.clock.numbers)
