"""From values on the nodes to prices at any spot and factors."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxheston._contracts.rules import States
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.events import log_mean
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.layers import along_ray, amount_weights, end_slopes
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._methods.fd.exercise_boundary import at_floor
from jaxheston._methods.fd.grid.lines import line_window
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.today import after_today
from jaxheston._numerics.interpolation import bracket, log_window

Point: TypeAlias = Sequence[jax.Array]  # a value of each factor, in the order of the model's layout


class Surface(NamedTuple):
    """Today's values on the nodes."""

    mesh: Mesh
    values: jax.Array
    centre: Numbers = None  # for a contract that names none
    derivatives: tuple[jax.Array, ...] = ()  # in log-spot, from a method that finds them itself


def interpolate(frame: Frame, values: jax.Array, spot: jax.Array, factors: Point) -> jax.Array:
    """The value of holding on after today's events, at spots in the units of the solve's centre."""
    return value_at(frame, frame.today, values, spot, factors, after_today(frame.rules, spot).state)


def value_at(
    frame: Frame, when: Moment, values: jax.Array, spot: jax.Array, factors: Point, state: States
) -> jax.Array:
    """From the `values` on the nodes at some moment, in the money of that moment."""
    rules, mesh = frame.rules, frame.mesh
    lines, line_weights = line_window(mesh.factors, factors, spot.shape)
    values, by_layer = frame.hit.flipped(values), amount_weights(frame, state) * jnp.ones_like(spot)[:, None]

    x = frame.coordinate(spot, when)
    beyond: Numbers = 0.0
    if rules.fixing is not None:
        ray = along_ray(frame, spot, state[rules.fixing])
        slopes = end_slopes(frame, values.reshape(len(values), mesh.fixings.size, -1, mesh.v.size))
        slopes = jnp.moveaxis(jnp.sum(slopes[..., lines] * line_weights, axis=-1), -1, 0)
        beyond = jnp.sum(ray.excess[..., None] * by_layer[:, None, None] * slopes, axis=(1, 2, 3))
        x, by_layer = ray.x, (ray.weights[:, :, None] * by_layer[:, None]).reshape(len(spot), -1)
    elif log_mean.has_one_layer(frame):
        x, factor, beyond, _ = log_mean.slid(frame, when, x, state)
        by_layer *= factor[:, None]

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
