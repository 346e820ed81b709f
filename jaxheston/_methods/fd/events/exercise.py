"""Early exercise: on a date, by projection, and by Ikonen and Toivanen's multiplier."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston import pde
from jaxheston._methods.fd.events.barriers import impose
from jaxheston._methods.fd.events.frame import Frame, Moment
from jaxheston._methods.schedule import Schedule
from jaxheston._numerics.interpolation import central_differences, per_time, step_weights

# The first update of the multiplier in a step is blunted by the implicit solves, so it is amplified.
_OVER_RELAXATION = 2.0


def exercise_once(frame: Frame, u: jax.Array, step: Schedule) -> jax.Array:
    floor, values = frame.floor(step.opening, step.stop), frame.flipped(u)
    gain = floor - values
    # A bare maximum leaves an error that depends on where its kink falls between the nodes.
    # Smoothing helps only as far as diffusion until the next date resolves the kink.
    slope = lax.stop_gradient(jnp.abs(central_differences(gain))) + 1e-12
    cell = central_differences(frame.mesh.x)[:, None, None]
    resolved = lax.stop_gradient(jnp.minimum(frame.mesh.v * step.interval / cell**2, 1.0))
    weight = resolved * step_weights(gain / slope) + (1 - resolved) * (gain > 0)
    if frame.rules.right is not None and frame.rules.right.value is None:  # where the payoff is zero, gain is noise
        weight = jnp.where(floor > 0, weight, (gain > 0) & (floor != 0))
    return impose(frame, frame.flipped(values + weight * gain), step.opening)


def project(frame: Frame, u: jax.Array, when: Moment) -> jax.Array:
    return snap_to_floor(frame, u, 0.0, when)


def snap_to_floor(frame: Frame, u: jax.Array, lift: jax.Array | float, when: Moment) -> jax.Array:
    """The values less what the multiplier has lifted them by, but not below the floor."""
    raised = frame.flipped(jnp.maximum(frame.flipped(u) - lift, frame.floor(when)))
    return raised * frame.free[:, :, None] if frame.rules.remembers_touch else raised


class Projection(pde.Condition):
    def after(self, step: Schedule, values: jax.Array, note: None) -> tuple[jax.Array, None]:
        return project(step.frame, values, step.closing), None


class Splitting(pde.Floor):
    """The solver's floor, on the value in each state and only where the equation holds."""

    def __init__(self) -> None:
        super().__init__(0.0)

    def level(self, step: Schedule) -> jax.Array:
        return step.frame.floor(step.closing)

    def source(
        self, step: Schedule, values: jax.Array, note: jax.Array, added: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return super().source(step, values, step.frame.flipped(note), added)[0], note

    def after(self, step: Schedule, values: jax.Array, note: jax.Array) -> tuple[jax.Array, jax.Array]:
        frame, free = step.frame, step.frame.free[:, :, None]
        raised, force = super().after(step, frame.flipped(values), note)
        return frame.flipped(raised) * (free if frame.rules.remembers_touch else 1), force * free


def staged_multiplier(
    frame: Frame, step: Schedule, scheme: pde.Scheme, stage: pde.Stage, multiplier: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The values and the multiplier after a step, whose source was the multiplier.

    The update λ ← max(λ + (payoff − u)/Δt, 0) follows each stage, which makes it second order in time. Its effect on u
    goes through the implicit solves: added node by node, it leaves u rough in the variance, and ADI steps amplify
    that when σ²Δt is large.
    """
    dt, free, lowest = step.share, frame.free[:, :, None], frame.floor(step.closing)

    def updated(multiplier: jax.Array, u: jax.Array, gain: jax.Array | float) -> jax.Array:
        raised = multiplier + per_time(gain * free, dt) * (lowest - frame.flipped(u))
        return jnp.where(raised < 0, 0.0, raised)  # a maximum's derivative costs a division

    midway = updated(multiplier, stage.values + stage.predicted, ~step.damped * _OVER_RELAXATION)
    u = scheme.finish(stage.with_more_source(dt * frame.flipped(midway - multiplier) * free), step.damped)
    final = updated(midway, u, 1.0)
    return u + stage.solve(dt * frame.flipped(final - midway) * free), final
