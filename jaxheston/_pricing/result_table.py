"""A price with its error and Greeks as one row of named numbers, for tables."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxheston._execution.batch import Batch
from jaxheston._execution.direct import Placement
from jaxheston._execution.run import run_batch
from jaxheston._execution.task import Results
from jaxheston._methods.method import Method
from jaxheston._models.interface import has_leverage
from jaxheston._models.parameters import named_values
from jaxheston._pricing.greeks import GREEK_NAMES, greeks_job
from jaxheston._pricing.price import PRICES
from jaxheston._pricing.solve import ERRORS

_TABLES_AT_ONCE = 128


def result_names(parameters: Iterable[str], with_greeks: bool, with_errors: bool) -> list[str]:
    sensitivities = [*GREEK_NAMES, *(f"d_{name}" for name in parameters)]
    return ["price", *["error"] * with_errors, *sensitivities * with_greeks]


def result_table(batch: Batch, method: Method, wanted: tuple[bool, bool], placement: Placement) -> np.ndarray:
    """The `result_names` of each contract, shaped (contracts, results)."""
    with_greeks, with_errors = wanted
    count, found = len(named_values(batch.tree.model)), {}
    if with_greeks:  # a model's declared parameters come before any table of its own
        parts = [
            part | {"model": part["model"][:, :count].copy()} for _, part in greeks_in_parts(batch, method, placement)
        ]
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if with_errors or not with_greeks:
        found |= run_batch(ERRORS if with_errors else PRICES, batch, method, placement)
    columns = [found[name][:, None] for name in ("price", *["error"] * with_errors, *GREEK_NAMES * with_greeks)]
    return np.concatenate([*columns, found["model"]] if with_greeks else columns, axis=1)


def greeks_in_parts(batch: Batch, method: Method, placement: Placement) -> Iterator[tuple[np.ndarray, Results]]:
    """Indices and their Greeks. With a slope for each entry of a leverage table, they come a few at a time."""
    parts = -(-batch.size // _TABLES_AT_ONCE) if has_leverage(batch.tree.model) else 1
    report = placement.report
    overall = placement._replace(report=report and (lambda count, total: report(count, total * parts)))
    for index in np.array_split(np.arange(batch.size), parts):
        yield index, run_batch(greeks_job(method, batch.tree.market), batch.take(index), method, overall)
