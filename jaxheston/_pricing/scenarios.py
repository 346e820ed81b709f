"""Prices under a grid of shocks."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import batch_shape, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers, NumbersLike, unchecked
from jaxheston._descriptions.validation import Range, as_numbers, check_choice, is_traced, require
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._methods.method import Method
from jaxheston._models.assets import assets_of
from jaxheston._models.interface import FactorModel
from jaxheston._models.joint import Joint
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
    spot: NumbersLike = (0.0,),
    variance: NumbersLike = (0.0,),
    parameters: Sequence[Mapping[str, float]] = ({},),
) -> jax.Array:
    """Prices shaped (*batch, spot, variance, parameters), at one solve per parameter shock.

    `spot` holds relative moves (−0.1 is 10% down), and `variance` amounts added to v0, or to the square
    of a volatility that has no factor.
    Each of `parameters` adds to some of the other parameters, in all their pieces, as in {"sigma": 0.1}. With several
    assets, each shock applies to all. The model is held: `market_scenarios` fits it again.
    """
    inputs = prepared_inputs(option, model, market)
    by_asset = [asset.model for asset in assets_of(inputs.model, inputs.market)]
    shockable = list(dict.fromkeys(name for own in by_asset for name in _shockable(own)))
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
    market = _each(lambda own: dataclasses.replace(own, spot=own.spot * (1 + spot[:, None, None])), market)

    def shocked(model: FactorModel, shocks: Sequence[Mapping[str, float]]) -> jax.Array:
        def of_one(own: FactorModel) -> FactorModel:
            changes = {}
            for name in _shockable(own):
                value, amounts = getattr(own, name), xp.array([shock.get(name, 0.0) for shock in shocks])
                pieces = isinstance(value, Piecewise)
                changes[name] = (
                    dataclasses.replace(value, values=value.values + amounts[0]) if pieces else value + amounts
                )
            return dataclasses.replace(own, **changes)  # type: ignore[type-var]

        prices = price(option, _each(of_one, model), market, method)
        return prices if prices.shape[-1] == len(shocks) else jnp.repeat(prices, len(shocks), axis=-1)

    def with_each_shock(model: FactorModel) -> jax.Array:
        if not any(name in own._pieces() for own in by_asset for shock in parameters for name in shock):
            return shocked(model, parameters)
        # A batch has one set of pieces, so each shock to them is priced apart.
        return jnp.concatenate([shocked(model, [shock]) for shock in parameters], axis=-1)

    def with_variance(amount: Numbers) -> FactorModel:
        return _each(lambda own: own._more_variance(amount), model)

    if all(layout_of(own).lead is not None for own in by_asset):
        return with_each_shock(with_variance(variance[:, None]))
    models = (model if xp is np and amount == 0 else with_variance(amount) for amount in variance)
    return jnp.concatenate(list(map(with_each_shock, models)), axis=-2)


def _shockable(model: FactorModel) -> list[str]:
    return [name for name in parameters_of(type(model)) if name != layout_of(model).lead]


def _each(change: Callable[[Any], Any], described: Any) -> Any:
    """A model or a market, with that change to each asset's."""
    for field, kind in (("models", Joint), ("assets", Markets)):
        if isinstance(described, kind):
            return unchecked(described, **{field: {name: change(own) for name, own in vars(described)[field].items()}})
    return change(described)
