"""From values on the nodes to prices at any spot and factors."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxheston._contracts.rules import States
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.log_mean import layers_of
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._methods.fd.exercise_boundary import at_floor
from jaxheston._methods.fd.grid.lines import line_window
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.today import after_today
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import starts
from jaxheston._numerics.interpolation import bracket, log_window

Point: TypeAlias = Sequence[jax.Array]  # a value of each factor, in the order of the model's layout


class Surface(NamedTuple):
    """Today's values on the nodes."""

    mesh: Mesh
    values: jax.Array
    centre: AnyNumbers = None  # for a contract that names none
    derivatives: tuple[jax.Array, ...] = ()  # in log-spot, from a method that finds them itself


def interpolate(frame: Frame, model: FactorModel, values: jax.Array, spot: jax.Array) -> jax.Array:
    """The value of holding on after today's events, at spots in the units of the solve's centre."""
    factors, state = list(starts(model).values()), after_today(frame.rules, spot).state
    return value_at(frame, model, frame.today, values, spot, factors, state)


def value_at(
    frame: Frame, model: FactorModel, when: Moment, values: jax.Array, spot: jax.Array, factors: Point, state: States
) -> jax.Array:
    """From the `values` on the nodes at some moment, in the money of that moment."""
    mesh, values = frame.mesh, frame.hit.flipped(values)
    lines, line_weights = line_window(mesh.factors, factors, spot.shape)

    def on_lines(table: jax.Array) -> jax.Array:
        return jnp.sum(table[..., lines] * line_weights, axis=-1)

    x, by_layer, beyond = layers_of(frame, model).place(when, values, spot, state, on_lines)
    first, last = frame.smooth_span(-1, x)
    if frame.has_prescribed_values:  # after a hit the levels leave no kink
        is_hit = frame.hit.has_happened(state)
        first, last = jnp.where(is_hit, 0, first), jnp.where(is_hit, mesh.x.size - 1, last)
    rows, row_weights = log_window(mesh.x, x, first, last)
    patch = jnp.sum(values[rows[:, :, None], :, lines[:, None, :]] * by_layer[:, None, None], axis=-1)
    # Measured from one node in each direction, rounding in the weights does not scale with the value.
    base, edge = patch[:, :1, :1], patch[:, :, :1]
    across = (edge - base)[:, :, 0] + jnp.sum((patch - edge) * line_weights[:, None, :], axis=2)
    return (base[:, 0, 0] + jnp.sum(across * row_weights, axis=1) + beyond) / when.growth


def without_ringing(frame: Frame, values: jax.Array, spot: jax.Array, factors: Point, holding: jax.Array) -> jax.Array:
    """Cap an American option's time value at four times its bilinear estimate.

    Gamma jumps at the exercise boundary, so interpolation of high degree rings beyond it.
    The cap is exact in the exercise region, idle away from it, and keeps the price continuous.
    """
    mesh = frame.mesh
    spots, floor = frame.spots(frame.today), frame.floor(frame.today)[:, 0]
    rows, row_weights = bracket(spots, spot)
    lines, line_weights = line_window(mesh.factors, factors, spot.shape, bracket)
    time_value = (values[:, 0] - floor)[rows[:, :, None], lines[:, None, :]]
    bilinear = jnp.sum(time_value * row_weights[:, :, None] * line_weights[:, None, :], axis=(1, 2))
    applies = jnp.all((floor[rows, 0] > 0) & (row_weights >= 0), axis=1)
    exercised = jnp.all(at_floor(time_value, floor[rows]), axis=(1, 2))
    cap = frame.rules.stop_value(spot, {}) + jnp.where(exercised, 0.0, 4 * bilinear / frame.today.growth)
    return jnp.where(applies & (cap < holding), cap, holding)
