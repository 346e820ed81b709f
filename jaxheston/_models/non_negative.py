"""A step of a variance that has the right mean and deviation, and stays at or above zero.

Reference: L. Andersen, Simple and efficient simulation of the Heston stochastic volatility model, 2008.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxheston._descriptions.pytree import Numbers
from jaxheston._numerics.promotion import with_default_promotion

_QUADRATIC_BELOW = 1.5  # of variance over squared mean, between the two branches
_ROUNDING = 1e-6  # of the mean


def non_negative(mean: jax.Array, spread: jax.Array, scale: Numbers, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The draw for the normal `z`, with the deviation mean·spread·scale; and its surprise over the scale.

    That stays finite as the scale goes to zero.
    """
    surprise = mean * spread * _standardised(scale * spread + jnp.zeros_like(z), z)
    draw = mean + scale * surprise
    return jnp.where(draw > _ROUNDING * mean, draw, 0.0), surprise


def _in_single_precision(relative: jax.Array, z: jax.Array) -> jax.Array:
    """The normals have no more digits, and a CPU works this out twice as fast."""
    psi = relative * relative
    quadratic = psi <= _QUADRATIC_BELOW
    room = 2 - jnp.minimum(psi, _QUADRATIC_BELOW)
    c_over_relative = lax.rsqrt(room + jnp.sqrt(2 * room))
    c = relative * c_over_relative
    tail = (jnp.maximum(psi, _QUADRATIC_BELOW) + 1) / 2  # one over the chance of a draw above zero
    exponential = -tail * jnp.log(jnp.minimum(tail * lax.erfc(jnp.minimum(z, 8.0) / 2**0.5) / 2, 1.0))
    above = jnp.where(quadratic, c_over_relative * (2 * z + c * (z * z - 1)), exponential - 1)
    return above / jnp.where(quadratic, 1 + c * c, relative)


@jax.custom_jvp
def _standardised(relative: jax.Array, z: jax.Array) -> jax.Array:
    """The draw less its mean, over its deviation, if that is `relative` times the mean."""
    return _in_single_precision(relative.astype(jnp.float32), z.astype(jnp.float32)).astype(z.dtype)


@functools.partial(_standardised.defjvp, symbolic_zeros=True)
@with_default_promotion
def _by_slopes(primals: tuple[jax.Array, jax.Array], tangents: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """Reverse mode then keeps one array for each argument, in place of thirty."""
    single, value = [own.astype(jnp.float32) for own in primals], _standardised(*primals)
    change = jnp.zeros_like(value)
    for at, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):

            def along(x: jax.Array, at: int = at) -> jax.Array:
                return _in_single_precision(*(x if place == at else own for place, own in enumerate(single)))

            change += jax.jvp(along, (single[at],), (jnp.ones_like(single[at]),))[1].astype(value.dtype) * tangent
    return value, change
