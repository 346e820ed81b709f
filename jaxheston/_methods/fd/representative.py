"""Contracts that share a solve: the one that is solved, and the way back to each price."""

import jax
import jax.numpy as jnp

from jaxheston._contracts.option import Option, is_european, sign
from jaxheston._descriptions.market import Curve, Market, accrued, discount, forward
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._methods.fd.events.frame import value_unit
from jaxheston._methods.method import obeys_parity, scales_with_strike
from jaxheston._methods.today import settle
from jaxheston._models.interface import Model


def representative(option: Option, model: Model, market: Market) -> Option:
    """The one contract whose solve serves all that share it."""
    if obeys_parity(option, model, market):
        return unchecked(option, strike=jnp.ones(()), kind=-1.0)
    return unchecked(option, strike=jnp.ones(())) if scales_with_strike(option, model, market) else option


def strike_scale(option: Option, model: Model, market: Market) -> jax.Array | float:
    return option.strike if scales_with_strike(option, model, market) else 1.0


def to_price(option: Option, model: Model, market: Market, spot: jax.Array, holding: jax.Array) -> jax.Array:
    """From the representative contract's holding value to each contract's price."""
    if option.payoff is None:
        holding = holding * strike_scale(option, model, market)
    if not obeys_parity(option, model, market):
        ceiling = _ceiling(option, market, spot)
        return settle(option, spot, jnp.where(holding > ceiling, ceiling, holding))
    factor, call = discount(market, option.maturity), sign(option) > 0
    if option.payoff is not None:
        cash = factor * value_unit(option)
        put = jnp.clip(holding, 0.0, cash)
        return jnp.where(call, cash - put, put)
    parity = factor * (forward(unchecked(market, spot=spot), option.maturity) - option.strike)
    put = jnp.clip(holding, jnp.maximum(-parity, 0.0), factor * option.strike)
    return jnp.where(call, put + parity, put)


def _ceiling(option: Option, market: Market, spot: jax.Array) -> Numbers:
    """The most that the contract can be worth. Interpolation can overshoot it, and so can the far field."""
    if callable(option.payoff):
        return jnp.inf

    def worth(rate: Numbers, at_any_time: bool) -> jax.Array:
        lowest = jnp.min(rate.zero_rates) if isinstance(rate, Curve) else rate
        return jnp.exp(-(jnp.minimum(lowest, 0.0) * option.maturity if at_any_time else accrued(rate, option.maturity)))

    early = not is_european(option)
    most = value_unit(option) * worth(market.rate, early)
    if option.payoff is None:
        most = jnp.where(sign(option) > 0, spot * worth(market.dividend_yield, early), most)
    return most if option.barrier is None else most + option.barrier.rebate * worth(market.rate, True)
