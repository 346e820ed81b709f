"""The two ways to differentiate a solve: one adjoint for each price, or tangents for all prices that share it."""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxheston._descriptions.market import Curve, shifted
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._execution.batch import ContractList
from jaxheston._execution.inputs import Field, Inputs, all_fields, map_fields
from jaxheston._execution.run import Placement, prepared, row_format, run_tiles
from jaxheston._execution.task import Results, Solve, read_price, unexpired
from jaxheston._methods.method import Method, StateDerivatives
from jaxheston._pricing.boundary_motion import boundary_motion

# In prices: an adjoint, a tangent, and compiling either program.
_ADJOINT_COST, _TANGENT_COST, _COMPILING_COST = 4.0, 1.5, 400.0
_FIXED = ("v0", "times", "spots")  # of a model: the first is read off the solution, and the others label its values
_DATES = ("maturity", "times", "monitoring")
_compiled: dict[Any, set[bool]] = collections.defaultdict(set)  # for each structure, whether by adjoint or not
_forgone: dict[Any, float] = collections.defaultdict(float)  # the prices that the other program would have saved


def varies(field: Field) -> bool:
    """Whether a model's field has a Greek from the solve."""
    return field.name not in _FIXED


def _model_values(inputs: Inputs) -> list[Numbers]:
    return [field.value for field in all_fields(inputs.model) if varies(field)]


def _moved(inputs: Inputs, shifts: jax.Array) -> Inputs:
    """`shifts` move the rate, the yield, the valuation date and then each of the model's numbers."""
    rate, dividend_yield, elapsed = shifts[:3]
    changes = iter(ravel_pytree(_model_values(inputs))[1](shifts[3:]))
    model = map_fields(lambda field: field.value + next(changes) if varies(field) else field.value, inputs.model)

    def earlier(field: Field) -> Numbers:
        return field.value - elapsed if field.name in _DATES and not isinstance(field.owner, Curve) else field.value

    option, model, market = map_fields(earlier, inputs._replace(model=model))
    rates = {"rate": shifted(market.rate, rate), "dividend_yield": shifted(market.dividend_yield, dividend_yield)}
    return Inputs(option, model, unchecked(market, **rates))


def state_derivatives(solved: Any, inputs: Inputs, method: Method) -> tuple[StateDerivatives, StateDerivatives]:
    """Those of the price as it is read, and the method's best, where each price has its own spot and v0."""
    option, model, market = inputs

    def read(spot: jax.Array, v0: jax.Array) -> jax.Array:
        return read_price(solved, Inputs(option, unchecked(model, v0=v0), unchecked(market, spot=spot)), method)

    def along(directions: jax.Array) -> tuple[jax.Array, ...]:
        def with_slope(*state: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(read, state, tuple(directions[0]))

        (value, slope), (_, bend) = jax.jvp(with_slope, (market.spot, model.v0), tuple(directions[1]))
        return value, slope, bend

    pairs = jnp.ones_like(market.spot) * np.eye(2)[[[0, 0], [0, 1], [1, 1]]][..., None]
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(pairs)
    plain = StateDerivatives(value, slopes[0], bends[0], slopes[2], bends[1], bends[2])
    best = method._sharpened(solved, plain, *unexpired(inputs))
    return plain, jax.tree.map(lambda new, old: jnp.where(option.maturity > 0, new, old), best, plain)


def _named(state: StateDerivatives, slopes: jax.Array, v0: jax.Array) -> Results:
    """`slopes` has a row for each price. The result's "model" has v0 first."""
    volatility = jnp.sqrt(v0)
    return {
        "price": state.price,
        "delta": state.by_spot,
        "gamma": state.by_spot_twice,
        "theta": slopes[:, 2],
        "vega": 2 * volatility * state.by_variance,
        "vanna": 2 * volatility * state.by_both,
        "volga": 2 * state.by_variance + 4 * v0 * state.by_variance_twice,
        "rho": slopes[:, 0],
        "dividend_rho": slopes[:, 1],
        "model": jnp.concatenate([state.by_variance[:, None], slopes[:, 3:]], axis=1),
    }


def _count_shifts(inputs: Inputs) -> int:
    fields = (field for field in all_fields(inputs.model) if varies(field))
    return 3 + sum(np.size(field.value) if field.is_dated else 1 for field in fields)


def greeks_task(solve: Solve) -> tuple[Results, None]:
    inputs = solve.inputs
    if solve.used is not None or inputs.market.spot.size * _ADJOINT_COST > _TANGENT_COST * _count_shifts(inputs):
        return _by_tangents(solve), None
    if inputs.market.spot.size == 1:
        return _by_adjoint(solve), None

    def alone(index: jax.Array) -> Results:
        one = map_fields(lambda f: f.value if f.is_dated or not f.value.ndim else f.value[index][None], inputs)
        return {name: value[0] for name, value in _by_adjoint(solve._replace(inputs=one)).items()}

    return lax.map(alone, jnp.arange(inputs.market.spot.size)), None


def _by_tangents(solve: Solve) -> Results:
    inputs, method = solve.inputs, solve.method

    def priced(shifts: jax.Array) -> tuple[jax.Array, Any]:
        moved = _moved(inputs, shifts)
        solved = method._solve(*unexpired(moved))
        prices = solve.each(lambda part: read_price(solved, part, method), moved)
        return prices + boundary_motion(solve._replace(inputs=moved)), solved

    slopes, solved = jax.jacfwd(priced, has_aux=True)(jnp.zeros(_count_shifts(inputs)))
    return _named(solve.each(lambda part: state_derivatives(solved, part, method)[1], inputs), slopes, inputs.model.v0)


def _by_adjoint(solve: Solve) -> Results:
    """For one price. A direct call also gets its "gradient" in every input, which costs little more."""
    inputs, method = solve.inputs, solve.method

    def priced(shifts: jax.Array, varied: Inputs = inputs) -> tuple[jax.Array, Any]:
        moved = _moved(varied, shifts)
        solved = method._solve(*unexpired(moved))
        return (read_price(solved, moved, method) + boundary_motion(solve._replace(inputs=moved)))[0], solved

    unmoved = jnp.zeros(_count_shifts(inputs))
    slopes, solved = jax.grad(priced, (0, 1) if solve.direct else (0,), has_aux=True)(unmoved, inputs)
    results = _named(state_derivatives(solved, inputs, method)[1], slopes[0][None], inputs.model.v0)
    return results | ({"gradient": ravel_pytree(slopes[1])[0][None]} if solve.direct else {})


def _program_key(contracts: ContractList, method: Method, placement: Placement) -> Any:
    return row_format(contracts, method, (), 0, 0), method, placement.mesh, jnp.result_type(float)


def greeks_of_list(contracts: ContractList, method: Method, placement: Placement) -> Results:
    """By the cheaper way. But while only the other is compiled, that serves until it has cost as much as compiling."""
    tree, key = contracts.tree, _program_key(contracts, method, placement)
    solves = contracts.labels([name for name in method._shared(*tree) if name not in placement.separate]).max() + 1
    saving = solves * _TANGENT_COST * _count_shifts(tree) - contracts.size * _ADJOINT_COST
    adjoint = bool(saving >= 0)
    if _compiled[key] == {not adjoint}:
        _forgone[key] += abs(saving)
        adjoint ^= bool(_forgone[key] < _COMPILING_COST)
    _compiled[key].add(adjoint)
    results = run_tiles((greeks_task,), contracts, method, placement, alone=adjoint)
    results.pop("gradient", None)
    return results


def gradients(contracts: ContractList, method: Method) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each contract's price, and its derivative in each of the contract's values."""
    given, (contracts, method) = contracts, prepared(contracts, method)
    _compiled[_program_key(contracts, method, Placement())].add(True)
    results = run_tiles((greeks_task,), contracts, method, Placement(), alone=True)
    ends, slopes = np.cumsum(row_format(contracts, method, (), 0, 0).lengths)[:-1], []
    for leaf, value, slope in zip(
        contracts.leaves, contracts.values, np.split(results["gradient"], ends, axis=1), strict=True
    ):
        shape = np.shape(value)[np.ndim(value) - leaf.dated :]
        own, padding = np.split(slope, [math.prod(shape)], axis=1)
        own[:, -1:] += (leaf.name != "amounts") * padding.sum(
            axis=1, keepdims=True
        )  # it repeats the last, or pays nothing
        slopes.append(own.reshape(len(own), *shape))
    found, flat = jax.tree.unflatten(contracts.structure, slopes), vars(given.tree.market)
    rates = {
        name: curve.zero_rates[:, 0]
        for name, curve in vars(found.market).items()
        if isinstance(curve, Curve) and not isinstance(flat[name], Curve)
    }
    return results["price"], jax.tree.leaves(found._replace(market=unchecked(found.market, **rates)))
