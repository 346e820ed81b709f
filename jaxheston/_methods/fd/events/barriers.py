"""Barriers: the values that they prescribe at all times, or on their dates."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.option import (
    breached,
    exercise_times,
    intrinsic,
    is_american,
    is_one_touch,
    knocks_in,
    monitoring_times,
)
from jaxheston._methods.fd.events.frame import Frame, Moment
from jaxheston._methods.schedule import Schedule


def prescribed(frame: Frame, when: Moment) -> jax.Array:
    """The value at a barrier, shaped (spot, 1, 1). An American holder may exercise at the hit."""
    if knocks_in(frame.option):
        return jnp.zeros((frame.mesh.x.size, 1, 1))
    rebate = 0.0 if frame.option.barrier is None else frame.option.barrier.rebate
    value = (rebate * when.growth * ~frame.mesh.alive)[:, None, None]
    if is_one_touch(frame.option) and monitoring_times(frame.option) is not None:  # it pays before the date comes
        value = value * ~frame.mesh.touched[:, None, None]
    return jnp.maximum(value, frame.floor(when)) if is_american(frame.option) else value


def impose(frame: Frame, u: jax.Array, when: Moment) -> jax.Array:
    if not frame.has_prescribed_values:
        return u
    return jnp.where(frame.free[:, :, None], u, prescribed(frame, when))


def beyond_barrier(frame: Frame, spots: jax.Array, when: Moment) -> jax.Array:
    """The value where a jump or a dividend has carried the spot across a continuous barrier or a touch level."""
    option = frame.option
    if knocks_in(option):
        return jnp.zeros_like(spots)
    rebate = 0.0 if option.barrier is None else option.barrier.rebate * breached(option.barrier, spots)
    return when.growth * (jnp.maximum(rebate, intrinsic(option, spots)) if is_american(option) else rebate)


def monitor(frame: Frame, u: jax.Array, step: Schedule) -> jax.Array:
    """Knock out what is beyond a discrete barrier, if this step starts on one of its dates."""
    hit = prescribed(frame, step.opening)
    if exercise_times(frame.option) is not None and not knocks_in(frame.option):
        hit = jnp.where(step.exercise, jnp.maximum(hit, frame.floor(step.opening)), hit)
    watched = np.arange(u.shape[1]) == u.shape[1] - 1
    return jnp.where((step.monitor & ~frame.mesh.alive[:, None] & watched)[:, :, None], hit, u)
