"""A book's cells as the terms of contracts, with a reason for each row that is not one."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxheston._contracts.option import Barrier, Digital, Option
from jaxheston._descriptions.dates import likely_mistake
from jaxheston._descriptions.fields import declarations
from jaxheston._descriptions.market import Curve, Market
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.validation import MAX_DATES, YEARS, Range
from jaxheston._files.quotes.symbols import read_kind
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.dates import DateReader, times_to_expiry, whole_days, years_between
from jaxheston._files.tables.headers import CONTRACT_NAMES, MARKET_NAMES, simplified
from jaxheston._files.tables.numbers import NumberReader
from jaxheston._models.catalogue import with_parameters
from jaxheston._models.interface import FactorModel, parameters_of

BOOK_NAMES = {
    **CONTRACT_NAMES,
    "kind": CONTRACT_NAMES["kind"].removesuffix(" flag side"),  # in a book, side is long or short
    "date": "valuationdate pricingdate asof asofdate",  # and a bare date is when the trade was made
    "spot": MARKET_NAMES["spot"] + " underlyingprice",
    "rate": MARKET_NAMES["rate"],
    "dividend_yield": MARKET_NAMES["dividend_yield"],
    "american": "american",
    "exercise_times": "exercisetimes exercisedates bermudan bermudantimes",
    "lower": "lower lowerbarrier barrierlower downbarrier",
    "upper": "upper upperbarrier barrierupper upbarrier",
    "barrier": "barrier barrierlevel",
    "knock": "knock barriertype knocktype barrierknock",
    "rebate": "rebate",
    "monitoring": "monitoring monitoringtimes monitoringdates",
    "cash": "cash digital digitalcash payout",
    "pay": "pay paid payat paidat",
    "quantity": "quantity qty position",
}
_RANGES: dict[str, Range] = {
    **{name: declared.valid for kind in (Market, Digital) for name, declared in declarations(kind).items()},
    **{name: declarations(Barrier)[name].valid for name in ("lower", "upper", "rebate")},
    "barrier": declarations(Barrier)["lower"].valid,
    "strike": declarations(Option)["strike"].valid,
}
_EXERCISE = {"": 0, "e": 0, "eu": 0, "european": 0, "a": 1, "am": 1, "american": 1, "b": 2, "bermudan": 2}
_FLAGS = {"": 0, "0": 0, "false": 0, "no": 0, "1": 1, "true": 1, "yes": 1}
_KNOCK = re.compile(r"(up|down|double)?(?:and|knock)?(in|out)?")
ONE_TOUCH, NO_TOUCH = 2, 3  # kinds, beside +1 and −1
_TOUCHES = dict.fromkeys(("onetouch", "ot", "doubleonetouch", "dot"), ONE_TOUCH) | dict.fromkeys(
    ("notouch", "nt", "doublenotouch", "dnt"), NO_TOUCH
)
_PAY = {"": 0, "hit": 1, "athit": 1, "touch": 1, "maturity": 2, "atmaturity": 2, "expiry": 2, "atexpiry": 2}
OK = "ok"


@dataclasses.dataclass
class Defaults:
    """What applies to rows that do not give their own."""

    model: FactorModel | None
    kind: type[FactorModel]  # the model's type, or the default
    parameters: Mapping[str, Range]  # that a row may give
    market: Mapping[str, Any]
    units: Mapping[str, float]  # that the headers name
    date: np.datetime64 | None
    numbers: NumberReader
    dates: DateReader
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: dict[str, str] = dataclasses.field(default_factory=dict)


class Rows:
    """One chunk of a book. `status` is "ok" for each row that can be priced."""

    def __init__(self, columns: Mapping[str, list[Any]], headers: Mapping[str, str], defaults: Defaults) -> None:
        self._columns, self._headers, self._defaults = columns, headers, defaults
        self.status = np.full(len(columns["kind"]), OK, object)
        self.market, self.model, self.parameters = defaults.market, defaults.model, defaults.parameters
        ranges = {**_RANGES, **defaults.parameters}
        self._blank = [None] * len(self.status)
        defaults.numbers.learn(cell for role in (*ranges, "years", "expiry") for cell in columns.get(role, ()))
        defaults.dates.learn(cell for role in ("expiry", "date") for cell in columns.get(role, ()))
        self.kind = self._choice("kind", lambda word: _TOUCHES.get(simplified(word)) or read_kind(word), "call or put")
        self.values = {role: self._number(role, valid) for role, valid in ranges.items()}
        self.maturity = self._read_maturity()
        self.dates = {"exercise": self._date_lists("exercise_times"), "monitoring": self._date_lists("monitoring")}
        self.exercise = self._read_exercise()
        self.pays_late = self._read_touches()
        self.knocks_in = self._read_barriers()
        self._fill_in()
        self.model_kinds = self._read_model_kinds()
        self._check_dates()

    def quantities(self) -> np.ndarray:
        """1 for each row, unless the book has a column of them. NaN marks one that cannot be read."""
        if "quantity" not in self._columns:
            return np.ones(len(self.status))
        values = self._defaults.numbers.read(self._columns["quantity"]).values
        return np.where(np.isfinite(values), values, np.nan)

    def reject(self, which: np.ndarray, role: str | None, problem: str) -> None:
        for index in np.flatnonzero(which & (self.status == OK)):
            found = f", got {text(self._columns[role][index])[:40]!r}" if role and role in self._columns else ""
            self.status[index] = f"{role} {problem}{found}" if role else problem

    def _choice(self, role: str, read: Any, expected: str) -> np.ndarray:
        cells = self._columns.get(role, self._blank)
        known = {cell: read(text(cell).lower()) for cell in set(cells)}
        values = np.array([known[cell] for cell in cells], float)
        self.reject(np.isnan(values), role, f"must be {expected}")
        return values

    def _number(self, role: str, valid: Range) -> np.ndarray:
        if role not in self._columns:
            return np.full(len(self.status), np.nan)
        values, unreadable, percent = self._defaults.numbers.read(self._columns[role])
        values = np.where(percent, values, values * self._defaults.units.get(role, 1.0))
        self.reject(unreadable, role, "must be a number")
        self.reject(~np.isnan(values) & ~valid.contains(values), role, f"must be in {valid}")
        return values

    def _read_maturity(self) -> np.ndarray:
        columns, defaults = self._columns, self._defaults
        days = self._number("days", Range(0, 36_500, 0))
        maturity = np.where(np.isnan(days), self._number("years", YEARS), days / 365)
        if "expiry" in columns:
            expiry = whole_days(defaults.dates.read(columns["expiry"]))
            if not np.isnat(expiry).all():
                today = defaults.dates.read(columns.get("date", self._blank))
                today = today if defaults.date is None else np.where(np.isnat(today), defaults.date, today)
                if np.isnat(today).all() and np.isnan(maturity).all():
                    raise ValueError("The book has expiry dates but no valuation date. Supply it with date= (--date).")
                maturity = np.where(
                    np.isnat(expiry) | np.isnat(today), maturity, years_between(whole_days(today), expiry)
                )
            undated = [
                cell if missing else None for cell, missing in zip(columns["expiry"], np.isnat(expiry), strict=True)
            ]
            # A column called maturity is in years, as in Option, so one wild row cannot change the others.
            unit = "years" if self._headers["expiry"].lower() == "maturity" else None
            own = times_to_expiry(undated, self._headers["expiry"], defaults.numbers, defaults.notes, unit)
            maturity = np.where(np.isnan(maturity), own, maturity)
        for problem, which in (
            ("has passed", maturity < 0),
            (f"must be a date, a tenor or years in {YEARS}", ~(maturity <= 100)),
        ):
            for index in np.flatnonzero(which & (self.status == OK)):
                self.status[index] = f"maturity {problem}, got {text(columns.get('expiry', self._blank)[index])[:40]!r}"
        return maturity

    def _date_lists(self, role: str) -> list[int | np.ndarray]:
        """For each row, a count of equally spaced dates (0 for none), or a list of times."""

        def read(cell: Any) -> int | np.ndarray | None:
            words = re.split(r"[\s;|]+|, ", text(cell).lower().strip("[]() "))
            if words in ([""], ["continuous"]):
                return 0
            if len(words) > 1 or words[0].count(",") > 1 or ("," in words[0] and "." in words[0]):
                words = [part for word in words for part in (word.split(",") if "." in word else [word])]
            times = NumberReader(self._defaults.numbers.decimal).read(words).values
            if len(times) == 1 and times[0] % 1 == 0:
                return int(times[0]) if 0 <= times[0] <= MAX_DATES else None
            return times if len(times) <= MAX_DATES and YEARS.contains(times).all() else None

        cells = self._columns.get(role, self._blank)
        known = {cell: read(cell) for cell in set(cells)}
        lists = [known[cell] for cell in cells]
        self.reject(
            np.array([item is None for item in lists]), role, "must be a count of dates or a list of times in years"
        )
        return [0 if item is None else item for item in lists]

    def date_counts(self, name: str) -> np.ndarray:
        return np.array([item if isinstance(item, int) else len(item) for item in self.dates[name]])

    def _read_exercise(self) -> np.ndarray:
        style = self._choice("exercise", lambda word: _EXERCISE.get(word, np.nan), "european, american or bermudan")
        flagged = self._choice("american", lambda word: _FLAGS.get(word, np.nan), "0 or 1") > 0
        dated = self.date_counts("exercise") > 0
        stated = np.array([bool(text(cell)) for cell in self._columns.get("exercise", self._blank)])
        implied = np.where(flagged, 1, np.where(dated, 2, 0))
        self.reject((style == 2) & ~dated, None, "a Bermudan option needs exercise_times")
        self.reject(
            (stated & (implied > 0) & (implied != style)) | (flagged & dated),
            None,
            "the exercise columns contradict each other",
        )
        return np.where(stated, style, implied)

    def _read_touches(self) -> np.ndarray:
        """Whether each one-touch pays at maturity. A level given as barrier or strike gets its side from the spot."""
        values, touch = self.values, self.kind > 1
        if not touch.any():
            return touch
        pay = self._choice("pay", lambda word: _PAY.get(simplified(word), np.nan), "hit or maturity")
        self.reject((self.kind == NO_TOUCH) & (pay == 1), None, "a no-touch pays at maturity")
        self.reject(touch & ((self.exercise != 0) | (values["rebate"] > 0)), None, "a touch has no exercise or rebate")
        bare = touch & np.isnan(values["lower"]) & np.isnan(values["upper"])
        level = np.where(np.isnan(values["barrier"]), values["strike"], values["barrier"])
        spot = np.where(np.isnan(values["spot"]), self.market.get("spot", np.nan), values["spot"])
        sides = [simplified(cell) for cell in self._columns.get("knock", self._blank)]
        up = np.array(
            [
                side.startswith("up") or (not side.startswith("down") and above)
                for side, above in zip(sides, level > spot, strict=True)
            ]
        )
        values["lower"], values["upper"] = (
            np.where(bare & ~up, level, values["lower"]),
            np.where(bare & up, level, values["upper"]),
        )
        values["barrier"] = np.where(touch, np.nan, values["barrier"])
        values["strike"], values["cash"] = (
            np.where(touch, 1.0, values["strike"]),
            np.where(touch & np.isnan(values["cash"]), 1.0, values["cash"]),
        )
        double = np.array([simplified(cell).startswith("d") for cell in self._columns["kind"]])
        self.reject(touch & double & np.isnan(values["lower"] + values["upper"]), None, "it needs lower and upper")
        self.reject(touch & np.isnan(np.fmax(values["lower"], values["upper"])), None, "the touch has no level")
        return (self.kind == ONE_TOUCH) & (pay == 2)

    def _read_barriers(self) -> np.ndarray:
        def part(group: int, meanings: dict[str | None, int]) -> Any:
            return lambda word: (
                meanings.get(m[group], 0) if (m := _KNOCK.fullmatch(re.sub(r"[\W_]|^none$", "", word))) else np.nan
            )

        knocks_in = self._choice("knock", part(2, {"in": 1, "out": -1}), "out or in, or like up-and-out")
        direction = self._choice("knock", part(1, {"up": 1, "down": -1}), "")
        values = self.values
        single = ~np.isnan(values["barrier"])
        self.reject(
            single & (direction == 0), None, "a barrier needs its side: use lower or upper, or a knock like up-and-out"
        )
        for name, side in (("lower", -1), ("upper", 1)):
            values[name] = np.where(single & (direction == side), values["barrier"], values[name])
        unbarred = np.isnan(values["lower"]) & np.isnan(values["upper"])
        self.reject(
            unbarred & ((knocks_in > 0) | (direction != 0) | (values["rebate"] > 0)), None, "the barrier has no level"
        )
        self.reject(values["lower"] >= values["upper"], "lower", "must be below upper")
        return (knocks_in > 0) & ~unbarred

    def _fill_in(self) -> None:
        common = {name: getattr(self.model, name, None) for name in self.parameters}
        given = {"rebate": 0.0} | common | dict(self.market)
        needed = {"strike", *declarations(Market), *self.parameters.keys() & parameters_of(self._defaults.kind).keys()}
        for name, values in self.values.items():
            # A blank rate is zero only if the book has no such column at all.
            default = given.get(name, 0.0 if name in ("rate", "dividend_yield") and name not in self._columns else None)
            if default is not None and not isinstance(default, Curve | Piecewise):
                self.values[name] = np.where(np.isnan(values), default, values)
            elif default is None and name in needed:
                if name not in self._columns and name != "strike":
                    option = "a market (--model FIT or --spot)" if name == "spot" else "a model (--model FIT)"
                    raise ValueError(f"The book has no {name} column, so it needs {option}.")
                self.reject(np.isnan(values), None, f"{name} is missing")

    def _read_model_kinds(self) -> list[type[FactorModel]]:
        """A row that gives parameters beyond the common model's, such as jumps, is priced by a model that has them."""
        base = self._defaults.kind
        extra = [name for name in self._defaults.parameters if name not in parameters_of(base)]
        extended = np.any([~np.isnan(self.values[name]) for name in extra], axis=0) & (self.status == OK)
        for name in extra:
            self.reject(extended & np.isnan(self.values[name]), None, f"{name} is missing")
        wider = with_parameters(base, extra)
        return [wider if own else base for own in extended]

    def _check_dates(self) -> None:
        """One note for each column whose dates look like a mistake."""
        for name, lists in self.dates.items():
            for index in np.flatnonzero(self.status == OK):
                if not isinstance(lists[index], int) and (
                    problem := likely_mistake(np.asarray(lists[index]), self.maturity[index], True)
                ):
                    self._defaults.warnings.setdefault(
                        name, f"A list of {name} times {problem}. Later dates are ignored."
                    )
                    break
        if (dividends := self.market.get("dividends")) is not None and (self.status == OK).any():
            problem = likely_mistake(np.asarray(dividends.times), self.maturity[self.status == OK].max(), False)
            self._defaults.warnings.update({"dividends": f"The list of dividend times {problem}."} if problem else {})
