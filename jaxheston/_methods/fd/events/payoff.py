"""The values at maturity."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.option import (
    Cash,
    intrinsic,
    is_one_touch,
    knocks_in,
    sign,
)
from jaxheston._methods.fd.events.barriers import impose
from jaxheston._methods.fd.events.frame import Frame, value_unit
from jaxheston._methods.fd.operator.stencils import step_weights, window

_SAMPLES_PER_CELL = 128


def terminal(frame: Frame) -> jax.Array:
    """The values at maturity, smoothed so that the place of a kink between nodes does not matter."""
    payoff = _sampled_payoff(frame) if callable(frame.option.payoff) else _weighted_payoff(frame)
    layers = [payoff]
    if frame.option.barrier is not None and knocks_in(frame.option):
        layers.append(payoff - frame.option.barrier.rebate / value_unit(frame.option))
    u = jnp.stack(layers, axis=1)[:, :, None] * jnp.ones(frame.mesh.v.size)
    return impose(frame, u, frame.expiry)


def _weighted_payoff(frame: Frame) -> jax.Array:
    x, side = frame.mesh.x, sign(frame.option)
    if is_one_touch(frame.option):
        return frame.mesh.touched.astype(float)
    if isinstance(frame.option.payoff, Cash):
        return jnp.full_like(x, frame.option.payoff.paid == "always")
    index, weights = window(x, jnp.clip(0.0, x[0], x[-1]))
    # A strike on or beyond a barrier leaves no kink inside the domain.
    strike = jnp.where(x[0] >= 0, -2.0, jnp.where(x[-1] <= 0, x.size + 1.0, jnp.sum(weights * index)))
    in_the_money = step_weights(side * (jnp.arange(x.size) - strike))
    return in_the_money * (side * jnp.expm1(x) if frame.option.payoff is None else 1.0)


def _sampled_payoff(frame: Frame) -> jax.Array:
    """A payoff whose kinks are unknown, averaged against the kernel of `step_weights`."""
    x = frame.mesh.x
    bounds = np.linspace(-2, 2, 4 * _SAMPLES_PER_CELL + 1)
    offsets = (bounds[1:] + bounds[:-1]) / 2
    index, weights = window(jnp.arange(-2.0, 3.0), jnp.asarray(offsets))
    stencil = jnp.stack([x[k : x.size - 4 + k] for k in range(5)], axis=1)
    samples = jnp.sum(stencil[:, index] * weights, axis=-1)
    payoff = intrinsic(frame.option, frame.option.strike * jnp.exp(samples))
    averaged = jnp.sum(payoff * jnp.diff(step_weights(jnp.asarray(bounds))), axis=1)
    return intrinsic(frame.option, frame.spots(frame.expiry)).at[2:-2].set(averaged) / frame.option.strike
