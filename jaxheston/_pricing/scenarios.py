"""Prices under a grid of shocks."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import batch_shape, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import Range, as_numbers, check_choice, is_traced, require
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import layout_of
from jaxheston._models.parameters import parameters_of
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.price import price

_MOVE = Range(-1, 4, 0.0, open_low=True, hint="Moves are relative, as decimals: 10% up is 0.1.")


@with_default_promotion
def scenarios(
    option: Contract,
    model: FactorModel,
    market: Market | Markets,
    method: Method | None = None,
    *,
    spot: Numbers = (0.0,),
    variance: Numbers = (0.0,),
    parameters: Sequence[Mapping[str, float]] = ({},),
) -> jax.Array:
    """Prices shaped (*batch, spot, variance, parameters), at one solve per parameter shock.

    `spot` holds relative moves (−0.1 is 10% down), and `variance` amounts added to v0, or to the square
    of a volatility that has no factor.
    Each of `parameters` adds to some of the other parameters, in all their pieces, as in {"sigma": 0.1}.
    """
    inputs = prepared_inputs(option, model, market)
    shockable = [name for name in parameters_of(type(model)) if name != layout_of(model).lead]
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
    market = dataclasses.replace(market, spot=market.spot * (1 + spot[:, None, None]))

    def shocked(model: FactorModel, shocks: Sequence[Mapping[str, float]]) -> jax.Array:
        changes = {}
        for name in shockable:
            value, amounts = getattr(model, name), xp.array([shock.get(name, 0.0) for shock in shocks])
            pieces = isinstance(value, Piecewise)
            changes[name] = dataclasses.replace(value, values=value.values + amounts[0]) if pieces else value + amounts
        prices = price(option, dataclasses.replace(model, **changes), market, method)  # type: ignore[type-var]
        return prices if prices.shape[-1] == len(shocks) else jnp.repeat(prices, len(shocks), axis=-1)

    def with_each_shock(model: FactorModel) -> jax.Array:
        if not any(name in model._pieces() for shock in parameters for name in shock):
            return shocked(model, parameters)
        # A batch has one set of pieces, so each shock to them is priced apart.
        return jnp.concatenate([shocked(model, [shock]) for shock in parameters], axis=-1)

    if layout_of(model).lead is not None:
        return with_each_shock(model._more_variance(variance[:, None]))
    models = (model if xp is np and amount == 0 else model._more_variance(amount) for amount in variance)
    return jnp.concatenate(list(map(with_each_shock, models)), axis=-2)
