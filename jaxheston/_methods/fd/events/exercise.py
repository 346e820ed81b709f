"""Early exercise: on a date, by projection, and by Ikonen and Toivanen's multiplier."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._methods.fd.events.barriers import impose
from jaxheston._methods.fd.events.frame import Frame, Moment
from jaxheston._methods.fd.operator.stencils import central_differences, step_weights
from jaxheston._methods.schedule import Schedule, per_time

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


def split_multiplier(
    frame: Frame, u: jax.Array, multiplier: jax.Array, when: Moment, dt: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Ikonen and Toivanen's update of the values and of the multiplier λ ≥ 0 that was their source."""
    shortfall = jnp.maximum(frame.floor(when) - frame.flipped(u) + dt * multiplier, 0.0) * frame.free[:, :, None]
    return snap_to_floor(frame, u, dt * multiplier, when), jnp.where(dt > 0, per_time(shortfall, dt), multiplier)


def staged_multiplier(
    frame: Frame,
    step: Schedule,
    multiplier: jax.Array,
    predicted: jax.Array,
    corrected: Callable[[jax.Array], jax.Array],
    solve: Callable[[jax.Array], jax.Array],
) -> tuple[jax.Array, jax.Array]:
    """The values and the multiplier after a step of two stages. `corrected` takes a change in the source.

    The update λ ← max(λ + (payoff − u)/Δt, 0) follows each stage, which makes it second order in time. Its effect on u
    goes through `solve`: added node by node, it leaves u rough in the variance, and ADI steps amplify that when
    σ²Δt is large.
    """
    dt, free, lowest = step.share, frame.free[:, :, None], frame.floor(step.closing)

    def updated(multiplier: jax.Array, u: jax.Array, gain: jax.Array | float) -> jax.Array:
        raised = multiplier + per_time(gain * free, dt) * (lowest - frame.flipped(u))
        return jnp.where(raised < 0, 0.0, raised)  # a maximum's derivative costs a division

    midway = updated(multiplier, predicted, ~step.damped * _OVER_RELAXATION)
    u = corrected(dt * frame.flipped(midway - multiplier) * free)
    final = updated(midway, u, 1.0)
    return u + solve(dt * frame.flipped(final - midway) * free), final
