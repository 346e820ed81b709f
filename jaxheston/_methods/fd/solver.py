"""What the finite-difference methods have in common: solve on nested grids, read, extrapolate."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston import pde
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._descriptions.validation import check_count, check_type
from jaxheston._methods.fd.backward import Stepping, Watching, solve_backward
from jaxheston._methods.fd.declared_states import misdeclared
from jaxheston._methods.fd.events.frame import Frame, FramedStep
from jaxheston._methods.fd.exercise_boundary import exercise_region
from jaxheston._methods.fd.grid.lengths import measure
from jaxheston._methods.fd.grid.lines import count_lines
from jaxheston._methods.fd.grid.nodes import Mesh, build_mesh
from jaxheston._methods.fd.grid.presets import MAX_NODES, Grid, Level, Sizes, nested_levels, nested_steps, refined_grid
from jaxheston._methods.fd.grid.states import count_nodes
from jaxheston._methods.fd.operator.assembly import is_steady
from jaxheston._methods.fd.readout import Surface, interpolate, without_ringing
from jaxheston._methods.fd.representative import representative, strike_scale, to_price, value_scale
from jaxheston._methods.fd.smooth_pasting import pasted_derivatives
from jaxheston._methods.fd.truncation import truncation_error
from jaxheston._methods.method import Estimate, Hints, Method, StateDerivatives
from jaxheston._methods.schedule import Schedule, build_schedule, count_dates
from jaxheston._methods.today import after_today
from jaxheston._models.interface import FactorModel, has_jumps
from jaxheston._models.layout import first_variance, layout_of, starts, with_first_variance
from jaxheston._numerics.extrapolation import estimated_error, extrapolated

# Jumps are explicit, so frequent ones need more steps: at most this many are expected in a step of the finest grid.
_JUMPS_PER_STEP = 0.15
_TRACED_HEADROOM = 8  # where their frequency is not known before compiling, there is room for this many times the steps
_NOTE_SHARE = 0.85  # of the geometric mean of the two changes. From random notes under fitted leverages
_AMERICAN_MARGIN = 1.5  # an exercise boundary falls anywhere between nodes, so levels converge less regularly


@dataclasses.dataclass(frozen=True, kw_only=True)
class FiniteDifference(Method):
    """A method that differs from the others in its `_stepping`."""

    grid: Grid = Grid()
    damping: int = 1
    extrapolate: bool = True
    _headroom: int = dataclasses.field(default=_TRACED_HEADROOM, repr=False)  # set by `_sized_for`

    _takes_probes = True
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
    def _default_sizes(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes: ...

    @abc.abstractmethod
    def _stepping(self, frame: Frame, model: FactorModel, level: Level) -> Stepping: ...

    @property
    def _grid_method(self) -> "FiniteDifference":
        return self

    def _time_order(self, rules: Rules, model: FactorModel) -> int:
        return 2

    def _sizes(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        return self.grid._sizes(self._default_sizes(rules, model, market, dates))

    def _levels(self, rules: Rules, model: FactorModel, market: Market) -> list[Level]:
        """Three grids, finest first."""
        dates, order = count_dates(rules, model, market), self._time_order(rules, model)
        levels = nested_levels(
            self._sizes(rules, model, market, dates), dates, (self._variance_order, order), self.extrapolate
        )
        times = (self._sizes(rules, model, market, count).time for count in range(dates + 1))
        by_dates = zip(*(nested_steps(time, n, order, self.extrapolate) for n, time in enumerate(times)), strict=True)
        settings: dict[str, Any] = {
            "uniform": self.grid.uniform_time or self._equal_steps,
            "damps_itself": self._damps_itself(model),
            "headroom": self._headroom * self._may_need_more_steps(model),
        }
        return [
            level._replace(uniform=self.grid.uniform, time=level.time._replace(by_dates=table, **settings))
            for level, table in zip(levels, by_dates, strict=True)
        ]

    def _damps_itself(self, model: FactorModel) -> bool:
        return False

    def _may_need_more_steps(self, model: FactorModel) -> bool:
        return has_jumps(model)

    def _step_multiple(self, rules: Rules, model: FactorModel, market: Market) -> Numbers:
        """How many times the usual number of steps the jumps need, before rounding up."""
        jumps = model.jumps()
        return (
            1
            if jumps is None
            else jumps.intensity * rules.maturity / (_JUMPS_PER_STEP * self._sizes(rules, model, market, 0).time)
        )

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        spot, variance, time = self._sizes(rules, model, market, count_dates(rules, model, market))
        fixings, amounts = count_nodes(rules, model, market, variance)
        combinations = math.prod(amounts)  # an event holds a matrix over them at each node
        lines = math.prod(count_lines(layout_of(model), variance))
        nodes = spot * fixings * combinations * max(lines, combinations)
        return Hints(tile=(1, 4096, 16), nodes=nodes, steps=time, suits_threads=self.grid == Grid())

    def _check(self, rules: Rules, model: FactorModel, market: Market) -> None:
        super()._check(rules, model, market)
        is_large = rules.states or len(layout_of(model).names) > 1
        if is_large and (nodes := self._hints(rules, model, market).nodes) > MAX_NODES:
            raise ValueError(
                f"With its states and the model's factors, this contract needs {nodes:,} nodes here, and the limit "
                f"that keeps a solve in memory is {MAX_NODES:,}. Use a lower accuracy or a smaller Grid, or "
                "method=MonteCarlo()."
            )

    def _sized_for(self, rules: Rules, model: FactorModel, market: Market) -> "FiniteDifference":
        if not self._may_need_more_steps(model):
            return self
        needed = max(float(np.max(self._step_multiple(rules, model, market))) * (1 + 1e-6), 1)
        return dataclasses.replace(self, _headroom=_TRACED_HEADROOM ** math.ceil(math.log(needed, _TRACED_HEADROOM)))

    def _refined(self, rules: Rules, model: FactorModel, market: Market) -> "FiniteDifference | None":
        sizes = self._sizes(rules, model, market, count_dates(rules, model, market))
        sizes = sizes._replace(time=sizes.time * max(math.ceil(np.max(self._step_multiple(rules, model, market))), 1))
        grid = refined_grid(self.grid, sizes, (self._variance_order, self._time_order(rules, model)))
        finer = grid and dataclasses.replace(self, grid=grid)
        return finer if finer and finer._hints(rules, model, market).nodes <= MAX_NODES else None

    def _mesh(self, rules: Rules, model: FactorModel, market: Market, level: Level) -> Mesh:
        return build_mesh(rules, model, market, level)

    def _frame(self, rules: Rules, model: FactorModel, market: Market, level: Level) -> Frame:
        rules = representative(rules, model, market)
        return Frame(rules, market, self._mesh(rules, model, market, level))

    def _march(
        self,
        rules: Rules,
        model: FactorModel,
        market: Market,
        level: Level,
        watching: Callable[[Schedule], Watching] | None = None,
    ) -> tuple[Surface, Any]:
        """Solve on one level. Also return what `watching(steps)` asks to record."""
        frame = self._frame(rules, model, market, level)
        rules = rules._replace(centre=frame.rules.centre)
        multiple: Numbers = 1
        fits = None
        if self._may_need_more_steps(model):
            needed = jnp.ceil(lax.stop_gradient(self._step_multiple(rules, model, market))).astype(int)
            multiple, fits = jnp.clip(needed, 1, self._headroom), needed <= self._headroom
        schedule = build_schedule(rules, model, market, level.time, self.damping, multiple)
        equal = level.time.uniform and is_steady(model, frame) and schedule.live is None

        today, state, seen = solve_backward(
            frame,
            model,
            schedule,
            lambda frame: self._stepping(frame, model, level),
            equal_after=2 * min(self.damping, level.time.total) if equal else None,
            watching=None if watching is None else watching(schedule),
            mostly_skipped=level.time.headroom > 1,
        )
        if rules.is_users and rules.states:
            fits = ~misdeclared(rules, rules.centre).any() & (fits is None or fits)
        if fits is not None:
            state = state._replace(values=state.values * jnp.where(fits, 1.0, jnp.nan))
        return self._surface(today, state)._replace(centre=rules.centre), seen

    def _surface(self, frame: Frame, state: pde.State) -> Surface:
        return Surface(frame.mesh, state.values)

    def _interpolate(self, frame: Frame, model: FactorModel, surface: Surface, spot: jax.Array) -> jax.Array:
        return interpolate(frame, model, surface.values, spot)

    def _solve(self, rules: Rules, model: FactorModel, market: Market) -> list[Surface]:
        levels = self._levels(rules, model, market)[: 1 + self.extrapolate]
        return [self._march(rules, model, market, level)[0] for level in levels]

    def _read(self, solved: list[Surface], rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        """Prices from the first surface, extrapolated with the second."""
        spot, factors = market.spot / strike_scale(rules, model, market), list(starts(model).values())
        frames = [frame_of(surface, rules, model, market) for surface in solved[: 1 + self.extrapolate]]
        holding = self._interpolate(frames[0], model, solved[0], spot)
        if self.extrapolate:
            holding = extrapolated(holding, self._interpolate(frames[1], model, solved[1], spot))
        if _pastes_smoothly(rules):
            holding = without_ringing(frames[0], solved[0].values, spot, factors, holding)
        return to_price(rules, model, market, holding)

    def _sharpened(
        self, solved: list[Surface], plain: StateDerivatives, rules: Rules, model: FactorModel, market: Market
    ) -> StateDerivatives:
        """`plain` comes from differentiating `_read`, which rings next to an exercise boundary."""
        if not _pastes_smoothly(rules) or layout_of(model).kinds not in ((), ("variance",)):
            return plain
        scale = strike_scale(rules, model, market)
        frame = frame_of(solved[0], rules, model, market)
        pasted, trust = pasted_derivatives(
            frame, solved[0].values, market.spot / scale, first_variance(model) + 0 * market.spot
        )
        trust = trust * ~after_today(rules, market.spot).hit
        blended = (
            jnp.where(trust > 0, old + trust * (new * unit - old), old)
            for old, new, unit in zip(plain[1:], pasted, (1, 1 / scale, scale, 1, scale), strict=True)
        )
        return StateDerivatives(plain.price, *blended)

    def _errors(self, solved: list[Surface], rules: Rules, model: FactorModel, market: Market) -> Estimate:
        level = self._levels(rules, model, market)[1 + self.extrapolate]
        checks = [level, level._replace(is_trimmed=True)][: 1 + any(layout_of(model).is_cut_off)]
        check, *trimmed = (self._march(rules, model, market, own)[0] for own in checks)
        return lambda *each: {"error": self._error([*solved, check], trimmed, *each)}

    def _error(
        self, surfaces: list[Surface], trimmed: list[Surface], rules: Rules, model: FactorModel, market: Market
    ) -> jax.Array:
        """Compare with the same calculation one level coarser, and add what the domain leaves out.

        The difference changes sign from place to place, so take its largest size nearby.
        """
        frame = frame_of(surfaces[0], rules, model, market)
        scales = measure(frame.rules, model)
        spots = market.spot * jnp.exp(scales.core * np.c_[[0.0, -0.5, -0.25, 0.25, 0.5, 0.0, 0.0]])
        variances = first_variance(model) * np.c_[[1.0, 1.0, 1.0, 1.0, 1.0, 0.8, 1.25]]
        single = dataclasses.replace(self, extrapolate=False)
        readers = [(self, surfaces), (self, surfaces[1:]), (single, surfaces)]

        def read(spot: jax.Array, variance: jax.Array) -> list[jax.Array]:
            state = rules, with_first_variance(model, variance), unchecked(market, spot=spot)
            return [method._read(levels, *state) for method, levels in readers]

        best, coarser, plain = jax.vmap(read)(spots, variances)
        by_level, by_extrapolation = (jnp.max(jnp.abs(best - other), axis=0) for other in (coarser, plain))
        if rules.events and not rules.has_amounts:
            # The coarsest grid has too few nodes for all the levels of a note, and alone would overstate the error.
            by_level = jnp.minimum(by_level, _NOTE_SHARE * jnp.sqrt(lax.stop_gradient(by_level * by_extrapolation)))
        spot = market.spot / strike_scale(rules, model, market)
        cut_off: AnyNumbers = 0.0
        if not rules.has_amounts:  # those are not straight at the edges, and need the domain only for one period
            cut_off = truncation_error(frame, surfaces[0].values, scales.extents, spot, list(starts(model).values()))
            cut_off *= value_scale(rules, model, market)
        if trimmed:
            narrow, wide = (single._read(own, rules, model, market) for own in (trimmed, surfaces[-1:]))
            cut_off += jnp.abs(narrow - wide)
        states = zip(rules.amounts.values(), frame.mesh.amounts, strict=True)
        # A cap or a floor leaves kinks between the nodes of an amount, which extrapolate poorly.
        is_regular = not any(state.kind == "amount" and nodes.size > 1 for state, nodes in states)
        rounding = 100 * jnp.finfo(best.dtype).eps * (rules.size + jnp.abs(best[0]))
        margin = _AMERICAN_MARGIN if rules.stops_any_time else 1
        return margin * estimated_error(by_level, by_extrapolation, is_regular) + cut_off + rounding

    def _exercise_region(self, frame: Frame, state: pde.State, step: FramedStep) -> jax.Array:
        """The lowest and highest spot at which to exercise after this step, for each variance."""
        return exercise_region(frame, state.values[:, 0], step.closing)


def frame_of(surface: Surface, rules: Rules, model: FactorModel, market: Market) -> Frame:
    """Today's. A contract that names no centre keeps that of its solve, at whatever spots it is read."""
    rules = rules._replace(centre=surface.centre) if rules.centre is None else representative(rules, model, market)
    return Frame(rules._replace(watch=rules.watch and rules.watch.at(0.0)), market, surface.mesh)


def _pastes_smoothly(rules: Rules) -> bool:
    return rules.stops_any_time and rules.is_call_or_put and not rules.knocks_in
