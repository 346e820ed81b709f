"""An option as desks put it in a row, with its barrier, its exercise and its payoff spread over columns."""

import re
from typing import Any

import numpy as np

from jaxheston._contracts.option import Barrier, Bermudan, Digital, Option
from jaxheston._descriptions.fields import declarations
from jaxheston._descriptions.validation import MAX_DATES, POSITIVE
from jaxheston._files.tables.cells import text
from jaxheston._files.trades.cells import Cell, alike
from jaxheston._files.trades.terms import TermReader, Terms

_STYLES = {word: style for style in ("european", "american", "bermudan") for word in (style, style[0], style[:2])}
_KNOCK = re.compile(r"(up|down|double)?(?:and)?(?:knock|k)?(in|out|i|o)?")
_ONE_TOUCH, _NO_TOUCH = ("onetouch", "ot", "doubleonetouch", "dot"), ("notouch", "nt", "doublenotouch", "dnt")
_PAY = dict.fromkeys(("hit", "athit", "touch"), "hit") | dict.fromkeys(
    ("maturity", "atmaturity", "expiry", "atexpiry"), "maturity"
)
_SIDES = {"down": "lower", "up": "upper"}


def is_touch(kind: Cell | None) -> bool:
    return kind is not None and kind.word in (*_ONE_TOUCH, *_NO_TOUCH)


class OptionRow:
    """`cells` are by role, and `maturity` has been read. A touch that gives a level without its side needs `spot`."""

    def __init__(self, cells: dict[str, Cell], maturity: Any, spot: Any, reader: TermReader) -> None:
        self._cells = {role: cell for role, cell in cells.items() if not (cell.says_none and role != "kind")}
        self._maturity, self._spot, self._reader = maturity, spot, reader

    def terms(self, touch: str | None) -> Terms:
        """`touch` is the word for its kind of touch, if it is one."""
        cells = self._cells
        pay = cells["pay"].choice(_PAY, "hit or maturity") if "pay" in cells else None
        if touch is not None:
            return self._touch(touch, pay)
        for name in ("kind", "strike"):
            if name not in cells:
                raise ValueError(f"{name} is missing")
        own: dict[str, Any] = {name: cells[name] for name in ("kind", "strike", "payoff") if name in cells}
        own |= {"maturity": self._maturity, "exercise": self._exercise()}
        if (barrier := self._barrier()) is not None:
            own["barrier"] = barrier
        pays_at_hit = (
            barrier is not None
            and barrier.values.get("knock", "out") == "out"
            and np.any(barrier.values.get("rebate", 0))
        )
        if pay == ("maturity" if pays_at_hit else "hit") and (pays_at_hit or "cash" in cells):
            raise cells["pay"].refuse(
                "contradicts the option: a knock-out pays its rebate at the hit, and the rest at maturity"
            )
        if "cash" in cells:
            if "payoff" in cells:
                raise cells["cash"].refuse("cannot stand beside a payoff")
            own["payoff"] = self._reader.terms(Digital, {"cash": cells["cash"]})
        return self._reader.terms(Option, own)

    def _dates(self, role: str) -> Any:
        """A whole number is a count of equally spaced dates that end at maturity, and 0 is none."""
        if (cell := self._cells.get(role)) is None or cell.word == "continuous":
            return None
        if isinstance(cell.value, list | dict) or not (
            whole := re.fullmatch(r"(\d{1,4})([.,]0+)?", str(cell.value).strip())
        ):
            return cell
        if (count := int(whole[1])) == 0:
            return None
        start = -self._reader.clock.age * self._reader.clock.ages_years
        life = alike(self._maturity) - start
        if whole[2] and count <= life:  # written as a time, though a column of floats writes counts so too
            if count > 1:
                raise cell.refuse(f"could be a count of dates or years. Write {count} for the count, or {count}Y")
            return cell._replace(value=[1.0])
        if count > MAX_DATES:
            raise cell.refuse("must be a count of dates or a list of times in years")
        return start + life * np.arange(1, count + 1) / count

    def _exercise(self) -> Any:
        cells, dates = self._cells, self._dates("exercise_times")
        stated: str | None
        if isinstance(getattr(cells.get("exercise"), "value", None), dict):
            stated, nested = "bermudan", self._reader.part(Bermudan, cells["exercise"])
        else:
            stated = (
                cells["exercise"].choice(_STYLES, "european, american or bermudan") if "exercise" in cells else None
            )
            nested = None
        flagged = cells["american"].flag() if "american" in cells else None
        implied = {stated, "american" if flagged else None, None if dates is None else "bermudan"} - {None}
        if len(implied) > 1 or (flagged is False and stated == "american") or (nested and dates is not None):
            raise ValueError("the exercise columns contradict each other")
        if "bermudan" not in implied:
            return implied.pop() if implied else "european"
        if nested is None and dates is None:
            raise ValueError("a Bermudan option needs exercise_times")
        return nested or self._reader.terms(Bermudan, {"times": dates})

    def _level(self, role: str, cell: Cell) -> Any:
        if isinstance(cell.value, dict):
            return cell
        valid = declarations(Barrier)[role].valid if role in _SIDES.values() else POSITIVE
        value = cell.number(self._reader.clock.numbers, valid, self._reader.reference)
        return None if alike((value == 0) | (value == np.inf)) else value

    def _knock(self) -> tuple[str | None, str | None]:
        """Its direction, and whether it is "in" or "out"."""
        if (cell := self._cells.get("knock")) is None:
            return None, None
        if not (found := _KNOCK.fullmatch(cell.word)):
            raise cell.refuse("must be out or in, or like up-and-out")
        return found[1], found[2] and ("in" if found[2][0] == "i" else "out")

    def _levels(self, single: Cell | None, direction: str | None) -> dict[str, Any]:
        cells = self._cells
        levels = {side: self._level(side, cells[side]) for side in _SIDES.values() if side in cells}
        levels = {side: level for side, level in levels.items() if level is not None}
        if single is not None:
            if direction not in _SIDES:
                raise ValueError("a barrier needs its side: use lower or upper, or a knock like up-and-out")
            level = self._level("barrier", single)
            if np.any(levels.setdefault(_SIDES[direction], level) != level):
                raise single.refuse(f"contradicts {_SIDES[direction]}")
        if (
            levels
            and direction is not None
            and set(levels) != {_SIDES.get(direction, side) for side in _SIDES.values()}
        ):
            raise cells["knock"].refuse(f"contradicts the row's levels, which are {' and '.join(levels)}")
        numbers = [level for level in levels.values() if not isinstance(level, Cell)]
        if len(numbers) == 2 and np.any(levels["lower"] >= levels["upper"]):
            raise cells["lower"].refuse("must be below upper")
        return levels

    def _barrier(self) -> Terms | None:
        cells = self._cells
        if isinstance(getattr(cells.get("barrier"), "value", None), dict):
            if others := {"lower", "upper", "knock", "rebate", "monitoring"} & cells.keys():
                raise cells[min(others)].refuse("belongs in the table of the barrier")
            return self._reader.part(Barrier, cells["barrier"])
        direction, knock = self._knock()
        levels, amount = self._levels(cells.get("barrier"), direction), self._rebate()
        if not levels:
            if knock == "in" or direction is not None or np.any(amount > 0):
                raise ValueError("the barrier has no level")
            return None
        dates = {} if (monitoring := self._dates("monitoring")) is None else {"monitoring": monitoring}
        return self._reader.terms(Barrier, {**levels, "knock": knock or "out", "rebate": amount, **dates})

    def _rebate(self) -> Any:
        if "rebate" not in self._cells:
            return 0.0
        valid = declarations(Barrier)["rebate"].valid
        return self._cells["rebate"].number(
            self._reader.clock.numbers, valid, "must be an amount, and not a percentage"
        )

    def _touch(self, word: str, pay: str | None) -> Terms:
        cells, (direction, _) = self._cells, self._knock()
        if word in _NO_TOUCH and pay == "hit":
            raise ValueError("a no-touch pays at maturity")
        if self._exercise() != "european" or np.any(self._rebate() > 0) or "payoff" in cells:
            raise ValueError("a touch has no exercise or rebate")
        single = cells.get("barrier") or (None if {"lower", "upper"} & cells.keys() else cells.get("strike"))
        if single is not None and direction not in _SIDES:
            if self._spot is None:
                raise ValueError("a touch needs its side: use lower or upper")
            direction = "up" if alike(self._level("barrier", single) > self._spot) else "down"
        own = self._levels(single, direction)
        if word.startswith("d") and len(own) < 2:
            raise ValueError("it needs lower and upper")
        if not own:
            raise ValueError("the touch has no level")
        optional = {
            "cash": cells.get("cash"),
            "monitoring": self._dates("monitoring"),
            "pay": pay if word in _ONE_TOUCH else None,
        }
        own |= {name: value for name, value in optional.items() if value is not None}
        return self._reader.terms(
            Option.one_touch if word in _ONE_TOUCH else Option.no_touch, own | {"maturity": self._maturity}
        )


def is_neutral(cell: Cell) -> bool:
    """Whether an option's column says nothing, as it may on the row of another contract."""
    return cell.says_none or text(cell.value).lower() in ("0", "0.0", "false", "no", "european", "continuous")
