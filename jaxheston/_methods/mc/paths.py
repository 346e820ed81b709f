"""Andersen's quadratic-exponential scheme.

Reference: L. Andersen, Simple and efficient simulation of the Heston stochastic volatility model, 2008.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr

from jaxheston._models.heston import Heston, mean_decay

_SWITCH = 1.5  # of variance over squared mean, between the two branches


class Paths(NamedTuple):
    """Each is (steps, paths). The second half of the paths is antithetic to the first."""

    variance: jax.Array  # at the end of the step
    integrated: jax.Array  # the integral of the variance over the step
    log_return: jax.Array  # before carry and dividends


def _root(x: jax.Array) -> jax.Array:
    """The square root, with a zero rather than a NaN gradient at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def _next_variance(model: Heston, v: jax.Array, dt: jax.Array, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next variance, and its surprise divided by σ, which stays finite as σ → 0."""
    decay, memory = jnp.exp(-model.kappa * dt), dt * mean_decay(model.kappa * dt)
    pull = model.kappa * model.theta * memory
    mean = jnp.maximum(v * decay + pull, 1e-15)
    spread = _root(memory * (v * decay + pull / 2)) / mean
    psi = (model.sigma * spread) ** 2
    quadratic = psi <= _SWITCH

    room = 2 - jnp.minimum(psi, _SWITCH)
    c_over_sigma = spread / jnp.sqrt(room + jnp.sqrt(2 * room))
    c = model.sigma * c_over_sigma
    surprise = mean * c_over_sigma * (2 * z + c * (z * z - 1)) / (1 + c * c)

    survives = 2 / (jnp.maximum(psi, _SWITCH) + 1)
    exponential = mean / survives * jnp.maximum(jnp.log(survives / ndtr(-z)), 0.0)
    surprise = jnp.where(quadratic, surprise, (exponential - mean) / jnp.where(quadratic, 1.0, model.sigma))
    return jnp.maximum(mean + model.sigma * surprise, 0.0), surprise


def simulate(model: Heston, dts: jax.Array, key: jax.Array, count: int) -> Paths:
    def step(v: jax.Array, inputs: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Paths]:
        dt, step_key = inputs
        half = jax.random.normal(step_key, (2, count // 2), jnp.float32).astype(v.dtype)
        z = jnp.concatenate([half, -half], axis=1)
        following, surprise = _next_variance(model, v, dt, z[0])
        integrated = dt * (v + following) / 2
        correlated = model.rho * surprise * (1 + model.kappa * dt / 2)
        log_return = correlated + _root((1 - model.rho**2) * integrated) * z[1] - integrated / 2
        return following, Paths(following, integrated, log_return)

    return lax.scan(step, jnp.full(count, model.v0), (dts, jax.random.split(key, len(dts))))[1]
