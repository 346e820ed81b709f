"""Parquet, which needs the extra of that name."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxheston._files.tables.cells import Row, Table, text

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,13})(\.\d{1,17})?")  # "007" and long identifiers stay text


def _arrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError("Parquet needs pyarrow: pip install pyarrow.") from None
    return pyarrow


def parquet_folder(path: Path) -> Any:
    """A partitioned data set as a DataFrame. The folders' names, such as expiry=2026-03-20, become columns."""
    if not any(path.rglob("*.parquet")):
        raise ValueError(f"{path.name} is a folder, and holds no Parquet files. Name a file.")
    arrow = _arrow()
    try:
        return arrow.parquet.read_table(path).to_pandas()
    except (arrow.ArrowException, OSError):
        raise ValueError(f"{path.name} is not a readable Parquet data set.") from None


def parquet_table(path: Path) -> Table:
    arrow = _arrow()
    damaged = ValueError(f"{path.name} is not a readable Parquet file.")
    try:
        file = arrow.parquet.ParquetFile(path)
    except (arrow.ArrowException, OSError):
        raise damaged from None
    stored = file.schema_arrow
    fields = [field for field in stored if not (field.name.startswith("__index_level_") and "int" in str(field.type))]

    def rows() -> Iterator[Row]:
        yield 1, (names := [field.name for field in fields])
        count = 1
        try:
            for batch in file.iter_batches(columns=names):
                yield from enumerate(map(list, zip(*(column.to_pylist() for column in batch), strict=True)), count + 1)
                count += len(batch)
        except (arrow.ArrowException, OSError):
            raise damaged from None

    return Table(path.name, rows(), schema=fields)


def write_parquet(
    path: Path, names: list[str], own_fields: Any, chunks: Iterable[tuple[list[list[Any]], list[Any]]]
) -> None:
    """Each chunk has the user's columns and then ours. Text stays text unless its whole column is plain numbers."""
    arrow, writer, numeric = _arrow(), None, set(range(len(names)))
    draft = path.with_name(path.name + ".text")
    try:
        for own, added in chunks:
            if own_fields is None:
                own = [
                    [cell if isinstance(cell, str) and cell else text(cell) or None for cell in column]
                    for column in own
                ]
            plain = (at for at, column in enumerate(own) if own_fields is None and all(map(_is_plain, set(column))))
            numeric &= set(plain)
            types = [arrow.string()] * len(own) if own_fields is None else [field.type for field in own_fields]
            arrays = [
                *map(arrow.array, own, types),
                *(arrow.array(column, arrow.float64(), from_pandas=True) for column in added[:-1]),
            ]
            table = arrow.table([*arrays, arrow.array(added[-1], arrow.string())], names=names)
            writer = writer or arrow.parquet.ParquetWriter(draft, table.schema)
            writer.write_table(table)
        assert writer is not None
        writer.close()
        with arrow.parquet.ParquetFile(draft) as file:
            schema = arrow.schema(
                f.with_type(arrow.float64()) if at in numeric else f for at, f in enumerate(file.schema_arrow)
            )
            with arrow.parquet.ParquetWriter(path, schema) as final:
                for batch in file.iter_batches():
                    final.write_table(arrow.table(batch).cast(schema))
    finally:
        draft.unlink(missing_ok=True)


def _is_plain(cell: str | None) -> bool:
    return cell is None or bool(_PLAIN_NUMBER.fullmatch(cell))
