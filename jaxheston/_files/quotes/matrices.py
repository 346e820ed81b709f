"""Volatility matrices: expiries or tenors one way, strikes or moneyness the other."""

import itertools
from typing import Any

import numpy as np

from jaxheston._files.quotes.layouts import HEADER_SEARCH_ROWS, Cells
from jaxheston._files.tables.cells import Row, cell_at, is_blank, text
from jaxheston._files.tables.dates import is_date, tenor_years
from jaxheston._files.tables.headers import Vocabulary, simplified
from jaxheston._files.tables.numbers import NumberReader, is_number

_TIME_ROLES = ("expiry", "years", "days")
_ROW_ROLES = (*_TIME_ROLES, "forward", "spot", "rate", "dividend_yield", "discount", "date")


def _is_time(cell: Any) -> bool:
    return bool(tenor_years(cell) > 0) or is_date(cell)


def _levels(cells: list[Any]) -> list[int]:
    return [i for i, cell in enumerate(cells) if (is_number(cell) or simplified(cell) == "atm") and not _is_time(cell)]


def matrix(rows: list[Row], vocabulary: Vocabulary, numbers: NumberReader) -> Cells | None:
    for position, (_, cells) in enumerate(rows[:HEADER_SEARCH_ROWS]):
        titles = [cells for _, cells in rows[:position]]
        if len(levels := _levels(cells)) >= 3:
            if titles and all(text(cell_at(titles[-1], index)) for index in levels):
                return None  # these are the first values under a header of names
            return _by_expiry(rows[position:], titles, vocabulary, numbers)
        if sum(map(_is_time, cells[1:])) >= 2 and all(is_blank(cell) or _is_time(cell) for cell in cells[1:]):
            turned = itertools.zip_longest(*(cells for _, cells in rows[position:]))
            lines = [line for line, _ in rows[position:]]
            return _by_expiry([(0, list(cells)) for cells in turned], titles, vocabulary, numbers, lines)
    return None


def _by_expiry(
    rows: list[Row],
    titles: list[list[Any]],
    vocabulary: Vocabulary,
    numbers: NumberReader,
    lines: list[int] | None = None,
) -> Cells | None:
    """`rows` starts with the levels. If the matrix was transposed, `lines` has each column's line."""
    levels = _levels(rows[0][1])
    if not levels or levels[0] == 0:
        return None
    head, body = [rows[0][1]], rows[1:]
    if body and not any(is_number(cell) or _is_time(cell) for cell in body[0][1][: levels[0]]):
        head, body = [*head, body[0][1]], body[1:]
    labels = {
        index: text(cell) for cells in head for index, cell in enumerate(cells) if index not in levels and text(cell)
    }
    roles: dict[str, int] = {}
    units: dict[str, float] = {}
    for index, label in labels.items():
        if (header := vocabulary.recognise(label)) and header.role in _ROW_ROLES:
            roles.setdefault(header.role, index)
            units |= {header.role: header.unit} if header.unit and roles[header.role] == index else {}
    for index in range(levels[0]):  # dates are better than tenors, under any header
        column = [cell_at(cells, index) for _, cells in body]
        if index != roles.get("date") and (
            any(map(is_date, column)) or ("expiry" not in roles and any(map(_is_time, column)))
        ):
            roles["expiry"] = index
    if not set(roles) & set(_TIME_ROLES):
        if any("strike" in label.lower() for label in labels.values()) or not any(map(text, head[0][: levels[0]])):
            raise ValueError(
                "The matrix has numbers along both edges. Write its expiries as dates or tenors, such as 3M."
            )
        return None

    numbers.learn(cell for _, cells in rows for cell in cells)
    axes = _axes([[cell_at(cells, index) for index in levels] for cells in head], " ".join(labels.values()), numbers)
    places = [
        (line, cells, k) for line, cells in body for k in range(len(levels)) if not is_blank(cell_at(cells, levels[k]))
    ]
    columns = {role: [cell_at(cells, index) for _, cells, _ in places] for role, index in roles.items()}
    columns |= {role: [values[k] for _, _, k in places] for role, values in axes.items()}
    columns["vol"] = [cells[levels[k]] for _, cells, k in places]
    return Cells(
        layout="a matrix of volatilities",
        columns=columns,
        lines=[line if lines is None else lines[levels[k]] for line, _, k in places],
        headers={role: labels.get(index, "") for role, index in roles.items()},
        all_headers={simplified(label) for label in labels.values()},
        titles=titles,
        units=units,
    )


def _axes(head: list[list[Any]], labels: str, numbers: NumberReader) -> dict[str, np.ndarray]:
    """The header rows as "strike", "moneyness", or "level" where only the spot can tell which."""
    head = [cells for cells in head if len(_levels(cells)) > len(cells) / 2]
    read = []
    for cells in head:
        values, _, percent = numbers.read(cells)
        at_the_money = np.array([simplified(cell) == "atm" for cell in cells])
        values = np.where(at_the_money, 1.0 if np.nanmedian(values) < 5 else 100.0, values)
        read.append((values, bool(percent.any() or at_the_money.any())))
    if len(read) == 2:
        # The moneyness row is marked as such, or else has the round 100 or 1 in it.
        relative = max(read, key=lambda row: (row[1], np.isin(row[0], (1, 100)).any()))
        return {"moneyness": relative[0], "strike": next(row for row in read if row is not relative)[0]}
    values, marked = read[0]
    return {"moneyness" if marked or "money" in labels.lower() or "%" in labels else "level": values}
