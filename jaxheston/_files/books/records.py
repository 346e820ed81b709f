"""A book in any format as a header and rows of cells. JSON and TOML keep their lists and tables."""

import itertools
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxheston._files.quotes.layouts import HEADER_SEARCH_ROWS
from jaxheston._files.tables.cells import Table, text
from jaxheston._files.tables.settings import encoding_of, unique_keys
from jaxheston._files.tables.sources import Source, open_table
from jaxheston._files.trades.columns import Columns, builders, fields_of, snake

UNREADABLE = "unreadable"  # the header under which a line that is not a JSON object keeps its text
_MAX_BYTES, _MAX_LOADED_BYTES = 20_000_000_000, 200_000_000


class Records(NamedTuple):
    header: list[Any]
    rows: Iterator[list[Any]]
    table: Table | None  # None where each trade has keys of its own


def open_records(source: Source, sheet: str | None, columns: Columns) -> Records:
    objects = [] if sheet or not isinstance(source, str | Path) else _objects(Path(source).expanduser())
    if any(_roles(list(own), columns) & {"contract", "kind", "product"} and not _holds_trades(own) for own in objects):
        header = list(dict.fromkeys(key for own in objects for key in own))
        return Records(header, ([own.get(key) for key in header] for own in objects), None)
    table = open_table(source, sheet=sheet, max_bytes=_MAX_BYTES, exact=True)
    header = _find_header(table, columns, isinstance(source, pd.DataFrame))
    return Records(header, (cells for _, cells in table.rows), table)


def _roles(cells: list[Any], columns: Columns) -> set[str]:
    return {meaning.role for cell in cells if isinstance(cell, str) and (meaning := columns.meaning(cell))}


def _holds_trades(record: dict[str, Any]) -> bool:
    return any(isinstance(value, list) and value and isinstance(value[0], dict) for value in record.values())


def _objects(path: Path) -> list[dict[str, Any]]:
    """Those of JSON, JSON Lines or TOML. A list of them in one object inherits that one's other keys."""
    if not path.is_file() or path.stat().st_size > _MAX_LOADED_BYTES:
        return []
    with path.open("rb") as file:
        head = file.read(65_536)
    start = head.decode(encoding := encoding_of(head), "ignore").lstrip()
    if path.suffix.lower() == ".toml":
        try:
            items = [tomllib.loads(path.read_text(encoding, errors="replace"))]
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path.name} is not valid TOML: {error}.") from None
    elif re.match(r"\{|\[\s*[\[{]", start):
        content = path.read_text(encoding, errors="replace")
        whole = _parsed(content)
        items = whole if isinstance(whole, list) else [whole] if isinstance(whole, dict) else []
        items = items or [_parsed(line) for line in content.split("\n") if line.strip()]
    else:
        return []
    if len(items) == 1 and isinstance(outer := items[0], dict):
        inner = [own for value in outer.values() if isinstance(value, list) for own in value if isinstance(own, dict)]
        inner = inner or [own for own in outer.values() if isinstance(own, dict) and "contract" in own]
        common = {key: value for key, value in outer.items() if not isinstance(value, list | dict)}
        if inner:
            return [common | own for own in inner]
        if any(isinstance(outer.get(key), list | dict) for key in ("kind", "contract", "data")):  # stored by columns
            return []
    return [item if isinstance(item, dict) else {UNREADABLE: str(item)} for item in items]


def _parsed(content: str) -> Any:
    try:
        return json.loads(content, object_pairs_hook=unique_keys)
    except (ValueError, RecursionError):
        return content.strip()


def _find_header(table: Table, columns: Columns, is_frame: bool) -> list[Any]:
    fields, lacking = {name for build in builders().values() for name in fields_of(build)}, "a header"
    for _, cells in itertools.islice(table.rows, 1 if is_frame else HEADER_SEARCH_ROWS):
        roles = _roles(cells, columns)
        absent = [] if "kind" in roles else ["kind"]
        absent += [] if roles & {"strike", "lower", "upper", "barrier"} else ["strike"]
        absent += [] if roles & {"expiry", "years", "days"} else ["maturity"]
        names = {snake(text(cell).partition(".")[0]) for cell in cells}
        if not absent or (roles & {"contract", "product"} and (names | roles) & {*fields, "terms", "expiry"}):
            if missing := columns.missing(cells):
                raise ValueError(f"columns names {missing[0]!r}, but {table.name} has no such header.")
            spellings = [text(cell).casefold() for cell in cells]
            for cell in cells:
                if spellings.count(text(cell).casefold()) > 1 and (columns.meaning(cell) or snake(cell) in fields):
                    raise ValueError(f"Two columns are both called {text(cell)!r}. Rename or remove one.")
            return cells
        if len(absent) < 3 and lacking == "a header":
            lacking = f"a column for {' and '.join(absent)}"
    raise ValueError(
        f"{table.name} lacks {lacking}. A book needs kind, strike and maturity, or a column contract and that "
        "contract's fields; map other names with columns= (--column ROLE=NAME)."
    )
