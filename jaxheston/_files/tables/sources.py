"""A file or a DataFrame as numbered rows of cells, whatever its encoding and separator."""

import codecs
import csv
import itertools
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import charset_normalizer
import pandas as pd
import python_calamine

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Row: TypeAlias = tuple[int, list[Any]]  # the line number, and the cells

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAX_WORKBOOK_BYTES = 200_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Table(NamedTuple):
    name: str
    rows: Iterator[Row]  # without a file's empty lines
    separator: str | None = None
    notes: tuple[str, ...] = ()


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else cell is None or pd.isna(cell) is True


def text(cell: Any) -> str:
    if is_blank(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def open_table(source: Source, *, sheet: str | None = None, max_bytes: int) -> Table:
    if isinstance(source, pd.DataFrame):
        return Table("the DataFrame", _frame_rows(source))
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"The source must be a path or a pandas DataFrame, got {type(source).__name__}.")
    path = Path(source).expanduser()
    with path.open("rb") as file:
        head, size = file.read(65_536), path.stat().st_size
    workbook = head.startswith(_WORKBOOK_SIGNATURES)
    limit = min(max_bytes, _MAX_WORKBOOK_BYTES) if workbook else max_bytes
    if size > limit:
        raise ValueError(f"{path.name} has {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB. Split it.")
    if workbook:
        return _workbook(path, sheet)
    encoding = _encoding(path, head)
    lines = head.decode(encoding, errors="ignore").splitlines()
    declared = lines[0].strip('"')[4:5] if lines and lines[0].strip('"').lower().startswith("sep=") else ""
    separator = declared or _separator([line for line in lines if line.strip()][:200])
    return Table(path.name, filled(_text_rows(path, encoding, separator, bool(declared))), separator)


def filled(rows: Iterator[Row]) -> Iterator[Row]:
    return (row for row in rows if not all(map(is_blank, row[1])))


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    # An index that is more than a row count is data, such as the tenors of a matrix.
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns), allow_duplicates=True)
    for level in range(frame.columns.nlevels):
        yield 1, list(frame.columns.get_level_values(level))
    yield from enumerate(map(list, frame.itertuples(index=False, name=None)), 2)


def _workbook(path: Path, sheet: str | None) -> Table:
    try:
        book = python_calamine.CalamineWorkbook.from_filelike(path.open("rb"))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise ValueError(f"{path.name} is not a readable workbook: {error}.") from None
    if sheet is not None and sheet not in sheets:
        raise ValueError(f"{path.name} has no sheet {sheet!r}. Its sheets are {', '.join(sheets)}.")
    used = [name for name, found in sheets.items() if found.height > 1 and found.width > 1]
    if sheet is None and len(used) > 1:
        raise ValueError(f"{path.name} has several sheets ({', '.join(used)}). Choose one with sheet= (--sheet).")
    chosen = sheet or (used or list(sheets))[0]
    notes = (f"Read the sheet {chosen!r}.",) if len(sheets) > 1 else ()
    return Table(path.name, filled(enumerate(sheets[chosen].to_python(skip_empty_area=False), 1)), None, notes)


def _encoding(path: Path, head: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) // 4:  # digits in UTF-16 are every other byte zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        for block in iter(lambda: file.read(1 << 20), b""):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                sample = b"\n".join(line for line in block.splitlines() if not line.isascii())[:65_536]
                return _legacy_encoding(sample)
    return "utf-8"


def _legacy_encoding(sample: bytes) -> str:
    # A few accents are too little to tell code pages apart. Other scripts come in runs.
    runs = sum(a > 127 and b > 127 and c > 127 for a, b, c in zip(sample, sample[1:], sample[2:], strict=False))
    guess = charset_normalizer.from_bytes(sample).best() if runs else None
    return guess.encoding if guess else "cp1252"


def _separator(lines: list[str]) -> str:
    """The first that splits most lines alike. Commas come late, since numbers hold them too."""
    best, best_share = ",", 0.0
    for separator in "\t;|, ":
        try:
            widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
        except csv.Error:
            continue
        share = sum(count for width, count in widths.items() if width > 2) / max(len(lines), 1)
        if share > 0.5:
            return separator
        if share > best_share:
            best, best_share = separator, share
    return best


def _text_rows(path: Path, encoding: str, separator: str, skip_first: bool) -> Iterator[Row]:
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        lines = (line.lstrip("\ufeff").rstrip("\x1a\x00") for line in file)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            for cells in itertools.islice(reader, skip_first, None):
                yield reader.line_num, cells
        except csv.Error as error:
            raise ValueError(f"{path.name}, line {reader.line_num}, is not a table of text: {error}.") from None
