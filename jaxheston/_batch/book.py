"""Price a list of contracts of one structure, on every device."""

from collections.abc import Callable

import numpy as np

from jaxheston._descriptions.contract import Bermudan
from jaxheston._methods.method import Method
from jaxheston._pricing.contract_list import ContractList
from jaxheston._pricing.devices import device_mesh, on_host
from jaxheston._pricing.inputs import Inputs, typed_inputs
from jaxheston._pricing.results import result_table
from jaxheston._pricing.tiles import Placement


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
    contracts, _ = ContractList.of(typed_inputs(*inputs))
    names = ("exercise" if leaf.owner is Bermudan else leaf.name for leaf in contracts.leaves)
    contracts = contracts._replace(values=list(map(dates.get, names, contracts.values)))
    passes, done, told = max(sum(wanted), 1), 0.0, 0

    def report(count: int, total: int) -> None:
        nonlocal done, told
        done += count / total / passes
        due = min(int(done * contracts.size), contracts.size - 1)
        advance(due - told)
        told = due

    # Sharing across v0 would make a row's price depend, within its error, on the other rows.
    mesh = device_mesh()
    with on_host():
        results = result_table(contracts, method, wanted, Placement(mesh if mesh.size > 1 else None, report, ("v0",)))
    advance(contracts.size - told)
    return results
