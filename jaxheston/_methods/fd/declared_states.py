"""Check what a contract declares of its states against its rules.

A grid holds a state at a few values, and infers the rest from its declaration. So the rules are run along some paths,
and at each value that a state takes there, what they give is compared with what the grid would infer.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import TOUCHED, Date, Outcome, Rules, State, States
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._methods.replay import Occasion, occasions, outcome_of
from jaxheston._methods.schedule import date_tolerance

Rule: TypeAlias = Callable[[jax.Array, States], Outcome]

_PATHS = 96
_DEVIATIONS = np.geomspace(0.02, 0.7, _PATHS)  # of each path's log-return over the contract's life
_TOLERANCE = 1e-3
_FAULTS = {
    "linear": "State.linear, but its value is not linear in it. Declare it with State.count or State.amount",
    "flag": "State.flag, but it takes values other than 0 and 1. Declare it with State.count or State.amount",
    "count": "State.count, but it takes values other than the whole numbers from 0 to its most",
    "amount": "State.amount, but it leaves the range from low to high. Widen that range",
    "fixing": "State.fixing, but doubling it and the spot does not scale the payments as its degree says, or it "
    "changes another state. Correct the degree, or declare it with State.amount",
}


def explain_state(rules: Rules, number: int) -> str:
    name, state = list(rules.states.items())[number]
    stops = " A right to stop makes it nonlinear too." * (state.kind == "linear" and rules.right is not None)
    return f"The state {name!r} is declared as {_FAULTS[state.kind]}.{stops} MonteCarlo() needs no such declaration."


def misdeclared(rules: Rules, spot: jax.Array) -> jax.Array:
    """For each of `rules.states`, whether a grid would get it wrong."""
    rules, spot = jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, (rules, spot))
    spots = jnp.full(_PATHS, spot)
    state = {name: spots if own.start is None else own.start + 0 * spots for name, own in rules.states.items()}
    state |= {TOUCHED: jnp.asarray(np.arange(_PATHS) % 2, float)} if rules.remembers_touch else {}

    def faults(rule: Rule, spots: jax.Array, state: States, going: jax.Array, is_a_choice: bool = False) -> jax.Array:
        wrong = (_is_wrong(rules, name, rule, spots, state, is_a_choice) for name in rules.states)
        return jnp.stack([jnp.any(going & own) for own in wrong])

    def of_the_right(start: Numbers, end: Numbers, spots: jax.Array, state: States, going: jax.Array) -> AnyNumbers:
        """The right sees these states only if it can be used from `start` until before `end`."""
        if rules.right is None:
            return False
        is_open, index = _open_between(rules, start, end)
        return faults(_paying(lambda *point: rules.stop_value(*point, index)), spots, state, going & is_open, True)

    def on_date(now: tuple, inputs: tuple[Occasion, jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        (state, going), (occasion, next_time, spots) = now, inputs
        due = going & (occasion.time >= 0) & (occasion.time < np.inf)
        outcome = outcome_of(rules, occasion, spots, state)
        found = faults(lambda *point: outcome_of(rules, occasion, *point), spots, state, due)
        state = {name: jnp.where(due, outcome.state[name], value) for name, value in state.items()}
        going &= ~(due & outcome.ends)
        return (state, going), found | of_the_right(occasion.time, next_time, spots, state, going)

    going, found = jnp.ones(_PATHS, bool), jnp.zeros((1, len(rules.states)), bool)
    dates = occasions(rules) if rules.events else None
    shares = jnp.append(0.0 if dates is None else jnp.clip(dates.time / rules.maturity, 0, 1), 1.0)
    shocks = np.random.default_rng(0).normal(size=(shares.size, _PATHS)) * _DEVIATIONS
    paths = spots * jnp.exp(jnp.cumsum(jnp.sqrt(jnp.diff(shares, prepend=0.0))[:, None] * shocks, axis=0))
    at_first = of_the_right(0.0, np.inf if dates is None else dates.time[0], paths[0], state, going)
    if dates is not None:
        (state, going), found = lax.scan(
            on_date, (state, going), (dates, jnp.append(dates.time[1:], np.inf), paths[:-1])
        )
    payoff = _paying(lambda spots, state: rules.at_maturity(Date(spots), state))
    return at_first | found.any(axis=0) | faults(payoff, paths[-1], state, going)


def _paying(amount: Callable[[jax.Array, States], jax.Array]) -> Rule:
    return lambda spots, state: Outcome(amount(spots, state) + 0 * spots, {}, spots < 0)


def _open_between(rules: Rules, start: AnyNumbers, end: AnyNumbers) -> tuple[jax.Array, AnyNumbers]:
    """Whether the right can be used then, and the index of the first such date. It comes after a date's events."""
    tolerance = date_tolerance(rules.maturity)
    start, end = jnp.maximum(start, 0.0) - tolerance, end - tolerance
    if rules.stop_times is None:
        return (start < end) & falls_due(start, rules.maturity), -1
    usable = (rules.stop_times >= start) & (rules.stop_times < end) & falls_due(rules.stop_times, rules.maturity)
    return usable.any(), jnp.argmax(usable)


def _is_wrong(rules: Rules, name: str, rule: Rule, spots: jax.Array, state: States, is_a_choice: bool) -> jax.Array:
    """For each path. A linear state must not decide an end, a choice, or a state of another kind."""
    own, value = rules.states[name], state[name]

    def results(at: jax.Array, scale: float = 1.0) -> Outcome:
        cash, following, ends = rule(scale * spots, {**state, name: scale * at})
        held = {key: _as_held(rules.states[key], following[key]) * ~ends for key in following if key != TOUCHED}
        if scale != 1:
            cash, held = cash / scale**own.degree, {key: x / scale if key == name else x for key, x in held.items()}
        return Outcome(cash, held, ends * 1.0)

    true = results(value)
    if own.kind == "fixing":
        return _differs(true, results(value, 2.0))
    if own.kind == "count":
        return _differs(true, results(_as_held(own, value))) | _differs(value, jnp.round(value))
    first, second = 0 * value, 0 * value + 1
    if own.kind == "amount":  # beyond its limits, the grid continues in a straight line
        first = jnp.clip(value, own.low, own.high)
        second = jnp.where(first == value, value + 1, first + (first - value) / 2)
    share = (value - first) / (second - first)
    ends = results(first), results(second)
    wrong = _differs(true, jax.tree.map(lambda a, b: a + jnp.where(share == 0, 0, share * (b - a)), *ends))
    if own.kind == "amount":
        return wrong & (jnp.abs(value - first) > 0.02 * jnp.minimum(own.high - own.low, jnp.abs(first)) + 1e-6)
    others = [key for key in true.state if rules.states[key].kind not in ("linear", "flag")]
    decides = _differs(*((end.ends, [end.state[key] for key in others]) for end in ends)) | is_a_choice
    return wrong | (decides & _differs(value, value > 0.5))


def _as_held(declared: State, value: jax.Array) -> jax.Array:
    return jnp.clip(jnp.round(value), 0, declared.most) if declared.kind == "count" else value


def _differs(first: object, second: object) -> jax.Array:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return jnp.stack([jnp.abs(a - b) > _TOLERANCE * jnp.mean(jnp.abs(a)) + 1e-6 for a, b in pairs]).any(axis=0)
