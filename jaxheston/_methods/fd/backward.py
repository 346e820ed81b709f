"""The time loop that every finite-difference method runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.option import exercise_times, is_american, monitoring_times
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.dense import WORTH_KEEPING
from jaxheston._methods.fd.events.barriers import monitor, prescribed
from jaxheston._methods.fd.events.dividends import pay_dividend
from jaxheston._methods.fd.events.exercise import exercise_once, project, snap_to_floor, split_multiplier
from jaxheston._methods.fd.events.frame import Frame, Moment
from jaxheston._methods.fd.events.payoff import terminal
from jaxheston._methods.fd.operator.jump_integral import jump_term
from jaxheston._methods.schedule import Schedule
from jaxheston._models.interface import Model, has_leverage

_BLOCKS_ABOVE = 15_000_000  # nodes times steps; reverse mode keeps one or two numbers for each


class State(NamedTuple):
    values: jax.Array
    multiplier: Numbers  # of the American constraint, per life of the option; or None
    memory: Any  # whatever the stepper carries between steps
    jumps: Any = None  # the jump term at the start of the last step, and that step's length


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
    stepper: Stepper,
    *,
    equal_after: int | None = None,
    observe: Callable[[State, Schedule], Any] | None = None,
) -> tuple[State, Any]:
    """Step from maturity back to today, and stack what `observe` makes of each step's result.

    With `equal_after`, the steps before that index are all alike and so are the rest,
    and each group is factored once.
    """
    exercise = stepper.early_exercise if is_american(frame.option) else None
    # Curves and leverage are slow to read step by step. Flat rates compile faster that way.
    in_advance = frame.has_curves or has_leverage(model)
    schedule = with_leverage(frame, model, frame.with_rates(schedule)) if in_advance else schedule
    jumps = model.jumps()
    jumps_of = None if jumps is None else jump_term(jumps, frame)
    count = schedule.end.size if schedule.live is None else jnp.sum(schedule.live)

    def with_rates(step: Schedule) -> Schedule:
        return step if in_advance else frame.with_rates(step)

    def on_floor(state: State, when: Moment) -> State:
        if exercise != "multiplier":
            return state
        return state._replace(values=snap_to_floor(frame, state.values, state.multiplier / count, when))

    def take_live(state: State, step: Schedule, advance: Advance | None) -> State:
        state = state._replace(values=on_date(frame, state.values, step))
        source = jnp.zeros(()) if state.multiplier is None else step.share * state.multiplier
        history = None
        if jumps_of is not None:
            history = jumps_of(state.values, step.opening), step.share
            source += _adams_bashforth(history[0], state.jumps, step)
        if frame.has_prescribed_values:
            change = prescribed(frame, step.closing) - prescribed(frame, step.opening)
            source = jnp.where(frame.free[:, :, None], source, change)
        values, multiplier, memory, _ = (advance or stepper.prepare(step))(state, source, step)
        if exercise == "splitting":
            values, multiplier = split_multiplier(frame, values, multiplier, step.closing, step.share)
        elif exercise == "projection":
            values = project(frame, values, step.closing)
        return State(values, multiplier, memory, history)

    def take(state: State, step: Schedule, advance: Advance | None = None) -> tuple[State, Any]:
        step = with_rates(step)
        if step.live is None:
            state = take_live(state, step, advance)
        else:
            state = lax.cond(step.live, lambda state: take_live(state, step, advance), lambda state: state, state)
        return state, observe and observe(on_floor(state, step.closing), step)

    values = terminal(frame)
    multiplier = jnp.zeros_like(values[:, :1]) if exercise in ("splitting", "multiplier") else None
    state = State(values, multiplier, stepper.memory, None if jumps is None else (jnp.zeros_like(values), jnp.ones(())))

    def take_equal(state: State, steps: Schedule) -> tuple[State, Any]:
        advance = stepper.prepare(with_rates(_part(steps, 0)))
        return _scan(lambda state, step: take(state, step, advance), state, steps)

    if equal_after is None:
        state, seen = _scan(take, state, schedule)
    elif equal_after in (0, schedule.start.size):
        state, seen = take_equal(state, schedule)
    else:
        state, early = take_equal(state, _part(schedule, slice(equal_after)))
        state, late = take_equal(state, _part(schedule, slice(equal_after, None)))
        seen = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), early, late)
    return on_floor(state._replace(values=nan_if_unstable(frame, state.values)), frame.today), seen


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
    spots = jax.vmap(frame.spots)(jax.tree.map(lambda a, b: (a + b) / 2, steps.opening, steps.closing))
    start, end = (frame.option.maturity * (1 - share) for share in (steps.end, steps.start))
    return steps._replace(leverage=model.mean_leverage(spots, start, end))


def on_date(frame: Frame, u: jax.Array, step: Schedule) -> jax.Array:
    """Apply a date's events, backward in time. The spot drops first, so the dividend comes last."""
    if exercise_times(frame.option) is not None:
        u = lax.cond(step.exercise & (step.start > 0), lambda u: exercise_once(frame, u, step), lambda u: u, u)
    if monitoring_times(frame.option) is not None:
        u = monitor(frame, u, step)
    if frame.market.dividends is not None:
        u = lax.cond(step.paying, lambda u: pay_dividend(frame, u, step), lambda u: u, u)
    return u


def nan_if_unstable(frame: Frame, u: jax.Array) -> jax.Array:
    """NaN for values far above any payoff. The price's bounds would otherwise disguise them."""
    if callable(frame.option.payoff):
        return u
    rebate = 0.0 if frame.option.barrier is None else frame.option.barrier.rebate * frame.expiry.growth
    limit = 3 * jnp.exp(jnp.abs(frame.interest) + jnp.abs(frame.income)) * (1 + rebate + jnp.exp(frame.mesh.x))
    return u * jnp.where(jnp.all(jnp.abs(u) <= limit[:, None, None]), 1.0, jnp.nan)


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
