"""A price with its error and Greeks as one row of named numbers, for tables."""

import jax
import jax.numpy as jnp

from jaxheston._methods.method import Method
from jaxheston._models.heston import PARAMETERS
from jaxheston._pricing.inputs import Inputs
from jaxheston._pricing.prices import price
from jaxheston._pricing.sensitivities import greeks
from jaxheston._pricing.solution import solve


def result_names(with_greeks: bool, with_errors: bool) -> list[str]:
    sensitivities = ["delta", "gamma", "theta", "vega", "vanna", "volga", "rho", "dividend_rho"]
    sensitivities += [f"d_{name}" for name in PARAMETERS]
    return ["price", *["error"] * with_errors, *sensitivities * with_greeks]


def results_of(inputs: Inputs, method: Method, wanted: tuple[bool, bool]) -> jax.Array:
    """The `result_names(*wanted)`, along one more axis."""
    with_greeks, with_errors = wanted
    found = dict(vars(solve(*inputs, method))) if with_errors else {}
    if with_greeks:
        found |= vars(greeks(*inputs, method))
        found |= {f"d_{name}": value for name, value in vars(found["model"]).items()}
    found = found or {"price": price(*inputs, method)}
    return jnp.stack([found[name] for name in result_names(*wanted)], axis=-1)
