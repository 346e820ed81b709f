"""The time loop."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._numerics.batches import take
from jaxheston._numerics.dense import WORTH_KEEPING
from jaxheston._numerics.platforms import when
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde._conditions import Condition

_BLOCKS_ABOVE = 15_000_000  # nodes times steps; reverse mode keeps one or two numbers for each


class Step(NamedTuple):
    """One step, or all of them along a first axis. Any pytree with these attributes will do, and may hold more.

    Attributes:
        start: the time at which it starts.
        end: the time at which it ends.
        damped: whether it is an implicit Euler step.
        live: false for a step that is skipped, or None if none is.
    """

    start: jax.Array
    end: jax.Array
    damped: jax.Array
    live: jax.Array | None = None


class State(NamedTuple):
    """The `values`, with the stepper's `memory` and each condition's note."""

    values: jax.Array
    memory: Any = None
    notes: tuple[Any, ...] = ()


# (values, what the source adds over the step, step, memory) -> (values, memory)
Advance: TypeAlias = Callable[[jax.Array, jax.Array, Any, Any], tuple[jax.Array, Any]]
Take: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]


class Stepper(NamedTuple):
    """How `march` takes a step.

    Attributes:
        prepare: `prepare(step)` does the work that equal steps can share. It returns the function
            `advance(values, source, step, memory)`, which gives the next values and the next memory.
        memory: the first value of whatever it carries between steps.
        ahead: `ahead(steps)` does work for all steps at once, before the loop. `prepare` then gets the step's entry of
            the result as a second argument.
    """

    prepare: Callable[..., Advance]
    memory: Any = None
    ahead: Callable[[Any], Any] | None = None


class _Entry(NamedTuple):
    step: Any
    slot: jax.Array | None  # where to record what is observed after it
    ahead: tuple[Any, ...]


@with_default_promotion
def march(
    stepper: Stepper,
    values: jax.Array,
    steps: Any,
    conditions: Sequence[Condition] = (),
    *,
    complete: Callable[[Any], Any] = lambda step: step,
    equal_after: int | None = None,
    observe: Callable[[Any, State], Any] | None = None,
    keep: jax.Array | None = None,
    mostly_skipped: bool = False,
) -> tuple[State, Any]:
    """Take all `steps`. Return the last state, and what was observed, along a first axis.

    Args:
        stepper: it takes each step.
        values: at the start of the first.
        steps: a `Step` with an entry for each.
        conditions: what acts between them.
        complete: it adds to one step whatever is not worth holding for all.
        equal_after: the steps before this index are alike, and so are the rest. Each group is then prepared once.
        observe: `observe(step, state)` is what to record after a step.
        keep: the indices of the steps to record. By default all are.
        mostly_skipped: whether few steps are live. An accelerator then asks before each, which makes it wait.
    """

    def take_live(state: State, step: Any, prepared: Callable[[], Advance]) -> State:
        values, notes, source = state.values, list(state.notes), jnp.zeros((), state.values.dtype)
        for at, condition in enumerate(conditions):
            values, notes[at] = condition.before(step, values, notes[at])
        for at, condition in enumerate(conditions):
            source, notes[at] = condition.source(step, values, notes[at], source)
        values, memory = prepared()(values, source, step, state.memory)
        for at, condition in enumerate(conditions):
            values, notes[at] = condition.after(step, values, notes[at])
        return State(values, memory, tuple(notes))

    def one_step(carried: tuple[State, Any], entry: _Entry, advance: Advance | None) -> tuple[Any, Any]:
        (state, records), step = carried, complete(entry.step)
        live = functools.partial(take_live, step=step, prepared=lambda: advance or stepper.prepare(step, *entry.ahead))
        state = live(state) if step.live is None else when(step.live, live, state, rarely=mostly_skipped)
        seen = None if observe is None else observe(step, state)
        if keep is None:
            return (state, None), seen
        return (state, jax.tree.map(lambda table, new: table.at[entry.slot].set(new), records, seen)), None

    state = State(values, stepper.memory, tuple(condition.start(values) for condition in conditions))
    count, records, slots = steps.start.size, None, None
    if keep is not None and observe is not None:  # a step that is not kept is written to one more slot
        shapes = jax.eval_shape(lambda: observe(complete(take(steps, 0)), state))
        records = jax.tree.map(lambda leaf: jnp.zeros((keep.size + 1, *leaf.shape), leaf.dtype), shapes)
        slots = jnp.full(count, keep.size).at[keep].min(jnp.arange(keep.size))

    ahead = () if stepper.ahead is None or equal_after is not None else (stepper.ahead(steps),)
    carried, seen = (state, records), []
    groups = [slice(None)] if equal_after in (None, 0, count) else [slice(equal_after), slice(equal_after, None)]
    for group in groups:
        entries = take(_Entry(steps, slots, ahead), group)
        advance = None if equal_after is None else stepper.prepare(complete(take(entries.step, 0)))
        carried, own = _scan(functools.partial(one_step, advance=advance), carried, entries)
        seen.append(own)
    if slots is not None:
        return carried[0], jax.tree.map(lambda table: table[slots[keep]], carried[1])
    return carried[0], jax.tree.map(lambda *parts: jnp.concatenate(parts), *seen)


def _scan(body: Take, carried: tuple[State, Any], entries: _Entry) -> tuple[Any, Any]:
    """`lax.scan`, where reverse mode keeps each step's state and inverse, or for a long one √steps states.

    Repeating a step costs less than moving its intermediate values through memory.
    """
    policy = jax.checkpoint_policies.save_only_these_names(WORTH_KEEPING)
    count, body = entries.step.start.size, jax.checkpoint(body, prevent_cse=False, policy=policy)
    if count * carried[0].values.size <= _BLOCKS_ABOVE:
        return lax.scan(body, carried, entries)
    size = math.isqrt(count)
    blocks = -(-count // size)
    index = jnp.arange(blocks * size).reshape(blocks, size)

    def step_or_skip(carried: Any, at: jax.Array) -> tuple[Any, Any]:
        entry = take(entries, jnp.minimum(at, count - 1))
        slot = None if entry.slot is None else jnp.where(at < count, entry.slot, -1)
        (state, records), seen = body(carried, entry._replace(slot=slot))
        if blocks * size > count:
            state = jax.tree.map(lambda new, old: jnp.where(at < count, new, old), state, carried[0])
        return (state, records), seen

    carried, seen = lax.scan(jax.checkpoint(lambda now, block: lax.scan(step_or_skip, now, block)), carried, index)
    return carried, jax.tree.map(lambda stacked: stacked.reshape(-1, *stacked.shape[2:])[:count], seen)
