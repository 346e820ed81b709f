"""A price with its error and Greeks as one row of named numbers, for tables."""

from collections.abc import Iterable

import numpy as np

from jaxheston._methods.method import Method
from jaxheston._models.interface import named_values
from jaxheston._pricing.contract_list import ContractList
from jaxheston._pricing.evaluate import evaluate_list
from jaxheston._pricing.prices import PRICES
from jaxheston._pricing.sensitivities import GREEKS
from jaxheston._pricing.solution import ERRORS
from jaxheston._pricing.tiles import Placement

GREEK_NAMES = ("delta", "gamma", "theta", "vega", "vanna", "volga", "rho", "dividend_rho")


def result_names(parameters: Iterable[str], with_greeks: bool, with_errors: bool) -> list[str]:
    sensitivities = [*GREEK_NAMES, *(f"d_{name}" for name in parameters)]
    return ["price", *["error"] * with_errors, *sensitivities * with_greeks]


def result_table(
    contracts: ContractList, method: Method, wanted: tuple[bool, bool], placement: Placement
) -> np.ndarray:
    """The `result_names` of each contract, shaped (contracts, results)."""
    with_greeks, with_errors = wanted
    found = evaluate_list(GREEKS, contracts, method, placement) if with_greeks else {}
    if with_errors or not with_greeks:
        found |= evaluate_list(ERRORS if with_errors else PRICES, contracts, method, placement)
    columns = [found[name][:, None] for name in ("price", *["error"] * with_errors, *GREEK_NAMES * with_greeks)]
    if with_greeks:  # a model's declared parameters come before any table of its own
        columns.append(found["model"][:, : len(named_values(contracts.tree.model))])
    return np.concatenate(columns, axis=1)
