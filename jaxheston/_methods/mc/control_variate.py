"""Means with a control variate, from batches that are never in memory together, and their errors from repeats."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_TINY = 1e-30  # for a control that does not vary
_CHANCE_ALONE = 3.0  # the square of a difference, in its variances, that noise explains


class Moments(NamedTuple):
    """Of one batch's values and its control, whose true mean is 0."""

    mean: jax.Array
    covariance: jax.Array
    control_mean: jax.Array
    control_variance: jax.Array


def moments_of(values: jax.Array, control: jax.Array) -> Moments:
    covariance = lax.stop_gradient(jnp.mean(values * (control - control.mean())))
    return Moments(values.mean(), covariance, control.mean(), control.var())


def by_repeat(batches: Moments) -> jax.Array:
    """The mean of each repeat, from moments that are shaped (repeats, batches, ...).

    All share one slope. A slope of its own biases each, and more batches would not shrink that bias.
    """
    slope = batches.covariance.sum(axis=(0, 1)) / (batches.control_variance.sum(axis=(0, 1)) + _TINY)
    return batches.mean.mean(axis=1) - slope[None] * batches.control_mean.mean(axis=1)


def standard_error(repeats: jax.Array) -> jax.Array:
    return lax.stop_gradient(jnp.std(repeats, axis=0, ddof=1) / len(repeats) ** 0.5)


def error_of(repeats: jax.Array, biases: jax.Array) -> jax.Array:
    """The standard error, with as much of the estimated bias as its own noise does not explain."""
    shown = lax.stop_gradient(biases.mean(axis=0)) ** 2 - _CHANCE_ALONE * standard_error(biases) ** 2
    return jnp.sqrt(standard_error(repeats) ** 2 + jnp.maximum(shown, 0.0))
