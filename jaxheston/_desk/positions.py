"""A book's trades on one day, and the prices of many contracts in many markets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxheston._execution.batch import Batch, by_form
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._execution.progress import waiting_for
from jaxheston._files.books.by_underlying import each_group, results_of
from jaxheston._files.books.request import OK, Request
from jaxheston._files.books.trades import Trades, inputs_on
from jaxheston._files.days import Day
from jaxheston._files.tables.cells import cell_at, text
from jaxheston._files.tables.sources import Source
from jaxheston._files.trades.columns import snake
from jaxheston._files.trades.trade import Trade
from jaxheston._methods.method import Method

_IDS = ("id", "trade_id", "trade", "isin", "name")


class Position(NamedTuple):
    """Without a `trade`, the row is not yet traded, or else its `status` says why it cannot be read."""

    id: str  # or the number of its row
    trade: Trade | None
    quantity: float  # times its multiplier
    status: str

    @property
    def labels(self) -> dict[str, str]:
        trade = self.trade
        return {
            "id": self.id,
            "underlying": "/".join(trade.underlyings) if trade else "",
            "currency": trade.currency if trade else "",
        }


def positions_of(book: Source, day: Day, reading: Mapping[str, Any], needs_ids: bool = False) -> list[Position]:
    """`reading` holds the arguments of `price_book` that say how to read the file."""
    if unknown := reading.keys() - {"columns", "dayfirst", "decimal", "sheet"}:
        raise TypeError(f"There is no argument {min(unknown)!r}.")
    source, found = Trades(book, Request(market={}, day=day, skips_later=True, **reading)), list[Position]()
    headers = list(map(snake, source.header))
    place = next((headers.index(name) for name in _IDS if name in headers), None)
    for rows in source:
        trades = {int(index[0]): trade for index, trade in rows.trades}
        for at, cells in enumerate(rows.cells):
            if any(map(text, cells)):
                name = str(len(found) + 1) if place is None else text(cell_at(cells, place))
                is_known = rows.status[at] != OK or not np.isnan(rows.quantities[at])
                status = rows.status[at] if is_known else "quantity is missing or not a number"
                found.append(Position(name, trades.get(at) if is_known else None, rows.quantities[at], status))
    if needs_ids and (place is None or len({own.id for own in found} - {""}) < len(found)):
        raise ValueError("Trades of two books are matched by a column id, which must differ from row to row.")
    return found


def prices_of(
    cases: Sequence[tuple[Trade, Day]], method: Method | None, progress: Callable[[int], None] | None = None
) -> tuple[np.ndarray, list[str]]:
    """With NaN and the reason for one that fails. Cases of one structure share a program, and equal ones a solve."""
    prices, statuses, groups = np.full(len(cases), np.nan), np.full(len(cases), OK, object), []
    for at, (trade, day) in enumerate(cases):
        try:
            day.named(trade.underlyings, trade.currency)
            groups.append((np.array([at]), Batch.of(prepared_inputs(trade.contract, *inputs_on(day, trade)))[0]))
        except ValueError as refusal:
            statuses[at] = str(refusal)
    with waiting_for("Pricing") as report:
        for index, _, found in each_group(by_form(groups), lambda batch: results_of(batch, method), method):
            if isinstance(found, ValueError):
                statuses[index] = str(found)
            else:
                prices[index] = found["price"]
            report(f"Priced {np.sum(~np.isnan(prices)):,} of {len(cases):,}")
            if progress is not None:
                progress(len(index))
    statuses[np.isnan(prices) & (statuses == OK)] = "the method gave no finite price"
    return prices, list(statuses)


def totals_by_currency(table: Any, columns: Sequence[str]) -> dict[str, dict[str, float]]:
    """Over the rows that were priced."""
    return table[table.status == OK].groupby("currency")[list(columns)].sum().to_dict("index")
