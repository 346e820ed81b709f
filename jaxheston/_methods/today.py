"""What can happen on the valuation date itself: a hit, an event, a stop or expiry. All of it is taken exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxheston._contracts.rules import TOUCHED, Date, Rules, is_on
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.schedule import date_tolerance


class Today(NamedTuple):
    """Where the contract stands after today's watch and events, for each spot."""

    state: dict[str, jax.Array]
    cash: jax.Array
    hit: jax.Array
    ended: jax.Array  # by an event


def _includes_today(times: jax.Array, rules: Rules) -> jax.Array:
    return jnp.any(jnp.abs(times) <= date_tolerance(rules.maturity))


def count_passed(times: jax.Array, rules: Rules) -> jax.Array:
    """The index of the first date that is today or later. Only a contract that has been aged has earlier ones."""
    return jnp.minimum(jnp.sum(times < -date_tolerance(rules.maturity)), times.size - 1)


def after_today(rules: Rules, spot: jax.Array) -> Today:
    starts = {name: own.start for name, own in (rules.amounts | dict(rules.states)).items()}
    state = {name: spot if start is None else start + jnp.zeros_like(spot) for name, start in starts.items()}
    hit = jnp.array(False)
    if rules.watch is not None:
        watched = rules.watches_continuously or _includes_today(rules.watch.times, rules)
        hit = watched & rules.watch.at(0.0).breached(spot)
    if rules.remembers_touch:
        state[TOUCHED] = jnp.where(hit | (state[TOUCHED] > 0), 1.0, 0.0)

    cash: AnyNumbers = 0.0
    ended: AnyNumbers = False
    for event in rules.events:
        due = _includes_today(event.due, rules) & ~jnp.asarray(ended)
        outcome = event.outcome(count_passed(event.times, rules), spot, state)
        state = {name: jnp.where(due, outcome.state[name], value) for name, value in state.items()}
        cash, ended = cash + jnp.where(due, outcome.cash, 0.0), ended | (due & outcome.ends)
    return Today(state, cash, hit, ended)


def settle(rules: Rules, spot: jax.Array, holding: jax.Array) -> jax.Array:
    """The price, given the value of holding on from `after_today`."""
    today = after_today(rules, spot)
    if rules.struck is not None:
        holding = jnp.where(holding < 0, 0.0, holding)
    going_on = _with_right(rules, spot, today, holding)
    value = today.cash + jnp.where(today.ended, 0.0, going_on) if rules.events else going_on
    if rules.watch is None or not rules.knocks_out:
        return value

    at_hit = _with_right(rules, spot, today, rules.rebate + jnp.zeros_like(holding))
    if rules.watches_continuously:
        # Beyond the level the hit is in the past, and with it the chance to stop.
        lower, upper = rules.watch.at(0.0)[:2]
        on_level = is_on(spot, lower) | is_on(spot, upper)
        at_hit = jnp.where(on_level & rules.stops_any_time, at_hit, rules.rebate)
    return jnp.where(today.hit, at_hit, value)


def _with_right(rules: Rules, spot: jax.Array, today: Today, holding: jax.Array) -> jax.Array:
    if rules.right is None:
        return holding
    allowed = rules.stops_any_time or _includes_today(rules.right.times, rules)
    if rules.knocks_in:
        allowed &= today.state[TOUCHED] > 0
    value = rules.stop_value(spot, today.state, 0 if rules.stops_any_time else count_passed(rules.right.times, rules))
    better = value > 0 if rules.stops_on_touch else rules.stop_sign * (value - holding) >= 0
    return jnp.where(allowed & better, value, holding)


def expiry_value(rules: Rules, spot: jax.Array) -> jax.Array:
    final = rules.at_maturity(Date(spot), after_today(rules, spot).state)
    own_right = rules.right if rules.right is not None and rules.right.value is not None else None
    return settle(rules._replace(right=own_right), spot, final + jnp.zeros_like(spot))
