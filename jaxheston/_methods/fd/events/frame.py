"""One contract on one mesh: where its nodes are at each time, and at which of them the equation holds.

Values have the shape (spot, layer, line), with a layer for each combination of the contract's states. They are in
units of the contract's size and carried forward to maturity. For an issuer's right they are negated, so that stopping
always raises them.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import TOUCHED, Rules
from jaxheston._descriptions.dates import SAME_DATE
from jaxheston._descriptions.market import Curve, Market, accrued
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._methods.fd.events.hits import hit_of
from jaxheston._methods.fd.events.moments import Moment, RatedSchedule
from jaxheston._methods.fd.grid.nodes import Mesh, with_levels
from jaxheston._methods.schedule import Schedule
from jaxheston._numerics.interpolation import central_differences, per_time, shift, step_at

_NO_RIGHT = -1e12  # a floor that never binds


def can_move_nodes(rules: Rules) -> bool:
    """Nodes that gather at a level must stay there."""
    return rules.watch is None and not (rules.stops_on_touch or rules.events or rules.states)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class FramedStep(RatedSchedule):
    """One step as conditions and steppers see it, with the levels that hold during it."""

    frame: "Frame"


class Frame:
    """What every event and every stepper works from."""

    def __init__(self, rules: Rules, market: Market, mesh: Mesh) -> None:
        self.rules, self.market, self.mesh = rules, market, mesh
        self.interest = accrued(market.rate, rules.maturity)
        self.income = accrued(market.dividend_yield, rules.maturity)
        unit = rules.stop_sign * rules.size
        self.today = Moment(1.0, self.interest - self.income, 0.0, jnp.exp(self.interest) / unit)
        self._per_unit = jnp.asarray(1 / unit)
        self.expiry = Moment(0.0, jnp.zeros(()), 0.0, self._growth(jnp.zeros(()), jnp.zeros(())))
        self.follows_forward, self.hit = self._motion(), hit_of(self)
        # Where the equation holds, as opposed to a prescribed value.
        self.free = self.hit.free(mesh.alive if rules.watches_continuously else np.ones(mesh.x.size, bool))
        # Where the motion is known before tracing, a drift or an offset of zero is not differentiated.
        is_known = isinstance(self.follows_forward, bool)
        self._always_moves, self._never_moves = is_known and self.follows_forward, is_known and not self.follows_forward

    def _growth(self, remaining: jax.Array, interest: jax.Array) -> jax.Array:
        """`interest` accrues from then to maturity."""
        growth, probe = jnp.exp(interest) * self._per_unit, self.rules.probe
        if probe is None:
            return growth
        time = self.rules.maturity * (1 - remaining - 2 * SAME_DATE)
        date = jnp.minimum(jnp.searchsorted(probe.times, time), probe.times.size - 1)
        return growth * (1 + probe.value[date]) + self.today.growth * probe.cash[date]

    def at(self, time: AnyNumbers) -> "Frame":
        """The frame of the levels that hold at `time`."""
        if self.rules.watch is None or not self.rules.watch.changes:
            return self
        rules = self.rules._replace(watch=self.rules.watch.at(time))
        return Frame(rules, self.market, with_levels(self.mesh, rules))

    def middle_time(self, step: Schedule) -> jax.Array:
        return self.rules.maturity * (1 - (step.start + step.end) / 2)

    def _motion(self) -> jax.Array | bool:
        """Whether nodes move with the forward, which removes the drift, or keep their spot."""
        if self.mesh.slides:
            return True
        if not can_move_nodes(self.rules):
            if self.rules.watch is not None or self.rules.fixing is not None or not self.rules.has_amounts:
                return False
            # Where the drift outruns the diffusion, upwinding would bias a sum over the dates.
            return (self.today.carry**2 > self.mesh.typical_variance * self.rules.maturity).astype(float)
        if self.rules.stops_any_time:
            # When the drift leads away from exercise, the boundary settles at a fixed spot.
            return (self.rules.side * self.today.carry > 0).astype(float)
        return True

    @property
    def has_curves(self) -> bool:
        return any(isinstance(rate, Curve) for rate in (self.market.rate, self.market.dividend_yield))

    @property
    def steady_drift(self) -> Numbers | None:
        """The yearly drift of the spot relative to the nodes, or None if it changes with time."""
        if self._always_moves:
            return 0.0
        if self.has_curves and not can_move_nodes(self.rules):
            return None
        return (1 - self.follows_forward) * self.today.carry / self.rules.maturity

    @property
    def has_two_boundaries(self) -> jax.Array:
        """Whether negative rates confine American exercise to a band of spots."""
        rate, income = self.interest, self.income
        band = jnp.where(self.rules.side > 0, (rate < income) & (income < 0), (income < rate) & (rate < 0))
        return self.rules.stops_any_time & band

    def moment(self, remaining: jax.Array) -> Moment:
        """At the time when this share of the contract's life remains."""
        if not self.has_curves:
            growth = self._growth(remaining, remaining * self.interest)
            return Moment(remaining, remaining * self.today.carry, 0.0, growth)
        time = self.rules.maturity * (1 - remaining)
        interest = self.interest - accrued(self.market.rate, time)
        income = self.income - accrued(self.market.dividend_yield, time)
        carry = interest - income
        return Moment(remaining, carry, carry - remaining * self.today.carry, self._growth(remaining, interest))

    def with_rates(self, steps: Schedule) -> RatedSchedule:
        opening, closing, drift = self.moment(steps.start), self.moment(steps.end), self.steady_drift
        if drift is None:
            rate = per_time(closing.carry - opening.carry, steps.share * self.rules.maturity)
            drift = (1 - self.follows_forward) * rate
        each = functools.partial(jnp.broadcast_to, shape=steps.end.shape)
        opening, closing = (when._replace(bend=each(when.bend)) for when in (opening, closing))
        return RatedSchedule(**vars(steps), opening=opening, closing=closing, drift=each(drift))

    def offset(self, when: Moment) -> jax.Array:
        """A node's coordinate minus the log of its spot over the centre.

        Nodes that may move follow at least the bends of the curves, which leaves a drift that is the same in all steps.
        """
        if self._never_moves:
            return jnp.zeros(())
        if not (self.has_curves and can_move_nodes(self.rules)) or self._always_moves:
            return self.follows_forward * when.carry
        return self.follows_forward * when.carry + (1 - self.follows_forward) * when.bend

    def spots(self, when: Moment) -> jax.Array:
        """At each node, where the fixing, if there is one, equals the centre."""
        return self.rules.centre * jnp.exp(self.mesh.x - self.offset(when))

    def steps_at(self, levels: jax.Array, when: Moment) -> jax.Array:
        """The smoothed step up at each of the `levels` over the centre, along a new last axis for the nodes."""
        return step_at(self.mesh.x, jnp.log(jnp.clip(levels, 1e-30, 1e30)) + self.offset(when), *self.mesh.span)

    def change_per_cell(self, u: jax.Array) -> jax.Array:
        return jnp.abs(central_differences(u))

    def resolution(self, interval: jax.Array) -> jax.Array:
        """The variance over so many years, in cells."""
        return self.mesh.v * interval / central_differences(self.mesh.x)[:, None, None] ** 2

    def roughness(self, u: jax.Array) -> jax.Array:
        """The largest total variation along the spot, of values relative to a straight line in it."""
        relative = u / (1 + jnp.exp(self.mesh.x))[:, None, None]
        return jnp.max(jnp.sum(jnp.abs(relative - shift(relative, 1)), axis=0))

    def spots_by_fixing(self, when: Moment) -> jax.Array:
        """Shaped (spot, fixing). Each layer measures the spot in units of its own fixing."""
        return self.spots(when)[:, None] * self.mesh.fixings

    def by_layer(self, by_fixing: jax.Array) -> jax.Array:
        """From (spot, fixing) to what broadcasts to (spot, layer)."""
        count = self.mesh.fixings.size
        return by_fixing if count == 1 else jnp.repeat(by_fixing, self.mesh.layers // count, axis=1)

    def coordinate(self, spot: jax.Array, when: Moment) -> jax.Array:
        """Where a spot lies among the nodes."""
        return jnp.log(spot / self.rules.centre) + self.offset(when)

    @property
    def state(self) -> dict[str, jax.Array]:
        """Each state's value in the layers, which broadcasts to (fixing, combination of the other states)."""
        grids = jnp.meshgrid(*self.mesh.amounts, indexing="ij") if self.mesh.amounts else ()
        state = {name: grid.reshape(1, -1) for name, grid in zip(self.rules.amounts, grids, strict=True)}
        if self.rules.fixing is not None:
            state[self.rules.fixing] = self.rules.centre * jnp.asarray(self.mesh.fixings)[:, None]
        return state

    def in_layers(self, values: jax.Array) -> jax.Array:
        """From what broadcasts to (spot, fixing, combination of the other states), to (spot, layer, 1)."""
        count = self.mesh.fixings.size
        return jnp.broadcast_to(values, (len(values), count, self.mesh.layers // count)).reshape(len(values), -1, 1)

    def stop_value(self, spots: jax.Array, when: Moment, index: Numbers = -1) -> jax.Array:
        """What stopping pays, shaped (spot, layer, 1), at `spots` that are shaped (spot, fixing)."""
        return self.in_layers(self.rules.stop_value(spots[:, :, None], self.state, index) * when.growth)

    def floor(self, when: Moment, index: Numbers = -1) -> jax.Array:
        """The value of stopping at each node and in each state, shaped (spot, layer, 1)."""
        if self.rules.stops_on_touch:  # rounding must not decide whether the node on the strike pays
            value = self.in_layers((self.mesh.touched * self.rules.size * when.growth)[:, None, None])
        else:
            value = self.stop_value(self.spots_by_fixing(when), when, index)
        return jnp.where(self.state[TOUCHED][..., None] > 0, value, _NO_RIGHT) if self.rules.knocks_in else value

    @property
    def has_prescribed_values(self) -> bool:
        return self.rules.watches_continuously or self.rules.stops_on_touch

    def smooth_span(self, layer: int, x: jax.Array) -> tuple[jax.Array | int, jax.Array | int]:
        """The nodes to interpolate between, around each of `x`. The solution has a kink at each prescribed node."""
        size = self.mesh.x.size
        if not self.has_prescribed_values:
            return 0, size - 1
        index, fixed = jnp.arange(size), ~self.free[:, layer]
        first = jnp.max(jnp.where(fixed & (self.mesh.x <= x[..., None]), index, 0), axis=-1)
        return first, jnp.min(jnp.where(fixed & (self.mesh.x > x[..., None]), index, size - 1), axis=-1)
