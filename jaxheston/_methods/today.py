"""What can happen on the valuation date itself: a hit, exercise or expiry."""

import jax
import jax.numpy as jnp

from jaxheston._contracts.option import (
    Option,
    breached,
    exercise_times,
    intrinsic,
    is_american,
    is_one_touch,
    knocks_in,
    monitoring_times,
)
from jaxheston._methods.schedule import date_tolerance


def _includes_today(times: jax.Array | None, option: Option) -> jax.Array:
    return jnp.array(False) if times is None else jnp.any(times <= date_tolerance(option.maturity))


def hit_today(option: Option, spot: jax.Array) -> jax.Array:
    if option.barrier is None:
        return jnp.array(False)
    watched = option.barrier.monitoring is None or _includes_today(monitoring_times(option), option)
    return watched & breached(option.barrier, spot)


def settle(option: Option, spot: jax.Array, holding: jax.Array) -> jax.Array:
    """The price, given the value of holding on: apply what can happen today, and the bounds."""
    hit = hit_today(option, spot)
    exercisable = is_american(option) | _includes_today(exercise_times(option), option)
    if not callable(option.payoff):
        holding = jnp.where(holding < 0, 0.0, holding)
    if option.barrier is not None and knocks_in(option):
        exercisable &= hit
    elif option.barrier is not None:
        holding = jnp.where(hit, option.barrier.rebate, holding)
        if option.barrier.monitoring is None:
            # Beyond the barrier the hit is in the past, and with it the chance to exercise.
            at_hit = sum(spot == level for level in (option.barrier.lower, option.barrier.upper) if level is not None)
            exercisable &= ~hit | (is_american(option) & (at_hit > 0))
    payoff = intrinsic(option, spot)
    better = payoff > 0 if is_one_touch(option) else payoff >= holding  # a one-touch leaves no choice
    return jnp.where(exercisable & better, payoff, holding)


def expiry_value(option: Option, spot: jax.Array) -> jax.Array:
    payoff, barrier = intrinsic(option, spot), option.barrier
    if barrier is None:
        return payoff
    return jnp.where(hit_today(option, spot) == knocks_in(option), payoff, barrier.rebate)
