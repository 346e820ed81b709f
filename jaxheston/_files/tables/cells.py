"""Rows of cells, whatever they came from."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

Row: TypeAlias = tuple[int, list[Any]]  # the line number, and the cells


class Percent(float):
    """A workbook's number that is shown as a percentage: 0.03 for 3%."""


class Table(NamedTuple):
    name: str
    rows: Iterator[Row]  # without a file's empty lines
    separator: str | None = None
    notes: tuple[str, ...] = ()
    schema: Any = None  # of a Parquet file


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else cell is None or pd.isna(cell) is True


def text(cell: Any) -> str:
    if is_blank(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def code(cell: Any) -> str:
    """`text` for a flag or an identifier. A table that was saved from floats writes 1 as 1.0."""
    return re.sub(r"^([+-]?\d+)[.,]0+$", r"\1", text(cell))


def codes(cells: Sequence[Any]) -> list[str]:
    known = {cell: code(cell) for cell in set(cells)}
    return [known.get(cell, "") for cell in cells]


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if not all(map(is_blank, row[1])))


def cell_at(cells: Sequence[Any], index: int) -> Any:
    return cells[index] if index < len(cells) else None


def listed(names: Sequence[Any], most: int = 8) -> str:
    """For a message: a few names, short and printable."""
    shown = ("".join(c for c in text(name)[:40] if c.isprintable() and c != "\ufffd") for name in names[:most])
    return ", ".join(shown) + (f" and {len(names) - most} more" if len(names) > most else "")
