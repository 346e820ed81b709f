"""From values on the nodes to prices at any spot and variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxheston._descriptions.contract import intrinsic, knocks_in
from jaxheston._methods.fd.backward import State
from jaxheston._methods.fd.events.conditions import Conditions
from jaxheston._methods.fd.exercise_boundary import at_floor
from jaxheston._methods.fd.operator.stencils import bracket, log_window, window
from jaxheston._methods.today import hit_today


class Surface(NamedTuple):
    """Today's values on the nodes."""

    conditions: Conditions
    state: State

    def coordinate(self, spot: jax.Array) -> jax.Array:
        option = self.conditions.option
        return jnp.log(spot / option.strike) + self.conditions.offset(self.conditions.today)


def interpolate(surface: Surface, spot: jax.Array, v0: jax.Array) -> jax.Array:
    """The value of holding on, at spots in the units of the solve's strike."""
    conditions, values = surface.conditions, surface.state.values
    option, mesh, x = conditions.option, conditions.mesh, surface.coordinate(spot)
    lines, line_weights = window(mesh.v, v0)

    def read(layer: jax.Array, first: jax.Array | int = 0, last: jax.Array | None = None) -> jax.Array:
        rows, row_weights = log_window(mesh.x, x, first, last)
        patch = layer[rows[:, :, None], lines[:, None, :]]
        # Measured from one node in each direction, rounding in the weights does not scale with the value.
        base, edge = patch[:, :1, :1], patch[:, :, :1]
        across = (edge - base)[:, :, 0] + jnp.sum((patch - edge) * line_weights[:, None, :], axis=2)
        return (base[:, 0, 0] + jnp.sum(across * row_weights, axis=1)) / conditions.today.growth

    first, last = conditions.smooth_span(-1, x)
    if not knocks_in(option):
        return read(values[:, 0], first, last)
    waiting = read(values[:, 0] - values[:, 1], first, last)
    return jnp.where(hit_today(option, spot), read(values[:, 0]), waiting)


def without_ringing(surface: Surface, spot: jax.Array, v0: jax.Array, holding: jax.Array) -> jax.Array:
    """Cap an American option's time value at four times its bilinear estimate.

    Gamma jumps at the exercise boundary, so interpolation of high degree rings beyond it.
    The cap is exact in the exercise region, idle away from it, and keeps the price continuous.
    """
    conditions, values = surface.conditions, surface.state.values
    option, mesh = conditions.option, conditions.mesh
    spots, floor = conditions.spots(conditions.today), conditions.floor(conditions.today)[:, 0]
    (rows, row_weights), (lines, line_weights) = bracket(spots, spot), bracket(mesh.v, v0)
    time_value = (values[:, 0] - floor)[rows[:, :, None], lines[:, None, :]]
    bilinear = jnp.sum(time_value * row_weights[:, :, None] * line_weights[:, None, :], axis=(1, 2))
    applies = jnp.all((floor[rows, 0] > 0) & (row_weights >= 0), axis=1)
    exercised = jnp.all(at_floor(time_value, floor[rows]), axis=(1, 2))
    cap = intrinsic(option, spot) + jnp.where(exercised, 0.0, 4 * bilinear / conditions.today.growth)
    return jnp.where(applies & (cap < holding), cap, holding)
