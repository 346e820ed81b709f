"""The jump term λ·(E[u(x + J)] − u(x)), as one dense matrix along the spot.

The jumps' distribution is integrated exactly against an interpolant of the values, so it may be as narrow as a point.
The interpolant is linear in the spot, which keeps forwards exact, plus a parabola in each cell. Without that, jumps
smaller than a cell would act as if they had more variance than they do.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston import pde
from jaxheston._methods.fd.events.frame import Frame, FramedStep
from jaxheston._models.jumps import Jumps
from jaxheston._numerics.dense import times
from jaxheston.pde import Tridiagonal

_BEYOND = 4 * np.linspace(0.05, 1, 24) ** 2.5  # distances past a barrier at which to value exercise after a jump


def jump_term(jumps: Jumps, frame: Frame) -> pde.Integral:
    """With the option's life as the unit of time."""
    mesh = frame.mesh
    weights, bends = _expectation(jumps, mesh.x, mesh.x, (mesh.far, mesh.far), mesh.walls)
    # Each cell's parabola takes the mean of the second derivatives at its ends.
    second, by_node = Tridiagonal.log_derivatives(mesh.x, mesh.far)[1], (_left(bends) + _right(bends)) / 4
    weights -= _left((by_node * second.lower)[:, 1:]) + _right((by_node * second.upper)[:, :-1])
    weights += by_node * (second.lower + second.upper)
    rate = jumps.intensity * frame.rules.maturity * mesh.inner
    matrix = rate[:, None] * (weights - np.eye(mesh.x.size))
    outside = None
    if mesh.walls is not None:
        across = (jnp.where(mesh.walls[side], _across_barrier(jumps, frame, side), 0.0) for side in (0, 1))
        outside = rate[:, None] * sum(across)

    def term(step: FramedStep, u: jax.Array) -> jax.Array:
        inside = times(matrix, u.reshape(len(u), -1)).reshape(u.shape)
        return inside if outside is None else inside + (outside * step.opening.growth / frame.expiry.growth)[:, :, None]

    return pde.Integral(term)


def _left(by_cell: jax.Array) -> jax.Array:
    """Each cell's entry, at the node on its left."""
    return jnp.pad(by_cell, ((0, 0), (0, 1)))


def _right(by_cell: jax.Array) -> jax.Array:
    return jnp.pad(by_cell, ((0, 0), (1, 0)))


def _expectation(
    jumps: Jumps, origins: jax.Array, nodes: jax.Array, open_ends: tuple[bool, bool], walls: jax.Array | None = None
) -> tuple[jax.Array, jax.Array]:
    """For a jump from each origin: the weight of each node, and E[(S − a)(b − S)]/ab over each cell from a to b.

    The outermost cell at an open end extends without limit. One beyond a wall is left to `_across_barrier`.
    """
    limits = nodes - origins[:, None]
    below = [jumps.partial_moment(power, limits) for power in range(3)]
    mass, first, second = (jnp.diff(moment, axis=1) for moment in below)
    ratios = jnp.exp(nodes) * jnp.exp(-origins)[:, None]
    a, b = ratios[:, :-1], ratios[:, 1:]
    width = jnp.maximum(b - a, 1e-12 * a)

    def within(value: jax.Array, most: jax.Array) -> jax.Array:
        """Only rounding can break these bounds, so they must not hide a derivative."""
        return value + lax.stop_gradient(jnp.clip(value, 0.0, jnp.maximum(most, 0.0)) - value)

    upper = within((first - a * mass) / width, mass)
    bends = within((a + b) * first - second - a * b * mass, mass * width**2 / 4) / (a * b)
    if open_ends[0]:
        upper = upper.at[:, 0].add((below[1][:, 0] - a[:, 0] * below[0][:, 0]) / width[:, 0])
        mass = mass.at[:, 0].add(below[0][:, 0])
    if open_ends[1]:
        rest = 1 - below[0][:, -1]
        # Where no mass is left, the difference of first moments is rounding, which a narrow cell would amplify.
        excess = jnp.where(rest > 0, jumps.mean_growth - below[1][:, -1] - a[:, -1] * rest, 0.0)
        upper, mass = upper.at[:, -1].add(excess / width[:, -1]), mass.at[:, -1].add(rest)
    if walls is not None:
        kept = jnp.ones(nodes.size - 1, bool).at[np.array([0, -1])].set(~walls)
        mass, upper, bends = kept * mass, kept * upper, kept * bends
    return _left(mass - upper) + _right(upper), bends


def _across_barrier(jumps: Jumps, frame: Frame, side: int) -> jax.Array:
    """The value at maturity of the jumps that pass the lower (0) or the upper (1) barrier, by node and layer."""
    rules, x = frame.rules, frame.mesh.x
    edge, outward = x[frame.mesh.span[side]], 2 * side - 1
    if frame.hit.is_flat:
        return rules.rebate * frame.expiry.growth * (side - outward * jumps.partial_moment(0, edge - x))[:, None]
    kink = jnp.log(jnp.maximum(1 + rules.side * rules.rebate / rules.centre, 1e-9))
    nodes = edge + outward * jnp.append(np.append(0, _BEYOND), jnp.clip(outward * (kink - edge), 1e-3, 3.0))
    nodes = jnp.sort(nodes)
    spots = rules.centre * jnp.exp(nodes + outward * 1e-6)  # rounding must not leave the first short of the barrier
    values = frame.hit.at_spots(spots, frame.expiry)[:, :, 0]
    return times(_expectation(jumps, x, nodes, (not side, bool(side)))[0], values)
