"""The two ways to differentiate a solve: one adjoint for each price, or tangents for all prices that share it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.pytree import unchecked
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.task import Results, Solve, described, read_price
from jaxheston._methods.method import Method, StateDerivatives
from jaxheston._models.layout import first_variance, with_first_variance
from jaxheston._pricing.boundary_motion import boundary_motion
from jaxheston._pricing.shifts import VOLATILITY, Shifts, count_shifts, has_volatility_shift, moved, named

_VOLATILITY_STEP = 2e-3  # for vanna and volga, where there is no variance to read them from


def state_derivatives(solved: Any, inputs: Inputs, method: Method) -> StateDerivatives:
    """Each price has its own spot and variance."""
    contract, model, market = inputs

    def read(spot: jax.Array, variance: jax.Array) -> jax.Array:
        own = Inputs(contract, with_first_variance(model, variance), unchecked(market, spot=spot))
        return read_price(solved, own, method)

    def along(directions: jax.Array) -> tuple[jax.Array, ...]:
        def with_slope(*state: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(read, state, tuple(directions[0]))

        (value, slope), (_, bend) = jax.jvp(
            with_slope, (market.spot, first_variance(model) + jnp.zeros_like(market.spot)), tuple(directions[1])
        )
        return value, slope, bend

    pairs = jnp.ones_like(market.spot) * np.eye(2)[[[0, 0], [0, 1], [1, 1]]][..., None]
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(pairs)
    plain = StateDerivatives(value, slopes[0], bends[0], slopes[2], bends[1], bends[2])
    best = method._sharpened(solved, plain, *described(inputs))
    return jax.tree.map(lambda new, old: jnp.where(contract.maturity > 0, new, old), best, plain)


def greeks_task(solve: Solve) -> tuple[Results, None]:
    """The plan has given a price a solve of its own wherever an adjoint is the cheaper way."""
    greeks_at = _by_adjoint if solve.inputs.market.spot.size == 1 else _by_tangents
    if not has_volatility_shift(solve.inputs.model):
        return greeks_at(solve, jnp.zeros(count_shifts(solve.inputs))), None
    steps = np.zeros((3, count_shifts(solve.inputs)))
    steps[:, VOLATILITY] = _VOLATILITY_STEP * np.arange(-1, 2)
    found = lax.map(lambda shifts: greeks_at(solve, shifts), jnp.asarray(steps))
    vanna, volga = ((found[name][2] - found[name][0]) / (2 * _VOLATILITY_STEP) for name in ("delta", "vega"))
    return {name: values[1] for name, values in found.items()} | {"vanna": vanna, "volga": volga}, None


def _by_tangents(solve: Solve, shifts: jax.Array) -> Results:
    inputs, method = solve.inputs, solve.method

    def priced(shifts: jax.Array) -> tuple[jax.Array, Any]:
        own = moved(inputs, shifts)
        solved = method._solve(*described(own))
        prices = solve.each(lambda part: read_price(solved, part, method), own)
        return prices + boundary_motion(solve._replace(inputs=own)), solved

    slopes, solved = jax.jacfwd(priced, has_aux=True)(shifts)
    return named(solve.each(lambda part: state_derivatives(solved, part, method), inputs), slopes, inputs.model)


def _by_adjoint(solve: Solve, shifts: jax.Array) -> Results:
    inputs, method = solve.inputs, solve.method

    def priced(shifts: jax.Array) -> tuple[jax.Array, Any]:
        own = moved(inputs, shifts)
        solved = method._solve(*described(own))
        return (read_price(solved, own, method) + boundary_motion(solve._replace(inputs=own)))[0], solved

    slopes, solved = jax.grad(priced, has_aux=True)(shifts)
    return named(state_derivatives(solved, inputs, method), slopes[None], inputs.model)


def several_task(solve: Solve) -> tuple[Results, None]:
    """For `Markets`: one adjoint, and gammas that are read off the solution."""
    inputs, method, none = solve.inputs, solve.method, Shifts.none(solve.inputs)

    def priced(shifts: Shifts) -> tuple[jax.Array, Any]:
        own = shifts.applied(inputs)
        solved = method._solve(*described(own))
        return read_price(solved, own, method)[0], solved

    (price, solved), slopes = jax.value_and_grad(priced, has_aux=True)(none)

    def read(spots: jax.Array) -> jax.Array:
        return read_price(solved, none._replace(spots=spots).applied(inputs), method)[0]

    return slopes.as_greeks(price, jax.jacfwd(jax.jacfwd(read))(none.spots), inputs), None
