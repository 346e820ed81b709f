"""How much the edges of the domain may have cut off."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.grid.lines import line_window
from jaxheston._methods.fd.readout import Point
from jaxheston._numerics.interpolation import bracket, cell_of

_INWARD = 0.3  # of the way from an edge to the strike. More makes the bound safer, and further from the error


def truncation_error(frame: Frame, values: jax.Array, extents: jax.Array, spot: jax.Array, factors: Point) -> jax.Array:
    """A far edge holds the price on its asymptote, which the true price exceeds by less than it does further in.

    That bounds the error at the edge and beyond. Toward the strike, the error fades as fast as the excess grows.
    """
    if not frame.mesh.far:
        return jnp.zeros_like(spot)
    mesh, spots = frame.mesh, frame.spots(frame.today)
    line = line_window(mesh.factors, factors, spot.shape, bracket)[0][:, -1]
    cell, error = (
        jnp.clip(cell_of(mesh.x, frame.coordinate(spot, frame.today)), 0, mesh.x.size - 2),
        jnp.zeros_like(spot),
    )
    for side, (edge, next_in) in enumerate(((0, 1), (-1, -2))):
        share = (spots - spots[edge]) / (spots[next_in] - spots[edge])
        asymptote = values[edge] + share[:, None, None] * (values[next_in] - values[edge])
        # Far from its edge the asymptote magnifies rounding, which must not pass for an excess.
        rounding = 8 * jnp.finfo(share.dtype).eps * jnp.abs(share[:, None, None] * values[edge])
        excess = jnp.max(jnp.maximum(jnp.abs(values - asymptote) - rounding, 0.0), axis=1)
        excess = lax.cummax(excess, reverse=bool(side))
        probe = cell_of(mesh.x, mesh.x[next_in] + (1 - 2 * side) * _INWARD * extents[side]) + 1 - side
        cut, here = excess[probe, line], excess[cell + side, line]
        cut = cut if mesh.walls is None else jnp.where(mesh.walls[side], 0.0, cut)
        error += cut * jnp.where(here > cut, cut / jnp.where(here > cut, here, 1.0), 1.0)
    return error / jnp.abs(frame.today.growth)
