"""The two ways to differentiate a solve: one adjoint for each price, or tangents for all prices that share it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxheston._descriptions.fields import Field, all_fields, map_fields
from jaxheston._descriptions.market import shifted
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Results, Solve, described, read_price
from jaxheston._methods.method import V0, Method, StateDerivatives
from jaxheston._models.leverage import Leverage
from jaxheston._pricing.boundary_motion import boundary_motion


def varies(field: Field) -> bool:
    """Whether a model's field has a Greek from the solve. v0 is read off the solution, and the others label a table."""
    labels = isinstance(field.owner, Piecewise | Leverage) and field.name != "values"
    return field.path != V0 and not labels


def _model_fields(inputs: Inputs) -> list[Field]:
    return [field for field in all_fields(inputs.model, "model.") if varies(field)]


def count_shifts(inputs: Inputs) -> int:
    return 3 + sum(np.size(field.value) if field.is_list else 1 for field in _model_fields(inputs))


def _moved(inputs: Inputs, shifts: jax.Array) -> Inputs:
    """`shifts` move the rate, the yield, the valuation date and then each of the model's numbers."""
    rate, dividend_yield, elapsed = shifts[:3]
    values = {field.path: field.value for field in _model_fields(inputs)}
    changes = dict(zip(values, ravel_pytree(list(values.values()))[1](shifts[3:]), strict=True))

    def move(field: Field) -> Numbers:
        if field.declared.is_date or field.declared.is_age:
            return field.value - elapsed if field.declared.is_date else field.value + elapsed
        return field.value + changes[field.path] if field.path in changes else field.value

    contract, model, market = map_fields(move, inputs)
    rates = {"rate": shifted(market.rate, rate), "dividend_yield": shifted(market.dividend_yield, dividend_yield)}
    return Inputs(contract, model, unchecked(market, **rates))


def state_derivatives(solved: Any, inputs: Inputs, method: Method) -> tuple[StateDerivatives, StateDerivatives]:
    """Those of the price as it is read, and the method's best, where each price has its own spot and v0."""
    contract, model, market = inputs

    def read(spot: jax.Array, v0: jax.Array) -> jax.Array:
        return read_price(solved, Inputs(contract, unchecked(model, v0=v0), unchecked(market, spot=spot)), method)

    def along(directions: jax.Array) -> tuple[jax.Array, ...]:
        def with_slope(*state: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(read, state, tuple(directions[0]))

        (value, slope), (_, bend) = jax.jvp(with_slope, (market.spot, model.v0), tuple(directions[1]))
        return value, slope, bend

    pairs = jnp.ones_like(market.spot) * np.eye(2)[[[0, 0], [0, 1], [1, 1]]][..., None]
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(pairs)
    plain = StateDerivatives(value, slopes[0], bends[0], slopes[2], bends[1], bends[2])
    best = method._sharpened(solved, plain, *described(inputs))
    return plain, jax.tree.map(lambda new, old: jnp.where(contract.maturity > 0, new, old), best, plain)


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


def greeks_task(solve: Solve) -> tuple[Results, None]:
    """The plan has given a price a solve of its own wherever an adjoint is the cheaper way."""
    return _by_adjoint(solve) if solve.inputs.market.spot.size == 1 else _by_tangents(solve), None


def _by_tangents(solve: Solve) -> Results:
    inputs, method = solve.inputs, solve.method

    def priced(shifts: jax.Array) -> tuple[jax.Array, Any]:
        moved = _moved(inputs, shifts)
        solved = method._solve(*described(moved))
        prices = solve.each(lambda part: read_price(solved, part, method), moved)
        return prices + boundary_motion(solve._replace(inputs=moved)), solved

    slopes, solved = jax.jacfwd(priced, has_aux=True)(jnp.zeros(count_shifts(inputs)))
    return _named(solve.each(lambda part: state_derivatives(solved, part, method)[1], inputs), slopes, inputs.model.v0)


def _by_adjoint(solve: Solve) -> Results:
    inputs, method = solve.inputs, solve.method

    def priced(shifts: jax.Array) -> tuple[jax.Array, Any]:
        moved = _moved(inputs, shifts)
        solved = method._solve(*described(moved))
        return (read_price(solved, moved, method) + boundary_motion(solve._replace(inputs=moved)))[0], solved

    slopes, solved = jax.grad(priced, has_aux=True)(jnp.zeros(count_shifts(inputs)))
    return _named(state_derivatives(solved, inputs, method)[1], slopes[None], inputs.model.v0)
