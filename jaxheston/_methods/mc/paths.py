"""Paths of the variance and of the spot's returns, which every spot and strike share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.pytree import Numbers
from jaxheston._models.interface import Model


class Paths(NamedTuple):
    """Each is (steps, paths). The second half of the paths is antithetic to the first."""

    variance: jax.Array  # at the end of the step
    integrated: jax.Array  # the integral of the variance over the step
    log_return: jax.Array  # before carry, dividends and leverage
    jump: Numbers  # in the log of the spot, at the end of the step; or None
    key: Numbers = None  # of each step, for whatever else must be drawn


def simulate(model: Model, start: jax.Array, end: jax.Array, key: jax.Array, count: int) -> Paths:
    jumps = model.jumps()

    def step(v: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, Paths]:
        middle, dt, step_key = inputs
        half = jax.random.normal(step_key, (2, count // 2), jnp.float32).astype(v.dtype)
        variance, integrated, log_return = model.at(middle).step(v, dt, jnp.concatenate([half, -half], axis=1))
        if jumps is None:
            return variance, Paths(variance, integrated, log_return, None)
        count_key, size_key = jax.random.split(jax.random.fold_in(step_key, 1))
        jump = jumps.total(size_key, jax.random.poisson(count_key, lax.stop_gradient(jumps.intensity * dt), (count,)))
        return variance, Paths(variance, integrated, log_return + jumps.compensation * dt, jump)

    keys = jax.random.split(key, len(start))
    paths = lax.scan(step, jnp.full(count, model.v0), ((start + end) / 2, end - start, keys))[1]
    return paths._replace(key=keys)
