"""Means and standard errors with a control variate, from batches that are never in memory together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_TINY = 1e-30  # for a control that does not vary


class Batch(NamedTuple):
    """The regression of one batch's values on its control. Each field but the control's has an entry per price."""

    mean: jax.Array
    slope: jax.Array
    residual_variance: jax.Array
    control_mean: jax.Array
    control_variance: jax.Array


def summarise(values: jax.Array, control: jax.Array) -> Batch:
    """`values` has a row of samples for each price. The true mean of `control` is 0."""
    slope = jnp.mean(values * (control - control.mean())[None], axis=1) / (control.var() + _TINY)
    residuals = values - jnp.outer(slope, control)
    fitted = lax.stop_gradient((slope, residuals.var(axis=1)))
    return Batch(values.mean(axis=1), *fitted, control.mean(keepdims=True), control.var(keepdims=True))


def estimate(batches: Batch, samples: int) -> tuple[jax.Array, jax.Array]:
    """All batches share one slope. A slope of its own biases each, and more batches would not shrink that bias."""
    weights = lax.stop_gradient(batches.control_variance) + _TINY
    slope = jnp.sum(weights * batches.slope, axis=0) / weights.sum()
    means = batches.mean - slope[None] * batches.control_mean
    variances = batches.residual_variance + (batches.slope - slope[None]) ** 2 * batches.control_variance
    error = jnp.sqrt((variances.mean(axis=0) + means.var(axis=0)) / (len(means) * samples - 1))
    return means.mean(axis=0), lax.stop_gradient(error)
