"""Numbers as people write them: either decimal mark, grouping, currency signs and percent."""

import dataclasses
import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxheston._files.tables.cells import is_blank

_MISSING = {"", "-", "--", "---", "–", "—", ".", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#n/a n/a"}
_DECORATION = re.compile(r"""[\s'’"=$€£¥₹\u200b\u200e\u200f]|usd|eur|gbp|chf|inr|jpy""")
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{2,3}})*[{mark}]\d{{3}}") for mark in ".,"}


class Column(NamedTuple):
    values: np.ndarray  # NaN where blank or unreadable; a percent sign has divided by 100
    unreadable: np.ndarray
    percent: np.ndarray


@functools.lru_cache(maxsize=65_536)
def _bare(cell: str) -> tuple[str | None, bool]:
    """The digits and marks ("" if missing, None if not a number), and whether there was a percent sign."""
    cell = unicodedata.normalize("NFKC", cell).strip().lower()
    if cell in _MISSING:
        return "", False
    cell = _DECORATION.sub("", cell).replace("−", "-").replace("–", "-")
    percent, cell = cell.endswith("%"), cell.removesuffix("%")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return (cell if _NUMBER.fullmatch(cell) else None), percent


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_bare(cell)[0])
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool) and not is_blank(cell)


def _decimal_mark(bare: str) -> str | None:
    """The mark that this spelling proves, "?" for one like 1,234, and None if it has no marks."""
    marks = [character for character in bare if character in ".,"]
    if len(set(marks)) == 2:
        return marks[-1]
    if len(marks) > 1:
        return ".,".replace(marks[0], "")
    return None if not marks else "?" if _GROUPED[marks[0]].fullmatch(bare) else marks[0]


def _proven_marks(cells: Iterable[Any]) -> set[str | None]:
    spellings = (_bare(cell)[0] for cell in {cell for cell in cells if isinstance(cell, str)})
    return {_decimal_mark(bare) for bare in spellings if bare} - {None, "?"}


@dataclasses.dataclass
class NumberReader:
    """Reads the columns of one table. `decimal` is the user's choice, or else learned from the cells."""

    decimal: str | None = None
    separator: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")
        self._chosen = self.decimal

    def learn(self, cells: Iterable[Any]) -> None:
        if self.decimal is None and len(marks := _proven_marks(cells)) == 1:
            self.decimal = marks.pop()

    def read(self, cells: Sequence[Any]) -> Column:
        own = _proven_marks(cells)
        mark = self._chosen or (own.pop() if len(own) == 1 else self.decimal)
        mark = mark or ("." if self.separator in (",", None) else None)
        known = {cell: self._read_one(cell, mark) for cell in {cell for cell in cells if isinstance(cell, str)}}
        triples = [known[cell] if isinstance(cell, str) else self._read_one(cell, mark) for cell in cells]
        values, unreadable, percent = np.array(triples, float).reshape(-1, 3).T
        return Column(values, unreadable > 0, percent > 0)

    def _read_one(self, cell: Any, mark: str | None) -> tuple[float, bool, bool]:
        if not isinstance(cell, str):
            try:
                return (np.nan if is_blank(cell) else float(cell)), False, False
            except (TypeError, ValueError):
                return np.nan, True, False
        bare, percent = _bare(cell)
        if not bare:
            return np.nan, bare is None, False
        proven = _decimal_mark(bare)
        if proven == "?" and mark is None:
            raise ValueError(
                f"{cell!r} could hold a decimal mark or a thousands mark. "
                "Say which is the decimal mark with decimal= (--decimal)."
            )
        mark = (mark if proven == "?" else self._chosen or proven) or "."
        grouping = ".,".replace(mark, "")
        whole = bare.split(mark)[0]
        try:
            if grouping in whole and not _GROUPED[grouping].fullmatch(whole):
                raise ValueError
            return (float(bare.replace(grouping, "").replace(mark, ".")) / (100 if percent else 1), False, percent)
        except ValueError:
            return np.nan, True, False
