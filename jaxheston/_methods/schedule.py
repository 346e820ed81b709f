"""Time steps that land on every exercise, monitoring and dividend date.

Dates are data, so the compiled program is the same size for one date as for a thousand.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.contract import Option, exercise_times, is_american, is_european, monitoring_times
from jaxheston._descriptions.dates import SAME_DATE, falls_due, maturity_rounding
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers


class Steps(NamedTuple):
    """`units` steps are shared among the intervals between dates, and each is then cut into `split`."""

    units: int
    split: int = 1
    uniform: bool = False

    @property
    def total(self) -> int:
        return self.units * self.split


class Schedule(NamedTuple):
    """One entry per step, backward from maturity. Events apply at the start of their step."""

    start: jax.Array  # the time to maturity, as a share of the option's life
    end: jax.Array
    damped: jax.Array
    exercise: Numbers = None
    monitor: Numbers = None
    paying: Numbers = None
    dividend: Numbers = None  # cash amount
    interval: Numbers = None  # the years between the dates on both sides of this step
    # Filled in by the finite-difference loop.
    opening: Any = None
    closing: Any = None
    drift: Numbers = None

    @property
    def share(self) -> jax.Array:
        """The step's length. Without dates it is a constant, which spares the loop a derivative."""
        return self.end - self.start


def per_time(change: jax.Array, dt: jax.Array) -> jax.Array:
    """change/dt, and zero rather than NaN for the empty steps that pad a schedule."""
    return change * jnp.where(dt > 0, 1 / jnp.where(dt > 0, dt, 1.0), 0.0)


def date_tolerance(maturity: jax.Array) -> jax.Array:
    """Dates closer than this are the same date."""
    return lax.stop_gradient(maturity) * SAME_DATE


def event_dates(option: Option, market: Market) -> list[jax.Array]:
    """Exercise, monitoring and dividend times, each possibly empty."""
    dividends = None if market.dividends is None else market.dividends.times
    found = (exercise_times(option), monitoring_times(option), dividends)
    return [jnp.zeros(0) if times is None else times for times in found]


def count_dates(option: Option, market: Market) -> int:
    return sum(times.size for times in event_dates(option, market))


def build_schedule(option: Option, market: Market, plan: Steps, damping: int) -> Schedule:
    """The first `damping` steps after each date are split in two and damped."""
    maturity = option.maturity
    tolerance = date_tolerance(maturity)
    groups = event_dates(option, market)
    if not count_dates(option, market):
        return _without_dates(option, plan, damping)
    # What happens today is settled apart, but even the earliest dividend is still to come.
    dates = jnp.concatenate([*groups[:2], groups[2] + lax.stop_gradient(jnp.maximum(3 * tolerance - groups[2], 0))])
    pending = (dates > tolerance) & falls_due(dates, maturity)
    final = dates >= maturity - maturity_rounding(maturity)
    remaining = jnp.where(pending, jnp.where(final, 0.0, maturity - dates), maturity)
    order = jnp.argsort(lax.stop_gradient(remaining))
    edges = jnp.concatenate([jnp.zeros(1), remaining[order], maturity[None]])
    lengths = jnp.diff(edges)

    steps = plan.split * _allocate(lax.stop_gradient(lengths), tolerance, plan.units)
    halved = jnp.minimum(damping, steps)
    stops = jnp.cumsum(steps + halved)
    # Coinciding and idle dates need no damping, so steps of zero length pad the end.
    total = plan.total + damping * lengths.size
    index = jnp.arange(total + 1)
    span = jnp.zeros(total + 1, int).at[stops[:-1]].add(1).cumsum()
    local = index - (stops - steps - halved)[span]
    damped = local < 2 * halved[span]
    fraction = jnp.where(damped, local / 2, local - halved[span]) / jnp.maximum(steps[span], 1)
    if not plan.uniform:
        fraction = _graded(fraction, option)
    times = jnp.where(index < stops[-1], edges[span] + lengths[span] * fraction, maturity) / maturity

    landing = jnp.where(pending, jnp.zeros(dates.size, int).at[order].set(stops[:-1]), total)
    exercise, monitor, paid = jnp.split(landing, [groups[0].size, groups[0].size + groups[1].size])
    amounts = jnp.zeros(0) if market.dividends is None else market.dividends.amounts
    never = jnp.zeros(total, bool)
    return Schedule(
        start=times[:-1],
        end=times[1:],
        damped=damped[:-1],
        exercise=never.at[exercise].set(True, mode="drop"),
        monitor=never.at[monitor].set(True, mode="drop"),
        paying=never.at[paid].set(True, mode="drop"),
        dividend=jnp.zeros(total).at[paid].add(amounts, mode="drop"),
        interval=lengths[span[:-1]],
    )


def _graded(fraction: Numbers, option: Option) -> Numbers:
    """Short steps follow a kink. American steps shorten again at the end, where Greeks are read."""
    return fraction**2 * (3 - 2 * fraction) if is_american(option) else fraction**1.4


def _without_dates(option: Option, plan: Steps, damping: int) -> Schedule:
    """The steps of a single interval, as constants that cost nothing to compile."""
    steps = plan.total
    halved = min(damping, steps)
    position = np.concatenate([np.arange(2 * halved) / 2, np.arange(halved, steps + 1)])
    damped = np.arange(steps + halved) < 2 * halved
    if 0 < halved < steps and not plan.uniform and is_european(option) and option.barrier is None:
        # Long ADI steps freeze the remains of the kink, which shows in gamma. Two short damped ones remove it.
        position, damped = (np.insert(position, -1, [steps - 0.2, steps - 0.1]), np.append(damped, [True, True]))
    fraction = position / steps if plan.uniform else _graded(position / steps, option)
    return Schedule(*map(jnp.asarray, (fraction[:-1], fraction[1:], damped)))


def _allocate(lengths: jax.Array, tolerance: jax.Array, units: int) -> jax.Array:
    """Share `units` steps among intervals, by the root of their length, and at least one each."""
    live = lengths > tolerance
    weight = jnp.where(live, jnp.sqrt(lengths), 0.0)
    # Greeks are read at the end of the last interval. However short it is, its date's kink is as hard to resolve.
    last = live & (jnp.cumsum(live) == jnp.sum(live))
    weight = jnp.cumsum(jnp.where(last, jnp.maximum(weight, jnp.max(weight) / 2), weight))
    # An irrational offset keeps equal intervals away from rounding ties.
    extra = jnp.floor(weight / weight[-1] * (units - jnp.sum(live)) + 0.4142).astype(int)
    return live + jnp.diff(extra, prepend=0)
