"""Zeros with a derivative that is NaN, to be added where differentiation would give a wrong one.

They are powers of zero, since a loop in reverse mode drops a custom rule.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike


def _zero(x: jax.Array) -> jax.Array:
    """A compiler may round the two terms differently, and a root must not see a negative number."""
    return jnp.abs(x - lax.stop_gradient(x))


def no_slope(x: ArrayLike, where: ArrayLike = True) -> jax.Array:
    """Its derivative in whatever `x` depends on is NaN."""
    x = jnp.asarray(x, float)
    return 0.0 * jnp.sqrt(jnp.where(where, _zero(x), 1.0))


def no_curvature(x: jax.Array) -> jax.Array:
    """Its first derivatives are zero, and its second NaN."""
    return 0.0 * _zero(x) ** 1.5
