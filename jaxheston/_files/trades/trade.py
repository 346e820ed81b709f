"""One trade, from its cells by header. Its meaning depends on no other trade."""

import dataclasses
import datetime
import functools
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._contracts.option import Option
from jaxheston._descriptions.dates import DateWarning, warn
from jaxheston._descriptions.fields import declarations
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import FINITE, POSITIVE, YEARS
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.dates import DateReader, date_option, whole_days
from jaxheston._files.tables.numbers import NumberReader, is_number
from jaxheston._files.tables.settings import read_settings
from jaxheston._files.trades.cells import Cell, Many, as_value, is_empty, side_of
from jaxheston._files.trades.columns import (
    HOW_TO_NAME_SEVERAL,
    LABELS,
    MARKET_ROLES,
    OPTION_ROLES,
    Columns,
    builder_of,
    builders,
    check_offered,
    fields_of,
    role_by_content,
    snake,
)
from jaxheston._files.trades.fixings import FIXING_ROLES, Fixings, FixingSource, read_fixings
from jaxheston._files.trades.history import Stated, contract_today
from jaxheston._files.trades.options import OptionRow, is_neutral, is_touch
from jaxheston._files.trades.remarks import check_product, check_side
from jaxheston._files.trades.several import Several, day_of_initial, initial_close, read_several, take_cells
from jaxheston._files.trades.terms import NO_REFERENCE, TermReader, Terms, unknown_field, with_monitoring
from jaxheston._files.trades.times import Clock, is_day
from jaxheston._files.trades.underlyings import names_several

_ABOUT = ("underlying", "currency")
_TIME_ROLES = ("expiry", "days", "years")
MOST_MONTHS = 360  # a larger bare number counts days
_SAME_MATURITY = 5 / 365  # a tenor is rolled to a business day
_NOT_A_SHARE = "must be a plain number, and not a percentage"


class Trade(NamedTuple):
    contract: Contract
    quantity: Any  # None if it is not given
    market: dict[str, Any]
    parameters: dict[str, Cell]
    multiplier: Any
    today: np.datetime64 | None
    underlyings: tuple[str, ...] = ()
    currency: str = ""
    called: float | None = None  # the time of a call that the trade states


class NotYetTraded(ValueError):
    """The trade's own date comes after the valuation date."""


@dataclasses.dataclass
class TradeReader:
    """What is the same for all trades of a file. In a single sheet, any key that is not known is refused."""

    columns: Columns
    numbers: NumberReader
    dates: DateReader
    today: np.datetime64 | None = None
    fixings: Fixings | None = None
    spot: Any = None
    parameters: tuple[str, ...] = ()
    counts_days: bool = False  # whether bare numbers under a header such as "expiry" are days
    is_sheet: bool = False
    spell: Callable[[str], str] = str  # the markets' name for an underlying
    skips_later: bool = False  # whether a trade of a later date raises `NotYetTraded`

    def read(self, given: Mapping[Any, Any]) -> Trade:
        """`given` may hold a `Many` for a number, and the result is then a batch."""
        values = {header: value for header, cell in given.items() if not is_empty(value := as_value(cell))}
        of_several = take_cells(values, self.columns.is_marked)
        build, is_named = self._builder(values)
        roles, fields, remarks = self._by_meaning(values, build, is_named)
        market = {name: self._market_number(name, roles.pop(name)) for name in MARKET_ROLES if name in roles}
        parameters = {name: roles.pop(name) for name in self.parameters if name in roles}
        quantity, clock = self._quantity(roles), self._clock(roles, is_named)
        multiplier = (
            roles.pop("multiplier").number(self.numbers, POSITIVE, _NOT_A_SHARE) if "multiplier" in roles else 1.0
        )
        underlying, paid = _underlying(roles), roles.pop("pay_date", None)
        currency = "" if (own := roles.pop("currency", None)) is None or own.says_none else text(own.value).upper()
        several = read_several(of_several, clock, self.fixings, self.spell) if of_several else None
        closes = self.fixings and functools.partial(self.fixings.of, underlying)
        if several is not None:
            closes = self.fixings and functools.partial(several.closes, self.fixings)
            _as_performance(several, build, roles, fields, underlying)
        _read_initial(build, fields, clock, closes)
        reference = (
            roles.pop("reference").number(self.numbers, POSITIVE, _NOT_A_SHARE) if "reference" in roles else None
        )
        knocks = {name: roles.pop(name).flag() for name in ("knocked_in", "knocked_out") if name in roles}
        stated = Stated(**knocks, called=self._called(roles.pop("called", None), clock))
        reader = TermReader(clock, NO_REFERENCE if reference is None else reference)
        try:
            terms = self._terms(build, roles, fields, reader, market.get("spot", self.spot))
            for cell in remarks:
                if role_by_content(cell.value) == "side":
                    check_side(cell, quantity)
                else:
                    check_product(cell, terms)
            _check_pay_date(paid, terms, clock)
            contract = contract_today(terms._replace(wrap=several.wrap) if several else terms, stated, clock, closes)
            names = several.names if several else () if underlying is None else (text(underlying),)
            return Trade(
                contract, quantity, market, parameters, multiplier, clock.today, names, currency, stated.called
            )
        except (RecursionError, TypeError) as error:
            raise ValueError(f"The terms of {build.__name__} cannot be read: {error}") from None

    def _builder(self, values: Mapping[Any, Any]) -> tuple[Callable[..., Contract], bool]:
        """Also whether the trade names it. A row that does not is an option, and its `contract` may be a label."""
        roles = {header: getattr(self.columns.meaning(header), "role", None) for header in values}
        cells = [
            values[header] for wanted in ("contract", "product") for header, role in roles.items() if role == wanted
        ]
        named = {build for cell in cells if (build := builder_of(cell)) is not None}
        if len(specific := named - {Option}) > 1:
            raise ValueError("The row names two different contracts.")
        if named:
            return specific.pop() if specific else Option, True
        if self.is_sheet or (cells and ("kind" not in roles.values() or {"terms", "times"} & {*map(snake, values)})):
            for cell in cells:
                check_offered(cell)
            raise ValueError(
                f"The trade's 'contract' must be one of {', '.join(builders())}, "
                f"got {text((cells or [None])[0])[:40]!r}. "
                "For a contract of your own, import its module first (--import FILE)."
            )
        return Option, False

    def _by_meaning(
        self, values: Mapping[Any, Any], build: Callable[..., Any], is_named: bool
    ) -> tuple[dict[str, Cell], dict[str, Cell], list[Cell]]:
        """The cells by role, those of the contract's own fields, and those that must agree with the rest."""
        is_option, owner = build is Option or not isinstance(build, type), f"{build.__name__}." * is_named
        nested = next(
            (own for header, own in values.items() if snake(header) == "terms" and isinstance(own, dict)), None
        )
        roles: dict[str, Cell] = {}
        fields: dict[str, Cell] = {}
        remarks: list[Cell] = []
        entries = [(header, value, False) for header, value in values.items() if value is not nested]
        entries += [(header, value, True) for header, value in (nested or {}).items()]

        def meaning_of(entry: tuple[Any, Any, bool]) -> Any:
            return self.columns.meaning(entry[0], build if entry[2] or nested is None else None)

        for entry in sorted(entries, key=lambda entry: getattr(meaning_of(entry), "rank", 0)):
            (header, value, is_term), meaning = entry, meaning_of(entry)
            is_outside = nested is not None and not is_term
            if (
                is_outside
                and snake(header) in fields_of(build)
                and snake(header) not in (*LABELS, *_ABOUT, *MARKET_ROLES, "date", "quantity")
            ):
                raise ValueError(f"{text(header)!r} belongs under 'terms', with the other fields.")
            if meaning is None or meaning.role == "terms":
                self._check_label(
                    header, value, build, is_strict=is_term or (self.is_sheet and nested is None), is_free=is_outside
                )
                if not is_outside and role_by_content(value) and self.columns.may_hold_terms(header):
                    remarks.append(Cell(text(header), value))
                continue
            role, _, part = meaning.role.partition(".")
            is_field = role in fields_of(build) and not is_outside
            cell = Cell(f"{owner * is_field}{role}", value, meaning.unit)
            cell = cell._replace(name=text(header)) if role in _TIME_ROLES else cell
            target = fields if is_field and not is_option else roles
            if role in ("contract", "product") or (role == "kind" and role in target):
                remarks += [cell._replace(name=text(header))] * (role != "contract" or not _is_identifier(value))
            elif role == "quantity" and cell.word.isalpha() and side_of(value) and "side" not in roles:
                roles["side"] = cell
            elif part:
                target[role] = _with_part(target.get(role, cell._replace(value={})), part, value)
            elif role not in target:
                target[role] = cell
            elif (
                len(text(header)) > 1
                and role not in ("expiry", "date", *_ABOUT)
                and not self._agree(target[role], cell)
            ):
                raise cell.refuse(
                    f"is given twice, and {text(header)!r} contradicts the other. Remove one, or mark it as a label"
                )
        return roles, fields, remarks

    def _agree(self, first: Cell, second: Cell) -> bool:
        if all(isinstance(cell.value, Many) or is_number(cell.value) for cell in (first, second)):
            return bool(np.all(first.number(self.numbers) == second.number(self.numbers)))
        return first.word == second.word

    def _check_label(self, header: Any, value: Any, build: Callable[..., Any], is_strict: bool, is_free: bool) -> None:
        cell = Cell(text(header), value)
        if self.columns.is_marked(header) or (not is_strict and is_neutral(cell)):
            return
        check_offered(header)
        if snake(header) in LABELS or snake(header).startswith("_"):
            return
        if is_strict:
            raise ValueError(unknown_field(build, text(header)))
        names = [header, *value] if isinstance(value, dict) else [header]
        if not is_free and any(map(self.columns.looks_like_a_term, names)):
            raise ValueError(
                f"{cell.refuse('looks like a term, but is not read')}. {unknown_field(build, cell.name)} Map it with "
                f"columns= (--column FIELD={cell.name}), or mark it as a label (--column label={cell.name})."
            )

    def _market_number(self, name: str, cell: Cell) -> Any:
        return cell.number(self.numbers, declarations(Market)[name].valid, _NOT_A_SHARE if name == "spot" else 1.0)

    def _quantity(self, roles: dict[str, Cell]) -> Any:
        amount = roles.pop("quantity").number(self.numbers, FINITE, _NOT_A_SHARE) if "quantity" in roles else None
        if (side := roles.pop("side", None)) is None:
            return amount
        if (sign := side_of(side.value)) is None:
            raise side.refuse("must be buy or sell, or long or short")
        if sign > 0 and amount is not None and np.any(amount < 0):
            raise side.refuse("contradicts a negative quantity")
        return sign * (1.0 if amount is None else abs(amount))

    def _clock(self, roles: dict[str, Cell], is_named: bool) -> Clock:
        """In a bare row of an option, the trade's own date matters only to a tenor: its years are those that remain."""
        clock, own = Clock(self.numbers, self.dates, self.today, ages_years=is_named), roles.pop("date", None)
        if "valuation_date" in roles:
            day = clock.day(roles.pop("valuation_date"))
            clock.today = self.today if self.is_sheet and self.today is not None else day
        has_tenor = any(
            isinstance(c.value, str) and re.search(r"\d ?[dwmy]", c.value.lower()) and not is_day(c.value)
            for c in roles.values()
        )
        if self.skips_later and own is not None and clock.until(own.name, clock.day(own)) > 0:
            raise NotYetTraded
        if own is not None and (is_named or has_tenor or self.fixings is not None):
            clock.origin = clock.day(own)
            clock.today = clock.origin if clock.today is None and is_named else clock.today
        return clock

    def _called(self, cell: Cell | None, clock: Clock) -> float | None:
        if cell is None or is_neutral(cell):
            return None
        return float(clock.until(cell.name, clock.day(cell)))

    def _maturity(self, roles: dict[str, Cell], clock: Clock, may_have_passed: bool) -> Any:
        found: list[Any] = []
        for role in (role for role in _TIME_ROLES if role in roles):
            cell = roles.pop(role)
            if (
                role == "expiry"
                and cell.name.lower() != "maturity"
                and is_number(cell.value)
                and not is_day(cell.value)
            ):
                cell = cell._replace(unit=self._unit_of_bare(cell))
            time = clock.time(cell._replace(unit=1 / 365) if role == "days" else cell._replace(name="maturity"))
            if np.any(time < 0) and not may_have_passed:
                raise cell._replace(name="maturity").refuse("has passed")
            if np.any(time > YEARS.high):
                raise cell._replace(name="maturity").refuse(f"must be a date, a tenor or years in {YEARS}")
            if found and np.any(np.abs(time - found[0]) > _SAME_MATURITY + 0.015 * np.abs(time)):
                raise cell.refuse("contradicts the row's other maturity")
            found.append(time)
        return found[0] if found else None

    def _unit_of_bare(self, cell: Cell) -> float:
        value = cell.number(self.numbers)
        if value > MOST_MONTHS or (self.counts_days and (value > 50 or value % 1 == 0)):
            return 1 / 365
        if value > (50 if value % 1 else 10):
            raise cell.refuse(
                f"could be days, months or years. Write 3M, or say which with columns= (--column days={cell.name})"
            )
        if value % 1 == 0 and value > 1:
            warn(f"The whole numbers under {cell.name!r} were read as years. For months, write 3M.", DateWarning)
        return 1.0

    def _terms(
        self, build: Callable[..., Any], roles: dict[str, Cell], fields: dict[str, Cell], reader: TermReader, spot: Any
    ) -> Terms:
        is_option = build is Option or not isinstance(build, type)
        maturity = self._maturity(roles, reader.clock, self.fixings is not None or "maturity" not in fields_of(build))
        if maturity is None and "maturity" in fields_of(build) and "maturity" not in fields:
            raise ValueError(f"{build.__name__} needs maturity." if self.is_sheet else "maturity is missing")
        if is_option:
            word = roles["kind"].word if is_touch(roles.get("kind")) else None
            if build is not Option and "kind" in roles and word is None:
                raise roles["kind"].refuse("has no meaning for a touch")
            word = word if build is Option else build.__name__.replace("_", "")
            known = {role: roles.pop(role) for role in ("kind", "strike", "payoff", *OPTION_ROLES) if role in roles}
            terms = OptionRow(known, maturity, spot, reader).terms(word)
        else:
            if isinstance(getattr(fields.get("initial"), "value", None), list):
                check_offered("underlyings")
            terms = reader.terms(
                build,
                fields | ({"maturity": maturity} if "maturity" in fields_of(build) and maturity is not None else {}),
            )
            if (
                maturity is not None
                and "maturity" not in terms.values
                and abs(terms.values["times"][-1] - maturity) > _SAME_MATURITY
            ):
                raise ValueError(f"The maturity contradicts the last of {build.__name__}.times.")
        for role, cell in roles.items():
            if not is_neutral(cell):
                raise ValueError(f"{cell.refuse('is not read')}. {unknown_field(build, role)}")
        return with_monitoring(terms, _last_date(terms))


def _last_date(terms: Terms) -> Any:
    return terms.values["maturity"] if "maturity" in terms.values else terms.values["times"][-1]


def _underlying(roles: dict[str, Cell]) -> Any:
    if (cell := roles.pop("underlying", None)) is None or cell.says_none:
        return None
    if names_several(cell.value):
        raise ValueError(f"{cell.refuse('names several underlyings')}. {HOW_TO_NAME_SEVERAL}")
    return cell.value[0] if isinstance(cell.value, list) else cell.value


def _as_performance(several: Several, build: Any, roles: dict[str, Cell], fields: dict[str, Cell], other: Any) -> None:
    """With initial levels, the contract's own levels are shares of them."""
    if other is not None:
        raise ValueError(f"The trade lists its underlyings, but also names {text(other)[:40]}.")
    if "initial" in fields_of(build):
        if several.initial is None:
            raise ValueError(f"{build.__name__} needs initial, with a level for each underlying.")
        fields["initial"] = Cell("initial", sum(several.weights.values()) if several.weights else 1.0)
    if several.initial is not None:
        roles.setdefault("reference", Cell("reference", 1.0))


def _read_initial(build: Any, fields: dict[str, Cell], clock: Clock, closes: Any) -> None:
    """A date in place of the initial level stands for that day's close, which may be still to come."""
    if (cell := fields.get("initial")) is None or (day := day_of_initial(cell, clock)) is None:
        return
    time = clock.until(cell.name, day)
    is_to_come = time > 0 or (time == 0 and (closes is None or day not in closes().days))
    if is_to_come and "initial_time" in fields_of(build):
        fields["initial_time"] = fields.pop("initial")._replace(value=str(day.astype("M8[D]")))
    else:
        fields["initial"] = cell._replace(value=initial_close(cell, day, clock, closes))


def _check_pay_date(cell: Cell | None, terms: Terms, clock: Clock) -> None:
    """It sets no term, so it must be the day on which the other terms pay."""
    if cell is None or cell.says_none:
        return
    last = (
        terms.values["pay_times"][-1]
        if "pay_times" in terms.values
        else terms.values.get("pay_time", _last_date(terms))
    )
    if np.any(np.abs(clock.time(cell) - last) > 0.5 / 365):
        raise cell.refuse(
            "is not the day of the last payment. Give the contract's pay_times, or mark the column as a label "
            "(--column label=NAME)"
        )


def _with_part(cell: Cell, path: str, value: Any) -> Cell:
    if not isinstance(cell.value, dict):
        raise cell.refuse(f"is given whole, and also in parts such as {path}")
    first, _, rest = path.partition(".")
    inner = _with_part(cell._replace(value=cell.value.get(first, {})), rest, value).value if rest else value
    return cell._replace(value=cell.value | {first: inner})


def _is_identifier(value: Any) -> bool:
    """As an exchange's symbol is, and the name of a product is not."""
    spelling = text(value)
    return bool(re.search(r"\d", spelling)) or (spelling.isupper() and len(spelling) <= 4)


def read_contract(
    source: str | os.PathLike[str] | Mapping[str, Any],
    date: str | datetime.date | None = None,
    *,
    fixings: FixingSource | None = None,
    columns: Mapping[str, str] | None = None,
) -> Contract:
    """The contract in a TOML or JSON term sheet, or in a dictionary of the same form, on the valuation `date`.

    The key `contract` names its class, and the other keys are its fields. A time may be a calendar date, a tenor such
    as "6M" or years. Tenors and years count from the sheet's own `date` if it has one. A list of times may be a
    schedule. With `fixings`, a table of dates and closes, the contract is aged through the dates that have passed.
    `columns` maps that table's "close", "date" and "underlying" to headers of any name.

    Examples:
        >>> sheet = {"contract": "Asian", "kind": "call", "strike": 100, "times": ["6M", "2027-03-19"]}
        >>> read_contract(sheet, date="2026-03-19").times.tolist()
        [0.5, 1.0]
    """
    sheet = source if isinstance(source, Mapping) else read_settings(source, "one term sheet")
    today = date_option("date", date, DateReader())
    mapped = {role if role.startswith("close") else f"close_{role}": name for role, name in (columns or {}).items()}
    if mapped.keys() - FIXING_ROLES or (mapped and fixings is None):
        raise ValueError("columns= (--column) names the close, the date or the underlying in a table of fixings.")
    closes = None if fixings is None else read_fixings(fixings, mapped)
    dates = DateReader()
    dates.learn_if_agreed(sheet.values())
    reader = TradeReader(Columns(), NumberReader(), dates, today and whole_days(today), closes, is_sheet=True)
    trade = reader.read(sheet)
    if trade.market:
        raise ValueError(f"A term sheet holds no market, so leave out {min(trade.market)}.")
    if trade.today is not None:  # for `cash_flows`
        vars(trade.contract)["_today"] = str(trade.today.astype("M8[D]"))
    return trade.contract
