"""A contract's backward solve, on the solver's loop: its dates, barriers, exercise and jumps are conditions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxheston import pde
from jaxheston._contracts.rules import Event
from jaxheston._methods.fd.events.barriers import Prescribed, impose, monitor, onto_moved_nodes
from jaxheston._methods.fd.events.dividends import before_dividend
from jaxheston._methods.fd.events.exercise import Projection, Splitting, exercise_once, snap_to_floor
from jaxheston._methods.fd.events.frame import Frame, FramedStep
from jaxheston._methods.fd.events.moments import Moment, RatedSchedule
from jaxheston._methods.fd.events.outcomes import before_event, terminal
from jaxheston._methods.fd.operator.jump_integral import jump_term
from jaxheston._methods.fd.stability import nan_if_unstable, variation
from jaxheston._methods.schedule import Schedule, date_tolerance
from jaxheston._models.interface import FactorModel, has_leverage
from jaxheston._numerics.platforms import when

_FLOORS: dict[str | None, type[pde.Condition]] = {"splitting": Splitting, "projection": Projection}


class Stepping(NamedTuple):
    """A time-stepping method on one frame."""

    stepper: pde.Stepper
    # Who enforces American exercise. A condition: "projection" or "splitting". The stepper: "own", or
    # "multiplier" if its memory is a multiplier that keeps above the floor only approximately.
    early_exercise: str


class Watching(NamedTuple):
    """What to record: `observe(frame, state, step)` after each step, or after those at the indices `keep`."""

    observe: Callable[[Frame, pde.State, FramedStep], Any]
    keep: jax.Array | None = None


def solve_backward(
    frame: Frame,
    model: FactorModel,
    schedule: Schedule,
    stepping_of: Callable[[Frame], Stepping],
    *,
    equal_after: int | None = None,
    watching: Watching | None = None,
    mostly_skipped: bool = False,
) -> tuple[Frame, pde.State, Any]:
    """Step from maturity back to today. Return today's frame and state, and what was recorded."""
    rules = frame.rules
    last = frame.at(frame.middle_time(jax.tree.map(lambda column: column[0], schedule)))
    stepper, enforced_by = stepping_of(last)
    exercise = enforced_by if rules.stops_any_time else None
    if rules.watch_changes:
        stepper = stepper._replace(prepare=lambda step, *ahead: stepping_of(step.frame).stepper.prepare(step, *ahead))
    # Curves and leverage are slow to read step by step. Flat rates compile faster that way.
    in_advance = frame.has_curves or has_leverage(model)
    schedule = with_leverage(frame, model, frame.with_rates(schedule)) if in_advance else schedule
    count = schedule.end.size if schedule.live is None else jnp.sum(schedule.live)

    conditions: list[pde.Condition] = [_Dates(last, model, rules.watch_changes, stops_any_time=exercise is not None)]
    if exercise in _FLOORS:
        conditions.append(_FLOORS[exercise]())
    if (jumps := model.jumps()) is not None:
        conditions.append(jump_term(jumps, frame))
    if frame.has_prescribed_values:
        conditions.append(Prescribed())

    def complete(step: Schedule) -> FramedStep:
        rated = step if in_advance else frame.with_rates(step)
        return FramedStep(**vars(rated), frame=frame.at(frame.middle_time(step)))

    def on_floor(now: Frame, state: pde.State, moment: Moment) -> pde.State:
        if exercise != "multiplier":
            return state
        return state._replace(values=snap_to_floor(now, state.values, state.memory / count, moment))

    def observe(step: FramedStep, state: pde.State) -> Any:
        return watching and watching.observe(step.frame, on_floor(step.frame, state, step.closing), step)

    state, seen = pde.march(
        stepper,
        terminal(last),
        schedule,
        conditions,
        complete=complete,
        equal_after=equal_after,
        observe=observe,
        keep=watching and watching.keep,
        mostly_skipped=mostly_skipped,
    )
    today, dates = frame.at(date_tolerance(rules.maturity)), sum(event.times.size for event in rules.events)
    state = state._replace(values=nan_if_unstable(today, state.values, state.notes[0].paid, dates))
    return today, on_floor(today, state, today.today), seen


def with_leverage(frame: Frame, model: FactorModel, steps: RatedSchedule) -> RatedSchedule:
    """All steps, with the leverage at each node averaged over each."""
    if not has_leverage(model):
        return steps
    spots = jax.vmap(frame.spots_by_fixing)(jax.tree.map(lambda a, b: (a + b) / 2, steps.opening, steps.closing))
    start, end = (frame.rules.maturity * (1 - share) for share in (steps.end, steps.start))
    means = model.mean_leverage(spots.reshape(len(spots), -1), start, end)
    return dataclasses.replace(
        steps, leverage=jax.tree.map(lambda mean: jax.vmap(frame.by_layer)(mean.reshape(spots.shape)), means)
    )


class _SoFar(NamedTuple):
    paid: jax.Array  # the variation of all that the contract pays from here on
    nodes: jax.Array | None  # where a changing level had moved them in the last step


class _Dates(pde.Condition):
    """What happens at a step's start, in the reverse of the order in which it happens."""

    def __init__(self, last: Frame, model: FactorModel, levels_change: bool, stops_any_time: bool) -> None:
        self._last, self._model, self._stops_any_time = last, model, stops_any_time
        self._moves_nodes = levels_change and last.rules.watches_continuously

    def _before_dividend(self, step: FramedStep, u: jax.Array) -> jax.Array:
        dropped = before_dividend(step.frame, u, step)
        if self._stops_any_time:
            dropped = exercise_once(step.frame, dropped, step)
        return impose(step.frame, dropped, step.opening)

    def _before_event(
        self, step: FramedStep, event: Event, index: jax.Array, so_far: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        u, paid = so_far
        u, cash = before_event(step.frame, self._model, event, index, u, step.opening)
        return u, paid + cash

    def start(self, values: jax.Array) -> _SoFar:
        return _SoFar(variation(self._last, values), self._last.mesh.x if self._moves_nodes else None)

    def before(self, step: FramedStep, values: jax.Array, note: _SoFar) -> tuple[jax.Array, _SoFar]:
        frame, rules, u, (paid, nodes) = step.frame, step.frame.rules, values, note

        if nodes is not None:
            u, nodes = onto_moved_nodes(frame, u, nodes, step.opening), frame.mesh.x
        if rules.probe is not None:
            u = while_alive(frame, u, step)
        if rules.right is not None and rules.stop_times is not None:
            adds_something = (step.start > 0) | (rules.right.value is not None)  # at maturity the payoff is due anyway
            u = when((step.stop >= 0) & adds_something, functools.partial(exercise_once, frame, step=step), u)
        for event, index in reversed(list(zip(rules.events, step.events, strict=True))):
            u, paid = when(index >= 0, functools.partial(self._before_event, step, event, index), (u, paid))
        if rules.watch_times is not None:
            u = monitor(frame, u, step)
        if frame.market.dividends is not None:
            u = when(step.paying, functools.partial(self._before_dividend, step), u)
        return u, _SoFar(paid, nodes)


def while_alive(frame: Frame, u: jax.Array, step: FramedStep) -> jax.Array:
    """Add the probe's payment for the date that the step starts on, in today's money."""
    rules = frame.rules
    assert rules.probe is not None
    due = jnp.abs(rules.probe.times - rules.maturity * (1 - step.start)) <= 2 * date_tolerance(rules.maturity)
    cash = jnp.sum(due * rules.probe.alive) * rules.size * frame.today.growth
    return impose(frame, frame.hit.flipped(frame.hit.flipped(u) + cash), step.opening)
