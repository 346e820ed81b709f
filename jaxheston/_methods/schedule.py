"""Time steps that land on every exercise, monitoring and dividend date, and on every change of a parameter.

Dates are data, so the compiled program is the same size for one date as for a thousand. It has room for the steps
that they could need, and takes those that they do need: a repeated date, or one after maturity, costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.option import Option, exercise_times, is_american, is_european, monitoring_times
from jaxheston._descriptions.dates import SAME_DATE, falls_due, maturity_rounding
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers
from jaxheston._models.interface import Model, count_breaks

_GRADING = 1.4  # steps grow as this power after a kink. More resolves the kink, and less the rest
_POLISH = 0.1  # the length of each of two last, damped steps, as a share of an ordinary one


class Steps(NamedTuple):
    """`units` steps are shared among the intervals between dates, and each is then cut into `split`."""

    units: int
    split: int = 1
    uniform: bool = False
    by_dates: tuple[tuple[int, int], ...] = ()  # (units, split) if only 0, 1, 2, ... dates turn out to matter
    headroom: int = 0  # the most times as many units as a model may ask for; 0 if it will not ask

    @property
    def total(self) -> int:
        return self.units * self.split


class Schedule(NamedTuple):
    """One entry per step, backward from maturity. Events apply at the start of their step."""

    start: jax.Array  # the time to maturity, as a share of the option's life
    end: jax.Array
    damped: jax.Array
    live: Numbers = None  # false for the empty steps that pad the end
    restarts: Numbers = None  # whether the step before says nothing about this one
    exercise: Numbers = None
    monitor: Numbers = None
    paying: Numbers = None
    dividend: Numbers = None  # cash amount
    interval: Numbers = None  # the years between the dates on both sides of this step
    # Filled in by the finite-difference loop.
    opening: Any = None
    closing: Any = None
    drift: Numbers = None
    leverage: Any = None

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


def _event_dates(option: Option, market: Market) -> list[Numbers]:
    """Exercise, monitoring and dividend times, each possibly empty."""
    dividends = None if market.dividends is None else market.dividends.times
    found = (exercise_times(option), monitoring_times(option), dividends)
    return [np.zeros(0) if times is None else times for times in found]


def count_dates(option: Option, model: Model, market: Market) -> int:
    return sum(times.size for times in _event_dates(option, market)) + count_breaks(model)


def build_schedule(
    option: Option, model: Model, market: Market, plan: Steps, damping: int, multiple: Numbers = 1
) -> Schedule:
    """The first `damping` steps after each event are split in two and damped. `multiple` scales the units."""
    if not (count_dates(option, model, market) or plan.headroom):
        return _without_dates(option, plan, damping)
    maturity, groups = option.maturity, _event_dates(option, market)
    tolerance, events = date_tolerance(maturity), sum(times.size for times in groups)
    # What happens today is settled apart, but even the earliest dividend is still to come.
    dividends = groups[2] + lax.stop_gradient(jnp.maximum(3 * tolerance - groups[2], 0))
    dates = jnp.concatenate([*groups[:2], dividends, model.breaks()])
    pending = (dates > tolerance) & falls_due(dates, maturity)
    final = dates >= maturity - maturity_rounding(maturity)
    remaining = jnp.where(pending, jnp.where(final, 0.0, maturity - dates), maturity)
    order = jnp.argsort(lax.stop_gradient(remaining))
    edges = jnp.concatenate([jnp.zeros(1), remaining[order], maturity[None]])
    lengths = jnp.diff(edges)

    live = lengths > tolerance
    last = live & (jnp.cumsum(live) == jnp.sum(live))
    table = plan.by_dates or ((plan.units, plan.split),)
    units, split = jnp.asarray(table)[jnp.minimum(jnp.sum(live), len(table)) - 1]
    steps = split * _allocate(lax.stop_gradient(lengths), live, last, units * multiple)
    # A change of parameters leaves no kink, and so needs no damping.
    kinks = jnp.cumsum(jnp.append(True, order < events))
    halved = jnp.minimum(damping, steps) * (kinks > jnp.append(0, lax.cummax(kinks * live)[:-1]))
    polishes = _ends_damped(option, plan, damping) and not events
    polished = 2 * (polishes & last & (halved < steps))
    stops = jnp.cumsum(steps + halved + polished)

    total = max(a * b for a, b in table) * max(plan.headroom, 1) + damping * (events + 1) + 2 * polishes
    index = jnp.arange(total + 1)
    span = jnp.zeros(total + 1, int).at[stops[:-1]].add(1).cumsum()
    local = index - (stops - steps - halved - polished)[span]
    damped = local < 2 * halved[span]
    position = jnp.where(damped, local / 2, local - halved[span])
    if polishes:
        beyond = position >= steps[span]
        position, damped = jnp.where(beyond, steps[span] - _POLISH * (stops[span] - index), position), damped | beyond
    fraction = position / jnp.maximum(steps[span], 1)
    if not plan.uniform:
        fraction = _graded(fraction, option)
    times = jnp.where(index < stops[-1], edges[span] + lengths[span] * fraction, maturity) / maturity

    landing = jnp.where(pending, jnp.zeros(dates.size, int).at[order].set(stops[:-1]), total)
    exercise, monitor, paid, _ = jnp.split(landing, np.cumsum([times.size for times in groups]))
    amounts = jnp.zeros(0) if market.dividends is None else market.dividends.amounts
    never = jnp.zeros(total, bool)
    return Schedule(
        start=times[:-1],
        end=times[1:],
        damped=damped[:-1],
        live=index[:-1] < stops[-1],
        restarts=never.at[jnp.append(0, landing[:events])].set(True, mode="drop"),
        exercise=never.at[exercise].set(True, mode="drop"),
        monitor=never.at[monitor].set(True, mode="drop"),
        paying=never.at[paid].set(True, mode="drop"),
        dividend=jnp.zeros(total).at[paid].add(amounts, mode="drop"),
        interval=lengths[span[:-1]],
    )


def _graded(fraction: Numbers, option: Option) -> Numbers:
    """Short steps follow a kink. American steps shorten again at the end, where Greeks are read."""
    return fraction**2 * (3 - 2 * fraction) if is_american(option) else fraction**_GRADING


def _ends_damped(option: Option, plan: Steps, damping: int) -> bool:
    """Long ADI steps freeze the remains of the kink, which shows in gamma. Two short damped ones remove it."""
    return damping > 0 and not plan.uniform and is_european(option) and option.barrier is None


def _without_dates(option: Option, plan: Steps, damping: int) -> Schedule:
    """The steps of a single interval, as constants that cost nothing to compile."""
    steps = plan.total
    halved = min(damping, steps)
    position = np.concatenate([np.arange(2 * halved) / 2, np.arange(halved, steps + 1)])
    damped = np.arange(steps + halved) < 2 * halved
    if halved < steps and _ends_damped(option, plan, damping):
        position = np.insert(position, -1, [steps - 2 * _POLISH, steps - _POLISH])
        damped = np.append(damped, [True, True])
    fraction = position / steps if plan.uniform else _graded(position / steps, option)
    return Schedule(*map(jnp.asarray, (fraction[:-1], fraction[1:], damped)))


def _allocate(lengths: jax.Array, live: jax.Array, last: jax.Array, units: jax.Array) -> jax.Array:
    """Share `units` steps among the `live` intervals, by the root of their length, and at least one each."""
    weight = jnp.where(live, jnp.sqrt(lengths), 0.0)
    # Greeks are read at the end of the last interval. However short it is, its date's kink is as hard to resolve.
    weight = jnp.cumsum(jnp.where(last, jnp.maximum(weight, jnp.max(weight) / 2), weight))
    # An irrational offset keeps equal intervals away from rounding ties.
    extra = jnp.floor(weight / weight[-1] * (units - jnp.sum(live)) + 0.4142).astype(int)
    return live + jnp.diff(extra, prepend=0)
