"""Which underlying, and which series of it, each quote is on."""

import re
from typing import Any

import pandas as pd

from jaxheston._files.quotes.layouts import Cells
from jaxheston._files.quotes.symbols import bare_ticker
from jaxheston._files.quotes.venues import SAME_UNDERLYING
from jaxheston._files.tables.cells import codes

_INSTRUMENT_TYPE = re.compile(r"(OPT|FUT)(IDX|STK|CUR|FUT|COM)?|OPTIONS?|IDO|STO")
# A product, a month's letter and a year.
_FUTURE = re.compile(
    r"(?:[A-Z0-9]{1,2}|RTY|MES|MNQ|BTC|ETH|SR3|BRN|FDAX|FESX|FGBL) ?[FGHJKMNQUVXZ](\d{1,2})(?: COMDTY)?"
)


def _tickers(role: str, cells: list[Any]) -> pd.Series:
    """A column of symbols may hold descriptions, so only short names count there."""

    def read(spelling: str) -> str:
        name = bare_ticker(spelling)
        counts = role == "underlying" or re.fullmatch(r"[\w.&/ -]{1,14}", name)
        return name if counts and not _INSTRUMENT_TYPE.fullmatch(name) else ""

    spellings = pd.Series(codes(cells), dtype=object)
    return spellings.map({spelling: read(spelling) for spelling in set(spellings)}).astype(object)


def _are_contract_codes(names: pd.Series, strikes: pd.Series) -> bool:
    """Whether each stands for one strike, as no underlying of a surface does."""
    per_name = strikes[names != ""].groupby(names).nunique()
    return len(per_name) > 2 and bool((per_name <= 1).mean() > 0.9) and strikes.nunique() > 1


def _unadjusted(root: str) -> str:
    """A trailing digit marks a contract adjusted for a corporate action."""
    return re.sub(r"(?<=[A-Z])\d$", "", root)


def name_underlyings(cells: Cells, frame: pd.DataFrame, symbols: pd.DataFrame) -> None:
    """Set `frame.root`, the series, and `frame.underlying`. The column that tells most apart counts."""
    strikes = frame.strike.fillna(symbols.strike).fillna(frame.moneyness)
    found = [(role, _tickers(role, column)) for role, column in cells.labels.values()]
    found = [(role, names) for role, names in found if names.any() and not _are_contract_codes(names, strikes)]
    roots = [names for role, names in [("root", symbols.root), *found] if role == "root" and names.any()]
    others = [names for role, names in found if role != "root"]
    candidates = [names.map({name: _unadjusted(name) for name in set(names)}) for names in roots[:1]]
    for names in others:  # here a digit may be part of the name, as in CLZ6, unless the name comes without it too
        present = set(names)
        candidates.append(
            names.map({name: _unadjusted(name) if _unadjusted(name) in present else name for name in present})
        )
    candidates = [names.replace(SAME_UNDERLYING) for names in candidates]
    frame["underlying"] = max(
        candidates, key=lambda names: (names.nunique(), names.str.contains("[A-Z]").any()), default=""
    )
    frame["root"] = [*roots, *(names for names in others if names.str.contains("[A-Z]").any()), frame.underlying][0]


def is_adjusted(frame: pd.DataFrame) -> pd.Series:
    by_root = frame.root.str.fullmatch(r"[A-Z]+\d") & (frame.root != frame.underlying)
    odd_size = (frame["size"] != frame["size"].mode()[0]) & (frame["size"] != "") & (frame["size"].mode()[0] != "")
    return by_root | odd_size | ~frame.adjusted.isin(("", "0", "false", "n", "no"))


def is_future(name: str, expiry_years: pd.Series) -> bool:
    """A future's code ends in the year in which its options expire, or the next."""
    if not (found := _FUTURE.fullmatch(name)):
        return False
    last = expiry_years.max()
    return bool(pd.isna(last) or (int(found[1]) - last) % 10 ** len(found[1]) <= 1)
