"""A book as a list of term sheets: JSON Lines, a JSON array, or a DataFrame with a column `contract`."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxheston._contracts.option import Option
from jaxheston._descriptions.market import Market
from jaxheston._execution.batch import Batch, by_form
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._files.books.request import CHUNK_ROWS, Parsed, Request
from jaxheston._files.books.rows import BOOK_NAMES, OK
from jaxheston._files.tables.cells import is_blank
from jaxheston._files.tables.headers import simplified
from jaxheston._files.tables.numbers import NumberReader
from jaxheston._files.tables.settings import encoding_of, unique_keys
from jaxheston._files.tables.sources import Source
from jaxheston._files.term_sheets import builder_of, contract_of

_MAX_BYTES = 200_000_000
_MARKET = ("spot", "rate", "dividend_yield")
_UNREADABLE = "unreadable"  # the key under which a line that is not a JSON object keeps its text


def term_sheets_in(source: Source) -> list[dict[str, Any]] | None:
    """None if the source is a table of options, in which a column `contract` may be the user's own."""
    if isinstance(source, pd.DataFrame):
        records = source.to_dict("records") if "contract" in source.columns and source.columns.is_unique else []
        sheets = [{key: value for key, value in record.items() if not is_blank(value)} for record in records]
    else:
        sheets = _json_objects(source) if isinstance(source, str | Path) else []
    return sheets if any(map(_is_term_sheet, sheets)) else None


def _is_term_sheet(record: Mapping[str, Any]) -> bool:
    if not isinstance(record.get("contract"), str):
        return False
    if (build := builder_of(record["contract"])) is None:
        return "terms" in record or "times" in record
    has_kind = any(simplified(key) in BOOK_NAMES["kind"].split() for key in record)
    is_nested = any(isinstance(record.get(key), dict) for key in ("terms", "barrier", "exercise", "payoff"))
    return is_nested or not has_kind or (isinstance(build, type) and build is not Option)


def _json_objects(source: str | Path) -> list[Any]:
    path = Path(source).expanduser()
    with path.open("rb") as file:
        head = file.read(65_536)
    encoding = encoding_of(head)
    if head.decode(encoding, "ignore").lstrip()[:1] not in ("{", "[") or path.stat().st_size > _MAX_BYTES:
        return []
    content = path.read_text(encoding, errors="replace")
    try:
        whole = json.loads(content, object_pairs_hook=unique_keys)
        items = whole if isinstance(whole, list) else [whole]
    except (ValueError, RecursionError):
        items = [_parsed(line) for line in content.split("\n") if line.strip()]
    return [item if isinstance(item, dict) else {_UNREADABLE: str(item)} for item in items]


def _parsed(line: str) -> Any:
    try:
        return json.loads(line, object_pairs_hook=unique_keys)
    except (ValueError, RecursionError):
        return line.strip()


class SheetList:
    """Beside its terms, a sheet may give its own `quantity`, `date`, `spot`, `rate` and `dividend_yield`."""

    separator, schema, decimal = None, None, "."

    def __init__(self, sheets: list[dict[str, Any]], request: Request) -> None:
        if request.model is None:
            raise ValueError("A book of term sheets needs a model (--model FIT).")
        self._sheets, self._request, self._model = sheets, request, request.model
        self.header = list(dict.fromkeys(key for sheet in sheets for key in sheet))
        self.parameters: list[str] = []
        self.notes: list[str] = []

    def __iter__(self) -> Iterator[Parsed]:
        for start in range(0, len(self._sheets), CHUNK_ROWS):
            sheets = self._sheets[start : start + CHUNK_ROWS]
            status, singles = np.full(len(sheets), OK, object), []
            for index, sheet in enumerate(sheets):
                try:
                    singles.append((np.array([index]), self._single(sheet)))
                except ValueError as error:
                    status[index] = str(error)
            cells = [[_as_cell(sheet.get(key)) for key in self.header] for sheet in sheets]
            quantities = NumberReader().read([_as_cell(sheet.get("quantity", 1.0)) for sheet in sheets]).values
            yield Parsed(cells, status, quantities, by_form(singles))

    def _single(self, sheet: Mapping[str, Any]) -> Batch:
        if _UNREADABLE in sheet:
            raise ValueError("the line is not a JSON object in which each key appears once")
        contract = contract_of(sheet, sheet.get("date") or self._request.date, ("date", *_MARKET))
        terms = {field.name for field in dataclasses.fields(contract)} if "terms" not in sheet else ()  # type: ignore[arg-type]
        fields = {
            **self._request.market,
            **{name: sheet[name] for name in _MARKET if name in sheet and name not in terms},
        }
        if "spot" not in fields:
            raise ValueError("spot is missing. Give a market (--model FIT or --spot)")
        single, shape = Batch.of(prepared_inputs(contract, self._model, Market(**fields)))
        if shape:
            raise ValueError("spot, rate and dividend_yield must each be one number")
        return single


def _as_cell(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, list | dict) else value
