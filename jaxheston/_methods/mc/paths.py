"""A batch of paths, walked from today to the maturity, with the chance that each stays clear of the watch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.mc.motion import Motion
from jaxheston._methods.mc.noise import KNOTS, Draw, bridge, filling_normals, next_normals, sobol_normals
from jaxheston._methods.mc.periods import Periods, knots_of
from jaxheston._methods.mc.step_count import Pace
from jaxheston._methods.mc.touches import clear_of_levels, levels_between_dates
from jaxheston._models.assets import assets_of, correlation_of
from jaxheston._models.factors import Factors
from jaxheston._models.interface import FactorModel, has_jumps, has_own_discount
from jaxheston._numerics.dense import times
from jaxheston._numerics.platforms import when

_LEAST_SPOT = 1e-12  # after a dividend, as a share of today's


class Points(NamedTuple):
    """The paths at the end of each period. Arrays are shaped (periods, ..., paths)."""

    spots: jax.Array  # by asset, after any dividend
    factors: list[Factors]  # by asset
    discount: AnyNumbers  # over the market's; or None
    clear: list[jax.Array]  # for each of `levels_between_dates`, the chance of no touch within the period


class Walk(NamedTuple):
    points: Points
    control: jax.Array  # it has the mean 0
    likelihood: jax.Array  # the log of that of each path's numbers of jumps; or None


class Batches(NamedTuple):
    """A repeat has so `many` batches of `size` paths."""

    size: int
    many: int


class _Position(NamedTuple):
    logs: jax.Array
    factors: list[Factors]
    rise: jax.Array  # of each Brownian motion, until its next knot
    control: jax.Array
    interest: AnyNumbers
    likelihood: AnyNumbers
    clear: list[jax.Array]


def walk(
    rules: Rules, model: FactorModel, market: Market, periods: Periods, pace: Pace, batches: Batches, draw: Draw
) -> Walk:
    assets, size = assets_of(model, market), batches.size
    motion, (knots, heading) = Motion(assets, correlation_of(model)), knots_of(periods)
    normals = sobol_normals(draw, KNOTS * motion.noises, size, batches.many)
    rises = times(bridge(knots), normals.reshape(KNOTS, -1)).reshape(KNOTS, motion.noises, size)
    today = jnp.stack([asset.market.spot for asset in assets])[:, None]
    carries = jnp.stack([carry(own.market, periods.end) - carry(own.market, periods.start) for own in assets], axis=1)
    count = (pace.rounds * pace.steps).astype(float)

    def through(now: _Position, inputs: tuple[Periods, jax.Array, jax.Array, Any]) -> tuple[_Position, Points]:
        period, knot, carried, key = inputs
        dt, levels = (period.end - period.start) / count, levels_between_dates(rules, period)

        def step(now: _Position, numbered: tuple[jax.Array, jax.Array]) -> tuple[_Position, None]:
            number, filling = numbered
            start, own_key = period.start + number.astype(float) * dt, jax.random.fold_in(key, number)
            frozen = lax.stop_gradient((dt, knots[knot + 1] - start))
            normals, rise = next_normals(now.rise, *frozen, filling)
            factors, moved = motion.step(now.factors, now.logs, (start, start + dt), normals, own_key)
            logs = now.logs + moved.diffusion + carried[:, None] / count
            chances = clear_of_levels(rules, correlation_of(model), levels, (now.logs, logs), moved.variance)
            following = now._replace(
                logs=logs + moved.jump,
                factors=factors,
                rise=rise,
                control=now.control + lax.stop_gradient(moved.control),
                interest=jax.tree.map(jnp.add, now.interest, moved.interest),
                likelihood=jax.tree.map(jnp.add, now.likelihood, moved.likelihood),
                clear=list(map(jnp.multiply, now.clear, chances)),
            )
            return following, None

        def take_round(now: _Position, number: jax.Array) -> tuple[_Position, None]:
            def steps(now: _Position) -> _Position:
                numbers = number * pace.steps + jnp.arange(pace.steps)
                fillings = filling_normals(jax.random.fold_in(key, numbers[0]), (pace.steps, motion.noises, size))
                return lax.scan(step, now, (numbers, fillings))[0]

            due = (number < pace.rounds) & (period.end > period.start)
            return when(due, jax.checkpoint(steps, prevent_cse=False), now, rarely=pace.has_spare_room), None

        is_first = lax.stop_gradient(period.start <= knots[knot])
        now = now._replace(rise=jnp.where(is_first, rises[knot], now.rise), clear=[jnp.ones(size)] * len(levels))
        now = lax.scan(take_round, now, jnp.arange(pace.room))[0]
        spots = jnp.exp(now.logs)
        if market.dividends is not None:
            spots = jnp.maximum(spots - period.dividend[:, None], _LEAST_SPOT * today)
            now = now._replace(logs=jnp.log(spots))
        discount = None if now.interest is None else jnp.exp(-now.interest)
        return now, Points(spots, motion.by_asset(now.factors), discount, now.clear)

    zero, logs = jnp.zeros(size), jnp.log(today) + jnp.zeros((1, size))
    first = _Position(
        logs,
        motion.first_factors(size),
        rises[0],
        jnp.zeros_like(logs),
        zero if any(has_own_discount(asset.model) for asset in assets) else None,
        zero if any(has_jumps(asset.model) for asset in assets) else None,
        [zero] * len(levels_between_dates(rules, jax.tree.map(lambda column: column[0], periods))),
    )
    keys = jax.random.split(jax.random.fold_in(draw.key, draw.number), periods.end.size)
    last, points = lax.scan(through, first, (periods, heading, carries, keys))
    # A quanto's drift moves the mean of its growth.
    growths = [jnp.expm1(own) for own, asset in zip(last.control, assets, strict=True) if asset.quanto is None]
    return Walk(points, sum(growths, zero), last.likelihood)
