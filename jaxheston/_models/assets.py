"""The assets of a model and a market, of which there may be one or several."""

from typing import Any, NamedTuple

import jax

from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers
from jaxheston._models.interface import FactorModel

UNNAMED = "spot"  # the name of the asset of a plain Market


class Asset(NamedTuple):
    name: str
    model: FactorModel
    market: Market  # it gives the forward
    quanto: Numbers = None  # its Brownian motion's covariance with the exchange rate, per year


def assets_of(model: Any, market: Any) -> list[Asset]:
    return [Asset(UNNAMED, model, market)]


def correlation_of(model: Any) -> jax.Array | None:
    """The matrix of the spots' Brownian motions, or None for one asset."""
    return None


def spot_of(rules: Any, market: Any) -> jax.Array:
    """Today's level of the contract's underlying."""
    return market.spot
