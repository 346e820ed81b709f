"""Derivatives in the spot, on nodes in its log."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._numerics.interpolation import shift
from jaxheston.pde import Tridiagonal


def _excess(h: jax.Array) -> jax.Array:
    """(e^h − 1 − h)/h, without the cancellation at small h."""
    series = h / 2 * (1 + h / 3 * (1 + h / 4 * (1 + h / 5 * (1 + h / 6 * (1 + h / 7)))))
    return jnp.where(jnp.abs(h) < 0.05, series, jnp.expm1(h) / h - 1)


def log_stencils(x: jax.Array, far: bool = False) -> tuple[Tridiagonal, Tridiagonal]:
    """Three-point S∂/∂S and S²∂²/∂S² on nodes x = log S, exact on 1, log S and S.

    Exactness on S keeps forwards, and so put-call parity, free of discretisation error.
    At both ends the function is taken as linear in S. At `far` ends the last two nodes see only each
    other. They then hold the asymptote exactly, and stay stable whichever way the drift points.
    """
    gaps, index = jnp.stack([shift(x, 1), shift(x, -1)]) - x, np.arange(x.size)
    end = np.array([index == 0, index == x.size - 1])
    gaps = jnp.where(end, -gaps[::-1], gaps)
    excess = _excess(gaps)
    weight = 1 / ((excess - excess[::-1]) * gaps)
    one_sided = end[::-1] | (far & np.array([index == 1, index == x.size - 2]))
    inside = ~one_sided.any(axis=0)
    first = jnp.where(inside, -excess[::-1] * weight, one_sided / (gaps * (1 + excess)))
    return Tridiagonal(*first), Tridiagonal(*(inside * (1 + excess[::-1]) * weight))
