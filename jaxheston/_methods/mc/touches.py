"""The chance that a path stays clear of a level: between two steps, and on the dates of a watch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._methods.mc.crossings import WIDTH, deviation, slope_only, smooth_step
from jaxheston._methods.mc.periods import Periods
from jaxheston._numerics.dense import times

_WIDTH_IN_MOVES = 1.5  # of a watch's smoothed step, in mean absolute moves from one of its dates to the next


def levels_between_dates(rules: Rules, period: Periods) -> list[tuple[Numbers, Numbers]]:
    """Those that are watched throughout the period, each with its side. A one-touch's strike comes last."""
    levels: list[tuple[Numbers, Numbers]] = []
    if rules.watch is not None and rules.watches_continuously:
        levels += zip(rules.watch.at(period.middle)[:2], (-1, 1), strict=True)
    return levels + [(rules.centre, rules.side)] * rules.stops_on_touch


def _log(level: Numbers) -> jax.Array:
    return jnp.log(jnp.clip(level, 1e-30, 1e30))


def clear_of_levels(
    rules: Rules,
    correlation: jax.Array | None,
    levels: list[tuple[Numbers, Numbers]],
    logs: tuple[jax.Array, jax.Array],
    variances: jax.Array,
) -> list[jax.Array]:
    """For each level, by a Brownian bridge between the logs of the spots at both ends of a step."""
    if not levels:
        return []
    if rules.underlying is None:
        ends, variance = [own[0] for own in logs], variances[0]
    else:
        (first, early), (last, late) = (rules.underlying.in_logs(own) for own in logs)
        ends, shocks = [first, last], (early + late) / 2 * jnp.sqrt(variances + 1e-30)
        variance = jnp.sum(shocks * (shocks if correlation is None else times(correlation, shocks)), axis=0)

    def clear(level: Numbers, side: Numbers) -> jax.Array:
        before, after = (jnp.maximum(side * (_log(level) - end), 0.0) for end in ends)
        return 1 - jnp.exp(-2 * before * after / jnp.maximum(variance, 1e-14))

    return [clear(*own) for own in levels]


class Watched(NamedTuple):
    """What the watch makes of each period. Chances have a first row that is exact, and a second that is smooth."""

    before: jax.Array  # the chance of no hit since the last visit, before the period's last moment
    on_date: jax.Array  # and of none in that moment
    paid: jax.Array  # what a unit at any of the earlier hits is worth today


def exact(chance: jax.Array) -> jax.Array:
    """With the derivative of the smooth one."""
    return lax.stop_gradient(chance[0]) + slope_only(chance[1])


def watched(
    rules: Rules,
    periods: Periods,
    is_visit: jax.Array,
    spots: tuple[jax.Array, jax.Array],
    clear: list[jax.Array],
    discounts: tuple[jax.Array, jax.Array],
    blur: AnyNumbers,
) -> Watched:
    """From the underlying's `spots` today and in each period, and the `discounts` to each one's middle and end."""
    watch = rules.watch
    assert watch is not None

    def through(so_far: tuple, inputs: tuple) -> tuple[tuple, Watched]:
        (alive, paid, last), (period, is_visit, spot, clear, (midway, at_end)) = so_far, inputs
        levels, is_due = watch.at(period.middle), period.monitor | rules.watches_continuously
        hard = smooth = 1.0 - (is_due & levels.breached(spot))
        if rules.watches_continuously:
            between = (clear[0] * clear[1])[None]
            alive, paid = alive * between, paid + alive * (1 - between) * midway[None]
        elif blur is not None:
            width = blur * jnp.minimum(WIDTH * deviation(spot), _WIDTH_IN_MOVES * deviation(spot - last))
            lower = smooth_step(spot - jnp.where(levels.lower > 0, levels.lower, -jnp.inf), width)
            smooth = jnp.where(is_due, lower * smooth_step(levels.upper - spot, width), 1.0)
        on_date = jnp.stack([hard, smooth])
        following = (
            jnp.where(is_visit, 1.0, alive * on_date),
            jnp.where(is_visit, 0.0, paid + alive * (1 - on_date) * at_end[None]),
            jnp.where(is_due, lax.stop_gradient(spot), last),
        )
        return following, Watched(alive, on_date, paid)

    ones = jnp.ones((2, spots[1].shape[1]))
    first = ones, 0 * ones, lax.stop_gradient(spots[0]) * ones[0]
    return lax.scan(through, first, (periods, is_visit, spots[1], clear, discounts))[1]
