"""What a hit of the watch does to the values. `hit_of` decides that once, and the rest of a solve asks its result."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import TOUCHED, States
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.fd.events.moments import Moment

if TYPE_CHECKING:
    from jaxheston._methods.fd.events.frame import Frame


class KnockOut:
    """It ends the contract, which pays its rebate. A contract without a watch is one that is never hit.

    Values at a hit broadcast to (spot, layer, 1).
    """

    groups = 1  # of layers. A hit changes the last group
    is_flat = True  # whether a hit is worth the same at every spot

    def __init__(self, frame: "Frame") -> None:
        self._frame, self._rules, self._mesh = frame, frame.rules, frame.mesh

    @property
    def layers(self) -> np.ndarray:
        """The mask of those that it changes."""
        return np.arange(self._mesh.layers) >= self._mesh.layers - self._mesh.layers // self.groups

    def free(self, alive: AnyNumbers) -> AnyNumbers:
        """Where the equation holds, from the nodes between the levels. It broadcasts to (spot, layer)."""
        return (alive & ~self._mesh.touched if self._rules.stops_on_touch else alive)[:, None]

    def flipped(self, u: jax.Array) -> jax.Array:
        """From the layers as they are stored to the value in each state, or back."""
        return u

    def kept(self, u: jax.Array) -> jax.Array:
        """The values after a floor has raised them, also where they were prescribed."""
        return u

    def has_happened(self, state: States) -> jax.Array | bool:
        return False

    def on_nodes(self, when: Moment) -> jax.Array:
        """The value on and beyond a level."""
        return jnp.full((self._mesh.x.size, 1, 1), self._rules.rebate * when.growth)

    def on_a_date(self, when: Moment, stop: jax.Array) -> jax.Array:
        """The same on a date of the watch, which may be that of the index `stop` of the right."""
        value = self.on_nodes(when)
        if self._rules.stop_times is None:
            return value
        return jnp.where(stop >= 0, jnp.maximum(value, self._frame.floor(when, stop)), value)

    def at_spots(self, spots: jax.Array, when: Moment) -> jax.Array:
        """Where a jump or a dividend has carried the spot across a continuous level."""
        is_hit = self._rules.watch is not None and self._rules.watch.breached(spots)
        return (self._rules.rebate * when.growth * is_hit + 0 * spots)[:, None, None]


class KnockOutOrStop(KnockOut):
    """An American holder takes the better of the rebate and of stopping."""

    is_flat = False

    def on_nodes(self, when: Moment) -> jax.Array:
        value, mesh = super().on_nodes(when), self._mesh
        if self._rules.stops_on_touch:  # beyond the strike it has paid, unless a continuous level came first
            value *= (~mesh.alive if self._rules.watches_continuously else ~mesh.touched)[:, None, None]
        return jnp.maximum(value, self._frame.floor(when))

    def at_spots(self, spots: jax.Array, when: Moment) -> jax.Array:
        return jnp.maximum(super().at_spots(spots, when), self._frame.stop_value(spots[:, None], when))


class Remembered(KnockOut):
    """The first half of the layers is for after the hit. The second holds what those are worth more than before it.

    That difference vanishes at the level, which makes it a knock-out without a rebate.
    """

    groups = 2

    def free(self, alive: AnyNumbers) -> AnyNumbers:
        return alive[:, None] | ~self.layers

    def flipped(self, u: jax.Array) -> jax.Array:
        after, other = jnp.split(u, 2, axis=1)
        return jnp.concatenate([after, after - other], axis=1)

    def kept(self, u: jax.Array) -> jax.Array:
        return u * self._frame.free[:, :, None]

    def has_happened(self, state: States) -> jax.Array:
        return state[TOUCHED] > 0

    def on_nodes(self, when: Moment) -> jax.Array:
        return jnp.zeros((self._mesh.x.size, 1, 1))

    def on_a_date(self, when: Moment, stop: jax.Array) -> jax.Array:
        return self.on_nodes(when)

    def at_spots(self, spots: jax.Array, when: Moment) -> jax.Array:
        return jnp.zeros((spots.size, 1, 1))


def hit_of(frame: "Frame") -> KnockOut:
    if frame.rules.remembers_touch:
        return Remembered(frame)
    return KnockOutOrStop(frame) if frame.rules.stops_any_time else KnockOut(frame)
