"""Contract symbols, which spell out the underlying, expiry, kind and strike."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxheston._files.tables.dates import NO_DATE, DateReader
from jaxheston._files.tables.sources import text

_OCC = re.compile(r"(?:O:|\.)?([A-Z][A-Z.]{0,5}\d?) *(\d{6})([CP])(\d{8})(?:-[A-Z0-9]+)?(?!\d)")
_OPTIONMETRICS = re.compile(r"([A-Z][A-Z.]{0,5}\d?) +(\d{6})([CP])(\d{3,8})$")
_OLD_CBOE = re.compile(r"\(([A-Z]+\d??)(\d\d)(\d\d)([A-X])([\d.]+)(?:-\w+)?\)")
_DERIBIT = re.compile(r"([A-Z_]+)-(\d{1,2}[A-Z]{3}\d\d)-([\dD.]+)-([CP])$")
_DERIBIT_EXPIRY_TIME = np.timedelta64(8, "h")

# Weekly and afternoon-settled series of an index trade under their own roots.
_SAME_UNDERLYING = {"SPXW": "SPX", "SPXQ": "SPX", "SPXPM": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}
_CALL_WORDS = ("c", "call", "calls", "ce", "ca", "1", "+1")
_PUT_WORDS = ("p", "put", "puts", "pe", "pa", "-1")
_KINDS = dict.fromkeys(_CALL_WORDS, 1.0) | dict.fromkeys(_PUT_WORDS, -1.0)


class Symbol(NamedTuple):
    root: str = ""
    expiry: np.datetime64 = NO_DATE
    kind: float = np.nan
    strike: float = np.nan
    deribit: bool = False


def read_symbol(cell: Any) -> Symbol:
    spelling, dates = text(cell).upper(), DateReader()
    if match := _OCC.search(spelling) or _OPTIONMETRICS.match(spelling):
        return Symbol(match[1], dates.read_one("20" + match[2]), read_kind(match[3]), int(match[4]) / 1000)
    if match := _OLD_CBOE.search(spelling):  # the letter holds the month: A to L for calls, M to X for puts
        put, month = divmod(ord(match[4]) - ord("A"), 12)
        return Symbol(match[1], dates.read_one(f"20{match[2]}-{month + 1}-{match[3]}"), 1.0 - 2 * put, float(match[5]))
    if match := _DERIBIT.match(spelling):
        expiry = dates.read_one(match[2]) + _DERIBIT_EXPIRY_TIME
        return Symbol(match[1], expiry, read_kind(match[4]), float(match[3].replace("D", ".")), True)
    return Symbol()


def read_kind(cell: Any) -> float:
    """+1 for a call, −1 for a put, NaN for anything else."""
    return _KINDS.get(unicodedata.normalize("NFKC", text(cell)).lower().rstrip("."), np.nan)


def underlying_of(root: str) -> str:
    """A trailing digit marks a contract adjusted for a corporate action, on the same underlying."""
    root = root.upper().lstrip("^$._")
    return _SAME_UNDERLYING.get(root, re.sub(r"(?<=[A-Z])\d$", "", root))
