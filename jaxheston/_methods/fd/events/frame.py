"""One contract on one mesh: where its nodes are at each time, and at which of them the equation holds.

Values are in units of the strike (of the cash, for a digital) and carried forward to maturity.
A knock-in has two layers: the vanilla option, and what it is worth more than the knock-in.
That difference vanishes at the barrier, and whatever exercise adds to the one it adds to the other.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.option import (
    Digital,
    Option,
    intrinsic,
    is_american,
    is_one_touch,
    knocks_in,
    monitoring_times,
    sign,
)
from jaxheston._descriptions.market import Curve, Market, accrued
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.schedule import Schedule, per_time

_ALWAYS = 1.0  # known before tracing, so that a drift of zero is not differentiated


def value_unit(option: Option) -> jax.Array:
    return option.payoff.cash if isinstance(option.payoff, Digital) else option.strike


def can_move_nodes(option: Option) -> bool:
    """A barrier must stay on its node."""
    return option.barrier is None and not is_one_touch(option)


class Moment(NamedTuple):
    """What the rates make of a point in time."""

    carry: jax.Array  # the integral of r − q from then to maturity
    bend: Numbers  # how much of that is beyond its mean rate's share
    growth: jax.Array  # what one unit of money paid then is worth in grid units


class Frame:
    """What every event and every stepper works from."""

    def __init__(self, option: Option, market: Market, mesh: Mesh) -> None:
        self.option, self.market, self.mesh = option, market, mesh
        self.interest = accrued(market.rate, option.maturity)
        self.income = accrued(market.dividend_yield, option.maturity)
        unit = value_unit(option)
        self.today = Moment(self.interest - self.income, 0.0, jnp.exp(self.interest) / unit)
        self.expiry = Moment(jnp.zeros(()), 0.0, 1 / unit)
        self.follows_forward, self.free = self._motion(), self._free_nodes()

    def _motion(self) -> jax.Array | float:
        """1 if nodes move with the forward, which removes the drift, and 0 if they keep their spot."""
        if not can_move_nodes(self.option):
            return 0.0
        if is_american(self.option):
            # When the drift leads away from exercise, the boundary settles at a fixed spot.
            return (sign(self.option) * self.today.carry > 0).astype(float)
        return _ALWAYS

    def _free_nodes(self) -> Numbers:
        """(spot, layer): where the equation holds, as opposed to a prescribed value."""
        everywhere = np.ones(self.mesh.x.size, bool)
        alive = self.mesh.alive if monitoring_times(self.option) is None else everywhere
        if knocks_in(self.option):
            return jnp.stack([everywhere, alive], axis=1)
        return (alive & ~self.mesh.touched if is_one_touch(self.option) else alive)[:, None]

    @property
    def has_curves(self) -> bool:
        return any(isinstance(rate, Curve) for rate in (self.market.rate, self.market.dividend_yield))

    @property
    def steady_drift(self) -> Numbers | None:
        """The yearly drift of the spot relative to the nodes, or None if it changes with time."""
        if self.follows_forward is _ALWAYS:
            return 0.0
        if self.has_curves and not can_move_nodes(self.option):
            return None
        return (1 - self.follows_forward) * self.today.carry / self.option.maturity

    @property
    def has_two_boundaries(self) -> jax.Array:
        """Whether negative rates confine American exercise to a band of spots."""
        rate, income = self.interest, self.income
        band = jnp.where(sign(self.option) > 0, (rate < income) & (income < 0), (income < rate) & (rate < 0))
        return is_american(self.option) & band

    def moment(self, remaining: jax.Array) -> Moment:
        """At the time when this share of the option's life remains."""
        if not self.has_curves:
            return Moment(remaining * self.today.carry, 0.0, jnp.exp(remaining * self.interest) * self.expiry.growth)
        time = self.option.maturity * (1 - remaining)
        interest = self.interest - accrued(self.market.rate, time)
        income = self.income - accrued(self.market.dividend_yield, time)
        return Moment(
            interest - income, interest - income - remaining * self.today.carry, jnp.exp(interest) * self.expiry.growth
        )

    def with_rates(self, steps: Schedule) -> Schedule:
        """One step or all, with their two moments and their mean drift."""
        opening, closing, drift = self.moment(steps.start), self.moment(steps.end), self.steady_drift
        if drift is None:
            rate = per_time(closing.carry - opening.carry, steps.share * self.option.maturity)
            drift = (1 - self.follows_forward) * rate
        each = functools.partial(jnp.broadcast_to, shape=steps.end.shape)
        opening, closing = (when._replace(bend=each(when.bend)) for when in (opening, closing))
        return steps._replace(opening=opening, closing=closing, drift=each(drift))

    def offset(self, when: Moment) -> jax.Array:
        """A node's coordinate minus the log of its spot over the strike.

        Nodes that may move follow at least the bends of the curves, which leaves a drift that is the same in all steps.
        """
        if not (self.has_curves and can_move_nodes(self.option)) or self.follows_forward is _ALWAYS:
            return self.follows_forward * when.carry
        return self.follows_forward * when.carry + (1 - self.follows_forward) * when.bend

    def spots(self, when: Moment) -> jax.Array:
        return self.option.strike * jnp.exp(self.mesh.x - self.offset(when))

    def coordinate(self, spot: jax.Array) -> jax.Array:
        """Where a spot lies among today's nodes."""
        return jnp.log(spot / self.option.strike) + self.offset(self.today)

    def floor(self, when: Moment) -> jax.Array:
        """The value of exercising, shaped (spot, 1, 1)."""
        if is_one_touch(self.option):  # rounding must not decide whether the node on the strike pays
            return (self.mesh.touched * value_unit(self.option) * when.growth)[:, None, None]
        return (intrinsic(self.option, self.spots(when)) * when.growth)[:, None, None]

    @property
    def has_prescribed_values(self) -> bool:
        continuous = self.option.barrier is not None and monitoring_times(self.option) is None
        return continuous or is_one_touch(self.option)

    def smooth_span(self, layer: int, x: jax.Array) -> tuple[jax.Array | int, jax.Array | None]:
        """The nodes to interpolate between, around each of `x`. The solution has a kink at each prescribed node."""
        if not (is_one_touch(self.option) or knocks_in(self.option)):
            return 0, None
        index, fixed = jnp.arange(self.mesh.x.size), ~self.free[:, layer]
        first = jnp.max(jnp.where(fixed & (self.mesh.x <= x[:, None]), index, 0), axis=1)
        return first, jnp.min(jnp.where(fixed & (self.mesh.x > x[:, None]), index, index.size - 1), axis=1)
