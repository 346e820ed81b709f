"""The assets of a model and a market, of which there may be one or several."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._models.interface import FactorModel
from jaxheston._models.joint import Joint

UNNAMED = "spot"  # the name of the asset of a plain Market


class Asset(NamedTuple):
    name: str
    model: FactorModel
    market: Market  # it gives the forward
    quanto: jax.Array | None = None  # its Brownian motion's covariance with the exchange rate, per year


def assets_of(model: Any, market: Any) -> list[Asset]:
    """In the order of their names."""
    if not isinstance(market, Markets):
        return [Asset(UNNAMED, model, market)]
    quantos = {name: own.volatility * own.correlation for name, own in market.quanto.items()}
    return [Asset(name, model.models[name], market.assets[name], quantos.get(name)) for name in sorted(market.assets)]


def correlation_of(model: Any) -> jax.Array | None:
    """The matrix of the spots' Brownian motions, or None for one asset."""
    return model._matrix if isinstance(model, Joint) and len(model.models) > 1 else None


def spots_of(market: Any) -> dict[str, jax.Array]:
    if not isinstance(market, Markets):
        return {UNNAMED: market.spot}
    return {name: market.assets[name].spot for name in sorted(market.assets)}


def spot_of(rules: Any, market: Any) -> jax.Array:
    """Today's level of the contract's underlying."""
    if not isinstance(market, Markets):
        return market.spot
    return rules.spot_from(jnp.stack(list(spots_of(market).values())))
