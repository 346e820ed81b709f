"""Contracts that share a solve: the one that is solved, and the way back to each price."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Curve, Market, accrued, discount, forward
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.method import obeys_parity, scales_with_strike
from jaxheston._methods.today import settle
from jaxheston._models.interface import FactorModel, has_own_rates


def representative(rules: Rules, model: FactorModel, market: Market) -> Rules:
    """The one contract whose solve serves all that share it."""
    if rules.centre is None:
        return rules._replace(centre=lax.stop_gradient(jnp.sqrt(jnp.min(market.spot) * jnp.max(market.spot))))
    if not scales_with_strike(rules, model, market):
        return rules
    return rules.restruck(jnp.ones(()), -1.0 if obeys_parity(rules, model, market) else rules.side)


def strike_scale(rules: Rules, model: FactorModel, market: Market) -> jax.Array | float:
    """A contract's spots over the representative's."""
    return rules.centre if scales_with_strike(rules, model, market) else 1.0


def value_scale(rules: Rules, model: FactorModel, market: Market) -> jax.Array | float:
    return strike_scale(rules, model, market) if rules.is_call_or_put else 1.0


def to_price(rules: Rules, model: FactorModel, market: Market, holding: jax.Array) -> jax.Array:
    """From the representative contract's holding value to each contract's price."""
    holding = holding * value_scale(rules, model, market)
    if not obeys_parity(rules, model, market):
        ceiling = jnp.inf if has_own_rates(model) else _ceiling(rules, market)
        return settle(rules, market.spot, jnp.where(holding > ceiling, ceiling, holding))

    factor, call = discount(market, rules.maturity), rules.side > 0
    if not rules.is_call_or_put:
        put = jnp.clip(holding, 0.0, factor * rules.size)
        return jnp.where(call, factor * rules.size - put, put)
    parity = factor * (forward(market, rules.maturity) - rules.centre)
    put = jnp.clip(holding, jnp.maximum(-parity, 0.0), factor * rules.centre)
    return jnp.where(call, put + parity, put)


def _ceiling(rules: Rules, market: Market) -> Numbers:
    """The most that the contract can be worth. Interpolation can overshoot it, and so can the far field."""
    if rules.struck is None:
        return jnp.inf

    def worth(rate: jax.Array, at_any_time: bool) -> jax.Array:
        lowest = jnp.min(rate.zero_rates) if isinstance(rate, Curve) else rate
        return jnp.exp(-(jnp.minimum(lowest, 0.0) * rules.maturity if at_any_time else accrued(rate, rules.maturity)))

    early = rules.right is not None
    most = rules.size * worth(market.rate, early)
    if rules.is_call_or_put:
        most = jnp.where(rules.side > 0, market.spot * worth(market.dividend_yield, early), most)
    return most if rules.watch is None else most + rules.watch.cash * worth(market.rate, True)
