"""Prices under a grid of shocks."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import batch_shape, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import Range, as_numbers, check_choice, is_traced, require
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._methods.method import Method
from jaxheston._models.interface import Model, parameters_of
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.price import DEFAULT_METHOD, price

_MOVE = Range(-1, 4, 0.0, open_low=True, hint="Moves are relative, as decimals: 10% up is 0.1.")


@with_default_promotion
def scenarios(
    option: Contract,
    model: Model,
    market: Market,
    method: Method = DEFAULT_METHOD,
    *,
    spot: Numbers = (0.0,),
    variance: Numbers = (0.0,),
    parameters: Sequence[Mapping[str, float]] = ({},),
) -> jax.Array:
    """Prices shaped (*batch, spot, variance, parameters), at one solve per parameter shock.

    `spot` holds relative moves (−0.1 is 10% down), and `variance` amounts added to v0.
    Each of `parameters` adds to some of the other parameters, in all their pieces, as in {"sigma": 0.1}.
    """
    inputs = prepared_inputs(option, model, market)
    shockable = [name for name in parameters_of(type(model)) if name != "v0"]
    for shock in parameters:
        if not isinstance(shock, Mapping):
            raise TypeError("parameters must be a list of shocks, such as [{}, {'sigma': 0.1}].")
        for name in shock:
            check_choice("A parameter shock's name", name, shockable)
    xp = jnp if any(map(is_traced, jax.tree.leaves((option, model, market, spot, variance, parameters)))) else np
    batch_shape(inputs)
    option, model, market = map_fields(
        lambda field: field.value if field.is_list else xp.asarray(field.value)[..., None, None, None], inputs
    )
    spot, variance = xp.ravel(require("spot", spot, _MOVE)), xp.ravel(as_numbers("variance", variance))
    model = dataclasses.replace(model, v0=model.v0 + variance[:, None])
    market = dataclasses.replace(market, spot=market.spot * (1 + spot[:, None, None]))

    def shocked(shocks: Sequence[Mapping[str, float]]) -> jax.Array:
        changes = {}
        for name in shockable:
            value, amounts = getattr(model, name), xp.array([shock.get(name, 0.0) for shock in shocks])
            pieces = isinstance(value, Piecewise)
            changes[name] = dataclasses.replace(value, values=value.values + amounts[0]) if pieces else value + amounts
        return price(option, dataclasses.replace(model, **changes), market, method)

    if not any(name in model._pieces() for shock in parameters for name in shock):
        return shocked(parameters)
    # A batch has one set of pieces, so each shock to them is priced apart.
    return jnp.concatenate([shocked([shock]) for shock in parameters], axis=-1)
