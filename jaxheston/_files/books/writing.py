"""Write a priced book to a file."""

import csv
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxheston._files.books.by_underlying import open_book
from jaxheston._files.books.pricing import Book, Chunk
from jaxheston._files.books.request import Request
from jaxheston._files.tables.cells import cell_at, text
from jaxheston._files.tables.numbers import is_number
from jaxheston._files.tables.output import replacing
from jaxheston._files.tables.parquet import write_parquet
from jaxheston._files.tables.sources import Source


class Tally(NamedTuple):
    rows: int
    failed: int
    first_failure: str | None
    notes: list[str]
    slopes: Any
    totals: dict[str, float]
    totals_by_currency: dict[str, dict[str, float]]


def write_book(source: Source, out: str | os.PathLike[str], request: Request) -> Tally:
    """Stream the priced book to a Parquet file, or else to text with the source's separator and decimal mark."""
    book, count, failed, first = open_book(source, request), 0, 0, None

    def counted() -> Iterator[Chunk]:
        nonlocal count, failed, first
        for chunk in book:
            bad = np.flatnonzero(chunk.failed)
            if first is None and len(bad):
                first = f"row {count + bad[0] + 1}: {chunk.status[bad[0]]}"
            count, failed = count + len(chunk.cells), failed + len(bad)
            yield chunk

    with replacing(out) as temporary:
        if str(out).lower().endswith(".parquet"):
            _write_parquet(book, counted(), temporary)
        else:
            own = book.source.separator if book.source.separator in (";", "|") else ","
            _write_text(book, counted(), temporary, "\t" if str(out).lower().endswith(".tsv") else own)
    return Tally(count, failed, first, book.source.notes, book.slopes, book.totals, book.totals_by_currency)


def write_report(table: pd.DataFrame, out: Path) -> None:
    """As CSV or TSV, in which users' text stays text."""
    with replacing(out) as temporary:
        safe = table.map(_as_text).rename(columns=_as_text)
        safe.to_csv(temporary, index=False, sep="\t" if out.suffix.lower() == ".tsv" else ",", encoding="utf-8-sig")


def _write_text(book: Book, chunks: Iterator[Chunk], path: Path, separator: str) -> None:
    width = len(book.header)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow([*map(_as_text, book.header), *book.added])
        for chunk in chunks:
            mark = book.source.decimal if separator != "," else "."
            for cells, results, status in zip(chunk.cells, chunk.results.tolist(), chunk.status, strict=True):
                own = [_as_text(cell if isinstance(cell, str) else text(cell)) for cell in cells]
                own += [""] * (width - len(cells))
                ours = [repr(value).replace(".", mark) if value == value else "" for value in results]
                writer.writerow([*own[:width], *ours, _as_text(status), *filter(None, own[width:])])


def _write_parquet(book: Book, chunks: Iterator[Chunk], path: Path) -> None:
    names: list[str] = []
    for index, cell in enumerate(book.header):  # Parquet needs a name of its own for each column
        names.append(f"{text(cell)}.{index}" if text(cell) in ("", *names) else text(cell))
    empty = Chunk([], np.empty((0, len(book.added) - 1)), np.empty(0, object), np.empty(0, bool))
    columns = (
        (
            [[cell_at(row, index) for row in chunk.cells] for index in range(len(names))],
            [*chunk.results.T, chunk.status],
        )
        for chunk in itertools.chain(chunks, [empty])
    )
    write_parquet(path, [*names, *book.added], book.source.schema, columns)


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    risky = cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and ("=" in cell or not is_number(cell)) and cell.strip() != "-" else cell
