"""Values between the layers, for states that lie between their nodes.

A fixing is measured in the spot, so its layers are interpolated at a constant ratio of spot to fixing. Along such a
ray the value changes only through a leverage or cash dividends. Without those, one layer serves every fixing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.rules import States
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._numerics.interpolation import centred_log_window, centred_window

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


class Ray(NamedTuple):
    """Where a spot and a fixing lie. The value there is read at `x` with `weights`, plus `excess` times the slopes."""

    x: jax.Array
    weights: jax.Array  # of each fixing's layer, along a last axis
    excess: jax.Array  # the spot beyond the lower and the upper end of each fixing's nodes, along two last axes


def along_ray(frame: Frame, spot: jax.Array, fixing: jax.Array) -> Ray:
    """A fixing of zero or less, as when an average has been reached already, lies beyond the upper end."""
    assert frame.rules.fixing is not None
    spot, fixing = jnp.broadcast_arrays(spot, fixing)
    nodes, degree = jnp.asarray(frame.mesh.fixings), frame.rules.states[frame.rules.fixing].degree
    bottom, top = jnp.exp(frame.mesh.x[0]), jnp.exp(frame.mesh.x[-1])
    above, below = spot > top * fixing, spot < bottom * fixing
    ratio = jnp.where(above, top, jnp.where(below, bottom, spot / jnp.where(above, 1.0, fixing)))

    relative = fixing / frame.rules.centre
    if nodes.size == 1:
        nearest, weights = jnp.ones((*spot.shape, 1)), (relative[..., None] / nodes) ** degree
    else:
        inside = jnp.clip(relative, nodes[0], nodes[-1])
        nearest = _weights(jnp.log(nodes), jnp.log(inside))
        weights = nearest * (inside[..., None] / nodes) ** degree + _weights_beyond(nodes, relative)
    excess = jnp.stack([below, above], axis=-1) * (spot - ratio * fixing)[..., None]
    return Ray(jnp.log(ratio), weights, excess[..., None] * nearest[..., None, :])


def end_slopes(frame: Frame, by_fixing: jax.Array) -> jax.Array:
    """∂u/∂S at both ends, from values shaped (spot, fixing, combination, variance)."""
    spots, outer, inner = frame.spots_by_fixing(frame.today), np.array([0, -1]), np.array([1, -2])
    return (by_fixing[outer] - by_fixing[inner]) / (spots[outer] - spots[inner])[:, :, None, None]


def in_next_state(frame: Frame, values: jax.Array, spots: jax.Array, state: States, weights: jax.Array) -> jax.Array:
    """The sum over regions of `weights` times the value in `state`, at each node and layer.

    `state` and `weights` broadcast to (region, spot, fixing, combination of the other states).
    """
    count = frame.mesh.fixings.size
    by_fixing = values.reshape(len(values), count, -1, values.shape[-1])
    if frame.rules.fixing is not None:
        by_fixing = _at_next_fixing(frame, by_fixing, spots, state[frame.rules.fixing])
    else:
        by_fixing = by_fixing[None]

    transition = weights[..., None] * amount_weights(frame, state)
    if len(by_fixing) == 1:  # all regions read the same table
        transition = jnp.sum(transition, axis=0, keepdims=True)
    transition = jnp.broadcast_to(transition, (*by_fixing.shape[:-1], by_fixing.shape[-2]))
    return _contract("rxfab,rxfbv->xfav", transition, by_fixing).reshape(values.shape)


def _at_next_fixing(frame: Frame, by_fixing: jax.Array, spots: jax.Array, fixing: jax.Array) -> jax.Array:
    """With a new first axis, which runs over regions if the next fixing depends on them."""
    if jnp.ndim(fixing) and fixing.shape[-1] > 1:
        raise ValueError(
            "The next value of a State.fixing may depend on the spot and on itself, but on no other state."
        )
    ray = along_ray(frame, spots[None, :, :, 0], (fixing + jnp.zeros((1, 1, 1, 1)))[..., 0])
    # The rule scales, so the next ratio of spot to fixing is the same in every layer.
    rows, row_weights = centred_log_window(frame.mesh.x, ray.x[:, :, 0])
    at_ratio = sum(row_weights[:, :, k, None, None, None] * by_fixing[rows[:, :, k]] for k in range(rows.shape[-1]))
    inside = _contract("rxfg,rxgbv->rxfbv", ray.weights, at_ratio)
    return inside + _contract("rxfsg,sgbv->rxfbv", ray.excess, end_slopes(frame, by_fixing))
