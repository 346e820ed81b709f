"""One optimisation loop for every Optax optimizer, in pure JAX."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from jaxheston._calibration.problem.least_squares import Objective, Quadratic
from jaxheston._calibration.problem.parameters import Box
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._execution.executor import Spread, map_rows
from jaxheston._execution.programs import compiled
from jaxheston._numerics.dense import inverse, times
from jaxheston._numerics.promotion import with_default_promotion

_NEGLIGIBLE_LOSS = 1e-20


class Stopping(NamedTuple):
    """When to stop. The tests use the share of the loss that a Gauss-Newton step could still remove."""

    target: Numbers  # stop below this share
    acceptable: Numbers  # call it converged below this share,
    noise: Numbers  # or when the gain in the loss itself is below this
    patience: Numbers  # steps without progress, once acceptable
    max_steps: AnyNumbers


class Best(NamedTuple):
    parameters: jax.Array
    value: jax.Array
    remaining: jax.Array  # the decrease that a Gauss-Newton step expects
    data: Quadratic
    prices: tuple[jax.Array, ...]  # of each block


class Progress(NamedTuple):
    z: Any  # the coordinates; for lookahead, a fast and a slow set
    optimizer: Any
    best: Best
    steps: jax.Array
    idle: jax.Array
    history: jax.Array
    converged: jax.Array
    done: jax.Array


def _in_coordinates(whole: Quadratic, box: Box, z: jax.Array) -> Quadratic:
    def slope_at(z: jax.Array) -> jax.Array:
        return jax.jvp(box.parameters, (z,), (jnp.ones_like(z),))[1]

    slope, bend = jax.jvp(slope_at, (z,), (jnp.ones_like(z),))
    # At a bound the slope vanishes, and only the sine's own curvature is left to hold the step.
    pressing = jnp.abs(jnp.sin(z / jnp.maximum(box.half, 1e-30))) ** 16 * jnp.maximum(whole.gradient * bend, 0.0)
    return Quadratic(whole.value, slope * whole.gradient, slope[:, None] * whole.curvature * slope + jnp.diag(pressing))


@functools.partial(compiled, static_argnums=(0, 1))
@with_default_promotion
def start(optimizer: optax.GradientTransformation, length: int, objective: Objective, z: jax.Array) -> Progress:
    infinite, zero = jnp.full((), jnp.inf, z.dtype), jnp.zeros((), int)
    prices = tuple(jnp.zeros_like(block.targets[:, 0]) for block in objective.blocks)
    best = Best(z, infinite, infinite, Quadratic(infinite, z, jnp.eye(z.size)), prices)
    pair, no = optax.LookaheadParams(z, z), jnp.array(False)
    point = pair if _looks_ahead(optimizer, pair) else z
    return Progress(point, optimizer.init(point), best, zero, zero, jnp.full(length, infinite), no, no)


def _looks_ahead(optimizer: optax.GradientTransformation, pair: Any) -> bool:
    def is_state(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    return any(map(is_state, jax.tree.leaves(jax.eval_shape(optimizer.init, pair), is_leaf=is_state)))


@functools.partial(compiled, static_argnums=(0,))
@with_default_promotion
def advance(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    box: Box,
    stopping: Stopping,
    progress: Progress,
    count: AnyNumbers,
) -> Progress:
    """Take up to `count` more steps."""
    multi_step = isinstance(optimizer, optax.MultiSteps)
    transformation = optax.with_extra_args_support(optimizer.gradient_transformation() if multi_step else optimizer)

    def step(progress: Progress) -> Progress:
        z = getattr(progress.z, "fast", progress.z)
        parameters = box.parameters(z)
        whole, data, prices = objective.quadratics(parameters)
        value, gradient, curvature = _in_coordinates(whole, box, z)
        ridge = max(1e-12, float(jnp.finfo(z.dtype).eps)) * jnp.trace(curvature) + 1e-30
        remaining = jnp.abs(jnp.sum(gradient * times(inverse(curvature + ridge * jnp.eye(z.size)), gradient))) / 2
        improved = (value < progress.best.value) & jnp.isfinite(remaining)
        best = jax.tree.map(
            lambda new, old: jnp.where(improved, new, old),
            Best(parameters, value, remaining, data, prices),
            progress.best,
        )
        idle = jnp.where(best.value < progress.best.value * (1 - stopping.target), 0, progress.idle + 1)
        updates, state = transformation.update(
            gradient,
            progress.optimizer,
            progress.z,
            value=value,
            grad=gradient,
            curvature=curvature,
            # A line search passes on every argument that it does not know.
            value_fn=lambda z, curvature=None: objective.value(box.parameters(z)),
        )
        converged = jnp.isfinite(best.value) & (best.remaining <= stopping.acceptable * best.value + stopping.noise)
        done = converged & (
            (best.remaining <= stopping.target * best.value + _NEGLIGIBLE_LOSS) | (idle >= stopping.patience)
        )
        done |= (
            (idle >= 6 * stopping.patience)
            | (progress.steps + 1 >= stopping.max_steps)
            | ~jnp.isfinite(getattr(updates, "fast", updates)).all()
        )
        history = progress.history.at[progress.steps].set(best.value)
        return Progress(
            optax.apply_updates(progress.z, updates), state, best, progress.steps + 1, idle, history, converged, done
        )

    last = progress.steps + count
    return lax.while_loop(lambda now: ~now.done & (now.steps < last), step, progress)


@functools.partial(compiled, static_argnums=(0, 1, 2))
def finish_many(
    optimizer: optax.GradientTransformation,
    length: int,
    spread: Spread,
    problems: tuple[Objective, Box, Stopping, jax.Array],
) -> Progress:
    """Run stacked problems to their ends, each device taking its share."""

    def finish(problem: tuple[Objective, Box, Stopping, jax.Array], _: None) -> Progress:
        objective, box, stopping, z = problem
        return advance(optimizer, objective, box, stopping, start(optimizer, length, objective, z), length)

    return map_rows(finish, problems, None, spread)
