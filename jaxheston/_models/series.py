"""Functions by their series: where they are 0/0 at zero, or where the compiler's own are slow."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxheston._numerics.promotion import with_default_promotion


def cosine_and_sine(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A CPU runs this polynomial on whole vectors, and its own sine on one number at a time."""
    turns = angle / (2 * math.pi)
    quarter = (turns - jnp.round(turns, 0)) * (math.pi / 2)
    square = quarter * quarter
    cosine = sine = jnp.zeros_like(square)
    for order in range(16, -1, -2):
        cosine, sine = 1 / math.factorial(order) - square * cosine, 1 / math.factorial(order + 1) - square * sine
    sine *= quarter
    for _ in range(2):
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return cosine, sine


def mean_decay(x: jax.Array) -> jax.Array:
    """(1 − e^−x)/x for real or complex x."""
    small = jnp.abs(jnp.real(x)) + jnp.abs(jnp.imag(x)) < 0.01
    safe = jnp.where(small, 1.0, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5 * (1 - x / 6))))
    return jnp.where(small, series, -jnp.expm1(-safe)) / safe


def root(x: jax.Array) -> jax.Array:
    """The square root, with a zero rather than a NaN gradient at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1.0)), 0.0)


def _pointwise(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """Find the slope once, so that each tangent costs a product rather than several complex divisions."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    @with_default_promotion
    def tangent(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, slope = jax.jvp(function, primals, (jnp.ones_like(*primals),))
        return value, slope * tangents[0]

    return wrapped


reciprocal, complex_mean_decay = _pointwise(lambda x: 1 / x), _pointwise(mean_decay)


@_pointwise
def log1p_ratio(x: jax.Array) -> jax.Array:
    """log(1 + x)/x for complex x."""
    small = x.real**2 + x.imag**2 < 1e-6
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * 0.2))), jnp.log1p(safe)) / safe
