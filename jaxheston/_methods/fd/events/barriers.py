"""The watch: the values that its levels prescribe at all times, or on its dates."""

import jax
import jax.numpy as jnp

from jaxheston import pde
from jaxheston._methods.fd.events.frame import Frame, FramedStep
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._numerics.interpolation import central_differences


class Prescribed(pde.Condition):
    """The operator is zero on and beyond a continuous level, so a source carries the value there through the step."""

    def source(self, step: FramedStep, values: jax.Array, note: None, added: jax.Array) -> tuple[jax.Array, None]:
        change = step.frame.hit.on_nodes(step.closing) - step.frame.hit.on_nodes(step.opening)
        return jnp.where(step.frame.free[:, :, None], added, change), None


def impose(frame: Frame, u: jax.Array, when: Moment) -> jax.Array:
    if not frame.has_prescribed_values:
        return u
    return jnp.where(frame.free[:, :, None], u, frame.hit.on_nodes(when))


def monitor(frame: Frame, u: jax.Array, step: FramedStep) -> jax.Array:
    """Apply a discrete watch, if this step starts on one of its dates."""
    hit = frame.hit.on_a_date(step.opening, step.stop)
    share = step.monitor * (1.0 - frame.mesh.alive[:, None]) * frame.hit.layers
    return u + share[:, :, None] * (hit - u)


def onto_moved_nodes(frame: Frame, u: jax.Array, earlier_nodes: jax.Array, when: Moment) -> jax.Array:
    """Follow a continuous level that has changed. It has moved one node by at most half a cell."""
    cells = (frame.mesh.x - earlier_nodes) / central_differences(earlier_nodes)
    return impose(frame, u + cells[:, None, None] * central_differences(u), when)
