"""The leverage that gives a local volatility back: L² = local variance / E[v | S], along the forward equation.

Reference: Y. Ren, D. Madan and M. Qian, Calibrating and pricing with embedded local volatility models, 2007.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._calibration.local.dupire import Shape
from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.promotion import with_default_promotion
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.forward import point_mass, step_density
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.operator import banded
from jaxheston._methods.fd.operator.stencils import log_stencils
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.schedule import Schedule
from jaxheston._models.heston import Heston
from jaxheston._models.stochastic_local_vol import StochasticLocalVol
from jaxheston._pricing.compilation import compiled

STEPS_PER_CHUNK = 8
_LITTLE_MASS = 1e-9  # at a node with less, the density is noise, and E[v | S] gives way to E[v]
_BLUR = 0.25  # of the variance of a step. Without it, steps must be three times as short; more blurs the smile
_LEVERAGE_RANGE = (0.01, 30.0)


class Nodes(NamedTuple):
    x: Numbers  # log(S/F)
    v: Numbers
    table: Numbers  # the table's log(S/S₀)


class Chunk(NamedTuple):
    """A few equal steps, within one expiry's span."""

    start: Numbers
    end: Numbers
    carry: Numbers  # log(F/S₀) in its middle
    shape: Shape


def _conditional_variance(density: jax.Array, v: jax.Array) -> jax.Array:
    mass, moment = density.sum(axis=(1, 2)), (density * v).sum(axis=(1, 2))
    mean = moment.sum() / mass.sum()
    return jnp.maximum((jnp.abs(moment) + _LITTLE_MASS * mean) / (jnp.abs(mass) + _LITTLE_MASS), 1e-4 * mean)


def _advance(
    density: jax.Array, heston: Heston, spline: jax.Array, mixing: jax.Array, chunk: Chunk, nodes: Nodes
) -> tuple[jax.Array, jax.Array]:
    """The density after the chunk, and the mean of L² over it at the table's spots."""
    model = StochasticLocalVol.mixed(heston, mixing, None)
    mesh = Mesh(nodes.x, nodes.v, model.v0, np.ones(nodes.x.size, bool), (True, True))
    frame = Frame(Option(kind="put", strike=1.0, maturity=1.0), Market(spot=1.0), mesh)
    prepare, local = ADI()._stepper(frame, model, None).prepare, chunk.shape.variance(spline, heston, nodes.x)  # type: ignore[arg-type]
    dt, damped = (chunk.end - chunk.start) / STEPS_PER_CHUNK, chunk.start == 0

    bend = log_stencils(nodes.x)[1]
    blurred = banded.factor(banded.Tridiagonal(local * bend.lower, local * bend.upper), _BLUR * dt)

    def filtered(values: jax.Array) -> jax.Array:
        """Without ripples shorter than a step's own reach, which the feedback would amplify. The rest hardly moves."""
        once = blurred(values)
        return 2 * once - blurred(once)

    @jax.checkpoint
    def step(density: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        def refine(guess: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            square = local / jnp.exp(filtered(jnp.log(_conditional_variance((density + guess) / 2, nodes.v))))
            square = jnp.clip(square, *(end**2 for end in _LEVERAGE_RANGE))
            here = Schedule(0 * dt, dt, damped, drift=0.0, leverage=(jnp.sqrt(square), square))
            return step_density(prepare(here), density, here), square

        following, squares = lax.scan(refine, density, length=2)
        return following, squares[-1]

    first = jnp.where(damped, point_mass(mesh, model.v0), density)
    density, squares = lax.scan(step, first, length=STEPS_PER_CHUNK)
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
