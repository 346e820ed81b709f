"""Values between the layers, for states that lie between their nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import States
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._numerics.interpolation import centred_log_window, centred_window

# From a table whose last axis runs over the lines, to one whose last runs over the points that are read.
OnLines: TypeAlias = Callable[[jax.Array], jax.Array]

_contract = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def _weights(nodes: jax.Array, point: jax.Array) -> jax.Array:
    """The weight of every node, along a new last axis."""
    index, weights = centred_window(nodes, point)
    return jnp.sum(weights[..., None] * (index[..., None] == np.arange(nodes.size)), axis=-2)


def _weights_beyond(nodes: jax.Array, point: jax.Array) -> jax.Array:
    """What continuing in a straight line beyond the ends adds to the weights on them."""
    unit = np.eye(nodes.size)
    below = jnp.where(point < nodes[0], point - nodes[0], 0.0) / (nodes[1] - nodes[0])
    above = jnp.where(point > nodes[-1], point - nodes[-1], 0.0) / (nodes[-1] - nodes[-2])
    return below[..., None] * (unit[1] - unit[0]) + above[..., None] * (unit[-1] - unit[-2])


def amount_weights(frame: Frame, state: States) -> jax.Array:
    """The weight of each combination of the states other than the fixing, along a new last axis."""
    combined = jnp.ones(1)
    for name, nodes in zip(frame.rules.amounts, frame.mesh.amounts, strict=True):
        value = state[name]
        if nodes.size == 1:
            weights = jnp.ones((*jnp.shape(value), 1))
        elif frame.rules.amounts[name].kind == "count":
            weights = 1.0 * (jnp.clip(jnp.round(value), 0, nodes.size - 1)[..., None] == nodes)
        elif nodes.size == 2:
            share = (value - nodes[0]) / (nodes[1] - nodes[0])
            weights = jnp.stack([1 - share, share], axis=-1)
        else:
            weights = _weights(nodes, value)
        product = combined[..., :, None] * weights[..., None, :]
        combined = product.reshape(*product.shape[:-2], -1)
    return combined


class Place(NamedTuple):
    """The value at some points is that at `x`, summed over the layers by their `weights`, plus `beyond`."""

    x: jax.Array
    weights: jax.Array
    beyond: jax.Array | float = 0.0


class Layers:
    """One for each combination of the nodes of the states. `values` are those of each state, and not as stored."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame

    def place(self, when: Moment, values: jax.Array, spot: jax.Array, state: States, on_lines: OnLines) -> Place:
        weights = amount_weights(self._frame, state) * jnp.ones_like(spot)[:, None]
        return Place(self._frame.coordinate(spot, when), weights)

    def in_next_state(self, when: Moment, values: jax.Array, state: States, weights: jax.Array) -> jax.Array:
        """The sum over regions of `weights` times the value in `state`, at each node and layer.

        `state` and `weights` broadcast to (region, spot, fixing, combination of the other states).
        """
        by_fixing = self._at_next_fixing(when, self._by_fixing(values), state)
        transition = weights[..., None] * amount_weights(self._frame, state)
        if len(by_fixing) == 1:  # all regions read the same table
            transition = jnp.sum(transition, axis=0, keepdims=True)
        transition = jnp.broadcast_to(transition, (*by_fixing.shape[:-1], by_fixing.shape[-2]))
        return _contract("rxfab,rxfbv->xfav", transition, by_fixing).reshape(values.shape)

    def _by_fixing(self, values: jax.Array) -> jax.Array:
        """Shaped (spot, fixing, combination, line)."""
        return values.reshape(len(values), self._frame.mesh.fixings.size, -1, values.shape[-1])

    def _at_next_fixing(self, when: Moment, by_fixing: jax.Array, state: States) -> jax.Array:
        """With a new first axis, which runs over regions if the next fixing depends on them."""
        return by_fixing[None]


class _Ray(NamedTuple):
    """Where a spot and a fixing lie. The value there is read at `x` with `weights`, plus `excess` times the slopes."""

    x: jax.Array
    weights: jax.Array  # of each fixing's layer, along a last axis
    excess: jax.Array  # the spot beyond the lower and the upper end of each fixing's nodes, along two last axes


class FixingLayers(Layers):
    """A fixing is measured in the spot, so its layers are interpolated at a constant ratio of spot to fixing.

    Along such a ray the value changes only through a leverage or cash dividends. Without those, one layer serves all.
    """

    def __init__(self, frame: Frame, name: str) -> None:
        self._frame, self._name = frame, name

    def place(self, when: Moment, values: jax.Array, spot: jax.Array, state: States, on_lines: OnLines) -> Place:
        by_amount = super().place(when, values, spot, state, on_lines).weights
        ray = self._along_ray(spot, state[self._name])
        slopes = jnp.moveaxis(on_lines(self._end_slopes(self._by_fixing(values))), -1, 0)
        beyond = jnp.sum(ray.excess[..., None] * by_amount[:, None, None] * slopes, axis=(1, 2, 3))
        return Place(ray.x, (ray.weights[:, :, None] * by_amount[:, None]).reshape(len(spot), -1), beyond)

    def _along_ray(self, spot: jax.Array, fixing: jax.Array) -> _Ray:
        """A fixing of zero or less, as when an average has been reached already, lies beyond the upper end."""
        rules, mesh = self._frame.rules, self._frame.mesh
        spot, fixing = jnp.broadcast_arrays(spot, fixing)
        nodes, degree = jnp.asarray(mesh.fixings), rules.states[self._name].degree
        bottom, top = jnp.exp(mesh.x[0]), jnp.exp(mesh.x[-1])
        above, below = spot > top * fixing, spot < bottom * fixing
        ratio = jnp.where(above, top, jnp.where(below, bottom, spot / jnp.where(above, 1.0, fixing)))

        relative = fixing / rules.centre
        if nodes.size == 1:
            nearest, weights = jnp.ones((*spot.shape, 1)), (relative[..., None] / nodes) ** degree
        else:
            inside = jnp.clip(relative, nodes[0], nodes[-1])
            nearest = _weights(jnp.log(nodes), jnp.log(inside))
            weights = nearest * (inside[..., None] / nodes) ** degree + _weights_beyond(nodes, relative)
        excess = jnp.stack([below, above], axis=-1) * (spot - ratio * fixing)[..., None]
        return _Ray(jnp.log(ratio), weights, excess[..., None] * nearest[..., None, :])

    def _end_slopes(self, by_fixing: jax.Array) -> jax.Array:
        """∂u/∂S at both ends."""
        spots, outer, inner = self._frame.spots_by_fixing(self._frame.today), np.array([0, -1]), np.array([1, -2])
        return (by_fixing[outer] - by_fixing[inner]) / (spots[outer] - spots[inner])[:, :, None, None]

    def _at_next_fixing(self, when: Moment, by_fixing: jax.Array, state: States) -> jax.Array:
        fixing = state[self._name]
        if jnp.ndim(fixing) and fixing.shape[-1] > 1:
            raise ValueError(
                "The next value of a State.fixing may depend on the spot and on itself, but on no other state."
            )
        ray = self._along_ray(self._frame.spots_by_fixing(when)[None], (fixing + jnp.zeros((1, 1, 1, 1)))[..., 0])
        # The rule scales, so the next ratio of spot to fixing is the same in every layer.
        rows, weights = centred_log_window(self._frame.mesh.x, ray.x[:, :, 0])
        at_ratio = sum(weights[:, :, k, None, None, None] * by_fixing[rows[:, :, k]] for k in range(rows.shape[-1]))
        inside = _contract("rxfg,rxgbv->rxfbv", ray.weights, at_ratio)
        return inside + _contract("rxfsg,sgbv->rxfbv", ray.excess, self._end_slopes(by_fixing))
