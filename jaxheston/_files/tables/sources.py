"""A file of any supported format, or a DataFrame, as numbered rows of cells."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jaxheston._files.tables.cells import Row, Table
from jaxheston._files.tables.delimited import delimited_table, find_encoding
from jaxheston._files.tables.parquet import parquet_folder, parquet_table
from jaxheston._files.tables.records import json_table
from jaxheston._files.tables.workbooks import workbook_table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ARCHIVE_SIGNATURES = (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_MAX_LOADED_BYTES = 200_000_000  # for formats that are not streamed


def open_table(source: Source, *, sheet: str | None = None, max_bytes: int, exact: bool = False) -> Table:
    """With `exact`, a workbook's errors and uncalculated formulas stay text, and its percentages are marked."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise TypeError(f"The source must be a path or a pandas DataFrame, got {type(source).__name__}.")
    path, head = None, b""
    if not isinstance(source, pd.DataFrame) and Path(source).expanduser().is_dir():
        return Table(Path(source).name, _frame_rows(parquet_folder(Path(source).expanduser())))
    if not isinstance(source, pd.DataFrame):
        with (path := Path(source).expanduser()).open("rb") as file:
            head = file.read(65_536)
    if sheet is not None and not head.startswith(_WORKBOOK_SIGNATURES):
        raise ValueError("sheet= (--sheet) applies only to a workbook.")
    if path is None:
        return Table("the DataFrame", _frame_rows(source))

    def check_size(limit: int) -> None:
        if (size := path.stat().st_size) > limit:
            raise ValueError(f"{path.name} has {size / 1e6:.0f} MB, and the limit is {limit / 1e6:.0f} MB. Split it.")

    check_size(max_bytes)
    if head.startswith(_ARCHIVE_SIGNATURES):
        raise ValueError(f"{path.name} is compressed. Unpack it first.")
    if head.startswith(b"PAR1"):
        return parquet_table(path)
    if head.startswith(_WORKBOOK_SIGNATURES):
        check_size(_MAX_LOADED_BYTES)
        return workbook_table(path, sheet, exact)
    encoding, notes = find_encoding(path, head)
    if re.match(r'\s*(\{\s*["}]|\[\s*[][{])', head.decode(encoding, errors="ignore")):
        check_size(_MAX_LOADED_BYTES)
        return json_table(path.name, path.read_text(encoding, errors="replace"))
    return delimited_table(path, head, encoding, notes)


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    # An index that is more than a row count is data, such as the tenors of a matrix.
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns), allow_duplicates=True)
    for level in range(frame.columns.nlevels):
        names = frame.columns.get_level_values(level)  # pandas makes up a name for an empty header
        yield 1, [None if str(name).startswith("Unnamed: ") else name for name in names]
    yield from enumerate(map(list, frame.itertuples(index=False, name=None)), 2)
