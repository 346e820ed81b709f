"""A contract's events in the order in which they happen, for running its rules along given spots."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import Event, Outcome, Rules, States
from jaxheston._models.factors import Factors
from jaxheston._models.interface import FactorModel, current, defines


class Occasion(NamedTuple):
    """One date of one event. The time is infinite where the date has no effect."""

    time: jax.Array
    event: jax.Array
    position: jax.Array  # among the event's times


def occasions(rules: Rules) -> Occasion:
    """All of them, along a first axis."""
    times = [jnp.where(jnp.diff(event.times, prepend=-np.inf) > 0, event.due, jnp.inf) for event in rules.events]
    sizes = [own.size for own in times]
    columns = (
        jnp.concatenate(times),
        np.repeat(np.arange(len(sizes)), sizes),
        np.concatenate(list(map(np.arange, sizes))),
    )
    order = jnp.argsort(columns[0], stable=True)
    return Occasion(*(jnp.asarray(column)[order] for column in columns))


def outcome_of(rules: Rules, occasion: Occasion, spot: jax.Array, state: States) -> Outcome:
    """With every part in the shape of `spot`."""

    def run(event: Event) -> Outcome:
        outcome = event.outcome(occasion.position, spot, state)
        return jax.tree.map(lambda part: jnp.broadcast_to(part, spot.shape), outcome)

    return lax.switch(occasion.event, [functools.partial(run, event) for event in rules.events])


def late_bond(model: FactorModel, event: Event, index: jax.Array, factors: Factors) -> jax.Array | None:
    """What the model's own rate makes of the wait for that date's cash, or None if it makes nothing."""
    if event.pay_times is None or not defines(model, "short_rate"):
        return None
    time = event.times[index]
    return current(model.at(time), "bond")(time, event.pay_times[index] - time, factors)
