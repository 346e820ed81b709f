"""The good rows of a book as lists of contracts, one for each structure."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxheston._contracts.option import Barrier, Bermudan, Digital, Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import MAX_DATES
from jaxheston._execution.batch import Batch
from jaxheston._execution.inputs import Inputs, prepared_inputs
from jaxheston._files.books.rows import NO_TOUCH, OK, ONE_TOUCH, Rows

_DATE_PATHS = {"exercise": "contract.exercise.times", "monitoring": "contract.barrier.monitoring"}


def by_structure(rows: Rows) -> Iterator[tuple[np.ndarray, Batch]]:
    """The good rows by structure: their indices, and their contracts."""
    values = rows.values
    present = {name: ~np.isnan(values[name]) for name in ("lower", "upper", "cash", "rate", "dividend_yield")}
    counts = {
        "exercise": rows.date_counts("exercise"),
        "monitoring": rows.date_counts("monitoring") * (present["lower"] | present["upper"]),
    }
    # Lists of dates are padded to a few lengths.
    sizes = {
        name: np.where(count > 0, 4 ** np.ceil(np.log2(np.maximum(count, 4)) / 2), 0) for name, count in counts.items()
    }
    # A parameter is blank where the row's model lacks it, or where the common model's pieces stand.
    blank = [np.isnan(values[name]) for name in rows.parameters]
    touches = np.maximum(rows.kind, 1), rows.pays_late
    keys = np.stack([rows.exercise, rows.knocks_in, *touches, *present.values(), *sizes.values(), *blank], axis=1)
    good = np.flatnonzero(rows.status == OK)
    _, labels = np.unique(keys[good], axis=0, return_inverse=True)
    for label in np.unique(labels):
        index = good[labels.ravel() == label]
        first = index[0]
        own = {name: values[name][index] if has[first] else None for name, has in present.items()}
        dates = {
            name: _padded_dates(rows, name, index, min(int(size[first]), MAX_DATES))
            for name, size in sizes.items()
            if size[first]
        }
        batch, _ = Batch.of(_inputs(rows, index, own, dates))
        yield index, batch.replaced({_DATE_PATHS[name]: table for name, table in dates.items()})


def _padded_dates(rows: Rows, name: str, index: np.ndarray, size: int) -> np.ndarray:
    """Repeating the last date adds no event."""
    table, positions = np.empty((len(index), size)), np.arange(1, size + 1)
    for row, at in enumerate(index):
        item = rows.dates[name][at]
        spaced = isinstance(item, int)
        table[row] = (
            rows.maturity[at] * np.minimum(positions / item, 1)
            if spaced
            else item[np.minimum(positions, len(item)) - 1]
        )
    return table


def _inputs(rows: Rows, index: np.ndarray, own: dict[str, Any], dates: dict[str, np.ndarray]) -> Inputs:
    values, first, market, kind = rows.values, index[0], rows.market, rows.model_kinds[index[0]]
    rates = {name: market[name] if own[name] is None else own[name] for name in ("rate", "dividend_yield")}
    given = {name: values[name][index] for name in rows.parameters if not np.isnan(values[name][first])}
    return prepared_inputs(
        _option(rows, index, own, dates),
        kind(**(vars(rows.model) if rows.model else {}) | given),
        Market(spot=values["spot"][index], dividends=market.get("dividends"), **rates),
    )


def _option(rows: Rows, index: np.ndarray, own: dict[str, Any], dates: dict[str, np.ndarray]) -> Option:
    first, maturity, barrier = index[0], rows.maturity[index], None
    levels = {"lower": own["lower"], "upper": own["upper"], "monitoring": dates.get("monitoring", [None])[0]}
    if rows.kind[first] == ONE_TOUCH:
        return Option.one_touch(
            maturity=maturity, cash=own["cash"], pay="maturity" if rows.pays_late[first] else "hit", **levels
        )
    if rows.kind[first] == NO_TOUCH:
        return Option.no_touch(maturity=maturity, cash=own["cash"], **levels)
    if own["lower"] is not None or own["upper"] is not None:
        barrier = Barrier(knock="in" if rows.knocks_in[first] else "out", rebate=rows.values["rebate"][index], **levels)
    style = ("european", "american", "bermudan")[int(rows.exercise[first])]
    return Option(
        kind=rows.kind[index],
        strike=rows.values["strike"][index],
        maturity=maturity,
        exercise=Bermudan(times=dates["exercise"][0]) if "exercise" in dates else style,
        barrier=barrier,
        payoff=None if own["cash"] is None else Digital(cash=own["cash"]),
    )
