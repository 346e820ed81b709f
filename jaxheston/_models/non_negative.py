"""A step of a variance that has the right mean and deviation, and stays at or above zero.

Reference: L. Andersen, Simple and efficient simulation of the Heston stochastic volatility model, 2008.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._descriptions.pytree import Numbers

_QUADRATIC_BELOW = 1.5  # of variance over squared mean, between the two branches


def non_negative(mean: jax.Array, spread: jax.Array, scale: Numbers, z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The draw for the normal `z`, with the deviation mean·spread·scale; and its surprise over the scale.

    That stays finite as the scale goes to zero. The normals have single precision, and so has the draw's shape, which
    a CPU then works out twice as fast.
    """
    single = jnp.float32
    width, size, z = (jnp.asarray(own).astype(single) for own in (spread, scale, z))
    psi = jnp.square(size * width)
    quadratic = psi <= _QUADRATIC_BELOW
    room = 2 - jnp.minimum(psi, _QUADRATIC_BELOW)
    c_over_size = width / jnp.sqrt(room + jnp.sqrt(2 * room))
    c = size * c_over_size
    shape = c_over_size * (2 * z + c * (z * z - 1)) / (1 + c * c)

    tail = (jnp.maximum(psi, _QUADRATIC_BELOW) + 1) / 2  # one over the chance of a draw above zero
    exponential = -tail * jnp.log(jnp.minimum(tail * lax.erfc(jnp.minimum(z, 8.0) / 2**0.5) / 2, 1.0))
    shape = jnp.where(quadratic, shape, (exponential - 1) / jnp.where(quadratic, 1.0, size))
    surprise = mean * shape.astype(mean.dtype)
    is_zero = ~quadratic & (exponential == 0)
    return jnp.where(is_zero, 0.0, jnp.maximum(mean + scale * surprise, 0.0)), surprise
