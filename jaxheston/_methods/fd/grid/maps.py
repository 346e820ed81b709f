"""Nodes that gather around given points and pass through others. Nothing here knows the contract."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._numerics.interpolation import central_differences


def arcsinh(x: jax.Array) -> jax.Array:
    """As `jnp.arcsinh` and `jnp.sinh`, less their overflow guards, which compile slowly."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(x * x + 1))


def sinh(x: jax.Array) -> jax.Array:
    half = jnp.exp(x) / 2
    return half - 0.25 / half


class Density(NamedTuple):
    """A coordinate that is equally spaced where nodes gather around each of `centres`."""

    centres: jax.Array
    widths: jax.Array
    pulls: jax.Array | float = 1.0  # how many nodes each draws

    def coordinate(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.pulls * arcsinh((x[:, None] - self.centres) / self.widths), axis=1)

    def invert(self, target: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
        def narrow(count: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            x, low, high = state
            excess = self.coordinate(x) - target
            low, high = jnp.where(excess < 0, x, low), jnp.where(excess < 0, high, x)
            slope = jnp.sum(self.pulls * lax.rsqrt((x[:, None] - self.centres) ** 2 + self.widths**2), axis=1)
            newton = x - excess / slope
            trusted = (count >= 10) & (newton >= low) & (newton <= high)
            return jnp.where(trusted, newton, (low + high) / 2), low, high

        low, high = jnp.full_like(target, left), jnp.full_like(target, right)
        pad = (right - left) / 100
        return lax.fori_loop(0, 28, narrow, ((low + high) / 2, low - pad, high + pad))[0]


def shared_pulls(used: jax.Array, apart: jax.Array, most: float) -> jax.Array:
    """Centres that are close together share a pull, given their squared distances in widths. All add up to `most`."""
    pulls = used / jnp.maximum(jnp.sum(used[None] / (1 + apart), axis=1), 1.0)
    return pulls / jnp.maximum(jnp.sum(pulls) / most, 1.0)


def through_knots(density: Density, knots: jax.Array, position: np.ndarray, total: int) -> tuple[jax.Array, jax.Array]:
    """Nodes at `position` out of `total` units, with each knot on a whole unit; and those units.

    The knots are the two ends, with or without two more between them. Those two may coincide.
    """
    frozen = lax.stop_gradient(knots)
    coordinate = density.coordinate(frozen)
    slope = (coordinate[-1] - coordinate[0]) / total
    if knots.size == 2:
        units, target = jnp.array([0.0, total]), coordinate[0] + slope * position
    else:
        apart, between = frozen[2] > frozen[1], coordinate[2] - coordinate[1]
        first = jnp.clip(jnp.round((coordinate[1] - coordinate[0]) / slope), 1, total - 1 - apart)
        last = jnp.clip(first + jnp.round(between / slope), first + apart, total - 1)
        slope = jnp.where(apart, between / jnp.maximum(last - first, 1), slope)
        units = jnp.stack([0.0, first, last, total])
        # A kink in the spacing at a barrier would cost an order, so absorb the rounding further out.
        target = coordinate[1] + slope * (position - first)
        before, beyond = (jnp.maximum(1 - position / first, 0), jnp.maximum(position - last, 0) / (total - last))
        target += (coordinate[0] - coordinate[1] + slope * first) * before**2
        target += (coordinate[-1] - coordinate[-2] - slope * (total - last)) * beyond**2
    x = density.invert(target, frozen[0], frozen[-1])
    for knot, unit in zip(frozen, units, strict=True):
        x = jnp.where(position == unit, knot, x)
    # Zero in value: it makes the nodes follow a barrier when that is differentiated.
    motion = knots - frozen
    lengths = jnp.diff(frozen)
    along = jnp.clip((x[:, None] - frozen[:-1]) / jnp.where(lengths > 0, lengths, 1.0), 0, 1)
    return x + motion[0] + jnp.sum(jnp.diff(motion) * along**2 * (3 - 2 * along), axis=1), units


def with_node_at_zero(x: jax.Array, held: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Slide the nodes so that one that is not `held` lies on x = 0. Also its index."""
    index = jnp.arange(x.size)
    distance = jnp.abs(x)
    # The node must lie between the same held ones as zero does, or it would have to pass one.
    section = jnp.cumsum(held)
    nearest = jnp.argmin(jnp.where(held | (section != jnp.sum(held & (x < 0))), jnp.inf, distance))
    on_held = jnp.min(jnp.where(held, distance, jnp.inf)) < 1e-3 * distance[nearest]
    movable = ~(on_held | held[nearest])
    room = jnp.min(jnp.where(held, jnp.abs(index - nearest), x.size))
    taper = jnp.maximum(1 - jnp.abs(index - nearest) / jnp.maximum(room, 1), 0.0) * movable
    slope = central_differences(x)
    return x - x[nearest] * taper * (slope / slope[nearest]), jnp.where(movable, nearest, jnp.argmin(distance))
