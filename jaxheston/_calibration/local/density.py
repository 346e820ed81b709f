"""The leverage that gives a local volatility back: L² = local variance / E[v | S], along the forward equation.

Reference: Y. Ren, D. Madan and M. Qian, Calibrating and pricing with embedded local volatility models, 2007.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston import pde
from jaxheston._calibration.local.dupire import Shape
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._execution.programs import compiled
from jaxheston._methods.fd.forward import point_mass
from jaxheston._methods.fd.grid.nodes import plain_mesh
from jaxheston._methods.fd.operator.assembly import operators
from jaxheston._models.heston import Heston
from jaxheston._models.stochastic_local_vol import StochasticLocalVol
from jaxheston._numerics.interpolation import window
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde import Tridiagonal

STEPS_PER_CHUNK = 8
_LITTLE_MASS, _RINGING = (
    1e-7,
    0.5,
)  # a node is trusted if its mass is well above this, and this share of its negative part
_BLUR = 0.25  # of the variance of a step. Without it, steps must be three times as short; more blurs the smile
_LEVERAGE_RANGE = (0.01, 30.0)


class Nodes(NamedTuple):
    x: AnyNumbers  # log(S/F)
    v: jax.Array
    table: AnyNumbers  # the table's log(S/S₀)


class Chunk(NamedTuple):
    """A few equal steps, within one expiry's span."""

    start: AnyNumbers
    end: jax.Array
    carry: AnyNumbers  # log(F/S₀) in its middle
    shape: Shape
    kept: AnyNumbers  # the share of the forward that a cash dividend at its end leaves; None if the market has none


def _excess_variance(density: jax.Array, v: jax.Array, rough: jax.Array) -> jax.Array:
    """log(E[v | S] / rough). It fades to zero in the tails, where the density is small or rings, and says nothing."""
    mass, moment = (jnp.maximum(part.sum(axis=(1, 2)), 0.0) for part in (density, density * v))
    ringing = jnp.maximum(-density, 0.0).sum(axis=(1, 2))
    ratio = jnp.clip((moment + 1e-3 * _LITTLE_MASS * rough) / ((mass + 1e-3 * _LITTLE_MASS) * rough), 1e-3, 1e3)
    doubt = jnp.minimum((_LITTLE_MASS + _RINGING * ringing) / (mass + 1e-20), 1e4)
    return jnp.log(ratio) * lax.stop_gradient(1 / (1 + doubt**3))


def _after_dividend(density: jax.Array, x: jax.Array, kept: jax.Array) -> jax.Array:
    """The spot and the forward fall by the same amount. A node's mass goes to the nodes around its new place."""
    target = jnp.log(jnp.maximum(1 + jnp.expm1(x) / kept, 1e-30))
    index, weights = window(x, jnp.clip(target, x[0], x[-1]))
    return jnp.zeros_like(density).at[index].add(weights[:, :, None, None] * density[:, None])


def _advance(
    density: jax.Array, heston: Heston, spline: jax.Array, mixing: jax.Array, chunk: Chunk, nodes: Nodes
) -> tuple[jax.Array, jax.Array]:
    """The density after the chunk, and the mean of L² over it at the table's spots."""
    model = StochasticLocalVol.mixed(heston, mixing, None)
    mesh = plain_mesh(nodes.x, nodes.v, model.v0)
    operator_of, local = operators(model, mesh), chunk.shape.variance(spline, heston, nodes.x)
    dt, damped = (chunk.end - chunk.start) / STEPS_PER_CHUNK, chunk.start == 0

    rough = model.rough_local_variance(nodes.x, (chunk.start + chunk.end) / 2)
    bend = Tridiagonal.log_derivatives(nodes.x)[1]
    blurred = Tridiagonal(local * bend.lower, local * bend.upper).factor(_BLUR * dt)

    def filtered(values: jax.Array) -> jax.Array:
        """Without ripples shorter than a step's own reach, which the feedback would amplify. The rest hardly moves."""
        once = blurred(values)
        return 2 * once - blurred(once)

    def advance(density: jax.Array, source: jax.Array, step: pde.Step, _: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Its memory is the L² that it used."""

        def refine(guess: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            square = local / rough * jnp.exp(-filtered(_excess_variance((density + guess) / 2, nodes.v, rough)))
            square = jnp.clip(square, *(end**2 for end in _LEVERAGE_RANGE))
            operator = operator_of(step.start, 0.0, (jnp.sqrt(square)[:, None], square[:, None]))
            return pde.ModifiedCraigSneyd().transposed(operator, dt, step.damped, density), square

        following, squares = lax.scan(refine, density, length=2)
        return following, squares[-1]

    starts, first = (
        chunk.start + dt * np.arange(STEPS_PER_CHUNK),
        jnp.where(damped, point_mass(mesh, model), density),
    )
    steps = pde.Step(starts, starts + dt, jnp.full(STEPS_PER_CHUNK, damped))
    state, squares = pde.march(pde.Stepper(lambda _: advance, local), first, steps, observe=lambda _, now: now.memory)
    density = state.values
    density = density if chunk.kept is None else _after_dividend(density, nodes.x, chunk.kept)
    return density, jnp.interp(nodes.table - chunk.carry, nodes.x, squares.mean(axis=0))


advance_chunk = compiled(with_default_promotion(_advance))


@compiled
@with_default_promotion
def pull_back_chunk(
    density: jax.Array, heston: Heston, spline: jax.Array, mixing: jax.Array, chunk: Chunk, nodes: Nodes, slopes: tuple
) -> tuple[jax.Array, Heston, jax.Array]:
    """From slopes in the two results of `advance_chunk`, to those in its first three arguments."""
    return jax.vjp(functools.partial(_advance, mixing=mixing, chunk=chunk, nodes=nodes), density, heston, spline)[1](
        slopes
    )
