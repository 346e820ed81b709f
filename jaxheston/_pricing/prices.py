"""Prices."""

import jax

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.method import Method
from jaxheston._models.heston import Heston
from jaxheston._pricing.boundary_motion import boundary_motion
from jaxheston._pricing.evaluate import bare_price, evaluate
from jaxheston._pricing.inputs import Inputs

DEFAULT_METHOD = ADI()


def price(option: Option, model: Heston, market: Market, method: Method = DEFAULT_METHOD) -> jax.Array:
    """The value of `option` today, as an array with the broadcast shape of the inputs.

    Spots and values of v0 share a solve, and so do strikes unless there are barriers or cash
    dividends: `strike[None, :]` with `maturity[:, None]` costs one solve per maturity.

    >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
    >>> call = Option(kind="call", strike=100, maturity=1)
    >>> round(float(price(call, model, Market(spot=100, rate=0.025))), 3)
    8.895
    """
    return evaluate(_price, option, model, market, method)


def _price(inputs: Inputs, method: Method) -> jax.Array:
    return bare_price(inputs, method) + boundary_motion(inputs, method)
