"""A book on a day's markets. Each trade goes to its own underlyings, and Greeks are by underlying."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxheston._descriptions.markets import Markets
from jaxheston._execution.batch import Batch
from jaxheston._execution.direct import Placement
from jaxheston._execution.run import for_inputs, run_batch
from jaxheston._execution.task import Results
from jaxheston._files.books.pricing import Book
from jaxheston._files.books.request import OK, Parsed, Request
from jaxheston._files.tables.sources import Source
from jaxheston._methods.method import Method, lead_path
from jaxheston._pricing.book import for_each_group
from jaxheston._pricing.greeks import greeks_job
from jaxheston._pricing.price import DEFAULT_METHOD, PRICES
from jaxheston._pricing.solve import ERRORS

_BY_UNDERLYING = ("delta", "gamma", "vega")


def results_of(batch: Batch, method: Method | None, greeks: bool = False, errors: bool = False) -> Results:
    """Of trades of one structure, by the method that suits them."""
    inputs, found = batch.tree, Results()
    method = for_inputs(method, inputs)
    method._check(*inputs.outlined)
    # Sharing across variances would make a row's price depend, within its error, on the other rows.
    placement = Placement(separate=lead_path(inputs.model))
    for job, is_wanted in (
        (greeks_job(method, inputs.market), greeks),
        (ERRORS, errors),
        (PRICES, not (greeks or errors)),
    ):
        found |= run_batch(job, batch, method, placement) if is_wanted else {}
    return found


def each_group(
    groups: Sequence[tuple[np.ndarray, Batch]], work: Callable[[Batch], Results], method: Method | None
) -> Iterator[tuple[np.ndarray, Batch, Results | ValueError]]:
    """With its results, or with why it has none. A failure does not stop the others."""

    def guarded(group: tuple[np.ndarray, Batch]) -> Results | ValueError:
        try:
            return work(group[1])
        except ValueError as refusal:
            return refusal

    for is_joint in (False, True):  # those on one asset are small enough to run side by side
        own = [group for group in groups if isinstance(group[1].tree.market, Markets) == is_joint]
        found = map(guarded, own) if is_joint else for_each_group(guarded, own, method or DEFAULT_METHOD)
        for group, results in zip(own, found, strict=True):
            yield *group, results


class BookByUnderlying(Book):
    def _result_names(self) -> list[str]:
        assert self._request.day is not None
        names, correlation = list(self._request.day.listings), self._request.day.correlation
        pairs = [
            "/".join(own)
            for own in (correlation if isinstance(correlation, dict) else itertools.combinations(sorted(names), 2))
        ]
        greeks = [f"{greek}_{name}" for name in names for greek in _BY_UNDERLYING]
        greeks += [f"{greek}_{pair}" for pair in pairs for greek in ("gamma", "correlation")]
        return ["price", *["error"] * self._request.errors, *["theta", "rho", *greeks] * self._request.greeks]

    def _priced(self, rows: Parsed) -> np.ndarray:
        request, places = self._request, {name: at for at, name in enumerate(self._results)}
        table, underlyings = np.full((len(rows.cells), len(places)), np.nan), np.empty(len(rows.cells), object)
        for index, trade in rows.trades:
            underlyings[index] = "".join(trade.underlyings[:1])
        self._report(int(np.sum((rows.status != OK) | (rows.remarks == "blank"))))

        def work(batch: Batch) -> Results:
            return results_of(batch, request.method, request.greeks, request.errors)

        for index, batch, found in each_group(rows.groups, work, request.method):
            self._report(len(index))
            if isinstance(found, ValueError):
                rows.status[index] = str(found)
                continue
            table[index] = 0.0
            for name in dict.fromkeys(underlyings[index]):
                own = underlyings[index] == name
                for column, values in _by_column(found, batch.tree.market, name).items():
                    if column in places:
                        table[index[own], places[column]] = values[own]
        return table


def _by_column(found: Results, market: Any, underlying: str) -> Results:
    if "gamma" not in found:
        return found
    if not isinstance(market, Markets):
        return found | {f"{greek}_{underlying}": found[greek] for greek in _BY_UNDERLYING}
    columns, names = dict(found), sorted(market.assets)
    for at, name in enumerate(names):
        columns |= {f"{greek}_{name}": found[f"{greek} of {name}"] for greek in ("delta", "vega")}
        columns[f"gamma_{name}"] = found["gamma"][:, at, at]
    for (i, first), (j, second) in itertools.combinations(enumerate(names), 2):
        columns |= {f"{greek}_{first}/{second}": found[greek][:, i, j] for greek in ("gamma", "correlation")}
    return columns


def open_book(source: Source, request: Request) -> Book:
    return (Book if request.day is None else BookByUnderlying)(source, request)
