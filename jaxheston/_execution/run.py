"""The one way from inputs to results: check them, plan which prices share a solve, and run the plan."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.functions import reads_traced_values
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.batch import Batch
from jaxheston._execution.devices import chosen_mesh, on_host
from jaxheston._execution.direct import Placement, run_direct
from jaxheston._execution.few_strikes import across_strikes
from jaxheston._execution.inputs import Inputs, check_dates, in_working_precision, prepared_inputs, result_dtype
from jaxheston._execution.progress import reporting
from jaxheston._execution.task import Job, Results, Solve, described
from jaxheston._execution.traced import label_solves, run_traced
from jaxheston._methods.across_strikes import can_interpolate
from jaxheston._methods.choice import default_method, for_markets
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fd.forward import forward_method
from jaxheston._methods.method import Method, check_method
from jaxheston._numerics.promotion import with_default_promotion

_FEWEST_FORWARD = 8  # strikes of one maturity


@with_default_promotion
def run(job: Job, given: Inputs, method: Method | None) -> Results:
    """The job's results, in the shape of the inputs."""
    inputs = prepared_inputs(*given)
    method = for_inputs(method, inputs)
    method._check(*inputs.outlined)
    check_dates(inputs)
    if (listed := as_batch(inputs, method)) is None:
        return run_in_trace(job, inputs, method)
    (batch, shape), dtype, done = listed, result_dtype(inputs), 0
    with on_host(), reporting() as report:

        def advance(count: int, total: int) -> None:
            nonlocal done
            done = done % total + count
            report("pricing", min(done, total), total)

        results = run_batch(job, batch, method, Placement(chosen_mesh(), advance))
        if np.isnan(results["price"]).any():
            explain_failure(inputs, method)
        return {name: jax.device_put(v.reshape(shape + v.shape[1:]).astype(dtype)) for name, v in results.items()}


def chosen_method(method: Method | None, inputs: Inputs, is_prepared: bool = False) -> Method:
    """The user's, or else the one that suits the inputs."""
    if method is not None:
        check_method(method)
        return method
    if not isinstance(inputs.market, Markets):
        return ADI()
    return default_method(*(inputs if is_prepared else prepared_inputs(*inputs)).outlined)


def for_inputs(method: Method | None, prepared: Inputs) -> Method:
    """`chosen_method`, in the form that solves them."""
    method = chosen_method(method, prepared, is_prepared=True)
    return for_markets(method) if isinstance(prepared.market, Markets) else method


def as_batch(inputs: Inputs, method: Method | None) -> tuple[Batch, tuple[int, ...]] | None:
    """The contracts and their shape; or None if they are traced, or not all valid, or none at all."""
    arrays = (leaf for leaf in jax.tree.leaves((inputs, method)) if type(leaf) is not float)
    if any(is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True) for leaf in arrays):
        return None
    if reads_traced_values(inputs.contract, inputs.model):
        return None
    batch, shape = Batch.of(inputs)
    return (batch, shape) if batch.size and batch.is_valid() else None


@with_default_promotion
def run_batch(job: Job, batch: Batch, method: Method, placement: Placement) -> Results:
    """The job's results as NumPy arrays. Strikes that cannot share a backward solve may share in two other ways."""
    rules, model, market = batch.tree.outlined
    hints = method._hints(rules, model, market)
    batch = batch.with_curves() if hints.takes_curves else batch
    method = method._sized_for(rules, model, market)
    backward = functools.partial(run_direct, job, method=method, placement=placement)
    if job.only_prices and (forward := forward_method(method, rules, model, market)) is not None:
        return _forward_where_shared(functools.partial(backward, method=forward), backward, batch)
    if job.interpolates and hints.strike_tolerance is not None and can_interpolate(rules, model, market):
        shared = tuple(path for path in method._shared(rules, model, market) if path not in placement.separate)
        return across_strikes(backward, batch, shared, hints.strike_tolerance)
    return backward(batch)


def _forward_where_shared(
    forward: Callable[[Batch], Results], backward: Callable[[Batch], Results], batch: Batch
) -> Results:
    """Under a leverage each strike needs its own backward solve, but one forward solve serves them all."""
    labels, prices = batch.labels((Known.STRIKE, Known.KIND)), np.empty(batch.size, jnp.result_type(float))
    many = np.bincount(labels)[labels] >= _FEWEST_FORWARD
    for chosen, solve in ((many, forward), (~many, backward)):
        if chosen.any():
            prices[chosen] = solve(batch.take(np.flatnonzero(chosen)))["price"]
    return {"price": prices}


@with_default_promotion
def run_in_trace(job: Job, inputs: Inputs, method: Method) -> Results:
    forward = forward_method(method, *inputs.outlined) if job.only_prices and 0 not in batch_shape(inputs) else None
    if forward is not None and np.bincount(label_solves(inputs, (Known.STRIKE, Known.KIND))).min() >= _FEWEST_FORWARD:
        method = forward
    results, failed = run_traced(job, in_working_precision(inputs), method)
    if not is_traced(failed) and failed:
        explain_failure(inputs, method)
    dtype = result_dtype(inputs)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), results)


def explain_failure(inputs: Inputs, method: Method) -> None:
    def evaluate(function: Callable[..., jax.Array]) -> np.ndarray:
        job = Job((functools.partial(_evaluating_task, function),))
        return np.asarray(run_traced(job, in_working_precision(inputs), method)[0]["value"])

    raise ValueError(method._explain_failure(inputs.outlined[0], evaluate))


def _evaluating_task(function: Callable[..., jax.Array], solve: Solve) -> tuple[Results, None]:
    value = function(solve.method, *described(solve.inputs))
    return {"value": jnp.broadcast_to(value, batch_shape(solve.inputs) + value.shape)}, None
