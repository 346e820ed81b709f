"""Price a list of contracts of one structure, on every device."""

from collections.abc import Callable

import numpy as np

from jaxheston._contracts.option import Bermudan
from jaxheston._execution.batch import ContractList
from jaxheston._execution.devices import device_mesh, on_host
from jaxheston._execution.inputs import Inputs, typed_inputs
from jaxheston._execution.run import Placement
from jaxheston._methods.method import Method
from jaxheston._pricing.result_table import greeks_in_parts, result_table


def price_list(
    inputs: Inputs,
    dates: dict[str, np.ndarray],
    method: Method,
    wanted: tuple[bool, bool],
    advance: Callable[[int], None],
) -> np.ndarray:
    """The `result_names` of each contract, shaped (contracts, results).

    `dates` may hold "exercise" and "monitoring" times with a row per contract.
    """
    contracts = _listed(inputs, dates)
    passes, done, told = max(sum(wanted), 1), 0.0, 0

    def report(count: int, total: int) -> None:
        nonlocal done, told
        done += count / total / passes
        due = min(int(done * contracts.size), contracts.size - 1)
        advance(due - told)
        told = due

    with on_host():
        results = result_table(contracts, method, wanted, _everywhere(report))
    advance(contracts.size - told)
    return results


def total_slopes(inputs: Inputs, dates: dict[str, np.ndarray], method: Method, quantities: np.ndarray) -> np.ndarray:
    """The sensitivity of the positions together to each of the model's numbers."""
    with on_host():
        parts = greeks_in_parts(_listed(inputs, dates), method, _everywhere(None))
        return np.sum([quantities[index] @ found["model"] for index, found in parts], axis=0)


def _listed(inputs: Inputs, dates: dict[str, np.ndarray]) -> ContractList:
    contracts, _ = ContractList.of(typed_inputs(*inputs))
    names = ("exercise" if leaf.owner is Bermudan else leaf.name for leaf in contracts.leaves)
    return contracts._replace(values=list(map(dates.get, names, contracts.values)))


def _everywhere(report: Callable[[int, int], None] | None) -> Placement:
    # Sharing across v0 would make a row's price depend, within its error, on the other rows.
    mesh = device_mesh()
    return Placement(mesh if mesh.size > 1 else None, report, ("v0",))
