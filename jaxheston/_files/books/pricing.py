"""Price a table of contracts, a chunk at a time."""

import dataclasses
import datetime
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxheston._descriptions.dates import DateWarning
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import check_type
from jaxheston._files.books.groups import by_structure
from jaxheston._files.books.rows import BOOK_NAMES, OK, Defaults, Rows
from jaxheston._files.quotes.layouts import HEADER_SEARCH_ROWS
from jaxheston._files.tables.cells import Table, cell_at, text
from jaxheston._files.tables.dates import DateReader, date_option
from jaxheston._files.tables.headers import Header, Vocabulary, simplified
from jaxheston._files.tables.numbers import NumberReader
from jaxheston._files.tables.sources import Source, open_table
from jaxheston._methods.method import Method, check_method
from jaxheston._models.catalogue import BY_SHORT_NAME, parameter_names, with_parameters
from jaxheston._models.interface import Model, named_values, parameters_of
from jaxheston._pricing.book import price_batch, total_slopes
from jaxheston._pricing.price import DEFAULT_METHOD
from jaxheston._pricing.result_table import result_names

_CHUNK_ROWS = 100_000
_MAX_BYTES = 20_000_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `price_book`."""

    model: Model | None = None
    market: Mapping[str, Any]  # whichever fields of a Market are given
    method: Method = DEFAULT_METHOD
    greeks: bool = False
    errors: bool = False
    slopes: bool = False  # whether to sum the positions' sensitivities to the model, in `Book.slopes`
    date: str | datetime.date | None = None
    columns: Mapping[str, str] | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    sheet: str | None = None
    progress: Callable[[int], None] | None = None


class Chunk(NamedTuple):
    cells: list[list[Any]]
    results: np.ndarray
    status: np.ndarray


class Book:
    """An open book. `header` and `added` name the user's columns and ours; iterating prices it."""

    def __init__(self, source: Source, request: Request) -> None:
        check_method(request.method, for_greeks=request.greeks or request.slopes)
        if batch_shape((Market(**{"spot": 1.0, **request.market}), *([request.model] if request.model else []))):
            raise ValueError("The book's model and market must hold single numbers. Give rows their own in columns.")
        self._request = request
        self._table = table = open_table(source, sheet=request.sheet, max_bytes=_MAX_BYTES)
        kind = BY_SHORT_NAME["heston"] if request.model is None else type(request.model)
        names = {name: simplified(name) for name in (*parameters_of(kind), *parameter_names())}
        vocabulary = Vocabulary(BOOK_NAMES | names, request.columns)
        self.header, self._roles = _find_header(table, vocabulary)
        units = {
            role: (vocabulary.recognise(self.header[index]) or Header(role, 0)).unit
            for role, index in self._roles.items()
        }
        widest = parameters_of(with_parameters(kind, names.keys() & self._roles.keys()))
        if request.slopes and (changed := widest.keys() & self._roles.keys()):
            raise ValueError(
                f"The risk to quotes needs the fit's own model, but the book has a column for {min(changed)}."
            )
        self.slopes: Any = 0.0
        self._defaults = Defaults(
            request.model,
            kind,
            {name: declared.valid for name, declared in widest.items()},
            request.market,
            {role: unit for role, unit in units.items() if unit is not None},
            date_option("date", request.date, DateReader(request.dayfirst)),
            NumberReader(request.decimal, table.separator),
            DateReader(request.dayfirst),
        )
        self.separator, self.schema, self.added = table.separator, table.schema, []
        common = named_values(request.model) if request.model else {}
        own = [name for name in widest if name in self._roles or name not in parameters_of(kind) or not common]
        self._results = result_names(dict.fromkeys([*common, *own]), request.greeks, request.errors)
        for name in (*self._results, "status"):
            while name in {text(cell).lower() for cell in self.header}:  # the user's column keeps its name
                name = f"result_{name}"
            self.added.append(name)

    @property
    def decimal(self) -> str:
        return self._defaults.numbers.decimal or "."

    @property
    def notes(self) -> list[str]:
        read = ", ".join(text(self.header[index]) for index in self._roles.values())
        return [*self._table.notes, f"Columns read: {read}.", *dict.fromkeys(self._defaults.notes)]

    def __iter__(self) -> Iterator[Chunk]:
        request, width = self._request, len(self.header)
        report = request.progress or (lambda _: None)
        headers = {role: text(self.header[index]) for role, index in self._roles.items()}
        while cells := [cells for _, cells in itertools.islice(self._table.rows, _CHUNK_ROWS)]:
            rows = Rows(
                {role: [cell_at(row, i) for row in cells] for role, i in self._roles.items()}, headers, self._defaults
            )
            ragged = np.array([any(map(text, row[width:])) for row in cells])
            rows.status[ragged] = "the row has more cells than the header"
            quantities = rows.quantities() if request.slopes else None
            results = np.full((len(cells), len(self.added) - 1), np.nan)
            report(int(np.sum(rows.status != OK)))
            for index, batch in by_structure(rows):
                inputs = batch.tree
                try:
                    request.method._check(*inputs.outlined)
                except ValueError as refusal:
                    rows.status[index] = str(refusal)
                    report(len(index))
                else:
                    wanted = request.greeks, request.errors
                    places = list(map(self._results.index, result_names(named_values(inputs.model), *wanted)))
                    results[index[:, None], places] = price_batch(batch, request.method, wanted, report)
                    if quantities is not None:
                        self.slopes += total_slopes(batch, request.method, quantities[index])
            rows.reject(~np.isfinite(results[:, 0]), None, f"{type(request.method).__name__} gave no finite price")
            yield Chunk(cells, results, rows.status)
        for warning in self._defaults.warnings.values():
            warnings.warn(warning, DateWarning, stacklevel=3)


def _find_header(table: Table, vocabulary: Vocabulary) -> tuple[list[Any], dict[str, int]]:
    lacking = "a header"
    for _, cells in itertools.islice(table.rows, HEADER_SEARCH_ROWS):
        found = [(header, index) for index, cell in enumerate(cells) if (header := vocabulary.recognise(cell))]
        roles = {header.role: index for header, index in sorted(found, key=lambda pair: (-pair[0].rank, -pair[1]))}
        absent = [] if "kind" in roles else ["kind"]
        absent += [] if roles.keys() & {"strike", "lower", "upper", "barrier"} else ["strike"]
        absent += [] if roles.keys() & {"expiry", "years", "days"} else ["maturity"]
        if not absent:
            if missing := vocabulary.missing(cells):
                raise ValueError(f"columns names {missing[0]!r}, but {table.name} has no such header.")
            for header, index in found:
                if index != roles[header.role] and (header, roles[header.role]) in found and header.role != "quantity":
                    raise ValueError(f"Two columns are both called {text(cells[index])!r}. Rename or remove one.")
            return cells, roles
        if len(absent) < 3 and lacking == "a header":
            lacking = f"a column for {' and '.join(absent)}"
    raise ValueError(
        f"{table.name} lacks {lacking}. A book needs kind, strike and maturity; map other names with columns= "
        "(--column ROLE=NAME)."
    )


def price_book(
    book: Source,
    model: Model | None = None,
    market: Market | None = None,
    method: Method = DEFAULT_METHOD,
    *,
    greeks: bool = False,
    errors: bool = False,
    date: str | datetime.date | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    progress: Callable[[int], None] | None = None,
) -> pd.DataFrame:
    """The rows of `book`, a path or a DataFrame, with `price` and `status` columns added.

    `model` and `market` serve rows that do not give their own. `greeks` and `errors` add those
    columns. A row that cannot be priced has NaN results, and the reason as its status.
    `progress` is called with the number of rows just finished.
    """
    for name, given, kind in (("model", model, Model), ("market", market, Market)):
        if given is not None:
            check_type(name, given, kind)
    request = Request(
        model=model,
        market={} if market is None else vars(market),
        method=method,
        greeks=greeks,
        errors=errors,
        date=date,
        columns=columns,
        dayfirst=dayfirst,
        decimal=decimal,
        sheet=sheet,
        progress=progress,
    )
    opened = Book(book, request)
    own, results, status = [], [np.empty((0, len(opened.added) - 1))], [np.empty(0, object)]
    for chunk in opened:
        results.append(chunk.results)
        status.append(chunk.status)
        if not isinstance(book, pd.DataFrame):
            own += [[cell_at(row, index) for index in range(len(opened.header))] for row in chunk.cells]
    frame = book.copy() if isinstance(book, pd.DataFrame) else pd.DataFrame(own, columns=opened.header)
    for name, column in zip(opened.added, (*np.concatenate(results).T, np.concatenate(status)), strict=True):
        frame[name] = column
    return frame
