"""The two programs that `advance` needs: a contract's dates, and its rules run along one path of spots."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.interface import Contract, rules_of
from jaxheston._contracts.rules import TOUCHED, Date
from jaxheston._contracts.underlying import Spots
from jaxheston._descriptions.market import Dividends
from jaxheston._execution.programs import compiled
from jaxheston._methods.replay import Occasion, occasions, outcome_of
from jaxheston._numerics.promotion import with_default_promotion

SAME_TIME = 1e-4  # years, or under an hour: what writing a time with four decimals can change


class Calendar(NamedTuple):
    """A contract's rules, as far as they are numbers."""

    dates: Any  # of its events
    pay_times: Any  # for each of those
    maturity: Any
    pay_time: Any
    watch: Any  # without its knock
    stop_times: Any
    stop_payments: Any
    receivable: Any
    scales: Any  # of the underlying's assets


@compiled
@with_default_promotion
def calendar_of(contract: Contract) -> Calendar:
    rules = rules_of(contract)
    dates = occasions(rules) if rules.events else Occasion(jnp.zeros(0), jnp.zeros(0, int), jnp.zeros(0, int))
    paid = dates.time
    for number, event in enumerate(rules.events):
        if event.pay_times is not None:
            paid = jnp.where(dates.event == number, event.pay_times[dates.position], paid)
    pay_time = rules.maturity if rules.pay_time is None else rules.pay_time
    watch, payments = rules.watch and rules.watch._replace(knock=None), rules.right and rules.right.pay_times  # type: ignore[arg-type]
    scales = rules.underlying and rules.underlying.scales
    return Calendar(dates, paid, rules.maturity, pay_time, watch, rules.stop_times, payments, rules.receivable, scales)


class Path(NamedTuple):
    """The spots to run the rules on, and how far."""

    first: Any  # two guesses at the spot of the first day
    on_dates: Any
    touched: Any  # on each date
    passed: Any  # whether each date has
    last: Any  # when it is stopped, or at maturity
    touched_at_last: Any
    stop_index: Any
    assets_on_dates: Any  # each one's own spots, by name
    assets_last: Any


class Replayed(NamedTuple):
    """Each part has a last axis for the two guesses."""

    cash: Any  # on each date
    ends: Any
    states: Any  # after the dates that have passed
    payoff: Any
    stop_value: Any


@compiled
@with_default_promotion
def replay(contract: Contract, dividends: Dividends | None, path: Path) -> Replayed:
    rules, both = rules_of(contract, dividends), jnp.ones(2)
    first = {name: path.first if own.start is None else own.start * both for name, own in rules.states.items()}

    def with_touch(state: dict, touched: jax.Array) -> dict:
        return state | {TOUCHED: touched * both} if rules.remembers_touch else state

    def on_date(states: tuple[dict, dict], inputs: tuple) -> tuple[tuple[dict, dict], tuple]:
        (state, kept), (occasion, spot, touched, passed, spots) = states, inputs
        outcome = outcome_of(rules.seeing(Spots(spots)), occasion, spot * both, with_touch(state, touched))
        counts = (occasion.time > -SAME_TIME) & (occasion.time < np.inf)
        state = {name: jnp.where(counts, outcome.state[name], value) for name, value in state.items()}
        kept = {name: jnp.where(passed, state[name], value) for name, value in kept.items()}
        return (state, kept), (jnp.where(counts, outcome.cash, 0.0), counts & outcome.ends)

    (final, kept), found = (first, first), (jnp.zeros((0, 2)), jnp.zeros((0, 2), bool))
    if rules.events:
        (final, kept), found = lax.scan(on_date, (first, first), (occasions(rules), *path[1:4], path.assets_on_dates))
    rules = rules.seeing(Spots(path.assets_last))
    payoff = rules.at_maturity(Date(path.last * both), with_touch(final, path.touched_at_last)) * both
    stop = rules.right and rules.stop_value(path.last * both, with_touch(kept, path.touched_at_last), path.stop_index)
    return Replayed(found[0], found[1], [kept[name] for name in rules.states], payoff, stop)
