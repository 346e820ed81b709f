"""Early exercise: on a date, by projection, and by Ikonen and Toivanen's multiplier."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston import pde
from jaxheston._methods.fd.events.barriers import impose
from jaxheston._methods.fd.events.frame import Frame, FramedStep
from jaxheston._methods.fd.events.moments import Moment, RatedSchedule
from jaxheston._numerics.interpolation import step_weights


def exercise_once(frame: Frame, u: jax.Array, step: RatedSchedule) -> jax.Array:
    floor, values = frame.floor(step.opening, step.stop), frame.hit.flipped(u)
    gain = floor - values
    # A bare maximum leaves an error that depends on where its kink falls between the nodes.
    # Smoothing helps only as far as diffusion until the next date resolves the kink.
    slope = lax.stop_gradient(frame.change_per_cell(gain)) + 1e-12
    resolved = lax.stop_gradient(jnp.minimum(frame.resolution(step.interval), 1.0))
    weight = resolved * step_weights(gain / slope) + (1 - resolved) * (gain > 0)
    if frame.rules.right is not None and frame.rules.right.value is None:  # where the payoff is zero, gain is noise
        weight = jnp.where(floor > 0, weight, (gain > 0) & (floor != 0))
    return impose(frame, frame.hit.flipped(values + weight * gain), step.opening)


def project(frame: Frame, u: jax.Array, when: Moment) -> jax.Array:
    return snap_to_floor(frame, u, 0.0, when)


def snap_to_floor(frame: Frame, u: jax.Array, lift: jax.Array | float, when: Moment) -> jax.Array:
    """The values less what the multiplier has lifted them by, but not below the floor."""
    raised = frame.hit.flipped(jnp.maximum(frame.hit.flipped(u) - lift, frame.floor(when)))
    return frame.hit.kept(raised)


class Projection(pde.Condition):
    def after(self, step: FramedStep, values: jax.Array, note: None) -> tuple[jax.Array, None]:
        return project(step.frame, values, step.closing), None


class Splitting(pde.Floor):
    """The solver's floor, on the value in each state and only where the equation holds."""

    def __init__(self) -> None:
        super().__init__(0.0)

    def level(self, step: FramedStep) -> jax.Array:
        return step.frame.floor(step.closing)

    def held(self, step: FramedStep, values: jax.Array) -> jax.Array:
        return step.frame.hit.flipped(values)

    def free(self, step: FramedStep) -> jax.Array:
        return step.frame.free[:, :, None]

    def rounding(self, shortfall: jax.Array, lifted: jax.Array) -> float:
        """None, so that the region of exercise can be read. Second derivatives get the boundary's motion apart."""
        return 0.0

    def after(self, step: FramedStep, values: jax.Array, note: jax.Array) -> tuple[jax.Array, jax.Array]:
        raised, force = super().after(step, values, note)
        return step.frame.hit.kept(raised), force
