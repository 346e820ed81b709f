"""What the finite-difference methods have in common: solve on nested grids, read, extrapolate."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.contract import Option, is_american, knocks_in
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import check_count, check_type
from jaxheston._methods.fd.backward import State, Stepper, march
from jaxheston._methods.fd.events.conditions import Conditions, value_unit
from jaxheston._methods.fd.exercise_boundary import exercise_region
from jaxheston._methods.fd.grid.lengths import measure
from jaxheston._methods.fd.grid.nodes import Level, Mesh, build_mesh
from jaxheston._methods.fd.grid.presets import Grid, Sizes, nested_levels, refined_grid
from jaxheston._methods.fd.readout import Surface, interpolate, without_ringing
from jaxheston._methods.fd.representative import representative, strike_scale, to_price
from jaxheston._methods.method import Method, Reader
from jaxheston._methods.schedule import Schedule, build_schedule, count_dates
from jaxheston._models.heston import Heston


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteDifference(Method):
    """A method that differs from the others in its `_stepper`."""

    grid: Grid = Grid()  # noqa: RUF009 - immutable
    damping: int = 1
    extrapolate: bool = True

    _variance_order = 4
    _equal_steps = False

    def __post_init__(self) -> None:
        name = type(self).__name__
        if self.grid is None:
            vars(self)["grid"] = Grid()
        check_type(f"{name}.grid", self.grid, Grid)
        if self.extrapolate not in (True, False):
            raise ValueError(f"{name}.extrapolate must be True or False, got {self.extrapolate!r}.")
        if isinstance(self.damping, bool):
            vars(self)["damping"] = int(self.damping)
        check_count(f"{name}.damping", self.damping, 0, 100)

    @abc.abstractmethod
    def _default_sizes(self, option: Option, market: Market) -> Sizes: ...

    @abc.abstractmethod
    def _stepper(self, conditions: Conditions, model: Heston, level: Level) -> Stepper: ...

    def _time_order(self, option: Option) -> int:
        return 2

    def _sizes(self, option: Option, market: Market) -> Sizes:
        return self.grid._sizes(self._default_sizes(option, market))

    def _levels(self, option: Option, market: Market, count: int) -> list[Level]:
        """The `count` finest grids, finest first."""
        sizes = self._sizes(option, market)
        orders = self._variance_order, self._time_order(option)
        levels = nested_levels(sizes, count_dates(option, market), orders, self.extrapolate)[:count]
        equal_steps = self.grid.uniform_time or self._equal_steps
        return [
            level._replace(uniform=self.grid.uniform, time=level.time._replace(uniform=equal_steps)) for level in levels
        ]

    def _refined(self, option: Option, market: Market) -> "FiniteDifference | None":
        sizes = self._sizes(option, market)
        grid = refined_grid(self.grid, sizes, (self._variance_order, self._time_order(option)))
        return None if grid is None else dataclasses.replace(self, grid=grid)

    def _mesh(self, option: Option, model: Heston, market: Market, level: Level) -> Mesh:
        return build_mesh(option, model, market, level)

    def _march(
        self, option: Option, model: Heston, market: Market, level: Level, track_exercise: bool = False
    ) -> tuple[Surface, Any]:
        """Solve on one level. If asked, also return each step's end and exercise region."""
        option = representative(option, market)
        conditions = Conditions(option, market, self._mesh(option, model, market, level))
        equal = level.time.uniform and conditions.steady_drift is not None and not count_dates(option, market)

        def observe(state: State, step: Schedule) -> Any:
            return step.end, self._exercise_region(conditions, state, step)

        state, seen = march(
            conditions,
            build_schedule(option, market, level.time, self.damping),
            self._stepper(conditions, model, level),
            equal_after=2 * min(self.damping, level.time.total) if equal else None,
            observe=observe if track_exercise else None,
        )
        return Surface(conditions, state), seen

    def _surfaces(self, option: Option, model: Heston, market: Market, count: int) -> list[Surface]:
        return [self._march(option, model, market, level)[0] for level in self._levels(option, market, count)]

    def _interpolate(self, surface: Surface, spot: jax.Array, v0: jax.Array) -> jax.Array:
        return interpolate(surface, spot, v0)

    def _read(
        self, option: Option, market: Market, surfaces: list[Surface], spot: jax.Array, v0: jax.Array
    ) -> jax.Array:
        """Prices from the first surface, extrapolated with the second."""
        scaled = spot / strike_scale(option, market)
        holding = self._interpolate(surfaces[0], scaled, v0)
        if self.extrapolate:  # each level has a quarter of the error of the next
            holding = holding + (holding - self._interpolate(surfaces[1], scaled, v0)) / 3
        if is_american(option) and option.payoff is None and not knocks_in(option):
            holding = without_ringing(surfaces[0], scaled, v0, holding)
        return to_price(option, market, spot, holding)

    def _solve(self, option: Option, model: Heston, market: Market) -> Reader:
        surfaces = self._surfaces(option, model, market, 1 + self.extrapolate)
        return functools.partial(self._read, option, market, surfaces)

    def _estimate(self, option: Option, model: Heston, market: Market) -> tuple[jax.Array, jax.Array]:
        """Compare with the same calculation one level coarser.

        The difference changes sign from place to place, so take its largest size nearby. Two levels can still
        agree by chance, so add a little of what extrapolation changed. The factors come from random contracts.
        """
        surfaces = self._surfaces(option, model, market, 2 + self.extrapolate)
        spots = market.spot * jnp.exp(measure(option, model).core * np.c_[[0.0, -0.5, -0.25, 0.25, 0.5, 0.0, 0.0]])
        variances = model.v0 * np.c_[[1.0, 1.0, 1.0, 1.0, 1.0, 0.8, 1.25]]
        readers = [(self, surfaces), (self, surfaces[1:]), (dataclasses.replace(self, extrapolate=False), surfaces)]

        def read(spot: jax.Array, v0: jax.Array) -> list[jax.Array]:
            return [method._read(option, market, levels, spot, v0) for method, levels in readers]

        best, coarser, plain = jax.vmap(read)(spots, variances)
        by_level, by_extrapolation = (jnp.max(jnp.abs(best - other), axis=0) for other in (coarser, plain))
        rounding = 100 * jnp.finfo(best.dtype).eps * (value_unit(option) + jnp.abs(best[0]))
        return best[0], 1.2 * by_level + 0.025 * by_extrapolation + rounding

    def _exercise_region(self, conditions: Conditions, state: State, step: Schedule) -> jax.Array:
        """The lowest and highest spot at which to exercise after this step, for each variance."""
        return exercise_region(conditions, state.values[:, 0], step.closing)
