"""What the finite-difference methods have in common: solve on nested grids, read, extrapolate."""

import abc
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.option import Option, is_american, knocks_in
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import check_count, check_type
from jaxheston._methods.fd.backward import State, Stepper, march
from jaxheston._methods.fd.events.frame import Frame, value_unit
from jaxheston._methods.fd.exercise_boundary import exercise_region
from jaxheston._methods.fd.grid.lengths import measure
from jaxheston._methods.fd.grid.nodes import Level, Mesh, build_mesh
from jaxheston._methods.fd.grid.presets import Grid, Sizes, nested_levels, nested_steps, refined_grid
from jaxheston._methods.fd.operator.assembly import is_steady
from jaxheston._methods.fd.readout import Surface, interpolate, without_ringing
from jaxheston._methods.fd.representative import representative, strike_scale, to_price
from jaxheston._methods.fd.smooth_pasting import pasted_derivatives
from jaxheston._methods.fd.truncation import truncation_error
from jaxheston._methods.method import Method, StateDerivatives
from jaxheston._methods.schedule import Schedule, build_schedule, count_dates
from jaxheston._methods.today import hit_today
from jaxheston._models.interface import Model, has_jumps

# Jumps are explicit, so frequent ones need more steps: at most this many are expected in a step of the finest grid.
_JUMPS_PER_STEP = 0.15
_TRACED_HEADROOM = 8  # where their frequency is not known before compiling, there is room for this many times the steps
# The estimate's weights on the change from a coarser level, and on what extrapolation changed. From random contracts.
_BY_LEVEL, _BY_EXTRAPOLATION = 1.2, 0.025
_AMERICAN_MARGIN = 1.5  # an exercise boundary falls anywhere between nodes, so levels converge less regularly


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteDifference(Method):
    """A method that differs from the others in its `_stepper`."""

    grid: Grid = Grid()
    damping: int = 1
    extrapolate: bool = True
    _headroom: int = dataclasses.field(default=_TRACED_HEADROOM, repr=False)  # set by `_sized_for`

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
    def _default_sizes(self, option: Option, model: Model, market: Market, dates: int) -> Sizes: ...

    @abc.abstractmethod
    def _stepper(self, frame: Frame, model: Model, level: Level) -> Stepper: ...

    def _time_order(self, option: Option) -> int:
        return 2

    def _sizes(self, option: Option, model: Model, market: Market, dates: int) -> Sizes:
        return self.grid._sizes(self._default_sizes(option, model, market, dates))

    def _levels(self, option: Option, model: Model, market: Market) -> list[Level]:
        """Three grids, finest first."""
        dates, order = count_dates(option, model, market), self._time_order(option)
        levels = nested_levels(
            self._sizes(option, model, market, dates), dates, (self._variance_order, order), self.extrapolate
        )
        times = (self._sizes(option, model, market, count).time for count in range(dates + 1))
        by_dates = zip(*(nested_steps(time, n, order, self.extrapolate) for n, time in enumerate(times)), strict=True)
        settings: dict[str, Any] = {
            "uniform": self.grid.uniform_time or self._equal_steps,
            "headroom": self._headroom * has_jumps(model),
        }
        return [
            level._replace(uniform=self.grid.uniform, time=level.time._replace(by_dates=table, **settings))
            for level, table in zip(levels, by_dates, strict=True)
        ]

    def _step_multiple(self, option: Option, model: Model, market: Market) -> Numbers:
        """How many times the usual number of steps the jumps need, before rounding up."""
        jumps = model.jumps()
        return (
            1
            if jumps is None
            else jumps.intensity * option.maturity / (_JUMPS_PER_STEP * self._sizes(option, model, market, 0).time)
        )

    def _suits_threads(self) -> bool:
        return self.grid == Grid()

    def _is_fixed_for(self, model: Model) -> bool:
        return super()._is_fixed_for(model) and not has_jumps(model)

    def _sized_for(self, option: Option, model: Model, market: Market) -> "FiniteDifference":
        if not has_jumps(model):
            return self
        needed = max(float(np.max(self._step_multiple(option, model, market))) * (1 + 1e-6), 1)
        return dataclasses.replace(self, _headroom=_TRACED_HEADROOM ** math.ceil(math.log(needed, _TRACED_HEADROOM)))

    def _refined(self, option: Option, model: Model, market: Market) -> "FiniteDifference | None":
        sizes = self._sizes(option, model, market, count_dates(option, model, market))
        sizes = sizes._replace(time=sizes.time * max(math.ceil(np.max(self._step_multiple(option, model, market))), 1))
        grid = refined_grid(self.grid, sizes, (self._variance_order, self._time_order(option)))
        return None if grid is None else dataclasses.replace(self, grid=grid)

    def _mesh(self, option: Option, model: Model, market: Market, level: Level) -> Mesh:
        return build_mesh(option, model, market, level)

    def _march(
        self, option: Option, model: Model, market: Market, level: Level, track_exercise: bool = False
    ) -> tuple[Surface, Any]:
        """Solve on one level. If asked, also return each step's end and exercise region."""
        option = representative(option, model, market)
        frame = Frame(option, market, self._mesh(option, model, market, level))
        multiple: Numbers = 1
        fits = None
        if has_jumps(model):
            needed = jnp.ceil(lax.stop_gradient(self._step_multiple(option, model, market))).astype(int)
            multiple, fits = jnp.clip(needed, 1, self._headroom), needed <= self._headroom
        schedule = build_schedule(option, model, market, level.time, self.damping, multiple)
        equal = level.time.uniform and is_steady(model, frame) and schedule.live is None

        def observe(state: State, step: Schedule) -> Any:
            return step.end, self._exercise_region(frame, state, step)

        state, seen = march(
            frame,
            model,
            schedule,
            self._stepper(frame, model, level),
            equal_after=2 * min(self.damping, level.time.total) if equal else None,
            observe=observe if track_exercise else None,
        )
        if fits is not None:
            state = state._replace(values=state.values * jnp.where(fits, 1.0, jnp.nan))
        return self._surface(frame, state), seen

    def _surface(self, frame: Frame, state: State) -> Surface:
        return Surface(frame.mesh, state.values)

    def _interpolate(self, frame: Frame, surface: Surface, spot: jax.Array, v0: jax.Array) -> jax.Array:
        return interpolate(frame, surface.values, spot, v0)

    def _solve(self, option: Option, model: Model, market: Market) -> list[Surface]:
        levels = self._levels(option, model, market)[: 1 + self.extrapolate]
        return [self._march(option, model, market, level)[0] for level in levels]

    def _read(self, solved: list[Surface], option: Option, model: Model, market: Market) -> jax.Array:
        """Prices from the first surface, extrapolated with the second."""
        spot = market.spot / strike_scale(option, model, market)
        frames = [frame_of(surface, option, model, market) for surface in solved[: 1 + self.extrapolate]]
        holding = self._interpolate(frames[0], solved[0], spot, model.v0)
        if self.extrapolate:  # each level has a quarter of the error of the next
            holding = holding + (holding - self._interpolate(frames[1], solved[1], spot, model.v0)) / 3
        if _pastes_smoothly(option):
            holding = without_ringing(frames[0], solved[0].values, spot, model.v0, holding)
        return to_price(option, model, market, market.spot, holding)

    def _sharpened(
        self, solved: list[Surface], plain: StateDerivatives, option: Option, model: Model, market: Market
    ) -> StateDerivatives:
        if not _pastes_smoothly(option):
            return plain
        scale = strike_scale(option, model, market)
        frame = frame_of(solved[0], option, model, market)
        pasted, trust = pasted_derivatives(frame, solved[0].values, market.spot / scale, model.v0)
        trust = trust * ~hit_today(option, market.spot)
        blended = (
            jnp.where(trust > 0, old + trust * (new * unit - old), old)
            for old, new, unit in zip(plain[1:], pasted, (1, 1 / scale, scale, 1, scale), strict=True)
        )
        return StateDerivatives(plain.price, *blended)

    def _solve_check(self, option: Option, model: Model, market: Market) -> Surface:
        return self._march(option, model, market, self._levels(option, model, market)[1 + self.extrapolate])[0]

    def _error(self, solved: list[Surface], check: Surface, option: Option, model: Model, market: Market) -> jax.Array:
        """Compare with the same calculation one level coarser, and add what the domain leaves out.

        The difference changes sign from place to place, so take its largest size nearby. Two levels can still
        agree by chance, so add a little of what extrapolation changed.
        """
        scales, surfaces = measure(representative(option, model, market), model), [*solved, check]
        spots = market.spot * jnp.exp(scales.core * np.c_[[0.0, -0.5, -0.25, 0.25, 0.5, 0.0, 0.0]])
        variances = model.v0 * np.c_[[1.0, 1.0, 1.0, 1.0, 1.0, 0.8, 1.25]]
        readers = [(self, surfaces), (self, surfaces[1:]), (dataclasses.replace(self, extrapolate=False), surfaces)]

        def read(spot: jax.Array, v0: jax.Array) -> list[jax.Array]:
            state = option, unchecked(model, v0=v0), unchecked(market, spot=spot)
            return [method._read(levels, *state) for method, levels in readers]

        best, coarser, plain = jax.vmap(read)(spots, variances)
        by_level, by_extrapolation = (jnp.max(jnp.abs(best - other), axis=0) for other in (coarser, plain))
        scale, frame = strike_scale(option, model, market), frame_of(solved[0], option, model, market)
        cut_off = truncation_error(frame, solved[0].values, scales.extents, market.spot / scale, model.v0)
        cut_off *= scale if option.payoff is None else 1.0
        rounding = 100 * jnp.finfo(best.dtype).eps * (value_unit(option) + jnp.abs(best[0]))
        margin = _AMERICAN_MARGIN if is_american(option) else 1
        return margin * (_BY_LEVEL * by_level + _BY_EXTRAPOLATION * by_extrapolation) + cut_off + rounding

    def _exercise_region(self, frame: Frame, state: State, step: Schedule) -> jax.Array:
        """The lowest and highest spot at which to exercise after this step, for each variance."""
        return exercise_region(frame, state.values[:, 0], step.closing)


def frame_of(surface: Surface, option: Option, model: Model, market: Market) -> Frame:
    return Frame(representative(option, model, market), market, surface.mesh)


def _pastes_smoothly(option: Option) -> bool:
    return is_american(option) and option.payoff is None and not knocks_in(option)
