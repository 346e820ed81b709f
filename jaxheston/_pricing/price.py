"""Prices."""

from typing import Any

import jax

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.run import run
from jaxheston._execution.task import Job, Results, Solve, described, read_price
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel
from jaxheston._pricing.boundary_motion import boundary_motion

DEFAULT_METHOD = ADI()


def price(option: Contract, model: FactorModel, market: Market | Markets, method: Method | None = None) -> jax.Array:
    """The value of an option or any other contract today, as an array with the broadcast shape of the inputs.

    Spots and values of the first variance, v0, share a solve, and so do strikes unless there is a barrier or a leverage
    function. A chain costs one solve per maturity, in whatever shape it comes.

    Without a `method` it is `ADI()`, or `MonteCarlo()` for several assets where a grid does not suit.

    Examples:
        >>> from jaxheston import Heston, Option
        >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
        >>> call = Option(kind="call", strike=100, maturity=1)
        >>> round(float(price(call, model, Market(spot=100, rate=0.025))), 3)
        8.895
    """
    return run(PRICES, Inputs(option, model, market), method)["price"]


def price_task(solve: Solve) -> tuple[Results, Any]:
    inputs, method = solve.inputs, solve.method
    solved = method._solve(*described(inputs))
    prices = solve.each(lambda part: read_price(solved, part, method), inputs)
    return {"price": prices + boundary_motion(solve)}, solved


PRICES = Job((price_task,), only_prices=True)
