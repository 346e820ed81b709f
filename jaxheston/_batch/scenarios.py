"""Prices under a grid of shocks."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import Range, as_numbers, check_choice, require
from jaxheston._methods.method import Method
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._models.heston import PARAMETERS, Heston
from jaxheston._pricing.inputs import checked_inputs, map_fields
from jaxheston._pricing.prices import DEFAULT_METHOD, price

_MOVE = Range(-1, 4, 0.0, open_low=True, hint="Moves are relative, as decimals: 10% up is 0.1.")


@with_default_promotion
def scenarios(
    option: Option,
    model: Heston,
    market: Market,
    method: Method = DEFAULT_METHOD,
    *,
    spot: Numbers = (0.0,),
    variance: Numbers = (0.0,),
    parameters: Sequence[Mapping[str, float]] = ({},),
) -> jax.Array:
    """Prices shaped (*batch, spot, variance, parameters), at one solve per parameter shock.

    `spot` holds relative moves (−0.1 is 10% down), and `variance` amounts added to v0.
    Each of `parameters` adds to some of kappa, theta, sigma and rho, as in {"sigma": 0.1}.
    """
    for shock in parameters:
        if not isinstance(shock, Mapping):
            raise TypeError("parameters must be a list of shocks, such as [{}, {'sigma': 0.1}].")
        for name in shock:
            check_choice("A parameter shock's name", name, PARAMETERS[1:])
    option, model, market = map_fields(
        lambda field: field.value if field.is_dated else jnp.asarray(field.value)[..., None, None, None],
        checked_inputs(option, model, market),
    )
    spot, variance = jnp.ravel(require("spot", spot, _MOVE)), jnp.ravel(as_numbers("variance", variance))
    shocked = {
        name: getattr(model, name) + jnp.array([shock.get(name, 0.0) for shock in parameters])
        for name in PARAMETERS[1:]
    }
    model = Heston(v0=model.v0 + variance[:, None], **shocked)
    return price(option, model, dataclasses.replace(market, spot=market.spot * (1 + spot[:, None, None])), method)
