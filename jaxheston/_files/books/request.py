"""What is asked of a book, and what its reader hands over."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxheston._execution.batch import Batch
from jaxheston._files.days import Day
from jaxheston._files.trades.trade import Trade
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel

CHUNK_ROWS = 100_000
OK = "ok"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `price_book`."""

    model: FactorModel | None = None
    market: Mapping[str, Any]  # whichever fields of a Market are given
    day: Day | None = None  # in the place of the model, the market, the date and the fixings
    method: Method | None = None
    greeks: bool = False
    errors: bool = False
    slopes: bool = False  # whether to sum the positions' sensitivities to the model, in `Book.slopes`
    date: str | datetime.date | None = None
    dividends_date: datetime.date | None = None  # from which the market's dividends count, if not the valuation date
    columns: Mapping[str, Any] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    fixings: Any = None
    fit: Any = None  # if given, each row gets its spot risk under it
    skips_later: bool = False  # whether a trade of a later date counts as blank
    progress: Callable[[int], None] | None = None


class Parsed(NamedTuple):
    """Some rows of a book, ready to price."""

    cells: list[list[Any]]
    status: np.ndarray  # "ok", or why the row cannot be priced
    remarks: np.ndarray  # what the status says in the place of "ok", as of a trade that has ended
    quantities: np.ndarray  # times their multipliers
    currencies: np.ndarray  # "" where none is named
    groups: list[tuple[np.ndarray, Batch]]  # the good rows by structure: their indices, and their contracts
    trades: list[tuple[np.ndarray, Trade]]  # the good rows as they were read
