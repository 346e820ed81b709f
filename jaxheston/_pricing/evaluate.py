"""The path that `price`, `greeks` and `solve` share: tiles for concrete inputs, and one program for traced ones."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.option import is_vanilla
from jaxheston._descriptions.promotion import with_default_promotion
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.across_strikes import across_strikes
from jaxheston._execution.batch import ContractList
from jaxheston._execution.devices import on_host
from jaxheston._execution.inputs import Inputs, check_dates, gather_inputs, result_dtype, typed_inputs
from jaxheston._execution.progress import bar, reporting
from jaxheston._execution.run import Placement, prepared, run_tiles
from jaxheston._execution.task import Results, Solve, Task
from jaxheston._methods.fd.forward import Forward, has_forward_solve
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.method import Method, check_method
from jaxheston._models.interface import has_leverage
from jaxheston._pricing.traced import run_traced

_FEWEST_FORWARD = 8  # strikes of one maturity


class Job(NamedTuple):
    """What to compute. `on_list` takes the place of `run_tiles` for a job that chooses among programs."""

    tasks: tuple[Task, ...]
    on_list: Callable[..., Results] | None = None
    interpolates: bool = True  # whether strikes may share solves by interpolation
    goes_forward: bool = False  # whether it needs only prices, which the forward equation gives too


@with_default_promotion
def evaluate(job: Job, given: Inputs, method: Method) -> Results:
    """The job's results, in the batch's shape."""
    check_method(method)
    inputs = typed_inputs(*given)
    method._check(*inputs)
    check_dates(inputs.option, inputs.market)
    if (listed := as_list(inputs, method)) is None:
        return evaluate_traced(job.tasks, inputs, method)
    (contracts, shape), dtype, done = listed, result_dtype(inputs), 0
    with on_host(), reporting() as report:

        def advance(count: int, total: int) -> None:
            nonlocal done
            done = done % total + count
            report(f"pricing {bar(min(done, total), total)}")

        results = evaluate_list(job, contracts, method, Placement(report=advance))
        if np.isnan(results["price"]).any():
            _explain(inputs, method)
        return {name: jax.device_put(v.reshape(shape + v.shape[1:]).astype(dtype)) for name, v in results.items()}


def as_list(inputs: Inputs, method: Method | None) -> tuple[ContractList, tuple[int, ...]] | None:
    """The contracts and the batch's shape; or None if they are traced, or not all valid, or none at all."""
    leaves = jax.tree.leaves((inputs, method))
    if any(is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return None
    contracts, shape = ContractList.of(inputs)
    with on_host():
        return (contracts, shape) if contracts.size and contracts.is_valid() else None


@with_default_promotion
def evaluate_list(job: Job, contracts: ContractList, method: Method, placement: Placement) -> Results:
    """The job's results as NumPy arrays, with an entry for each contract."""
    contracts, method = prepared(contracts, method)
    option, model, market = contracts.tree
    run = functools.partial(job.on_list or functools.partial(run_tiles, job.tasks), method=method, placement=placement)
    if (
        job.goes_forward
        and has_leverage(model)
        and isinstance(method, ADI)
        and method == ADI(accuracy=method.accuracy)
        and has_forward_solve(option, model, market)
    ):
        return _forward_where_shared(run, job, contracts, Forward(accuracy=method.accuracy), placement)
    tolerance = method._strike_tolerance() if job.interpolates else None
    if tolerance is None or market.dividends is None or not is_vanilla(option) or has_leverage(model):
        return run(contracts)
    shared = tuple(name for name in method._shared(option, model, market) if name not in placement.separate)
    return across_strikes(run, contracts, shared, tolerance)


def _forward_where_shared(
    run: Callable[[ContractList], Results], job: Job, contracts: ContractList, method: Forward, placement: Placement
) -> Results:
    """Under a leverage each strike needs its own backward solve, but one forward solve serves them all."""
    labels, prices = contracts.labels(("strike", "kind")), np.empty(contracts.size, jnp.result_type(float))
    many = np.bincount(labels)[labels] >= _FEWEST_FORWARD
    if many.any():
        prices[many] = run_tiles(job.tasks, contracts.take(np.flatnonzero(many)), method, placement)["price"]
    if not many.all():
        prices[~many] = run(contracts.take(np.flatnonzero(~many)))["price"]
    return {"price": prices}


@with_default_promotion
def evaluate_traced(tasks: tuple[Task, ...], given: Inputs, method: Method) -> Results:
    inputs, dtype = gather_inputs(*given)
    results, failed = run_traced(tasks, inputs, method)
    if method._can_fail() and not is_traced(failed) and failed:
        _explain(inputs, method)
    return {name: jax.tree.map(lambda leaf: leaf.astype(dtype), value) for name, value in results.items()}


def _explain(inputs: Inputs, method: Method) -> None:
    if not method._can_fail() and (has_leverage(inputs.model) or callable(inputs.option.payoff)):
        raise ValueError(
            "The price is not a number. A payoff or a leverage must be finite, and a leverage not negative."
        )
    diagnosis = run_traced((_diagnose,), gather_inputs(*inputs)[0], method)[0]["diagnosis"]
    raise ValueError(method._explain_failure(float(jnp.nanmax(diagnosis))))


def _diagnose(solve: Solve) -> tuple[Results, None]:
    return {"diagnosis": jnp.full_like(solve.inputs.market.spot, solve.method._diagnose(*solve.inputs))}, None
