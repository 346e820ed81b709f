"""Contracts that are named in words: a kind, a strike and perhaps an expiry, in any order."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxheston._files.quotes.months import read_month
from jaxheston._files.quotes.symbols import read_kind
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.dates import is_date
from jaxheston._files.tables.numbers import is_number

_KIND = r"(?:CALL|PUT|CE|PE|C|P)"
# A kind is cut from the numbers that it touches, as in 60.00C and IO2504-C-3800.
_ATTACHED = re.compile(rf"(?<=\d)-?({_KIND})(?:-?(?=\d)|(?![A-Z]))|(?<![^\s_])({_KIND})-?(?=\d)")
_SPACED_DATE = re.compile(r"(?<![\d.])(\d\d?) ([A-Z]{3,9}) (20\d\d|\d\d)\b|\b([A-Z]{3,9}) (\d\d?),? '?(20\d\d|\d\d)\b")
_ROOT_AND_MONTH = re.compile(r"([A-Z]{1,4})(\d\d(?:0[1-9]|1[0-2]))")


class Name(NamedTuple):
    root: str = ""
    kind: float = np.nan
    strike: str | None = None  # as written, since the table's other numbers settle the decimal mark
    expiry: str | None = None  # a date or a month


def read_names(cells: list[Any]) -> pd.DataFrame:
    known = {cell: _read_name(text(cell).upper()) for cell in set(cells)}
    return pd.DataFrame([known.get(cell, Name()) for cell in cells], dtype=object)


def _join_date(found: re.Match[str]) -> str:
    joined = "-".join(filter(None, found.groups()))
    return joined if is_date(joined) else found[0]


def _read_name(spelling: str) -> Name:
    spelling = _SPACED_DATE.sub(_join_date, _ATTACHED.sub(r" \1\2 ", spelling))
    words = spelling.replace("_", " ").split()
    kinds = [word for word in words if re.fullmatch(_KIND, word)]
    if len(kinds) != 1:
        return Name()
    words.remove(kinds[0])
    if words and (joined := _ROOT_AND_MONTH.fullmatch(words[0])) and len(words) == 2:
        words[:1] = joined[1], "20" + joined[2]
    expiry = next((word for word in words if is_date(word) or read_month(word)), None)
    strikes = [word for word in words if is_number(word) and word != expiry]
    if len(strikes) != 1:
        return Name()
    root = words[0] if words[0] not in (expiry, *strikes) else ""
    return Name(root, read_kind(kinds[0]), strikes[0], expiry)
