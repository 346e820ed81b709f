"""A geometric mean on a single layer.

Its state is what the fixings so far add to the log of the mean. If returns are the same from every spot, the fixings
to come add w·log(spot) and a part that is independent of both, where w is their share. So the value depends on
state + w·log(spot) alone, and any state is read from one layer, at another spot.

The nodes follow the forward. The layer's own state is that at which the forwards of the middle node bring the mean to
the strike, so the kink stays on that node however strong the drift.

The spot to read is often beyond the grid. There the option is sure to be exercised or not, and its value is
a + b·spotʷ. The payoff and a bond give a, and one node gives b. A slope between two nodes would not do, since its
error would grow on each date.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import Date, States
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.layers import FixingLayers, Layers, OnLines, Place
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._methods.fd.grid.lines import lines_of
from jaxheston._methods.schedule import date_tolerance
from jaxheston._models.interface import FactorModel, current
from jaxheston._numerics.interpolation import centred_window

_TRUSTED = 0.6  # of the way to each edge. The edges themselves hold the value straight in the spot


class SlidingLayer(Layers):
    """It moves along the spot in place of between layers."""

    def __init__(self, frame: Frame, model: FactorModel) -> None:
        self._frame, self._model = frame, model
        ((self._name, declared),) = frame.rules.states.items()
        self._share = declared.share

    def place(self, when: Moment, values: jax.Array, spot: jax.Array, state: States, on_lines: OnLines) -> Place:
        power, own = self._after(when)
        x, rise, is_below = self._slid(self._frame.coordinate(spot, when) + (state[self._name] - own) / power, power)
        below, above = on_lines(self._constants(when))
        return Place(x, 1 + rise[:, None], -rise * jnp.where(is_below, below, above))

    def in_next_state(self, when: Moment, values: jax.Array, state: States, weights: jax.Array) -> jax.Array:
        """The rule has added its fixing to a state of zero. The layer's own state changes by that of the forward."""
        nodes, power = self._frame.mesh.x, self._after(when)[0]
        change = jnp.ravel(state[self._name]) + self._share * self._frame.offset(when)
        x, rise, is_below = self._slid(nodes + change / power, power)
        rows, weights = centred_window(nodes, x)
        # Far out, values differ by orders of magnitude within a window. Relative to 1 + spotʷ they do not.
        weights *= ((1 + rise) * (1 + jnp.exp(power * x)))[:, None] / (1 + jnp.exp(power * nodes))[rows]
        terms = (weights[:, k, None, None] * values[rows[:, k]] for k in range(rows.shape[-1]))
        below, above = self._constants(when)[:, None]
        constant = jnp.where(is_below[:, None], below, above)
        return sum(terms, -(rise[:, None] * constant)[:, None])

    def _after(self, when: Moment) -> tuple[jax.Array, jax.Array]:
        """The power w, and the layer's own state, after any fixing at that moment."""
        frame, maturity = self._frame, self._frame.rules.maturity
        times, now = frame.rules.events[0].times, maturity * (1 - when.remaining)
        to_come = (times > now + 2 * date_tolerance(maturity)) & (jnp.diff(times, prepend=-np.inf) > 0)
        offsets = frame.offset(frame.moment(1 - jnp.maximum(times, 0.0) / maturity))
        return self._share * jnp.maximum(jnp.sum(to_come), 1), self._share * jnp.sum(to_come * offsets)

    def _slid(self, target: jax.Array, power: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The nearest trusted point, by what share b·spotʷ rises from there, and whether `target` is below it."""
        nodes = self._frame.mesh.x
        x = jnp.clip(target, _TRUSTED * nodes[0], _TRUSTED * nodes[-1])
        return x, jnp.expm1(power * (target - x)), target < x

    def _constants(self, when: Moment) -> jax.Array:
        """The a below and the a above, on each line."""
        frame, rules = self._frame, self._frame.rules
        now, tolerance = rules.maturity * (1 - when.remaining), date_tolerance(rules.maturity)
        lines = lines_of(self._model, frame.mesh.factors)

        def bond(until: jax.Array) -> jax.Array:
            found = current(self._model.at(now), "bond")(now, jnp.maximum(until - now, 0.0), lines)
            return jnp.broadcast_to(found, frame.mesh.v.size)

        # Each side's payoff is straight in the mean, so twice that at one mean less that at its double is a.
        logs = jnp.log(np.array([[1 / 4, 2], [1 / 2, 4]]))
        half, whole = rules.at_maturity(Date(rules.centre), {self._name: logs}) * frame.expiry.growth
        constants = (2 * half - whole)[:, None] * bond(rules.maturity)[None]
        if rules.probe is None:
            return constants
        is_paid = rules.probe.times > jnp.maximum(now - 2 * tolerance, tolerance)  # it pays the same at every spot
        paid = jnp.sum((is_paid * rules.probe.alive)[:, None] * jax.vmap(bond)(rules.probe.times), axis=0)
        return constants + paid[None] * rules.size * frame.today.growth


def layers_of(frame: Frame, model: FactorModel) -> Layers:
    """How the mesh holds the contract's states."""
    if frame.mesh.slides:
        return SlidingLayer(frame, model)
    return Layers(frame) if frame.rules.fixing is None else FixingLayers(frame, frame.rules.fixing)
