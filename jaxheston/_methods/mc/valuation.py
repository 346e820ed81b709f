"""A contract's discounted cash flows along simulated paths: its rules forward, and then its value backward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import TOUCHED, Date, Rules, is_watched
from jaxheston._descriptions.market import Market, discount
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.mc.paths import Draws, moved_spot
from jaxheston._methods.mc.regression import Regression
from jaxheston._methods.replay import late_bond
from jaxheston._methods.today import after_today
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import layout_of


class Dates(NamedTuple):
    """One entry per step, forward in time. What happens on a date applies at the end of its step."""

    start: jax.Array
    end: jax.Array
    stop: jax.Array  # the index of the right's date, or −1
    monitor: jax.Array
    dividend: jax.Array
    events: tuple[jax.Array, ...]  # likewise for each event


class _Move(NamedTuple):
    """One step of every path."""

    start: jax.Array
    before_drop: jax.Array  # before a jump or a dividend
    spot: jax.Array
    integrated: jax.Array  # the variance of the log-spot over the step
    cash: Numbers = None  # from its events
    ended: Numbers = None  # by an event, now or earlier
    state: Any = None


def _stays_clear(level: Numbers, side: Numbers, move: _Move) -> jax.Array:
    """The probability that a Brownian bridge over the step does not touch `level`."""
    level = jnp.clip(level, 1e-30, 1e30)
    a, b = (jnp.maximum(side * jnp.log(level / spot), 0.0) for spot in (move.start, move.before_drop))
    return -jnp.expm1(-2 * a * b / jnp.maximum(move.integrated, 1e-14))


def _levels(rules: Rules, date: Dates) -> list[tuple[Numbers, int]]:
    """Those that are watched throughout the step, each with its side."""
    if rules.watch is None or not rules.watches_continuously:
        return []
    levels = rules.watch.at((date.start + date.end) / 2)[:2]
    return list(zip(levels, (-1, 1), strict=True))


def _hit_on_date(rules: Rules, date: Dates, spot: jax.Array) -> jax.Array:
    if rules.watch is None:
        return jnp.array(False)
    return (date.monitor | rules.watches_continuously) & rules.watch.at((date.start + date.end) / 2).breached(spot)


def _forward(
    rules: Rules, model: FactorModel, market: Market, dates: Dates, paths: Draws
) -> tuple[jax.Array, dict, _Move]:
    """The last spot and state, and each step's move."""

    def advance(now: tuple, inputs: tuple[Dates, Draws]) -> tuple[tuple, _Move]:
        (spot, state, ended), (date, step) = now, inputs
        move = _Move(spot, *moved_spot(spot, model, market, date.start, date.end, step, date.dividend))

        if rules.remembers_touch and not rules.knocks_in:  # later rules depend on it, so it is drawn
            clear = 1.0 - _hit_on_date(rules, date, move.spot)
            for level, side in _levels(rules, date):
                clear *= _stays_clear(level, side, move)
            touched = jax.random.uniform(jax.random.fold_in(step.key, 2), spot.shape) >= clear
            state = state | {TOUCHED: jnp.where(touched, 1.0, state[TOUCHED])}
        cash = jnp.zeros_like(spot)
        for event, index in zip(rules.events, date.events, strict=True):
            outcome, due = event.outcome(index, move.spot, state), (index >= 0) & ~ended
            state = {name: jnp.where(due, outcome.state[name], value) for name, value in state.items()}
            bond = late_bond(model, event, index, step.factors)
            cash, ended = (
                cash + jnp.where(due, outcome.cash * (1.0 if bond is None else bond), 0.0),
                ended | (due & outcome.ends),
            )
        move = move._replace(cash=cash, ended=ended) if rules.events else move
        return (move.spot, state, ended), move._replace(state=state if rules.right else None)

    spot = jnp.full_like(paths.integrated[0], market.spot)
    first = spot, after_today(rules, spot).state, jnp.zeros(spot.shape, bool)
    (spot, state, _), moves = lax.scan(advance, first, (dates, paths))
    return spot, state, moves


def needs_regression(rules: Rules) -> bool:
    """A one-touch pays as soon as it can, so it leaves nothing to decide."""
    return rules.right is not None and not rules.stops_on_touch


def _regressors(model: FactorModel, step: Draws) -> list[jax.Array]:
    """The factors, with volatilities for variances. The regression needs one, though it be constant."""
    pairs = zip(*layout_of(model)[:2], strict=True)
    found = [jnp.sqrt(step.factors[name]) if kind == "variance" else step.factors[name] for name, kind in pairs]
    return found or [jnp.ones_like(step.integrated)]


def _with_right(
    rules: Rules,
    date: Dates,
    move: _Move,
    held: jax.Array,
    factors: list[jax.Array],
    factor: jax.Array,
    certain: jax.Array,
    fitted: Regression | None,
) -> tuple[jax.Array, Regression]:
    """The values once the right has been used where it pays. Where `certain`, the future is known already."""
    assert rules.right is not None
    sign, value = rules.stop_sign, rules.stop_value(move.spot, move.state, date.stop)
    if rules.stops_any_time:  # a dividend is foreseen, but a jump is not
        value = sign * jnp.maximum(sign * value, sign * rules.stop_value(move.spot + date.dividend, move.state))
    worthwhile = (value > 0) | (rules.right.value is not None)
    worthwhile = worthwhile if move.ended is None else worthwhile & ~move.ended
    states = [] if rules.knocks_in else move.state.values()
    variables, gain = lax.stop_gradient((jnp.stack([move.spot, *factors, *states]), held / factor - value))
    fitted = Regression.fitted(variables, gain, worthwhile & ~certain) if fitted is None else fitted
    stops = (
        (rules.stops_any_time | (date.stop >= 0))
        & worthwhile
        & (sign * jnp.where(certain, gain, fitted(variables)) < 0)
    )
    return jnp.where(stops, factor * value, held), fitted


def _strike_is_out_of_reach(rules: Rules, date: Dates) -> jax.Array | bool:
    """Whether a continuous knock-out lies between any live spot and the strike."""
    blocked: Any = False
    for level, side in [] if rules.remembers_touch else _levels(rules, date):
        blocked |= (rules.side == side) & (side * (rules.centre - level) > 0)
    return blocked


def cash_flows(
    rules: Rules, model: FactorModel, market: Market, dates: Dates, paths: Draws, fitted: Regression | None
) -> tuple[jax.Array, Regression | None]:
    """Each path's value of holding on after today, and the regressions that decided when to stop.

    Without `fitted` ones, they are fitted to these paths. A knock-out or a knock-in enters as a probability.
    """
    final, state, moves = _forward(rules, model, market, dates, paths)
    knocks_out = rules.watch is not None and not rules.remembers_touch

    def discounted(time: jax.Array, own: Numbers) -> jax.Array:
        return discount(market, time) if own is None else discount(market, time) * own

    def step_back(values: tuple[jax.Array, jax.Array], inputs: tuple) -> tuple[tuple, Regression | None]:
        """`held` is the contract in force, and `waiting` a knock-in that is not yet."""
        (held, waiting), (date, move, step, fitted) = values, inputs
        factor, hit = discounted(date.end, step.discount), _hit_on_date(rules, date, move.spot)

        # What ends the contract on this date comes first, since the right may still be used at a hit.
        if knocks_out:
            held = jnp.where(hit, factor * rules.rebate, held)
        if rules.events:
            held = jnp.where(move.ended & ~(hit & knocks_out), 0.0, held)
        if rules.stops_on_touch:
            held = jnp.where(rules.stop_value(move.spot, {}) > 0, factor * rules.size, held)
        elif rules.right is not None:
            certain = (hit & knocks_out) | (date.end >= dates.end[-1])
            held, fitted = _with_right(rules, date, move, held, _regressors(model, step), factor, certain, fitted)
        if rules.events:
            held += factor * jnp.where(hit & knocks_out, 0.0, move.cash)
        waiting = jnp.where(hit, held, waiting)

        for level, side in _levels(rules, date):
            clear = _stays_clear(level, side, move)
            if rules.knocks_in:
                waiting = clear * waiting + (1 - clear) * held
            elif knocks_out:
                held = clear * held + (1 - clear) * factor * _at_hit(rules, level, side, move)
        if rules.stops_on_touch:
            clear = _stays_clear(rules.centre, rules.side, move)
            paid = clear * held + (1 - clear) * factor * rules.size
            held = jnp.where(_strike_is_out_of_reach(rules, date), held, paid)
        return (held, waiting), fitted

    factor = discounted(rules.maturity, None if paths.discount is None else paths.discount[-1])
    zero = jnp.zeros_like(final)
    unpaid = factor * rules.watch.cash if rules.watch and rules.knocks_in else 0.0
    terminal = factor * rules.payoff_in_force(Date(final), state) + zero, unpaid + zero
    (held, waiting), fitted = lax.scan(step_back, terminal, (dates, moves, paths, fitted), reverse=True)
    return (jnp.where(state[TOUCHED] > 0, held, waiting) if rules.knocks_in else held), fitted


def _at_hit(rules: Rules, level: Numbers, side: int, move: _Move) -> Numbers:
    """What a knock-out pays between dates. A level that has just begun to hold may be behind the spot."""
    if not rules.stops_any_time:
        return rules.rebate
    spot = side * jnp.maximum(side * jnp.where(is_watched(level), level, move.start), side * move.start)
    return rules.stop_sign * jnp.maximum(
        rules.stop_sign * rules.rebate, rules.stop_sign * rules.stop_value(spot, move.state)
    )
