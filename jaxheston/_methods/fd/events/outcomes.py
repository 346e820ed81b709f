"""A contract's own rules on the grid: its events and its payoff.

The levels that a rule compares the spot with divide the spots into regions. The rule runs once for each region, as if
every spot were in it, and the results are blended by smoothed steps. So the place of a level between nodes does not
matter, and prices have derivatives in it.

Arrays here broadcast to (region, spot, fixing, combination of the other states).
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import Date, Event, compared_levels
from jaxheston._methods.fd.events.barriers import impose
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.log_mean import layers_of
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._methods.fd.grid.lines import lines_of
from jaxheston._methods.fd.stability import variation
from jaxheston._methods.replay import late_bond
from jaxheston._models.interface import FactorModel
from jaxheston._numerics.interpolation import step_weights, window

IsAbove: TypeAlias = Callable[[Any], jax.Array]

_SAMPLES_PER_CELL = 128


def _by_region(
    frame: Frame, rule: Callable[[IsAbove], Any], levels: list[jax.Array], when: Moment
) -> tuple[jax.Array, Any]:
    """The weight of each region at each node, and the rule's result in each."""
    if not levels:
        return jnp.ones((1, 1, 1, 1)), rule(lambda _: jnp.array(False))
    scale = frame.rules.centre * frame.mesh.fixings[:, None]
    points = jnp.stack(jnp.broadcast_arrays(*(jnp.clip(level, -1e30, 1e30) / scale for level in levels)))
    steps = jnp.moveaxis(frame.steps_at(points, when), -1, 1)

    order = np.arange(len(levels))[:, None, None]
    lower = (points < points[:, None]) | ((points == points[:, None]) & (order < order[:, None]))
    ranks = jnp.sum(lower, axis=1)
    regions = np.arange(len(levels) + 1)[:, None, None, None]
    # A region lies above the level of the rank before its own, and not above that of its own rank.
    signs = 1.0 * (ranks + 1 == regions) - (ranks == regions)
    weights = (regions == 0) + jnp.sum(signs[:, :, None] * steps, axis=1)
    pending = iter(ranks)
    return weights, rule(lambda _: next(pending) < regions)


def terminal(frame: Frame) -> jax.Array:
    """The values at maturity."""
    rules, state = frame.rules, frame.state
    spots = frame.spots_by_fixing(frame.expiry)[:, :, None]

    def payoff(is_above: IsAbove) -> jax.Array:
        return rules.at_maturity(Date(spots, is_above=is_above), state) + jnp.zeros_like(spots)

    levels = compared_levels(payoff)
    if rules.stops_on_touch:
        cash = frame.mesh.touched[:, None, None] * rules.size
        cash = jnp.where(frame.hit.layers, rules.watch.cash, cash) if rules.watch and rules.knocks_in else cash
    elif levels or rules.struck is not None or rules.payoff is None or frame.mesh.axes:
        weights, by_region = _by_region(frame, payoff, levels, frame.expiry)
        cash = jnp.sum(weights * by_region, axis=0)
    else:
        cash = _sampled_payoff(frame, spots)
    u = frame.hit.flipped(frame.in_layers(cash * frame.expiry.growth)) * jnp.ones(frame.mesh.v.size)
    return impose(frame, u, frame.expiry)


def _sampled_payoff(frame: Frame, spots: jax.Array) -> jax.Array:
    """A payoff that names no level may have kinks anywhere. So it is averaged against the kernel of `step_weights`."""
    x = frame.mesh.x
    bounds = np.linspace(-2, 2, 4 * _SAMPLES_PER_CELL + 1)
    index, weights = window(jnp.arange(-2.0, 3.0), jnp.asarray((bounds[1:] + bounds[:-1]) / 2))
    stencil = jnp.stack([x[k : x.size - 4 + k] for k in range(5)], axis=1)
    moves = jnp.sum(stencil[:, index] * weights, axis=-1) - x[2:-2, None]
    first, last = frame.mesh.span
    moves *= ((stencil[:, 0] >= x[first]) & (stencil[:, -1] <= x[last]))[:, None]  # never across a wall

    def payoff(spots: jax.Array) -> jax.Array:
        return frame.rules.at_maturity(Date(spots), frame.state) + jnp.zeros_like(spots)

    samples = payoff(spots[2:-2, None] * jnp.exp(moves)[:, :, None, None])
    averaged = jnp.sum(samples * jnp.diff(step_weights(jnp.asarray(bounds)))[:, None, None], axis=1)
    return payoff(spots).at[2:-2].set(averaged)


def before_event(
    frame: Frame, model: FactorModel, event: Event, index: jax.Array, u: jax.Array, when: Moment
) -> tuple[jax.Array, jax.Array]:
    """The values just before the event's date of that index, from those after it; and its cash's variation."""
    spots = frame.spots_by_fixing(when)[:, :, None]

    def rule(is_above: IsAbove) -> Any:
        return event.outcome(index, spots, frame.state, is_above)

    weights, outcome = _by_region(frame, rule, compared_levels(rule), when)
    cash = frame.in_layers(jnp.sum(weights * (outcome.cash + jnp.zeros_like(spots)), axis=0) * when.growth)
    bond = late_bond(model, event, index, lines_of(model, frame.mesh.factors))
    cash = cash if bond is None else cash * bond  # what a late payment is worth on each line
    going_on = layers_of(frame, model).in_next_state(when, frame.hit.flipped(u), outcome.state, weights * ~outcome.ends)
    return impose(frame, frame.hit.flipped(cash + going_on), when), variation(frame, cash)
