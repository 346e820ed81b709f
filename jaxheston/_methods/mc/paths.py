"""Paths of the factors and of the spot's returns, which every spot and strike share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import Numbers
from jaxheston._models.factors import Factors
from jaxheston._models.interface import FactorModel, current
from jaxheston._models.layout import in_range, starts


class Draws(NamedTuple):
    """Each is (steps, paths). The second half of the paths is antithetic to the first."""

    factors: Factors  # at the end of the step
    integrated: jax.Array  # the integral of the spot's variance over the step
    log_return: jax.Array  # before any drift, dividends and leverage
    jump: Numbers  # in the log of the spot, at the end of the step; or None
    growth: Numbers  # the integral of what the model adds to the market's drift; or None
    discount: Numbers  # to the end of the step, over the market's; or None
    key: Numbers = None  # of each step, for whatever else must be drawn


def draw(model: FactorModel, start: jax.Array, end: jax.Array, key: jax.Array, count: int) -> Draws:
    jumps, first = model.jumps(), {name: jnp.full(count, value, float) for name, value in starts(model).items()}

    def step(carried: tuple[Factors, jax.Array], inputs: tuple[jax.Array, ...]) -> tuple[tuple, Draws]:
        (factors, interest), (start, end, step_key) = carried, inputs
        now, dt = model.at((start + end) / 2), end - start
        half = jax.random.normal(step_key, (1 + len(factors), -(-count // 2)), jnp.float32).astype(dt.dtype)
        moved, integrated, log_return = current(now, "move")(factors, dt, jnp.concatenate([half, -half], 1)[:, :count])
        ends = (start, in_range(model, factors)), (end, in_range(model, moved))
        rate, more = (_over_step([method(*point) for point in ends], dt) for method in (now.short_rate, now.spot_drift))
        growth = rate if more is None else more if rate is None else rate + more
        interest = interest if rate is None else interest + rate
        found = Draws(ends[1][1], integrated, log_return, None, growth, None if rate is None else jnp.exp(-interest))
        if jumps is not None:
            count_key, size_key = jax.random.split(jax.random.fold_in(step_key, 1))
            counts = jax.random.poisson(count_key, lax.stop_gradient(jumps.intensity * dt), (count,))
            found = found._replace(log_return=log_return + jumps.compensation * dt, jump=jumps.total(size_key, counts))
        return (dict(moved), interest), found

    keys = jax.random.split(key, len(start))
    return lax.scan(step, (first, jnp.zeros(count)), (start, end, keys))[1]._replace(key=keys)


def _over_step(at_ends: list[jax.Array | None], dt: jax.Array) -> jax.Array | None:
    first, last = at_ends
    return None if first is None or last is None else dt * (first + last) / 2


def moved_spot(
    spot: jax.Array,
    model: FactorModel,
    market: Market,
    start: jax.Array,
    end: jax.Array,
    step: Draws,
    dividend: Numbers,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """After one step: the spot before a jump or a dividend, the spot after them, and the variance of its log."""
    log_return, integrated = step.log_return, step.integrated
    if (leverage := model.mean_leverage(spot[None], start[None], end[None])) is not None:
        square, jumps = leverage[1][0], model.jumps()
        drift = 0.0 if jumps is None else jumps.compensation * (end - start)
        log_return = jnp.sqrt(square) * (log_return - drift + integrated / 2) - square * integrated / 2 + drift
        integrated = square * integrated
    log_return = log_return if step.growth is None else log_return + step.growth
    before_drop = spot * jnp.exp(log_return + carry(market, end) - carry(market, start))
    jumped = before_drop if step.jump is None else before_drop * jnp.exp(step.jump)
    return before_drop, jnp.maximum(jumped - dividend, 1e-12 * market.spot), integrated
