"""A simulation's periods. They end on every date, and each is walked in equal steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._methods.mc.noise import KNOTS
from jaxheston._methods.schedule import Steps, build_schedule, count_dates
from jaxheston._models.interface import FactorModel


class Periods(NamedTuple):
    """One entry per period, forward in time. What happens on a date applies at the end of its period."""

    start: jax.Array
    end: jax.Array
    stop: jax.Array  # the index of the right's date, or −1
    events: tuple[jax.Array, ...]  # likewise for each event
    monitor: jax.Array
    dividend: jax.Array  # with a last axis for the assets

    @property
    def middle(self) -> jax.Array:
        return (self.start + self.end) / 2


def periods_of(rules: Rules, model: FactorModel, market: Market, units: int) -> Periods:
    """So many, and one more for each date."""
    dates = count_dates(rules, model, market)
    steps = jax.tree.map(
        lambda own: own[::-1], build_schedule(rules, model, market, Steps(units + dates, uniform=True), 0)
    )
    never = jnp.zeros(steps.start.size, bool)
    stop, monitor, paid = (steps.stop, steps.monitor, steps.dividend) if dates else (never - 1, never, 0.0 * never)
    start, end = (rules.maturity * (1 - share) for share in (steps.end, steps.start))
    return Periods(start, end, stop, steps.events, monitor, paid.reshape(never.size, -1))


def knots_of(periods: Periods) -> tuple[jax.Array, jax.Array]:
    """0 and the times of the Brownian bridge's knots, which end periods; and the knot that each period heads for."""
    ends = lax.stop_gradient(periods.end)
    evenly, is_date = ends[-1] * np.arange(1, KNOTS + 1) / KNOTS, jnp.stack([periods.stop, *periods.events]).max(0) >= 0
    # Sobol's points do most good where rules compare, and today's Greeks depend most on the first such date.
    distances = jnp.abs(ends[None] - evenly[:, None]) - is_date[None] * 0.49 * ends[-1] / KNOTS
    knots = ends[jnp.argmin(distances, axis=1)].at[-1].set(ends[-1])
    knots = knots.at[0].min(jnp.min(jnp.where(is_date, ends, jnp.inf)))
    return jnp.append(0.0, knots), jnp.sum(knots[None] < ends[:, None], axis=1)


def visits_of(rules: Rules, periods: Periods) -> tuple[jax.Array, jax.Array]:
    """The mask of the periods at whose end a rule may run, and their indices. Idle ones fill the room that is left."""
    count = periods.end.size
    room = 1 + sum(own.times.size for own in (*rules.events, rules.right) if own and own.times is not None)
    if rules.stops_any_time or rules.probe is not None or room >= count:
        return jnp.ones(count, bool), jnp.arange(count)
    is_due = jnp.stack([periods.stop, *periods.events]).max(axis=0) >= 0
    index = jnp.sort(jnp.argsort(~is_due.at[-1].set(True), stable=True)[:room])
    return jnp.zeros(count, bool).at[index].set(True), index
