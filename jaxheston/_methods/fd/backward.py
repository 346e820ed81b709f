"""The time loop that every finite-difference method runs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.contract import is_american
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.dense import WORTH_KEEPING
from jaxheston._methods.fd.events.conditions import Conditions, Moment
from jaxheston._methods.schedule import Schedule

_BLOCKS_ABOVE = 15_000_000  # nodes times steps; reverse mode keeps one or two numbers for each


class State(NamedTuple):
    values: jax.Array
    multiplier: Numbers  # of the American constraint, per life of the option; or None
    memory: Any  # whatever the stepper carries between steps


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
    conditions: Conditions,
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
    exercise = stepper.early_exercise if is_american(conditions.option) else None
    # Curves are slow to read step by step. Flat rates compile faster that way.
    schedule = conditions.with_rates(schedule) if conditions.has_curves else schedule

    def with_rates(step: Schedule) -> Schedule:
        return step if conditions.has_curves else conditions.with_rates(step)

    def on_floor(state: State, when: Moment) -> State:
        if exercise != "multiplier":
            return state
        return state._replace(values=conditions.snap_to_floor(state.values, state.multiplier / schedule.end.size, when))

    def take(state: State, step: Schedule, advance: Advance | None = None) -> tuple[State, Any]:
        step = with_rates(step)
        state = state._replace(values=conditions.on_date(state.values, step))
        source = jnp.zeros(()) if state.multiplier is None else step.share * state.multiplier
        if conditions.has_prescribed_values:
            change = conditions.prescribed(step.closing) - conditions.prescribed(step.opening)
            source = jnp.where(conditions.free[:, :, None], source, change)
        values, multiplier, memory = (advance or stepper.prepare(step))(state, source, step)
        if exercise == "splitting":
            values, multiplier = conditions.split_multiplier(values, multiplier, step.closing, step.share)
        elif exercise == "projection":
            values = conditions.project(values, step.closing)
        state = State(values, multiplier, memory)
        return state, observe and observe(on_floor(state, step.closing), step)

    values = conditions.terminal()
    state = State(
        values, jnp.zeros_like(values[:, :1]) if exercise in ("splitting", "multiplier") else None, stepper.memory
    )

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
    return on_floor(state._replace(values=conditions.nan_if_unstable(state.values)), conditions.today), seen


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
