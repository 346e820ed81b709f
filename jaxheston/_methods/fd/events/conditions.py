"""What the contract does to the values: payoff, exercise, barriers and dividends.

Values are in units of the strike (of the cash, for a digital) and carried forward to maturity.
A knock-in has two layers: the vanilla option, and what it is worth more than the knock-in.
That difference vanishes at the barrier, and whatever exercise adds to the one it adds to the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.contract import (
    Digital,
    Option,
    exercise_times,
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
from jaxheston._methods.fd.operator.stencils import cell_of, central_differences, log_window, step_weights, window
from jaxheston._methods.schedule import Schedule, per_time

_SAMPLES_PER_CELL = 128
_ALWAYS = 1.0  # known before tracing, so that a drift of zero is not differentiated


def value_unit(option: Option) -> jax.Array:
    return option.payoff.cash if isinstance(option.payoff, Digital) else option.strike


class Moment(NamedTuple):
    """What the rates make of a point in time."""

    carry: jax.Array  # the integral of r − q from then to maturity
    growth: jax.Array  # what one unit of money paid then is worth in grid units


class Conditions:
    """One contract on one mesh."""

    def __init__(self, option: Option, market: Market, mesh: Mesh) -> None:
        self.option, self.market, self.mesh = option, market, mesh
        self._interest = accrued(market.rate, option.maturity)
        self._income = accrued(market.dividend_yield, option.maturity)
        unit = value_unit(option)
        self.today = Moment(self._interest - self._income, jnp.exp(self._interest) / unit)
        self.expiry = Moment(jnp.zeros(()), 1 / unit)
        self.follows_forward, self.free = self._frame(), self._free_nodes()

    def _frame(self) -> jax.Array | float:
        """1 if nodes move with the forward, which removes the drift, and 0 if they keep their spot."""
        if self.option.barrier is not None or is_one_touch(self.option):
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
        return None if self.has_curves else (1 - self.follows_forward) * (self.market.rate - self.market.dividend_yield)

    @property
    def has_two_boundaries(self) -> jax.Array:
        """Whether negative rates confine American exercise to a band of spots."""
        rate, income = self._interest, self._income
        band = jnp.where(sign(self.option) > 0, (rate < income) & (income < 0), (income < rate) & (rate < 0))
        return is_american(self.option) & band

    def moment(self, remaining: jax.Array) -> Moment:
        """At the time when this share of the option's life remains."""
        if not self.has_curves:
            return Moment(remaining * self.today.carry, jnp.exp(remaining * self._interest) * self.expiry.growth)
        time = self.option.maturity * (1 - remaining)
        interest = self._interest - accrued(self.market.rate, time)
        income = self._income - accrued(self.market.dividend_yield, time)
        return Moment(interest - income, jnp.exp(interest) * self.expiry.growth)

    def with_rates(self, steps: Schedule) -> Schedule:
        """One step or all, with their two moments and their mean drift."""
        opening, closing, drift = self.moment(steps.start), self.moment(steps.end), self.steady_drift
        if drift is None:
            rate = per_time(closing.carry - opening.carry, steps.share * self.option.maturity)
            drift = (1 - self.follows_forward) * rate
        return steps._replace(opening=opening, closing=closing, drift=jnp.broadcast_to(drift, steps.end.shape))

    def offset(self, when: Moment) -> jax.Array:
        """A node's coordinate minus the log of its spot over the strike."""
        return self.follows_forward * when.carry

    def spots(self, when: Moment) -> jax.Array:
        return self.option.strike * jnp.exp(self.mesh.x - self.offset(when))

    def floor(self, when: Moment) -> jax.Array:
        """The value of exercising, shaped (spot, 1, 1)."""
        if is_one_touch(self.option):  # rounding must not decide whether the node on the strike pays
            return (self.mesh.touched * value_unit(self.option) * when.growth)[:, None, None]
        return (intrinsic(self.option, self.spots(when)) * when.growth)[:, None, None]

    @property
    def has_prescribed_values(self) -> bool:
        continuous = self.option.barrier is not None and monitoring_times(self.option) is None
        return continuous or is_one_touch(self.option)

    def prescribed(self, when: Moment) -> jax.Array:
        """The value at a barrier, shaped (spot, 1, 1). An American holder may exercise at the hit."""
        if knocks_in(self.option):
            return jnp.zeros((self.mesh.x.size, 1, 1))
        rebate = 0.0 if self.option.barrier is None else self.option.barrier.rebate
        value = (rebate * when.growth * ~self.mesh.alive)[:, None, None]
        if is_one_touch(self.option) and monitoring_times(self.option) is not None:  # it pays before the date comes
            value = value * ~self.mesh.touched[:, None, None]
        return jnp.maximum(value, self.floor(when)) if is_american(self.option) else value

    def impose(self, u: jax.Array, when: Moment) -> jax.Array:
        if not self.has_prescribed_values:
            return u
        return jnp.where(self.free[:, :, None], u, self.prescribed(when))

    def terminal(self) -> jax.Array:
        """The values at maturity, smoothed so that the place of a kink between nodes does not matter."""
        payoff = self._sampled_payoff() if callable(self.option.payoff) else self._weighted_payoff()
        layers = [payoff]
        if self.option.barrier is not None and knocks_in(self.option):
            layers.append(payoff - self.option.barrier.rebate / value_unit(self.option))
        u = jnp.stack(layers, axis=1)[:, :, None] * jnp.ones(self.mesh.v.size)
        return self.impose(u, self.expiry)

    def _weighted_payoff(self) -> jax.Array:
        x, side = self.mesh.x, sign(self.option)
        if is_one_touch(self.option):
            return self.mesh.touched.astype(float)
        index, weights = window(x, jnp.clip(0.0, x[0], x[-1]))
        # A strike on or beyond a barrier leaves no kink inside the domain.
        strike = jnp.where(x[0] >= 0, -2.0, jnp.where(x[-1] <= 0, x.size + 1.0, jnp.sum(weights * index)))
        in_the_money = step_weights(side * (jnp.arange(x.size) - strike))
        return in_the_money * (side * jnp.expm1(x) if self.option.payoff is None else 1.0)

    def _sampled_payoff(self) -> jax.Array:
        """A payoff whose kinks are unknown, averaged against the kernel of `step_weights`."""
        x = self.mesh.x
        bounds = np.linspace(-2, 2, 4 * _SAMPLES_PER_CELL + 1)
        offsets = (bounds[1:] + bounds[:-1]) / 2
        index, weights = window(jnp.arange(-2.0, 3.0), jnp.asarray(offsets))
        stencil = jnp.stack([x[k : x.size - 4 + k] for k in range(5)], axis=1)
        samples = jnp.sum(stencil[:, index] * weights, axis=-1)
        payoff = intrinsic(self.option, self.option.strike * jnp.exp(samples))
        averaged = jnp.sum(payoff * jnp.diff(step_weights(jnp.asarray(bounds))), axis=1)
        return intrinsic(self.option, self.spots(self.expiry)).at[2:-2].set(averaged) / self.option.strike

    def nan_if_unstable(self, u: jax.Array) -> jax.Array:
        """NaN for values far above any payoff. The price's bounds would otherwise disguise them."""
        if callable(self.option.payoff):
            return u
        rebate = 0.0 if self.option.barrier is None else self.option.barrier.rebate * self.expiry.growth
        limit = 3 * jnp.exp(jnp.abs(self._interest) + jnp.abs(self._income)) * (1 + rebate + jnp.exp(self.mesh.x))
        return u * jnp.where(jnp.all(jnp.abs(u) <= limit[:, None, None]), 1.0, jnp.nan)

    def on_date(self, u: jax.Array, step: Schedule) -> jax.Array:
        """Apply a date's events, backward in time. The spot drops first, so the dividend comes last."""
        option, when = self.option, step.opening
        bermudan = exercise_times(option) is not None
        if bermudan:
            u = lax.cond(step.exercise & (step.start > 0), self._exercise_once, lambda u, _: u, u, step)
        if monitoring_times(option) is not None:
            hit = self.prescribed(when)
            if bermudan and not knocks_in(option):
                hit = jnp.where(step.exercise, jnp.maximum(hit, self.floor(when)), hit)
            watched = np.arange(u.shape[1]) == u.shape[1] - 1
            u = jnp.where((step.monitor & ~self.mesh.alive[:, None] & watched)[:, :, None], hit, u)
        if self.market.dividends is not None:
            u = lax.cond(step.paying, self._pay_dividend, lambda u, _: u, u, step)
        return u

    def _exercise_once(self, u: jax.Array, step: Schedule) -> jax.Array:
        floor = self.floor(step.opening)
        gain = floor - u[:, :1]
        # A bare maximum leaves an error that depends on where its kink falls between the nodes.
        # Smoothing helps only as far as diffusion until the next date resolves the kink.
        slope = lax.stop_gradient(jnp.abs(central_differences(gain))) + 1e-12
        cell = central_differences(self.mesh.x)[:, None, None]
        resolved = lax.stop_gradient(jnp.minimum(self.mesh.v * step.interval / cell**2, 1.0)) * (floor > 0)
        weight = resolved * step_weights(gain / slope) + (1 - resolved) * ((gain > 0) & (floor != 0))
        return self.impose(u + weight * gain, step.opening)

    def _pay_dividend(self, u: jax.Array, step: Schedule) -> jax.Array:
        x, spots = self.mesh.x, self.spots(step.opening)
        target = x + jnp.log(jnp.maximum(1 - step.dividend / spots, 1e-30))

        def layer_at_target(layer: int) -> jax.Array:
            index, weights = log_window(x, target, *self.smooth_span(layer, target))
            return jnp.sum(weights[:, :, None] * u[index, layer], axis=1)

        dropped = jnp.stack([layer_at_target(layer) for layer in range(u.shape[1])], axis=1)
        for far, pair in zip(self.mesh.far, (slice(2), slice(-2, None)), strict=True):
            if far:  # these two stay on their own line
                slope = jnp.diff(u[pair], axis=0) / jnp.diff(spots[pair])
                dropped = dropped.at[pair].set(u[pair] - slope * jnp.minimum(step.dividend, spots[pair])[:, None, None])
        u = dropped
        if self.has_prescribed_values:  # a drop through a continuous barrier is a hit
            cell = jnp.maximum(cell_of(x, target), 0)
            fixed = ~jnp.asarray(self.free)
            through = fixed[cell] & (fixed[jnp.minimum(cell + 1, x.size - 1)] | (target < x[0])[:, None])
            u = jnp.where(through[:, :, None], self.prescribed(step.opening)[cell], u)
        if is_american(self.option):
            u = self._exercise_once(u, step)
        return self.impose(u, step.opening)

    def smooth_span(self, layer: int, x: jax.Array) -> tuple[jax.Array | int, jax.Array | None]:
        """The nodes to interpolate between, around each of `x`. The solution has a kink at each prescribed node."""
        if not (is_one_touch(self.option) or knocks_in(self.option)):
            return 0, None
        index, fixed = jnp.arange(self.mesh.x.size), ~self.free[:, layer]
        first = jnp.max(jnp.where(fixed & (self.mesh.x <= x[:, None]), index, 0), axis=1)
        return first, jnp.min(jnp.where(fixed & (self.mesh.x > x[:, None]), index, index.size - 1), axis=1)

    def project(self, u: jax.Array, when: Moment) -> jax.Array:
        return self._raise_to(u, jnp.maximum(u[:, :1], self.floor(when)))

    def snap_to_floor(self, u: jax.Array, lift: jax.Array, when: Moment) -> jax.Array:
        """The values less what the multiplier has lifted them by, but not below the floor."""
        return self._raise_to(u, jnp.maximum(u[:, :1] - lift, self.floor(when)))

    def split_multiplier(
        self, u: jax.Array, multiplier: jax.Array, when: Moment, dt: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Ikonen and Toivanen's update of the values and of the multiplier λ ≥ 0 that was their source."""
        shortfall = jnp.maximum(self.floor(when) - u[:, :1] + dt * multiplier, 0.0) * self.free[:, :1, None]
        return self.snap_to_floor(u, dt * multiplier, when), jnp.where(dt > 0, per_time(shortfall, dt), multiplier)

    def _raise_to(self, u: jax.Array, exercised: jax.Array) -> jax.Array:
        if not knocks_in(self.option):
            return exercised
        return u + (exercised - u[:, :1]) * self.free[:, :, None]
