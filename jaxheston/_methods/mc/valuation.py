"""A contract's discounted cash flows along simulated paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.option import (
    Option,
    breached,
    intrinsic,
    is_american,
    is_european,
    is_one_touch,
    knocks_in,
    sign,
)
from jaxheston._descriptions.market import Market, carry, discount
from jaxheston._methods.dense import times
from jaxheston._methods.mc.paths import Paths
from jaxheston._models.interface import Model

_POWERS = [(i, j) for i in range(6) for j in range(4) if i + j <= 5]  # of the spot and the volatility


class Dates(NamedTuple):
    """One entry per step, forward in time. Events apply at the end of their step."""

    start: jax.Array
    end: jax.Array
    exercise: jax.Array
    monitor: jax.Array
    dividend: jax.Array


class Rule(NamedTuple):
    """Longstaff and Schwartz's regression of the value of holding on, at one date."""

    centre: jax.Array
    scale: jax.Array
    coefficients: jax.Array


def _basis(state: jax.Array, centre: jax.Array, scale: jax.Array) -> jax.Array:
    # Squashing keeps outlying paths from steering the polynomial.
    spot, volatility = jnp.tanh((state - centre[:, None]) / (3 * scale[:, None]))
    return jnp.stack([spot**i * volatility**j for i, j in _POWERS])


def _regress(state: jax.Array, target: jax.Array, chosen: jax.Array) -> Rule:
    weight = chosen / jnp.maximum(jnp.sum(chosen), 1)
    centre = jnp.sum(weight * state, axis=1)
    scale = jnp.sqrt(jnp.sum(weight * (state - centre[:, None]) ** 2, axis=1)) + 1e-4 * centre + 1e-12
    basis = _basis(state, centre, scale)
    gram = times(basis * weight, basis.T)
    ridge = max(1e-10, 10 * float(jnp.finfo(gram.dtype).eps)) * jnp.eye(len(_POWERS))
    return Rule(centre, scale, jnp.linalg.solve(gram + ridge, jnp.sum(basis * weight * target, axis=1)))


def _stays_clear(
    level: jax.Array, side: jax.Array | int, start: jax.Array, end: jax.Array, integrated: jax.Array
) -> jax.Array:
    """The probability that a Brownian bridge between two spots does not touch `level`."""
    a, b = (jnp.maximum(side * jnp.log(level / spot), 0.0) for spot in (start, end))
    return -jnp.expm1(-2 * a * b / jnp.maximum(integrated, 1e-14))


def _strike_is_out_of_reach(option: Option) -> jax.Array | bool:
    """Whether a continuous knock-out lies between any live spot and the strike."""
    if option.barrier is None or knocks_in(option) or option.barrier.monitoring is not None:
        return False
    lower, upper = option.barrier.lower, option.barrier.upper
    return jnp.where(
        sign(option) > 0, upper is not None and upper < option.strike, lower is not None and lower > option.strike
    )


def needs_rules(option: Option) -> bool:
    """A one-touch pays as soon as it can, so it leaves nothing to decide."""
    return not (is_european(option) or is_one_touch(option))


def cash_flows(
    option: Option, model: Model, market: Market, dates: Dates, paths: Paths, rules: Rule | None
) -> tuple[jax.Array, Rule | None]:
    """Each path's value today if not exercised at once, and the exercise rules followed.

    Without `rules`, they are fitted to these paths. A barrier enters as a probability of survival.
    """
    barrier, early = option.barrier, needs_rules(option)
    tiny = 1e-12 * option.strike

    def grow(spot: jax.Array, inputs: tuple[Dates, Paths]) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        date, (_, integrated, log_return, jump) = inputs
        if (leverage := model.mean_leverage(spot[None], date.start[None], date.end[None])) is not None:
            square = leverage[1][0]
            log_return = jnp.sqrt(square) * (log_return + integrated / 2) - square * integrated / 2
            integrated = square * integrated
        before_drop = spot * jnp.exp(log_return + carry(market, date.end) - carry(market, date.start))
        after = jnp.maximum((before_drop if jump is None else before_drop * jnp.exp(jump)) - date.dividend, tiny)
        return after, (spot, before_drop, after, integrated)

    final, spots = lax.scan(grow, jnp.full_like(paths.variance[0], market.spot), (dates, paths))
    blocked = _strike_is_out_of_reach(option)

    def step_back(
        values: tuple[jax.Array, jax.Array], inputs: tuple
    ) -> tuple[tuple[jax.Array, jax.Array], Rule | None]:
        """`held` is the option that is in force, and `waiting` a knock-in that is not yet."""
        held, waiting = values
        date, (start, before_drop, spot, integrated), variance, rule = inputs
        factor = discount(market, date.end)

        def through(survival: jax.Array, exercise_value: jax.Array | float) -> tuple[jax.Array, jax.Array]:
            assert barrier is not None
            if knocks_in(option):
                return held, survival * waiting + (1 - survival) * held
            return survival * held + (1 - survival) * factor * jnp.maximum(barrier.rebate, exercise_value), waiting

        if barrier is not None:
            watched = date.monitor | (barrier.monitoring is None)
            out = watched & breached(barrier, spot)
            if not knocks_in(option):
                held, waiting = through(1.0 - out, 0.0)
        if is_one_touch(option):
            held = jnp.where(intrinsic(option, spot) > 0, factor * option.payoff.cash, held)  # type: ignore[union-attr]
        if early:
            payoff = intrinsic(option, spot)
            if is_american(option):  # the holder foresees a dividend, but not a jump
                payoff = jnp.maximum(payoff, intrinsic(option, spot + date.dividend))
            payoff = factor * payoff
            state, target = lax.stop_gradient((jnp.stack([spot, jnp.sqrt(variance)]), held - payoff))
            forced = out if barrier is not None and not knocks_in(option) else jnp.array(False)
            rule = _regress(state, target, (payoff > 0) & ~forced) if rule is None else rule
            gain = jnp.sum(rule.coefficients[:, None] * _basis(state, rule.centre, rule.scale), axis=0)
            gain = jnp.where(forced | (date.end >= dates.end[-1]), target, gain)
            held = jnp.where(date.exercise & (payoff > 0) & (gain < 0), payoff, held)
        if barrier is not None and knocks_in(option):
            held, waiting = through(1.0 - out, 0.0)
        if barrier is not None and barrier.monitoring is None:
            for level, side in ((barrier.lower, -1), (barrier.upper, 1)):
                if level is not None:
                    at_hit = intrinsic(option, level) if is_american(option) else 0.0
                    held, waiting = through(_stays_clear(level, side, start, before_drop, integrated), at_hit)
        if is_one_touch(option):
            untouched = _stays_clear(option.strike, sign(option), start, before_drop, integrated)
            paid = untouched * held + (1 - untouched) * factor * intrinsic(option, option.strike)
            held = jnp.where(blocked, held, paid)
        return (held, waiting), rule

    factor = discount(market, option.maturity)
    terminal = (
        factor * intrinsic(option, final),
        jnp.full_like(final, 0.0 if barrier is None else factor * barrier.rebate),
    )
    inputs = (dates, spots, paths.variance, rules)
    (held, waiting), rules = lax.scan(step_back, terminal, inputs, reverse=True)
    return (waiting if knocks_in(option) else held), rules
