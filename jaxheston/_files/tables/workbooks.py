"""Spreadsheets. Only the chosen sheet is loaded, since a reader allocates every cell up to a sheet's last."""

import re
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import python_calamine

from jaxheston._files.tables.cells import Table, filled, listed

_MAX_CELLS = 60_000_000
_FEWEST_CELLS = 5  # a sheet with fewer holds a remark, not a table
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')


class _Extent(NamedTuple):
    cells: int
    rows: int  # that have a cell
    columns: int
    area: int  # from A1
    corner: str

    @property
    def is_table(self) -> bool:
        return self.cells >= _FEWEST_CELLS and self.rows > 1 and self.columns > 1


def workbook_table(path: Path, sheet: str | None) -> Table:
    try:
        with path.open("rb") as file:
            book = python_calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if sheet is not None and sheet not in names:
            raise ValueError(f"{path.name} has no sheet {sheet!r}. Its sheets are {listed(names)}.")
        candidates = names if sheet is None else [sheet]
        extents = _xlsx_extents(path, candidates)
        for name in candidates if len(candidates) > 1 and not extents else ():  # older formats have small sheets
            found = book.get_sheet_by_name(name)
            extents[name] = _Extent(found.height * found.width, found.height, found.width, 0, "")
        used = [name for name, extent in extents.items() if extent.is_table]
        if len(used) > 1:
            raise ValueError(f"{path.name} has several sheets ({listed(used)}). Choose one with sheet= (--sheet).")
        chosen = (used or candidates)[0]
        if chosen in extents and extents[chosen].area > _MAX_CELLS:
            raise ValueError(f"The sheet {chosen!r} reaches to {extents[chosen].corner}. Delete its stray cells.")
        rows = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except (python_calamine.CalamineError, zipfile.BadZipFile, ElementTree.ParseError, KeyError, IndexError):
        raise ValueError(f"{path.name} is not a readable workbook. If it is an archive, unpack it first.") from None
    notes = (f"Read the sheet {chosen!r}.",) if len(names) > 1 else ()
    return Table(path.name, filled(enumerate(rows, 1)), None, notes)


def _xlsx_extents(path: Path, names: list[str]) -> dict[str, _Extent]:
    """From the sheets' XML, which lists only the cells in use. Empty for other formats."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links, book = (
            ElementTree.fromstring(archive.read(f"xl/{part}")) for part in ("_rels/workbook.xml.rels", "workbook.xml")
        )
        targets = {link.get("Id"): link.get("Target", "").removeprefix("/xl/") for link in links}
        parts = {
            sheet.attrib["name"]: targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
            for sheet in book.iterfind(".//{*}sheet")
        }
        return {name: _extent(archive, f"xl/{parts[name]}") for name in names}


def _extent(archive: zipfile.ZipFile, part: str) -> _Extent:
    count, rows, columns, rest = 0, {b"1"}, {b"A"}, b""
    with archive.open(part) as file:
        while block := file.read(1 << 22):
            whole, _, rest = (rest + block).rpartition(b"row>")
            found = _FILLED_CELL.findall(whole)
            count, rest = count + len(found), rest[-(1 << 22) :]
            columns.update(column for column, _ in found)
            rows.update(row for _, row in found)
    letters, last = max(columns, key=lambda column: (len(column), column)), max(map(int, rows))
    width = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))
    return _Extent(count, len(rows), len(columns), width * last, f"{letters.decode()}{last}")
