"""How many steps a simulation takes. Within one, neither a variance nor a leverage may move far.

The count is data, so that it is the same under `jit`. A period has room for so many rounds of a few steps each.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market, carry
from jaxheston._methods.mc.periods import Periods
from jaxheston._models.assets import Asset, assets_of
from jaxheston._models.factors import Factor, Spread, deviation_of, spread_of
from jaxheston._models.interface import FactorModel, current, defines, has_jumps, has_leverage
from jaxheston._models.layout import layout_of

_PERIODS, _PERIODS_TO_STOP = 16, 128  # beside the dates. The second is for a right to stop at any time
_ROUND, _ROUNDS = 64, 16  # the steps that one round adds over the whole life, and the most rounds
_STEPS_PER_TURN, _GENERAL_STEPS_PER_TURN = 12, 48  # of the variance, with a model's own step and without
_STEPS_PER_SPEED = 20
_CHANGE_PER_STEP = 1.5e-3  # the variance of log L over one step
_SAMPLES, _DEVIATIONS = 16, np.linspace(-3, 3, 121)


class Pace(NamedTuple):
    """Each period takes `rounds` of `steps` each, and there is `room` for so many rounds."""

    steps: int
    room: int
    rounds: jax.Array
    has_spare_room: bool = False  # so much that an accelerator had better ask before each round

    @property
    def for_checking(self) -> jax.Array:
        """Other rounds, whose difference shows the bias."""
        return jnp.where(self.rounds > 1, self.rounds // 2, 2)


def count_periods(rules: Rules, steps: int | None) -> int:
    most = _PERIODS_TO_STOP if rules.stops_any_time else _PERIODS
    if steps is None:
        return most
    return math.ceil(steps / math.ceil(steps / (2 * most)))


def pace_of(rules: Rules, model: FactorModel, market: Market, periods: Periods, steps: int | None) -> Pace:
    if steps is not None:
        rounds = math.ceil(steps / count_periods(rules, steps))
        return Pace(1, max(rounds, 2), jnp.array(rounds))
    assets, count = assets_of(model, market), periods.end.size
    is_rough = any(has_leverage(own.model) or _takes_general_steps(own.model) for own in assets)
    watches = rules.watches_continuously and (len(assets) > 1 or any(has_jumps(own.model) for own in assets))
    if not (is_rough or watches or any(layout_of(own.model).names or defines(own.model, "at") for own in assets)):
        return Pace(1, 2, jnp.array(1))
    most = _ROUND * _ROUNDS * (4 if is_rough else 1)
    in_a_round = max(round(_ROUND * (2 if is_rough else 1) / count), 1)
    room = max(math.ceil(most / in_a_round / count), 2)
    maturity = lax.stop_gradient(rules.maturity)
    needed = jnp.max(jnp.stack([_needed(own, maturity) for own in assets]))
    needed = jnp.maximum(jnp.nan_to_num(needed), 2 * _ROUND) / (in_a_round * jnp.sum(periods.end > periods.start))
    return Pace(in_a_round, room, jnp.clip(jnp.ceil(needed - 0.2), 1, room).astype(int), room > 2)


def _takes_general_steps(model: FactorModel) -> bool:
    return bool(layout_of(model).names) and not defines(model, "move")


def _needed(asset: Asset, maturity: jax.Array) -> jax.Array:
    model, market = lax.stop_gradient((asset.model, asset.market))
    spread = current(model, "spread")(maturity)
    needed = (_GENERAL_STEPS_PER_TURN if _takes_general_steps(model) else _STEPS_PER_TURN) * maturity * _turns(spread)
    if _takes_general_steps(model):
        speeds = [_speed(factor, maturity) for factor in model.at(maturity / 2).factors().values()]
        needed = jnp.maximum(needed, _STEPS_PER_SPEED * maturity * jnp.max(jnp.stack(speeds)))
    if not has_leverage(model):
        return needed
    variation = _quadratic_variation(model, market, maturity, jnp.mean(spread.mean_variance))
    return jnp.maximum(needed, variation / _CHANGE_PER_STEP)


def _speed(factor: Factor, maturity: jax.Array) -> jax.Array:
    """How fast its drift and its volatility change, where it is high."""
    if factor.nodes == "variance":
        spread = spread_of(factor, maturity)
        high = (jnp.sqrt(jnp.max(spread.peak_variance)) + jnp.max(spread.volatility_range)) ** 2 + 1e-6
    else:
        high = jnp.max(factor.start + 2 * deviation_of(factor, maturity))
    pull, shake = jax.jacfwd(lambda x: jnp.stack([factor.drift(x) + 0 * x, factor.volatility(x) + 0 * x]))(high)
    return jnp.abs(pull) + shake**2


def _turns(spread: Spread) -> jax.Array:
    """About κ + σ: how often in a year the variance reverts, or is shaken."""
    width, persistence = jnp.max(spread.volatility_range), jnp.max(spread.persistence)
    return jnp.where(jnp.minimum(width, persistence) < 1e-6, 0.0, (width / persistence) ** 2 + width**2 / persistence)


def _quadratic_variation(model: FactorModel, market: Market, maturity: jax.Array, variance: jax.Array) -> jax.Array:
    """Of log L along a typical path: the integral of (∂L/∂x)²·v, with x = log S roughly normal."""
    edges = maturity * np.linspace(0, 1, _SAMPLES + 1)
    logs = carry(market, edges[1:])[:, None] + jnp.sqrt(variance * edges[1:])[:, None] * _DEVIATIONS
    means = model.mean_leverage(jnp.mean(market.spot) * jnp.exp(logs), edges[:-1], edges[1:])
    assert means is not None
    slopes = jnp.asarray(jnp.gradient(means[0], axis=1)) / jnp.maximum(jnp.asarray(jnp.gradient(logs, axis=1)), 1e-12)
    weights = np.exp(-(_DEVIATIONS**2) / 2)
    return jnp.mean(jnp.sum(slopes**2 * weights, axis=1)) / weights.sum() * variance * maturity
