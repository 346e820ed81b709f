"""Greeks by automatic differentiation of one solve."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Curve, Market, shifted
from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._methods.method import Method, Reader, check_method
from jaxheston._models.heston import Heston
from jaxheston._pricing.boundary_motion import boundary_motion
from jaxheston._pricing.evaluate import evaluate, solve_once
from jaxheston._pricing.inputs import Field, Inputs, map_fields
from jaxheston._pricing.prices import DEFAULT_METHOD


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Greeks:
    """A price and its derivatives, none scaled per day or per percent.

    Vega, vanna and volga are with respect to √v0. Theta is the change per year as every date draws
    nearer, with curves fixed by tenor. `rho` and `dividend_rho` shift a curve in parallel.
    `model` holds the sensitivity to each Heston parameter.
    """

    price: jax.Array
    delta: jax.Array
    gamma: jax.Array
    theta: jax.Array
    vega: jax.Array
    vanna: jax.Array
    volga: jax.Array
    rho: jax.Array
    dividend_rho: jax.Array
    model: Heston


def greeks(option: Option, model: Heston, market: Market, method: Method = DEFAULT_METHOD) -> Greeks:
    """The price and all Greeks, each with the broadcast shape of the inputs.

    >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
    >>> call = Option(kind="call", strike=100, maturity=1)
    >>> round(float(greeks(call, model, Market(spot=100, rate=0.025)).delta), 2)
    0.67
    """
    check_method(method, for_greeks=True)
    return evaluate(_greeks, option, model, market, method)


def _greeks(inputs: Inputs, method: Method) -> Greeks:
    spot, v0 = inputs.market.spot, inputs.model.v0

    def priced(*shifts: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        moved = _moved(inputs, shifts)
        read, solution = jax.closure_convert(solve_once(moved, method), spot, v0)
        frozen = jax.lax.stop_gradient(solution)
        price = read(spot, v0, *solution) + boundary_motion(moved, method)
        return price, state_derivatives(lambda *state: read(*state, *frozen), spot, v0)

    # One adjoint solve serves one price. Tangents serve every price that shares the solve.
    unmoved = (jnp.zeros(()),) * 7
    if spot.size == 1:
        _, pull_back, by_state = jax.vjp(priced, *unmoved, has_aux=True)
        first_order = [slope[None] for slope in pull_back(jnp.ones_like(spot))]
    else:
        first_order, by_state = jax.jacfwd(priced, tuple(range(7)), has_aux=True)(*unmoved)
    kappa, theta, sigma, rho, rate, dividend_yield, elapsed = first_order
    price, delta, gamma, by_v0, cross, by_v0_twice = by_state
    volatility = jnp.sqrt(v0)
    return Greeks(
        price=price,
        delta=delta,
        gamma=gamma,
        theta=elapsed,
        vega=2 * volatility * by_v0,
        vanna=2 * volatility * cross,
        volga=2 * by_v0 + 4 * v0 * by_v0_twice,
        rho=rate,
        dividend_rho=dividend_yield,
        model=unchecked(inputs.model, v0=by_v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho),
    )


def state_derivatives(read: Reader, spot: jax.Array, v0: jax.Array) -> tuple[jax.Array, ...]:
    """u, u_S, u_SS, u_v, u_Sv and u_vv, where each price has its own spot and v0."""

    def along(directions: jax.Array) -> tuple[jax.Array, ...]:
        def with_slope(*state: jax.Array) -> tuple[jax.Array, jax.Array]:
            return jax.jvp(read, state, tuple(directions[0]))

        (value, slope), (_, bend) = jax.jvp(with_slope, (spot, v0), tuple(directions[1]))
        return value, slope, bend

    pairs = jnp.ones_like(spot) * np.eye(2)[[[0, 0], [0, 1], [1, 1]]][..., None]
    value, slopes, bends = jax.vmap(along, out_axes=(None, 0, 0))(pairs)
    return value, slopes[0], bends[0], slopes[2], bends[1], bends[2]


def _moved(inputs: Inputs, shifts: tuple[jax.Array, ...]) -> Inputs:
    kappa, theta, sigma, rho, rate, dividend_yield, elapsed = shifts
    by_name = {"kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
    by_name |= dict.fromkeys(("maturity", "times", "monitoring"), -elapsed)

    def move(field: Field) -> Numbers:
        fixed = isinstance(field.owner, Curve) or field.name not in by_name
        return field.value if fixed else field.value + by_name[field.name]

    option, model, market = map_fields(move, inputs)
    rates = {"rate": shifted(market.rate, rate), "dividend_yield": shifted(market.dividend_yield, dividend_yield)}
    return Inputs(option, model, unchecked(market, **rates))
