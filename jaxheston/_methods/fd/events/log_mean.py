"""A geometric mean on a single layer.

Its state is what the fixings so far add to the log of the mean. If returns are the same from every spot, the fixings
to come add w·log(spot) and a part that is independent of both, where w is their share. So the value depends on
state + w·log(spot) alone, and any state is read from the layer of zero, at another spot.

That spot is often beyond the grid. There the option is sure to be exercised or not, and its value is a + b·spotʷ. The
payoff gives a, and one node gives b. A slope between two nodes would not do, since its error would grow on each date.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import Date, States
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._methods.schedule import date_tolerance
from jaxheston._numerics.interpolation import centred_window

_TRUSTED = 0.6  # of the way to each edge. The edges themselves hold the value straight in the spot


class Slid(NamedTuple):
    """The value is `factor` times that at `x`, plus `constant`."""

    x: jax.Array
    factor: jax.Array
    constant: jax.Array
    power: jax.Array  # w


def has_one_layer(frame: Frame) -> bool:
    return any(nodes.size == 1 for nodes in frame.mesh.amounts)


def slid(frame: Frame, when: Moment, x: jax.Array, state: States) -> Slid:
    """Where to read the value of `state` at the coordinates `x`, after any fixing at that moment."""
    rules, ((name, declared),) = frame.rules, frame.rules.states.items()
    times, now, tolerance = rules.events[0].times, rules.maturity * (1 - when.remaining), date_tolerance(rules.maturity)
    to_come = jnp.sum((times > now + 2 * tolerance) & (jnp.diff(times, prepend=-np.inf) > 0))
    power = declared.share * jnp.maximum(to_come, 1)
    target = x + state[name] / power
    x = jnp.clip(target, _TRUSTED * frame.mesh.x[0], _TRUSTED * frame.mesh.x[-1])

    # Each side's payoff is straight in the mean, so twice that at one mean less that at its double is a.
    logs = jnp.log(np.array([[1 / 4, 2], [1 / 2, 4]]))
    half, whole = rules.at_maturity(Date(rules.centre), {name: logs}) * frame.expiry.growth
    below, above = 2 * half - whole
    a = jnp.where(target < x, below, above)
    if rules.probe is not None:  # it pays the same at every spot
        is_paid = rules.probe.times > jnp.maximum(now - 2 * tolerance, tolerance)
        a += jnp.sum(is_paid * rules.probe.alive) * rules.size * frame.today.growth
    rise = jnp.expm1(power * (target - x))
    return Slid(x, 1 + rise, -a * rise, power)


def at_next_state(frame: Frame, when: Moment, values: jax.Array, state: States) -> jax.Array:
    """At each node, from a `state` that broadcasts to (spot, 1, 1)."""
    x, factor, constant, power = slid(frame, when, frame.mesh.x, jax.tree.map(jnp.ravel, dict(state)))
    rows, weights = centred_window(frame.mesh.x, x)
    # Far out, values differ by orders of magnitude within a window. Relative to 1 + spotʷ they do not.
    weights *= (1 + jnp.exp(power * x))[:, None] / (1 + jnp.exp(power * frame.mesh.x))[rows]
    terms = ((factor * weights[:, k])[:, None, None] * values[rows[:, k]] for k in range(rows.shape[-1]))
    return sum(terms, constant[:, None, None])
