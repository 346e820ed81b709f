"""From values on the nodes to prices at any spot and variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxheston._contracts.option import intrinsic, knocks_in
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.exercise_boundary import at_floor
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.operator.stencils import bracket, log_window, window
from jaxheston._methods.today import hit_today


class Surface(NamedTuple):
    """Today's values on the nodes."""

    mesh: Mesh
    values: jax.Array
    derivatives: tuple[jax.Array, ...] = ()  # in log-spot, from a method that finds them itself


def interpolate(frame: Frame, values: jax.Array, spot: jax.Array, v0: jax.Array) -> jax.Array:
    """The value of holding on, at spots in the units of the solve's strike."""
    option, mesh, x = frame.option, frame.mesh, frame.coordinate(spot)
    lines, line_weights = window(mesh.v, v0)

    def read(layer: jax.Array, first: jax.Array | int = 0, last: jax.Array | None = None) -> jax.Array:
        rows, row_weights = log_window(mesh.x, x, first, last)
        patch = layer[rows[:, :, None], lines[:, None, :]]
        # Measured from one node in each direction, rounding in the weights does not scale with the value.
        base, edge = patch[:, :1, :1], patch[:, :, :1]
        across = (edge - base)[:, :, 0] + jnp.sum((patch - edge) * line_weights[:, None, :], axis=2)
        return (base[:, 0, 0] + jnp.sum(across * row_weights, axis=1)) / frame.today.growth

    first, last = frame.smooth_span(-1, x)
    if not knocks_in(option):
        return read(values[:, 0], first, last)
    waiting = read(values[:, 0] - values[:, 1], first, last)
    return jnp.where(hit_today(option, spot), read(values[:, 0]), waiting)


def without_ringing(frame: Frame, values: jax.Array, spot: jax.Array, v0: jax.Array, holding: jax.Array) -> jax.Array:
    """Cap an American option's time value at four times its bilinear estimate.

    Gamma jumps at the exercise boundary, so interpolation of high degree rings beyond it.
    The cap is exact in the exercise region, idle away from it, and keeps the price continuous.
    """
    option, mesh = frame.option, frame.mesh
    spots, floor = frame.spots(frame.today), frame.floor(frame.today)[:, 0]
    (rows, row_weights), (lines, line_weights) = bracket(spots, spot), bracket(mesh.v, jnp.broadcast_to(v0, spot.shape))
    time_value = (values[:, 0] - floor)[rows[:, :, None], lines[:, None, :]]
    bilinear = jnp.sum(time_value * row_weights[:, :, None] * line_weights[:, None, :], axis=(1, 2))
    applies = jnp.all((floor[rows, 0] > 0) & (row_weights >= 0), axis=1)
    exercised = jnp.all(at_floor(time_value, floor[rows]), axis=(1, 2))
    cap = intrinsic(option, spot) + jnp.where(exercised, 0.0, 4 * bilinear / frame.today.growth)
    return jnp.where(applies & (cap < holding), cap, holding)
