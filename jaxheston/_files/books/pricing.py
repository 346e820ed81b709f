"""Price a book, a chunk at a time."""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxheston._calibration.report.risk import refit_delta
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market
from jaxheston._execution.batch import Batch
from jaxheston._files.books.request import OK, Parsed, Request
from jaxheston._files.books.trades import Trades
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.sources import Source
from jaxheston._methods.method import check_method
from jaxheston._models.catalogue import with_parameters
from jaxheston._models.interface import FactorModel
from jaxheston._models.parameters import named_values, parameters_of
from jaxheston._pricing.book import deltas_and_slopes, for_each_group, price_batch
from jaxheston._pricing.price import DEFAULT_METHOD
from jaxheston._pricing.result_table import result_names


class Chunk(NamedTuple):
    cells: list[list[Any]]
    results: np.ndarray
    status: np.ndarray
    failed: np.ndarray


class Book:
    """An open book. Iterating prices it, and adds up `totals` and, if asked, `slopes`. `added` names our columns."""

    def __init__(self, source: Source, request: Request) -> None:
        if request.method is not None:
            check_method(request.method)
        if batch_shape((Market(**{"spot": 1.0, **request.market}), request.model)):
            raise ValueError("The book's model and market must hold single numbers. Give rows their own in columns.")
        self.source = Trades(source, request)
        self.header, self._request, self._lock = self.source.header, request, threading.Lock()
        if request.fit is not None and self.source.parameters:
            changed = min(self.source.parameters)
            raise ValueError(f"The risk to quotes needs the fit's own model, but the book has a column for {changed}.")
        self._results = self._result_names()
        self.slopes: Any = 0.0
        self._sums: dict[str, np.ndarray] = {}  # by currency
        self.added = []
        for name in (*self._results, "status"):
            while name in {text(cell).lower() for cell in self.header}:  # the user's column keeps its name
                name = f"result_{name}"
            self.added.append(name)

    def _result_names(self) -> list[str]:
        request = self._request
        parameters = _parameter_names(request.model, self.source.kind, self.source.parameters)
        return result_names(parameters, request.greeks, request.errors) + ["spot_risk"] * (request.fit is not None)

    @property
    def totals(self) -> dict[str, float]:
        """Each result times its row's quantity, over the rows that were priced.

        It is NaN if one of them has no quantity, or if they are in several currencies.
        """
        sums = sum(self._sums.values(), np.zeros(len(self._results)))
        sums = sums * np.nan if len(self._sums.keys() - {""}) > 1 else sums
        return dict(zip(self._results, sums.tolist(), strict=True))

    @property
    def totals_by_currency(self) -> dict[str, dict[str, float]]:
        return {name: dict(zip(self._results, own.tolist(), strict=True)) for name, own in self._sums.items()}

    def __iter__(self) -> Iterator[Chunk]:
        for rows in self.source:
            if self._request.slopes:
                rows.status[np.isnan(rows.quantities) & (rows.status == OK)] = "quantity is missing or not a number"
            results = self._priced(rows)
            failed = (rows.status == OK) & ~np.isfinite(results[:, 0]) & (rows.remarks != "blank")
            rows.status[failed] = f"{type(self._request.method or DEFAULT_METHOD).__name__} gave no finite price"
            good = rows.status == OK
            results[~good] = np.nan
            weights = np.where(
                np.array(self._results) == "error", np.abs(rows.quantities[good, None]), rows.quantities[good, None]
            )
            positions, currencies = weights * np.nan_to_num(results[good]), rows.currencies[good]
            for currency in dict.fromkeys(currencies[rows.remarks[good] != "blank"]):
                self._sums[currency] = self._sums.get(currency, 0.0) + positions[currencies == currency].sum(axis=0)
            yield Chunk(rows.cells, results, np.where(good & (rows.remarks != ""), rows.remarks, rows.status), ~good)

    def _priced(self, rows: Parsed) -> np.ndarray:
        method, wanted = self._request.method or DEFAULT_METHOD, (self._request.greeks, self._request.errors)
        groups, fit = [], self._request.fit
        for index, batch in rows.groups:
            try:
                method._check(*batch.tree.outlined)
            except ValueError as refusal:
                rows.status[index] = str(refusal)
            if len(good := np.flatnonzero(rows.status[index] == OK)):
                groups.append((index[good], batch.take(good)))
        self._report(int(np.sum((rows.status != OK) | (rows.remarks == "blank"))))

        def price_group(group: tuple[np.ndarray, Batch]) -> tuple[np.ndarray | None, Any]:
            index, batch = group
            try:
                table = price_batch(batch, method, wanted, self._report)
            except ValueError as refusal:  # a user's rules may raise, which must not stop the other rows
                rows.status[index] = str(refusal)
                return None, 0.0
            if fit is None:
                return table, 0.0
            deltas, slopes = deltas_and_slopes(batch, method)
            return np.column_stack([table, deltas + refit_delta(fit, slopes)]), rows.quantities[index] @ slopes

        results = np.full((len(rows.cells), len(self._results)), np.nan)
        for (index, batch), (table, slopes) in zip(groups, for_each_group(price_group, groups, method), strict=True):
            names = result_names(named_values(batch.tree.model), *wanted) + ["spot_risk"] * (fit is not None)
            if table is not None:
                results[index[:, None], list(map(self._results.index, names))] = table
            self.slopes += slopes
        return results

    def _report(self, count: int) -> None:
        if self._request.progress is not None:
            with self._lock:
                self._request.progress(count)


def _parameter_names(model: FactorModel | None, kind: type[FactorModel], by_row: list[str]) -> list[str]:
    """The common model's, and then those that only rows have."""
    common = named_values(model) if model else {}
    widest = parameters_of(with_parameters(kind, by_row))
    own = [name for name in widest if name in by_row or name not in parameters_of(kind) or not common]
    return list(dict.fromkeys([*common, *own]))
