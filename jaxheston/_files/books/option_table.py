"""A book as a table, with an option on each row."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxheston._descriptions.dates import DateWarning
from jaxheston._execution.batch import by_form
from jaxheston._files.books.groups import by_structure
from jaxheston._files.books.request import CHUNK_ROWS, Parsed, Request
from jaxheston._files.books.rows import BOOK_NAMES, Defaults, Rows
from jaxheston._files.quotes.layouts import HEADER_SEARCH_ROWS
from jaxheston._files.tables.cells import Table, cell_at, text
from jaxheston._files.tables.dates import DateReader, date_option
from jaxheston._files.tables.headers import Header, Vocabulary, simplified
from jaxheston._files.tables.numbers import NumberReader
from jaxheston._files.tables.sources import Source, open_table
from jaxheston._models.catalogue import BY_SHORT_NAME, parameter_names, with_parameters
from jaxheston._models.interface import parameters_of

_MAX_BYTES = 20_000_000_000


class OptionTable:
    """`parameters` are those of the model for which rows give their own values."""

    def __init__(self, source: Source, request: Request) -> None:
        self._table = table = open_table(source, sheet=request.sheet, max_bytes=_MAX_BYTES)
        self.separator, self.schema = table.separator, table.schema
        kind = BY_SHORT_NAME["heston"] if request.model is None else type(request.model)
        names = {name: simplified(name) for name in (*parameters_of(kind), *parameter_names())}
        own_names = {name: spelling for name, spelling in names.items() if name not in BOOK_NAMES}
        vocabulary = Vocabulary(own_names | BOOK_NAMES, request.columns)
        self.header, self._roles = _find_header(table, vocabulary)
        units = {
            role: (vocabulary.recognise(self.header[index]) or Header(role, 0)).unit
            for role, index in self._roles.items()
        }
        self.parameters = [name for name in own_names if name in self._roles]
        widest = parameters_of(with_parameters(kind, self.parameters))
        self._defaults = Defaults(
            request.model,
            kind,
            {name: declared.valid for name, declared in widest.items() if name in own_names},
            request.market,
            {role: unit for role, unit in units.items() if unit is not None},
            date_option("date", request.date, DateReader(request.dayfirst)),
            NumberReader(request.decimal, table.separator),
            DateReader(request.dayfirst),
        )

    @property
    def decimal(self) -> str:
        return self._defaults.numbers.decimal or "."

    @property
    def notes(self) -> list[str]:
        read = ", ".join(text(self.header[index]) for index in self._roles.values())
        return [*self._table.notes, f"Columns read: {read}.", *dict.fromkeys(self._defaults.notes)]

    def __iter__(self) -> Iterator[Parsed]:
        headers = {role: text(self.header[index]) for role, index in self._roles.items()}
        while cells := [cells for _, cells in itertools.islice(self._table.rows, CHUNK_ROWS)]:
            columns = {role: [cell_at(row, index) for row in cells] for role, index in self._roles.items()}
            rows = Rows(columns, headers, self._defaults)
            ragged = np.array([any(map(text, row[len(self.header) :])) for row in cells])
            rows.status[ragged] = "the row has more cells than the header"
            yield Parsed(cells, rows.status, rows.quantities(), by_form(by_structure(rows)))
        for warning in self._defaults.warnings.values():
            warnings.warn(warning, DateWarning, stacklevel=4)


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
