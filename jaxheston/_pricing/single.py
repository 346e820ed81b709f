"""A short way to the tiles' own program for prices that share one solve. The general way would cost as much as they."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxheston._execution.batch import ContractList, describe
from jaxheston._execution.devices import solves_at_once
from jaxheston._execution.inputs import Inputs, typed_inputs
from jaxheston._execution.programs import is_under_transformation
from jaxheston._execution.run import prepared, row_format, run_rows
from jaxheston._execution.task import Task
from jaxheston._methods.method import Method

_PLANS: dict[Any, "_Plan | None"] = {}
_MOST_PLANS = 256


class _Slot(NamedTuple):
    """Where one of the inputs' numbers goes in a row, and what it may be."""

    start: int
    stop: int
    low: float
    high: float
    longest: int  # vector of them; 0 if they would not share the solve


class _Plan(NamedTuple):
    run: Any
    table: np.ndarray
    slots: list[_Slot]


def _key(task: Task, structure: Any, method: Method) -> Any:
    return task, structure, method, jax.config.jax_enable_x64  # type: ignore[attr-defined]


def prices_of_one_solve(task: Task, given: Inputs, method: Method) -> jax.Array | None:
    """None unless the inputs are valid numbers, or vectors of one length, in a structure that has been remembered."""
    numbers, structure = jax.tree_util.tree_flatten(given)
    if not isinstance(method, Method) or (plan := _PLANS.get(_key(task, structure, method))) is None:
        return None
    table, count = plan.table.copy(), 0
    row = table[0]
    for number, (start, stop, low, high, longest) in zip(numbers, plan.slots, strict=True):
        if type(number) is float:
            if not low <= number <= high:
                return None
            row[start:stop] = number
            continue
        vector = type(number) is np.ndarray and number.ndim == 1 and number.dtype == np.float64
        if not (
            vector
            and 0 < len(number) <= longest
            and count in (0, len(number))
            and low <= number.min()
            and number.max() <= high
        ):
            return None
        row[0] = count = len(number)
        row[start : start + count], row[start + count : stop] = number, number[-1]
    if is_under_transformation() or not jax.sharding.get_abstract_mesh().empty:
        return None
    results, _, first = plan.run(table, None, method)
    return jax.device_put(np.asarray(results["price"])[0, :count]) if count else first


def remember(task: Task, given: Inputs, method: Method) -> None:
    """After the general way has priced these inputs, and so checked all that does not vary."""
    structure = jax.tree.structure(given)
    if method._tile is not None and (key := _key(task, structure, method)) not in _PLANS:
        if len(_PLANS) >= _MOST_PLANS:
            _PLANS.clear()
        _PLANS[key] = _plan(task, structure, given, method) if _is_simple(structure, given, method) else None


def _is_simple(structure: Any, given: Inputs, method: Method) -> bool:
    """Whether each number's range is all there is to check, and the program is the same for any numbers."""
    option, model, _ = given
    if not isinstance(option.kind, str) or method._can_fail() or not method._is_fixed_for(model):
        return False
    leaves = describe(structure)
    return (
        solves_at_once() is None
        and not any(leaf.dated for leaf in leaves)
        and sum(leaf.name in ("lower", "upper") for leaf in leaves) < 2
    )


def _plan(task: Task, structure: Any, given: Inputs, method: Method) -> _Plan:
    # Mark each number, to see where packing puts it.
    marks = (1000.0 + np.arange(structure.num_leaves)).tolist()
    contracts, _ = prepared(ContractList.of(typed_inputs(*jax.tree.unflatten(structure, marks)))[0], method)
    assert method._tile is not None
    (rows, width, piece), shared = method._tile, method._shared(*given)
    layout = row_format(contracts, method, shared, width, piece)
    table, slots = layout.pack(contracts, np.zeros((1, 1), int), np.ones(1), rows), []
    for mark, leaf in zip(marks, describe(structure), strict=True):
        (first, last), valid = np.flatnonzero(table[0] == mark)[[0, -1]].tolist(), leaf.valid
        low = max(valid.low, 1e-30) if valid.open_low else valid.low
        slots.append(_Slot(first, last + 1, low, min(valid.high, 1e30), width * (leaf.name in shared)))
    return _Plan(functools.partial(run_rows.again, task, layout, None), table, slots)  # type: ignore[attr-defined]
