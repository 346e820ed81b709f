"""Levenberg-Marquardt as an Optax transformation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxheston._numerics.dense import inverse, times


class LevenbergMarquardtState(NamedTuple):
    """The best point so far, with the loss, gradient and curvature there."""

    point: jax.Array
    value: jax.Array
    gradient: jax.Array
    curvature: jax.Array
    damping: jax.Array
    promised: jax.Array  # the decrease that the quadratic model expected from the last proposal


def levenberg_marquardt(damping: float = 1e-3, max_step: float = 1.5) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps: (H + λ·h·I)δ = −g, where h is the mean of H's diagonal.

    `update` takes the loss as `value=` and the Gauss-Newton Hessian H, over the flattened parameters,
    as `curvature=`. For a sum of squared residuals H is 2JᵀJ. If the last step made things worse, the
    update returns to the best point and tries a shorter one, so each step costs one evaluation.
    λ starts at `damping`, and no parameter moves by more than `max_step`.

    Examples:
        >>> optimizer = levenberg_marquardt()
        >>> x = jnp.array([1.0])
        >>> step, _ = optimizer.update(2 * x, optimizer.init(x), x, value=x @ x, curvature=2 * jnp.eye(1))
        >>> round(float(x[0] + step[0]), 2)
        0.0

    Reference: D. Marquardt, Journal of the Society for Industrial and Applied Mathematics 11(2), 1963.
    """

    return optax.GradientTransformationExtraArgs(
        functools.partial(_init, damping), functools.partial(_update, max_step)
    )


def _init(damping: float, params: Any) -> LevenbergMarquardtState:
    point = ravel_pytree(params)[0]
    value, first, promised = (jnp.asarray(number, point.dtype) for number in (jnp.inf, damping, jnp.inf))
    identity = jnp.eye(point.size, dtype=point.dtype)
    return LevenbergMarquardtState(point, value, jnp.zeros_like(point), identity, first, promised)


def _update(
    max_step: float,
    updates: Any,
    state: LevenbergMarquardtState,
    params: Any,
    *,
    value: jax.Array,
    curvature: jax.Array,
    **_: Any,
) -> tuple[Any, LevenbergMarquardtState]:
    here, unravel = ravel_pytree(params)
    gradient = ravel_pytree(updates)[0]
    better = (value < state.value) & jnp.isfinite(curvature).all()
    kept = jnp.nan_to_num((state.value - value) / state.promised, nan=0.5)
    change = jnp.where(better, jnp.where(kept > 0.6, 0.1, jnp.where(kept > 0.25, 1.0, 3.0)), 10.0)
    strength = jnp.clip(state.damping * change, 1e-12, 1e12)
    strength = jnp.where(better, strength, jnp.maximum(strength, 1e-5))
    point, value, gradient, curvature = (
        jnp.where(better, new, old) for new, old in zip((here, value, gradient, curvature), state[:4], strict=True)
    )
    shift = jnp.maximum(strength, jnp.finfo(here.dtype).eps) * jnp.trace(curvature) / here.size
    damped = curvature + (shift + jnp.finfo(here.dtype).tiny) * jnp.eye(here.size, dtype=here.dtype)
    step = -times(inverse(damped), gradient)
    step = step / jnp.maximum(jnp.max(jnp.abs(step)) / max_step, 1.0)
    promised = -jnp.sum(gradient * step) - jnp.sum(step[:, None] * curvature * step[None, :]) / 2
    return unravel(point + step - here), LevenbergMarquardtState(point, value, gradient, curvature, strength, promised)
