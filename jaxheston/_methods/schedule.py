"""Time steps that land on every date of the contract and the market, and on every change of a parameter.

Dates are data, so the compiled program is the same size for one date as for a thousand. It has room for the steps
that they could need, and takes those that they do need: a repeated date, or one after maturity, costs nothing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules, leaves_a_kink
from jaxheston._descriptions.dates import SAME_DATE, falls_due, maturity_rounding
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._models.interface import FactorModel, count_breaks

_GRADING = 1.4  # steps grow as this power after a kink. More resolves the kink, and less the rest
_GRADING_OF_RESETS = 2.0  # each period is read where its kink was, so that matters most
_MANY_KINKS, RESERVED_UNITS = 16, 6
_MANY_DATES = 128  # beyond which a watch counts as daily
_NEAREST = 3  # so many dates from today shape its gamma
_POLISH = 0.1  # the length of each of two last, damped steps, as a share of an ordinary one


class Steps(NamedTuple):
    """`units` steps are shared among the intervals between dates, and each is then cut into `split`."""

    units: int
    split: int = 1
    uniform: bool = False
    by_dates: tuple[tuple[int, int], ...] = ()  # (units, split) if only 0, 1, 2, ... dates turn out to matter
    headroom: int = 0  # the most times as many units as a model may ask for; 0 if it will not ask
    damps_itself: bool = False  # whether its ordinary steps remove the small jumps of a daily watch

    @property
    def total(self) -> int:
        return self.units * self.split


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """One entry per step, backward from maturity. Events apply at the start of their step."""

    start: jax.Array  # the time to maturity, as a share of the option's life
    end: jax.Array
    damped: jax.Array
    live: AnyNumbers = None  # false for the empty steps that pad the end
    restarts: jax.Array | None = None  # whether the step before says nothing about this one
    stop: AnyNumbers = None  # the index of the right's date, or −1
    events: tuple[AnyNumbers, ...] = ()  # likewise for each event
    monitor: AnyNumbers = None
    paying: AnyNumbers = None
    dividend: AnyNumbers = None  # cash amount
    interval: AnyNumbers = None  # the years between the dates on both sides of this step

    @property
    def share(self) -> jax.Array:
        """The step's length. Without dates it is a constant, which spares the loop a derivative."""
        return self.end - self.start


def date_tolerance(maturity: jax.Array) -> jax.Array:
    """Dates closer than this are the same date."""
    return lax.stop_gradient(maturity) * SAME_DATE


class _Dates(NamedTuple):
    """Lists of times, each possibly empty."""

    stops: AnyNumbers
    watches: AnyNumbers
    dividends: AnyNumbers
    changes: AnyNumbers  # of the watch's levels
    events: tuple[AnyNumbers, ...]


def _dates_of(rules: Rules, market: Market) -> _Dates:
    dividends = None if market.dividends is None else market.dividends.times
    stops, watches, paid = (
        np.zeros(0) if own is None else own for own in (rules.stop_times, rules.watch_times, dividends)
    )
    changes = [level.times for level in (rules.watch or ())[:2] if isinstance(level, Piecewise)]
    return _Dates(stops, watches, paid, changes, tuple(event.times for event in rules.events))


def is_daily(rules: Rules) -> bool:
    return rules.watch_times is not None and rules.watch_times.size > _MANY_DATES


def count_dates(rules: Rules, model: FactorModel, market: Market) -> int:
    return sum(times.size for times in jax.tree.leaves(_dates_of(rules, market))) + _count_smooth(rules, model)


def _count_smooth(rules: Rules, model: FactorModel) -> int:
    """The dates that leave no kink."""
    return count_breaks(model) + (0 if rules.pauses is None else rules.pauses.size)


def build_schedule(
    rules: Rules, model: FactorModel, market: Market, plan: Steps, damping: int, multiple: Numbers = 1
) -> Schedule:
    """The first `damping` steps after each kink are split in two and damped. `multiple` scales the units."""
    if not (count_dates(rules, model, market) or plan.headroom):
        return _without_dates(rules, plan, damping)

    own = _dates_of(rules, market)
    # What happens today is settled apart, but even the earliest dividend is still to come.
    soonest = 3 * date_tolerance(rules.maturity)
    own = own._replace(
        dividends=own.dividends + lax.stop_gradient(jnp.maximum(soonest - own.dividends, 0)),
        events=tuple(event.due for event in rules.events),
    )
    lists, structure = jax.tree.flatten(own)
    sizes = [times.size for times in lists]
    # A change of parameters leaves no kink, and nor does an event that compares the spot with no level.
    kinked = [True] * (len(lists) - len(own.events)) + [leaves_a_kink(event, rules) for event in rules.events]
    kinks = np.repeat([*kinked, False], [*sizes, _count_smooth(rules, model)])
    slight = np.zeros_like(kinks)
    # Leaving the damping out costs about 5e-4 per 100. A note has that error anyway, and a plain barrier does not.
    slight[own.stops.size :][: own.watches.size] = plan.damps_itself and is_daily(rules) and bool(rules.events)
    polishes = _ends_damped(rules, plan, damping) and not sum(sizes)
    dates = jnp.concatenate(
        [*lists, jnp.ravel(jnp.asarray(model.breaks())), *[rules.pauses] * (rules.pauses is not None)]
    )
    steps, landing = _steps_through(dates, kinks, rules, plan, _Refinement(damping, polishes, multiple, slight))

    total, landing = steps.start.size, landing[: sum(sizes)]
    lands = jax.tree.unflatten(structure, jnp.split(landing, np.cumsum(sizes)[:-1]))

    def on_steps(landing: jax.Array) -> jax.Array:
        return jnp.zeros(total, bool).at[landing].set(True, mode="drop")

    def index_on_steps(landing: jax.Array) -> jax.Array:
        """A repeated date counts once, as its first."""
        first = jnp.full(total, landing.size).at[landing].min(np.arange(landing.size), mode="drop")
        return jnp.where(first < landing.size, first, -1)

    amounts = jnp.zeros(0) if market.dividends is None else market.dividends.amounts
    return dataclasses.replace(
        steps,
        restarts=on_steps(jnp.append(0, landing)),
        stop=index_on_steps(lands.stops),
        events=tuple(map(index_on_steps, lands.events)),
        monitor=on_steps(lands.watches),
        paying=on_steps(lands.dividends),
        dividend=jnp.zeros((total, *amounts.shape[1:])).at[lands.dividends].add(amounts, mode="drop"),
    )


class _Refinement(NamedTuple):
    damping: int
    polishes: bool
    multiple: AnyNumbers
    slight: np.ndarray  # the kinks that need damping only among the nearest dates


def _steps_through(
    dates: jax.Array, kinks: np.ndarray, rules: Rules, plan: Steps, refinement: _Refinement
) -> tuple[Schedule, jax.Array]:
    """The steps, and for each date the step that starts on it. That is beyond the last for a date without effect."""
    (damping, polishes, multiple, slight), maturity = refinement, rules.maturity
    tolerance = date_tolerance(maturity)
    pending = (dates > tolerance) & falls_due(dates, maturity)
    final = dates >= maturity - maturity_rounding(maturity)
    remaining = jnp.where(pending, jnp.where(final, 0.0, maturity - dates), maturity)
    order = jnp.argsort(lax.stop_gradient(remaining))
    edges = jnp.concatenate([jnp.zeros(1), remaining[order], maturity[None]])
    lengths = jnp.diff(edges)

    # How many steps each interval between dates gets.
    live = lengths > tolerance
    last = live & (jnp.cumsum(live) == jnp.sum(live))
    table = plan.by_dates or ((plan.units, plan.split),)
    units, split = jnp.asarray(table)[jnp.minimum(jnp.sum(live), len(table)) - 1]
    steps = split * _allocate(lax.stop_gradient(lengths), live, last, units * multiple, int(kinks.sum()))
    needs_damping = _follows(jnp.asarray(kinks & ~slight)[order], live)
    most_damped = int(np.sum(kinks & ~slight)) + 1
    if slight.any():
        needs_damping |= live & (jnp.sum(live) - jnp.cumsum(live) < _NEAREST)
        most_damped += _NEAREST
    halved = jnp.minimum(damping, steps) * needs_damping
    polished = 2 * (polishes & last & (halved < steps))
    stops = jnp.cumsum(steps + halved + polished)

    # Where each step lies in its interval.
    total = max(a * b for a, b in table) * max(plan.headroom, 1) + damping * most_damped + 2 * polishes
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
        fraction = _graded(fraction, rules)
    times = jnp.where(index < stops[-1], edges[span] + lengths[span] * fraction, maturity) / maturity

    schedule = Schedule(times[:-1], times[1:], damped[:-1], live=index[:-1] < stops[-1], interval=lengths[span[:-1]])
    return schedule, jnp.where(pending, jnp.zeros(dates.size, int).at[order].set(stops[:-1]), total)


def _follows(kinks: jax.Array, live: jax.Array) -> jax.Array:
    """For each interval, whether maturity or one of the `kinks` has come since the last that is `live`."""
    so_far = jnp.cumsum(jnp.append(True, kinks))
    return so_far > jnp.append(0, lax.cummax(so_far * live)[:-1])


def _graded(fraction: Numbers, rules: Rules) -> AnyNumbers:
    """Short steps follow a kink. American steps shorten again at the end, where Greeks are read."""
    if rules.stops_any_time:
        return fraction**2 * (3 - 2 * fraction)
    return fraction ** (_GRADING_OF_RESETS if rules.resets else _GRADING)


def _ends_damped(rules: Rules, plan: Steps, damping: int) -> bool:
    """Long ADI steps freeze the remains of the kink, which shows in gamma. Two short damped ones remove it."""
    return damping > 0 and not plan.uniform and rules.right is None and rules.watch is None


def _without_dates(rules: Rules, plan: Steps, damping: int) -> Schedule:
    """The steps of a single interval, as constants that cost nothing to compile."""
    steps = plan.total
    halved = min(damping, steps)
    position = np.concatenate([np.arange(2 * halved) / 2, np.arange(halved, steps + 1)])
    damped = np.arange(steps + halved) < 2 * halved
    if halved < steps and _ends_damped(rules, plan, damping):
        position = np.insert(position, -1, [steps - 2 * _POLISH, steps - _POLISH])
        damped = np.append(damped, [True, True])
    fraction = position / steps if plan.uniform else _graded(position / steps, rules)
    return Schedule(jnp.asarray(fraction[:-1]), jnp.asarray(fraction[1:]), jnp.asarray(damped))


def _allocate(lengths: jax.Array, live: jax.Array, last: jax.Array, units: jax.Array, kinks: int) -> jax.Array:
    """Share `units` steps among the `live` intervals, by the root of their length, and at least one each."""
    weight = jnp.where(live, jnp.sqrt(lengths), 0.0)
    # Greeks are read at the end of the last interval. However short it is, its date's kink is as hard to resolve.
    weight = jnp.cumsum(jnp.where(last, jnp.maximum(weight, jnp.max(weight) / 2), weight))
    spare, reserved = units - jnp.sum(live), jnp.zeros(live.size, int)
    if kinks > _MANY_KINKS:  # each gets few steps, but today's gamma needs more after the nearest dates
        nearness, applies = jnp.sum(live) - jnp.cumsum(live), (jnp.sum(live) > _MANY_KINKS) & (spare >= RESERVED_UNITS)
        reserved = live * applies * jnp.where(nearness == 0, RESERVED_UNITS - 2, nearness < _NEAREST)
    # An irrational offset keeps equal intervals away from rounding ties.
    extra = jnp.floor(weight / weight[-1] * (spare - jnp.sum(reserved)) + 0.4142).astype(int)
    return live + reserved + jnp.diff(extra, prepend=0)
