"""The spots at which a contract's value has a jump or a kink, in the log of the spot over the centre."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Date, Event, Rules, compared_levels, is_watched
from jaxheston._descriptions.dates import SAME_DATE
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._methods.today import count_passed

_MOST_DATES = 16  # of one event, whose levels stand for all
_FARTHEST = 7.0  # a level beyond this is taken as one that is never reached


class FlatLevels(NamedTuple):
    """A watch's lower and upper level. One that is not `watched` lies on the other."""

    logs: jax.Array
    watched: jax.Array


def flat_levels(rules: Rules) -> FlatLevels | None:
    """None without a watch, or for one that changes."""
    if rules.watch is None or rules.watch.changes:
        return None
    levels = jnp.stack(rules.watch[:2])
    watched = is_watched(levels)
    logs = jnp.log(jnp.where(watched, levels, rules.centre) / rules.centre)
    return FlatLevels(jnp.where(watched, logs, logs[::-1]), watched)


def has_nodes_beyond_levels(rules: Rules) -> bool:
    """Only a flat, continuous knock-out ends the domain."""
    return not rules.ends_on_a_level or rules.watch_changes


def other_levels(rules: Rules) -> tuple[jax.Array, jax.Array]:
    """Those of a changing watch, of events and of the payoff, with NaN for one that is never reached.

    Each comes with the years for which its kink diffuses before the next date that matters, going backward.
    """
    state = {name: jnp.asarray(own.start, float) for name, own in rules.amounts.items()}
    state |= {} if rules.fixing is None else {rules.fixing: rules.centre}
    found = [_of_event(event, rules, state) for event in rules.events]
    if rules.struck is None:
        kinks = compared_levels(lambda is_above: rules.at_maturity(Date(rules.centre, is_above=is_above), state))
        gaps = (jnp.max(jnp.diff(event.times, prepend=0.0)) for event in rules.events)
        wait = next(gaps, rules.maturity) if rules.fixing is not None else rules.maturity
        found += [(level, jnp.where(wait > 0, wait, rules.maturity)) for level in kinks]
    if rules.watch is not None and rules.watch.changes:
        found += [_of_watch(level, rules) for level in rules.watch[:2]]
    if not found:
        return jnp.zeros(0), jnp.zeros(0)

    pairs = (jnp.broadcast_arrays(*pair) for pair in found)
    levels, waits = (jnp.concatenate([jnp.ravel(part) for part in parts]) for parts in zip(*pairs, strict=True))
    levels, waits = lax.stop_gradient((levels / rules.centre, waits))
    logs = jnp.log(jnp.maximum(levels, 1e-30))
    return jnp.where((jnp.abs(logs) < _FARTHEST) & (waits > 0), logs, jnp.nan), jnp.maximum(waits, 1e-9)


def _of_event(event: Event, rules: Rules, state: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
    def on_date(index: jax.Array) -> jax.Array:
        levels = compared_levels(lambda is_above: event.outcome(index, rules.centre, state, is_above))
        return jnp.stack(levels) if levels else jnp.zeros(0)

    # The first two dates are among them, since today's Greeks depend most on the next.
    count = event.times.size
    sample = np.unique(np.append(np.linspace(0, count - 1, _MOST_DATES).astype(int), min(1, count - 1)))
    chosen = jnp.minimum(sample + count_passed(event.times, rules), count - 1)
    waits = jnp.diff(jnp.maximum(event.times, 0.0), prepend=0.0)[chosen]
    waits = jnp.where(waits > SAME_DATE * rules.maturity, waits, 0.0)
    return jax.vmap(on_date)(chosen), waits[:, None]


def _of_watch(level: jax.Array | Piecewise, rules: Rules) -> tuple[jax.Array, jax.Array]:
    values, times = (
        (level.values, level.times) if isinstance(level, Piecewise) else (jnp.atleast_1d(level), jnp.zeros(0))
    )
    times = jnp.maximum(times, 0.0)
    starts = jnp.append(0.0, times)
    wait = jnp.minimum(jnp.append(times, rules.maturity), rules.maturity) - starts
    wait = jnp.where(starts > 0, jnp.minimum(wait, starts), wait)
    if rules.watch_times is not None:
        gaps = jnp.diff(jnp.sort(rules.watch_times), prepend=0.0)
        wait = jnp.minimum(wait, jnp.min(jnp.where(gaps > SAME_DATE * rules.maturity, gaps, jnp.inf)))
    return values, wait
