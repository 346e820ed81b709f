"""The normal numbers that drive paths.

Scrambled Sobol points place each Brownian motion at a few knots, by a Brownian bridge. Pseudo-random numbers fill in
the steps between those.

Reference: B. Burley, Practical hash-based Owen scrambling, Journal of Computer Graphics Techniques 9(4), 2020.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxheston._numerics.promotion import with_default_promotion

KNOTS = 16
_MIXERS = (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6)  # Laine and Karras's
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


class Draw(NamedTuple):
    """A batch of paths: the key of its repeat, and its place among that repeat's batches."""

    key: jax.Array
    number: jax.Array


@functools.cache
def _directions(dimensions: int, bits: int) -> np.ndarray:
    """Sobol's direction numbers, shaped (bits, dimensions). Each is a point of the sequence in Gray's order."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    points = [engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated).random(1)[0] for bit in range(bits)]
    return (np.array(points) * 2.0**32).astype(np.uint32)


def _reversed_bits(x: jax.Array) -> jax.Array:
    for by, mask in _SWAPS:
        x = ((x >> by) & np.uint32(mask)) | ((x & np.uint32(mask)) << by)
    return x


def sobol_normals(draw: Draw, dimensions: int, size: int, batches: int) -> jax.Array:
    """Shaped (dimensions, size). A repeat's `batches` together hold the first points of one scrambled sequence."""
    directions = _reversed_bits(jnp.asarray(_directions(dimensions, max(size * batches - 1, 1).bit_length())))
    index = (draw.number * size + jnp.arange(size)).astype(np.uint32)
    x = functools.reduce(
        jnp.bitwise_xor, (own[:, None] * ((index[None] >> bit) & 1) for bit, own in enumerate(directions))
    )
    # In reversed bits, sums and products flip each digit by a function of the digits before it.
    shift, factor = jax.random.bits(draw.key, (2, dimensions, 1), np.uint32)
    x = (x + shift) * (factor | 1)
    for mixer in _MIXERS:
        x ^= x * np.uint32(mixer)
    return _as_normals(_reversed_bits(x))


def _as_normals(bits: jax.Array) -> jax.Array:
    """From the nearer tail, where single precision has the digits."""
    is_upper = bits >> 31 == 1
    tail = (jnp.where(is_upper, ~bits, bits).astype(np.int32).astype(np.float32) + 0.5) / 2.0**32
    # XLA keeps a quotient of two arrays. A choice it would work out again, with all before it, in each kernel.
    return ndtri(tail).astype(float) / jnp.where(is_upper, -1.0, 1.0)


def filling_normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """A counter, mixed twice by MurmurHash3's last step. JAX's own generator takes a CPU ten times as long."""
    x = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    for seed in jax.random.bits(key, (2,), np.uint32):
        x += seed
        x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
        x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
        x ^= x >> 16
    return _as_normals(x)


def _bisections() -> np.ndarray:
    """The knots after the last, in the order in which a bridge places them, each with its two neighbours then."""
    gaps = [KNOTS >> depth for depth in range(1, KNOTS.bit_length())]
    return np.array([(knot - gap, knot, knot + gap) for gap in gaps for knot in range(gap, KNOTS, 2 * gap)]).T


@with_default_promotion
def bridge(times: jax.Array) -> jax.Array:
    """The matrix from independent normals to a motion's rises between `times`, which are 0 and the knots."""
    left, middle, right = times[_bisections()]
    before, after = middle - left, right - middle
    rising = (times[:, None] - left) / jnp.where(before > 0, before, 1.0)
    falling = (right - times[:, None]) / jnp.where(after > 0, after, 1.0)
    deviations = jnp.sqrt(before * after / jnp.where(right > left, right - left, 1.0))
    tents = jnp.maximum(jnp.minimum(rising, falling), 0.0) * deviations[None]
    return jnp.diff(jnp.concatenate([times[:, None] / jnp.sqrt(times[-1]), tents], axis=1), axis=0)


def next_normals(rise: jax.Array, dt: jax.Array, left: jax.Array, filling: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One step of a motion that has `rise` to go in the time `left`: its normals, and the rise that then remains."""
    share = jnp.where(left > 1.01 * dt, dt / left, 1.0)
    normals = rise * (share * lax.rsqrt(jnp.where(dt > 0, dt, 1.0))) + jnp.sqrt(1 - share) * filling
    return normals, rise - jnp.sqrt(dt) * normals
