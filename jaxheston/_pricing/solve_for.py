"""The value of a term at which a contract has a given price."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import Field, all_fields, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersLike
from jaxheston._descriptions.validation import FINITE, Range, is_traced, require
from jaxheston._execution.inputs import Inputs, consistency, one_contract
from jaxheston._execution.run import chosen_method
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel
from jaxheston._numerics.invalid import no_curvature
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.price import price as price_of

_MOST_PRICES = 60
_FIRST_STEP, _LONGEST_STEP = 0.02, 4.0  # as a share of the term, and of the step before


class _Search(NamedTuple):
    """Two values of the term, with the price's excess at each. Once those differ in sign, they always do."""

    other: jax.Array
    other_excess: Numbers
    best: AnyNumbers
    excess: AnyNumbers
    trial: Numbers
    count: AnyNumbers


def _advanced(search: _Search, excess: Numbers, valid: Range, xp: Any) -> _Search:
    """With the `excess` at its trial. It takes secants, and once it has a bracket, the Illinois rule."""
    keeps_other = (search.excess * search.other_excess < 0) & (excess * search.excess > 0)
    other = xp.where(keeps_other, search.other, search.best)
    other_excess = xp.where(keeps_other, search.other_excess / 2, search.excess)
    gap, rise = search.trial - other, excess - other_excess
    step = xp.where(rise != 0, -excess * gap / xp.where(rise != 0, rise, 1.0), _LONGEST_STEP * gap)
    step = xp.clip(step, -_LONGEST_STEP * xp.abs(gap), _LONGEST_STEP * xp.abs(gap))
    step = xp.where(search.count == 0, _FIRST_STEP * xp.maximum(xp.abs(search.trial), 0.1), step)
    trial = xp.clip(
        search.trial + step,
        search.trial + 0.9 * (valid.low - search.trial),
        search.trial + 0.9 * (valid.high - search.trial),
    )
    found = _Search(other, other_excess, search.trial, excess, trial, search.count + 1)
    # Where there is no price, as beyond another barrier, it tries half as far.
    failed = search._replace(trial=(search.trial + search.best) / 2, count=search.count + 1)
    return _Search(*(xp.where(xp.isnan(excess), *pair) for pair in zip(failed, found, strict=True)))


def _root(
    excess_at: Callable[[Numbers], Numbers], start: Numbers, valid: Range, tolerance: Numbers, xp: Any
) -> _Search:
    def goes_on(search: _Search) -> Numbers:
        is_stuck = (search.count > 1) & (search.trial == search.best)
        return ~(xp.abs(search.excess) <= tolerance) & (search.count < _MOST_PRICES) & ~is_stuck

    def step(search: _Search) -> _Search:
        return _advanced(search, excess_at(search.trial), valid, xp)

    start = xp.asarray(start, float)
    search = _Search(start, start * np.nan, start, start * np.nan, start, xp.asarray(0))
    if xp is jnp:
        return lax.while_loop(goes_on, step, search)
    while goes_on(search):
        search = step(search)
    return search


def _term(name: str, contract: Contract) -> Field:
    """By its path, or by a part of it that only one has. "barrier" is the level of a single barrier."""
    fields = [field for field in all_fields(contract) if field.name not in ("kind", "age", "touched")]
    exact = [field for field in fields if field.path == name]
    ends = (f".{name}", *(f".{name}.{part}" for part in ("lower", "upper")))
    found = exact or [field for field in fields if f".{field.path}".endswith(ends)]
    if len(found) != 1:
        known = ", ".join(field.path for field in found or fields)
        raise ValueError(
            f"solve_for needs the name of one term that the contract has, got {name!r}. Choose from {known}."
        )
    if found[0].is_list and found[0].declared.is_date:
        raise ValueError(f"solve_for finds one number, but {name} is a list of dates.")
    return found[0]


@with_default_promotion
def solve_for(
    name: str,
    contract: Contract,
    model: FactorModel,
    market: Market | Markets,
    method: Method | None = None,
    *,
    price: NumbersLike,
) -> jax.Array:
    """The value of the term `name` at which the contract has that `price`. It works under `jit`, `vmap` and `grad`.

    The search starts from the contract's own value, and finds the solution that is nearest to that. A term with a
    value for each date moves in parallel, and the result is its first. If no value gives the price, that is an error,
    or NaN under a transformation.

    Examples:
        >>> from jaxheston import BlackScholes, Fourier, Option
        >>> call, model = Option(kind="call", strike=100, maturity=1), BlackScholes(volatility=0.2)
        >>> round(float(solve_for("strike", call, model, Market(spot=100), Fourier(), price=5)), 1)
        107.6
    """
    one_contract("solve_for", contract, model, market)
    term, target = _term(name, contract), require("price", price, FINITE)
    if np.ndim(target):
        raise ValueError("solve_for takes one price. For several, use jax.vmap.")
    method, given = chosen_method(method, Inputs(contract, model, market)), (contract, model, market, target)
    xp = jnp if any(map(is_traced, jax.tree.leaves(given))) else np

    def excess_at(value: Numbers, given: tuple[Any, ...]) -> Numbers:
        def replaced(field: Field) -> AnyNumbers:
            return field.value - xp.ravel(field.value)[0] + value if field.path == term.path else field.value

        own = map_fields(replaced, given[0])
        if xp is np and not all(map(np.all, [*consistency(own), term.declared.valid.contains(value)])):
            return np.nan
        return xp.asarray(price_of(own, given[1], given[2], method), float) - given[3]

    frozen = (
        given if xp is np else jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, given)
    )
    tolerance = max(1e-9, 20 * jnp.finfo(jnp.result_type(float)).eps) * (xp.abs(frozen[3]) + 1e-3)
    start = xp.ravel(_term(name, frozen[0]).value)[0]
    if xp is np and not np.isfinite(start):
        raise ValueError(f"solve_for starts from the contract's own {name}, which must be finite.")
    found = _root(lambda value: excess_at(value, frozen), start, term.declared.valid, tolerance, xp)
    # A price on a grid or on paths has tiny jumps, between which the search may end.
    is_met = (xp.abs(found.excess) <= tolerance) | (
        (found.excess * found.other_excess < 0) & (xp.abs(found.excess) < 1e-4 * xp.abs(frozen[3]))
    )
    if xp is np:
        if not is_met:
            raise ValueError(
                f"No {name} was found that gives the price {float(target):g}. The search ended at "
                f"{float(found.best):g}, where the price is {float(found.excess + target):g}."
            )
        return jax.device_put(found.best.astype(jnp.result_type(float)))
    slope = jax.jvp(lambda value: excess_at(value, frozen), (found.best,), (jnp.ones(()),))[1]
    excess = excess_at(found.best, given)
    change = (excess - lax.stop_gradient(excess)) / slope
    return (found.best - change - no_curvature(change)) * jnp.where(is_met, 1.0, jnp.nan)
