"""The time loop that every finite-difference method runs."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.dense import WORTH_KEEPING
from jaxheston._methods.fd.events.barriers import monitor, onto_moved_nodes, prescribed
from jaxheston._methods.fd.events.dividends import pay_dividend
from jaxheston._methods.fd.events.exercise import exercise_once, project, snap_to_floor, split_multiplier
from jaxheston._methods.fd.events.frame import Frame, Moment
from jaxheston._methods.fd.events.outcomes import before_event, terminal
from jaxheston._methods.fd.operator.jump_integral import jump_term
from jaxheston._methods.fd.stability import nan_if_unstable, variation
from jaxheston._methods.schedule import Schedule, date_tolerance
from jaxheston._models.interface import Model, has_leverage

_BLOCKS_ABOVE = 15_000_000  # nodes times steps; reverse mode keeps one or two numbers for each


class State(NamedTuple):
    values: jax.Array
    multiplier: Numbers  # of the American constraint, per life of the option; or None
    memory: Any  # whatever the stepper carries between steps
    jumps: Any = None  # the jump term at the start of the last step, and that step's length
    nodes: Numbers = None  # where a changing level had moved them in the last step
    paid: Numbers = None  # the variation of all that the contract pays from here on


# (state, what the source term adds over the step, step) -> state
Advance: TypeAlias = Callable[[State, jax.Array, Schedule], State]


class Stepper(NamedTuple):
    """A time-stepping method. `prepare(step)` does the work that equal steps can share."""

    prepare: Callable[[Schedule], Advance]
    # Who enforces American exercise. The loop: "projection" or "splitting". The stepper: "own", or
    # "multiplier" if it updates the state's multiplier and keeps above the floor only approximately.
    early_exercise: str
    memory: Any = None


def march(
    frame: Frame,
    model: Model,
    schedule: Schedule,
    stepper_of: Callable[[Frame], Stepper],
    *,
    equal_after: int | None = None,
    observe: Callable[[Frame, State, Schedule], Any] | None = None,
) -> tuple[Frame, State, Any]:
    """Step from maturity back to today. Return today's frame and state, and what `observe` made of each step's result.

    With `equal_after`, the steps before that index are all alike and so are the rest,
    and each group is factored once.
    """
    rules, last = frame.rules, frame.at(frame.middle_time(_part(schedule, 0)))
    stepper, jumps = stepper_of(last), model.jumps()
    exercise = stepper.early_exercise if rules.stops_any_time else None
    # Curves and leverage are slow to read step by step. Flat rates compile faster that way.
    in_advance = frame.has_curves or has_leverage(model)
    schedule = with_leverage(frame, model, frame.with_rates(schedule)) if in_advance else schedule
    jumps_of = None if jumps is None else jump_term(jumps, frame)
    count = schedule.end.size if schedule.live is None else jnp.sum(schedule.live)

    def with_rates(step: Schedule) -> Schedule:
        return step if in_advance else frame.with_rates(step)

    def on_floor(now: Frame, state: State, when: Moment) -> State:
        if exercise != "multiplier":
            return state
        return state._replace(values=snap_to_floor(now, state.values, state.multiplier / count, when))

    def take_live(state: State, step: Schedule, advance: Advance | None) -> State:
        now = frame.at(frame.middle_time(step))
        state = on_date(now, state, step)
        source = jnp.zeros(()) if state.multiplier is None else step.share * now.flipped(state.multiplier)
        if jumps_of is not None:
            term = jumps_of(state.values, step.opening)
            source += _adams_bashforth(term, state.jumps, step)
            state = state._replace(jumps=(term, step.share))
        if now.has_prescribed_values:
            change = prescribed(now, step.closing) - prescribed(now, step.opening)
            source = jnp.where(now.free[:, :, None], source, change)

        advance = advance or (stepper_of(now) if rules.watch_changes else stepper).prepare(step)
        values, multiplier, memory, *_ = advance(state, source, step)
        if exercise == "splitting":
            values, multiplier = split_multiplier(now, values, multiplier, step.closing, step.share)
        elif exercise == "projection":
            values = project(now, values, step.closing)
        return state._replace(values=values, multiplier=multiplier, memory=memory)

    def take(state: State, step: Schedule, advance: Advance | None = None) -> tuple[State, Any]:
        step = with_rates(step)
        if step.live is None:
            state = take_live(state, step, advance)
        else:
            state = lax.cond(step.live, lambda state: take_live(state, step, advance), lambda state: state, state)
        if observe is None:
            return state, None
        now = frame.at(frame.middle_time(step))
        return state, observe(now, on_floor(now, state, step.closing), step)

    def take_equal(state: State, steps: Schedule) -> tuple[State, Any]:
        advance = stepper.prepare(with_rates(_part(steps, 0)))
        return _scan(lambda state, step: take(state, step, advance), state, steps)

    values = terminal(last)
    state = State(
        values,
        multiplier=jnp.zeros_like(values) if exercise in ("splitting", "multiplier") else None,
        memory=stepper.memory,
        paid=variation(last, values),
        jumps=None if jumps is None else (jnp.zeros_like(values), jnp.ones(())),
        nodes=last.mesh.x if rules.watch_changes and rules.watches_continuously else None,
    )
    if equal_after is None:
        state, seen = _scan(take, state, schedule)
    elif equal_after in (0, schedule.start.size):
        state, seen = take_equal(state, schedule)
    else:
        state, early = take_equal(state, _part(schedule, slice(equal_after)))
        state, late = take_equal(state, _part(schedule, slice(equal_after, None)))
        seen = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), early, late)
    today = frame.at(date_tolerance(rules.maturity))
    values = nan_if_unstable(today, state.values, state.paid, sum(event.times.size for event in rules.events))
    return today, on_floor(today, state._replace(values=values), today.today), seen


def _adams_bashforth(term: jax.Array, earlier: tuple[jax.Array, jax.Array], step: Schedule) -> jax.Array:
    """What the jumps add over a step, to second order from one product.

    Reference: K. in 't Hout and J. Toivanen, ADI schemes for valuing European options under the Bates model, 2018.
    """
    ratio = ~step.restarts * step.share / earlier[1]
    return step.share * (term + ratio / 2 * (term - earlier[0]))


def with_leverage(frame: Frame, model: Model, steps: Schedule) -> Schedule:
    """All steps, with the leverage at each node averaged over each."""
    if not has_leverage(model):
        return steps
    spots = jax.vmap(frame.spots_by_fixing)(jax.tree.map(lambda a, b: (a + b) / 2, steps.opening, steps.closing))
    start, end = (frame.rules.maturity * (1 - share) for share in (steps.end, steps.start))
    means = model.mean_leverage(spots.reshape(len(spots), -1), start, end)
    return steps._replace(
        leverage=jax.tree.map(lambda mean: jax.vmap(frame.by_layer)(mean.reshape(spots.shape)), means)
    )


def on_date(frame: Frame, state: State, step: Schedule) -> State:
    """Apply what happens at the step's start, in the reverse of the order in which it happens."""
    rules, u = frame.rules, state.values

    def when(due: jax.Array, change: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
        return lax.cond(due, change, lambda same: same, u)

    if state.nodes is not None:
        u = onto_moved_nodes(frame, u, state.nodes, step.opening)
        state = state._replace(nodes=frame.mesh.x)
    if rules.right is not None and rules.right.times is not None:
        adds_something = (step.start > 0) | (rules.right.value is not None)  # at maturity the payoff is due anyway
        u = when((step.stop >= 0) & adds_something, functools.partial(exercise_once, frame, step=step), u)
    for event, index in reversed(list(zip(rules.events, step.events, strict=True))):
        before = functools.partial(before_event, frame, event, index, when=step.opening)
        u, paid = lax.cond(index >= 0, before, lambda same: (same, jnp.zeros(())), u)
        state = state._replace(paid=state.paid + paid)
    if rules.watch_times is not None:
        u = monitor(frame, u, step)
    if frame.market.dividends is not None:
        u = when(step.paying, functools.partial(pay_dividend, frame, step=step), u)
    return state._replace(values=u)


def _part(steps: Schedule, index: int | slice) -> Schedule:
    return jax.tree.map(lambda column: column[index], steps)


def _scan(body: Callable[[State, Schedule], tuple[State, Any]], state: State, steps: Schedule) -> tuple[State, Any]:
    """`lax.scan`, where reverse mode keeps each step's state and inverse, or for a long one √steps states.

    Repeating a step costs less than moving its intermediate values through memory.
    """
    policy = jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING)
    count, body = steps.start.size, jax.checkpoint(body, prevent_cse=False, policy=policy)
    if count * state.values.size <= _BLOCKS_ABOVE:
        return lax.scan(body, state, steps)
    size = math.isqrt(count)
    blocks = -(-count // size)
    index = jnp.arange(blocks * size).reshape(blocks, size)

    def step_or_skip(state: State, at: jax.Array) -> tuple[State, Any]:
        stepped, seen = body(state, jax.tree.map(lambda column: column[jnp.minimum(at, count - 1)], steps))
        if blocks * size > count:
            stepped = jax.tree.map(lambda new, old: jnp.where(at < count, new, old), stepped, state)
        return stepped, seen

    state, seen = lax.scan(jax.checkpoint(lambda state, block: lax.scan(step_or_skip, state, block)), state, index)
    return state, jax.tree.map(lambda stacked: stacked.reshape(-1, *stacked.shape[2:])[:count], seen)
