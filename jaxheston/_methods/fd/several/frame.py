"""The frame of several assets. Its nodes keep their spots, and its "spot" is the underlying's level at each."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.rules import TOUCHED, Rules
from jaxheston._contracts.underlying import Spots
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.layers import amount_weights
from jaxheston._methods.fd.events.moments import Moment, RatedSchedule
from jaxheston._methods.fd.grid.lines import line_window
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.several.nodes import has_equal_axes
from jaxheston._methods.schedule import Schedule
from jaxheston._methods.today import after_today
from jaxheston._models.assets import Asset
from jaxheston._models.layout import starts
from jaxheston._numerics.interpolation import log_window, per_time, step_at, step_weights


class JointFrame(Frame):
    """`market` has the payment's rate, the underlying's level as its spot, and the dividends of all `assets`."""

    def __init__(self, rules: Rules, market: Market, mesh: Mesh, assets: Sequence[Asset]) -> None:
        self.assets, self._shape, self._of_today = assets, tuple(axis.x.size for axis in mesh.axes), rules
        self._own_spots = [unit * jnp.exp(axis.x) for unit, axis in zip(mesh.units, mesh.axes, strict=True)]
        spots = jnp.stack([grid.ravel() for grid in jnp.meshgrid(*self._own_spots, indexing="ij")])
        self._levels, self.has_equal_axes = rules.spot_from(spots), has_equal_axes(rules, assets)
        self._short_leg = jnp.zeros(()) if rules.underlying is None else rules.underlying.short_leg(spots)
        if rules.watch is not None and not self.has_equal_axes:
            lower, upper = self._across(
                jnp.stack([jnp.where(rules.watch.lower > 0, rules.watch.lower, -1e30), rules.watch.upper])
            )
            mesh = dataclasses.replace(mesh, alive=lower - upper)
        by_name = Spots({asset.name: own[:, None, None] for asset, own in zip(assets, spots, strict=True)})
        super().__init__(rules.seeing(by_name), market, mesh)

    def _motion(self) -> bool:
        return False

    @property
    def has_curves(self) -> bool:
        """So that all steps get their rates in advance."""
        return True

    def with_rates(self, steps: Schedule) -> RatedSchedule:
        """With a drift and a leverage for each asset."""
        start, end = (self.rules.maturity * (1 - share) for share in (steps.end, steps.start))
        drifts = [per_time(carry(own.market, end) - carry(own.market, start), end - start) for own in self.assets]
        leverages: Any = []
        for asset, spots in zip(self.assets, self._own_spots, strict=True):
            means = asset.model.mean_leverage(jnp.broadcast_to(spots, (start.size, spots.size)), start, end)
            leverages.append(jax.tree.map(lambda mean: mean[:, :, None], means))
        return dataclasses.replace(super().with_rates(steps), drift=jnp.stack(drifts, axis=1), leverage=leverages)

    def spots(self, when: Moment) -> jax.Array:
        return self._levels

    def steps_at(self, levels: jax.Array, when: Moment) -> jax.Array:
        """The worst is above a level where every asset is, and the best is below where every asset is."""
        if not self.has_equal_axes:
            return self._across(levels * self.rules.centre)
        axis, is_best = self.mesh.axes[0], self.rules.combines == "best"
        one = step_at(axis.x, jnp.log(jnp.clip(levels, 1e-30, 1e30)), *axis.span)
        one = 1 - one if is_best else one
        both = functools.reduce(
            lambda a, b: (a[..., None] * b[..., None, :]).reshape(*levels.shape, -1), [one] * len(self._shape)
        )
        return 1 - both if is_best else both

    def _across(self, levels: jax.Array) -> jax.Array:
        """The smoothed step of levels that cross the lines at any angle.

        Gaps are in the log of the long leg over the short one, since the nodes are spaced in logs. By plain
        differences, far nodes would seem to lie within two of their wide cells from the level.
        """
        shape = (-1,) + (1,) * levels.ndim
        long_leg = (self._levels + self._short_leg).reshape(shape) + jnp.maximum(-levels, 0.0)
        short_leg = self._short_leg.reshape(shape) + jnp.maximum(levels, 0.0)
        gaps = jnp.log(jnp.clip(long_leg, 1e-30, 1e30)) - jnp.log(jnp.clip(short_leg, 1e-30, 1e30))
        slope = self.change_per_cell(lax.stop_gradient(gaps)) + 1e-30
        is_near = jnp.abs(gaps) < 2 * slope
        steps = jnp.where(is_near, step_weights(jnp.where(is_near, gaps, 0.0) / slope), 1.0 * (gaps > 0))
        return jnp.moveaxis(steps, 0, -1)

    def change_per_cell(self, u: jax.Array) -> jax.Array:
        grid = u.reshape(*self._shape, -1)
        return jnp.sqrt(
            sum(jnp.square(jnp.asarray(jnp.gradient(grid, axis=at))) for at in range(len(self._shape)))
        ).reshape(u.shape)

    def resolution(self, interval: jax.Array) -> jax.Array:
        ratios = (
            axis.typical_variance * interval / jnp.square(jnp.asarray(jnp.gradient(axis.x))) for axis in self.mesh.axes
        )
        return functools.reduce(jnp.maximum, jnp.meshgrid(*ratios, indexing="ij")).reshape(-1, 1, 1)

    def roughness(self, u: jax.Array) -> jax.Array:
        """Here it is the largest size, which ripples that grow soon exceed."""
        straight = 1 + sum(jnp.meshgrid(*(jnp.exp(axis.x) for axis in self.mesh.axes), indexing="ij"))
        return jnp.max(jnp.abs(u) / jnp.reshape(straight, (-1, 1, 1)))

    def along(self, at: int, u: jax.Array) -> jax.Array:
        """The values as one asset's operator takes them: (its spot, all else, its lines)."""
        grid = u.reshape(self.grid_shape)
        own = jnp.moveaxis(grid, (at, -1 - at), (0, -1))
        return own.reshape(len(own), -1, own.shape[-1])

    def back_from(self, at: int, own: jax.Array) -> jax.Array:
        shape = self.grid_shape
        others = [size for place, size in enumerate(shape) if place not in (at, len(shape) - 1 - at)]
        grid = jnp.moveaxis(own.reshape(len(own), *others, own.shape[-1]), (0, -1), (at, -1 - at))
        return grid.reshape(math.prod(self._shape), self.mesh.layers, -1)

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return *self._shape, self.mesh.layers, *(axis.v.size for axis in self.mesh.axes[::-1])

    def holding(self, values: jax.Array) -> jax.Array:
        """The value of holding on after today's events, at the assets' spots and factors."""
        state = after_today(self._of_today, self.market.spot).state
        grid = self.hit.flipped(values).reshape(self.grid_shape)
        for asset, axis in zip(self.assets, self.mesh.axes, strict=True):
            lines, weights = line_window(axis.factors, [jnp.ravel(own) for own in starts(asset.model).values()], (1,))
            grid = _weighted(jnp.moveaxis(grid, -1, 0)[lines[0]], weights[0])
        grid = jnp.sum(grid * amount_weights(self, state).reshape(*(1,) * len(self._shape), -1), axis=-1)
        logs = jnp.log(jnp.stack([asset.market.spot for asset in self.assets]) / self.mesh.units)
        value = self._at(grid, logs, state)
        if self.has_equal_axes and len(logs) > 1:
            value += self._missed_on_the_diagonal(grid, logs, state)
        return value / self.today.growth

    def _at(self, grid: jax.Array, logs: jax.Array, state: dict[str, jax.Array]) -> jax.Array:
        for axis, log in zip(self.mesh.axes, logs, strict=True):
            rows, weights = log_window(axis.x, log, *self._smooth_rows(axis, state))
            grid = _weighted(grid[rows], weights)
        return grid

    def _missed_on_the_diagonal(self, grid: jax.Array, logs: jax.Array, state: dict[str, jax.Array]) -> jax.Array:
        """Assets that move as one keep the kink between them, which only interpolating along it gets right."""
        axis, middle = self.mesh.axes[0], jnp.mean(logs)
        rows, weights = log_window(axis.x, middle, *self._smooth_rows(axis, state))
        missed = _weighted(grid[(rows,) * len(logs)], weights) - self._at(grid, jnp.full_like(logs, middle), state)
        cells = lax.stop_gradient(jnp.ptp(logs) / (axis.x[rows[3]] - axis.x[rows[2]]))
        return missed * jnp.maximum(1 - 2 * cells, 0.0)

    def _smooth_rows(self, axis: Mesh, state: dict[str, jax.Array]) -> tuple[AnyNumbers, AnyNumbers]:
        """A continuous level that any one asset can hit leaves a kink along each axis."""
        last = axis.x.size - 1
        if not self.rules.watches_continuously:
            return 0, last
        kind = self.rules.combines if len(self.assets) > 1 else None
        alive = axis.alive | (state.get(TOUCHED, 0.0) > 0)
        first, final = jnp.maximum(jnp.argmax(alive) - 1, 0), jnp.minimum(last + 1 - jnp.argmax(alive[::-1]), last)
        return 0 if kind == "best" else first, last if kind == "worst" else final


def _weighted(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """Measured from the first row, rounding in the weights does not scale with the value."""
    return rows[0] + jnp.sum((rows - rows[:1]) * weights.reshape(-1, *(1,) * (rows.ndim - 1)), axis=0)
