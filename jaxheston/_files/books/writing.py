"""Write a priced book as text."""

import csv
import os
from typing import Any, NamedTuple

import numpy as np

from jaxheston._files.books.pricing import Book, Request
from jaxheston._files.books.rows import OK
from jaxheston._files.tables.numbers import is_number
from jaxheston._files.tables.output import replacing
from jaxheston._files.tables.sources import Source, text


class Tally(NamedTuple):
    rows: int
    failed: int
    first_failure: str | None
    notes: list[str]


def write_book(source: Source, out: str | os.PathLike[str], request: Request) -> Tally:
    """Stream the priced book to a CSV file with the source's separator and decimal mark."""
    book, count, failed, first = Book(source, request), 0, 0, None
    separator = "\t" if str(out).lower().endswith(".tsv") else book.separator if book.separator in (";", "|") else ","
    width = len(book.header)
    with replacing(out) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow([*map(_as_text, book.header), *book.added])
        for chunk in book:
            mark = book.decimal if separator != "," else "."
            for cells, results, status in zip(chunk.cells, chunk.results.tolist(), chunk.status, strict=True):
                own = [_as_text(cell if isinstance(cell, str) else text(cell)) for cell in cells]
                own += [""] * (width - len(cells))
                ours = [repr(value).replace(".", mark) if status == OK else "" for value in results]
                writer.writerow([*own[:width], *ours, status, *filter(None, own[width:])])
            bad = np.flatnonzero(chunk.status != OK)
            if first is None and len(bad):
                first = f"row {count + bad[0] + 1}: {chunk.status[bad[0]]}"
            count, failed = count + len(chunk.cells), failed + len(bad)
    return Tally(count, failed, first, book.notes)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and ("=" in cell or not is_number(cell)) and cell.strip() != "-" else cell
