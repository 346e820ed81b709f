"""A model's operator on a mesh, split by direction.

With values carried forward to maturity, so that there is no −ru term, and for Heston's coefficients,

    ∂u/∂τ = ρσv·S u_Sv  +  ½v·S²u_SS + μ·S u_S  +  ½σ²v·u_vv + κ(θ − v)·u_v.
               mixed              spot                     variance

A leverage L multiplies the first term by L and the second by L². Jumps are in `jump_integral`.
Values have the shape (spot, layer, variance). Layers are separate solutions of the same equation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxheston import pde
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.operator.stencils import log_stencils
from jaxheston._methods.schedule import Schedule
from jaxheston._models.interface import Coefficients, Model, changes_with_time, has_leverage
from jaxheston._numerics.interpolation import index_derivative, shift
from jaxheston.pde import Tridiagonal

Solve = Callable[[jax.Array], jax.Array]


def edge_coefficients(model: Model, v: jax.Array) -> Coefficients:
    """The top edge needs no condition where the drift points inward. Elsewhere the solution is flat."""
    inside, terms = np.arange(v.size) < v.size - 1, model.coefficients(v)
    return terms._replace(
        mixed=terms.mixed * inside,
        variance_diffusion=terms.variance_diffusion * inside,
        variance_drift=jnp.where(inside | (terms.variance_drift < 0), terms.variance_drift, 0.0),
    )


def _differences(matrix: jax.Array, u: jax.Array) -> jax.Array:
    """A matrix along the variance, for rows that sum to zero. In single precision their rounding would scale with u."""
    return pde.Dense(matrix)(u if u.dtype == jnp.float64 else u - u[..., :1])


@dataclasses.dataclass(frozen=True)
class Operator(pde.Operator):
    """Tridiagonal in the spot. The variance matrices are small, dense and the same on every line."""

    spot: Tridiagonal
    variance: jax.Array
    # The mixed term is the product of these three.
    correlation: jax.Array
    spot_slope: jax.Array  # S∂/∂S, as weights on the two nodes to either side
    variance_slope: jax.Array  # ∂/∂v

    dimensions = 2

    def split(self, u: jax.Array) -> list[jax.Array]:
        padded = jnp.pad(u, ((2, 2), (0, 0), (0, 0)))
        rises = [padded[k : k + len(u)] - u for k in (0, 1, 3, 4)]
        slope = functools.reduce(jnp.add, map(jnp.multiply, self.spot_slope, rises))
        mixed = self.correlation * _differences(self.variance_slope, slope)
        return [mixed, self.spot.lower * rises[1] + self.spot.upper * rises[2], _differences(self.variance, u)]

    def mixed(self, u: jax.Array) -> jax.Array:
        return self.split(u)[0]

    def along(self, axis: int, u: jax.Array) -> jax.Array:
        return self.split(u)[1 + axis]

    def factor(self, axis: int, step: ArrayLike) -> Solve:
        return (pde.Dense(self.variance) if axis else self.spot).factor(step)

    def spectral_bound(self) -> jax.Array:
        """Gershgorin's bound on the size of the eigenvalues."""
        spot = 2 * (jnp.abs(self.spot.lower) + jnp.abs(self.spot.upper))
        by_spot, by_variance = jnp.sum(jnp.abs(self.spot_slope), axis=0), jnp.sum(jnp.abs(self.variance_slope), axis=1)
        mixed = jnp.abs(self.correlation) * by_spot * by_variance
        return lax.stop_gradient(jnp.max(spot + mixed + jnp.sum(jnp.abs(self.variance), axis=1)))


def variance_matrices(terms: Coefficients, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The variance term, and ∂/∂v, to fourth order."""
    if v.size == 1:
        return jnp.zeros((1, 1)), jnp.zeros((1, 1))
    by_index, by_index_twice = index_derivative(v.size, 1, 5), index_derivative(v.size, 2, 5)
    slope, bend = jnp.sum(by_index * v, axis=1), jnp.sum(by_index_twice * v, axis=1)
    first = by_index / slope[:, None]
    second = (by_index_twice - bend[:, None] * first) / slope[:, None] ** 2
    # Where convection dominates, a fourth difference turns the central stencil into an upwind one.
    convection, diffusion = lax.stop_gradient(
        (jnp.abs(terms.variance_drift) / slope, terms.variance_diffusion / slope**2)
    )
    excess = convection / (1 + (16 * diffusion**2 + 1e-6) / convection**2)
    centred = np.minimum(np.arange(v.size), np.arange(v.size)[::-1]) >= 2
    upwind = (centred * excess / 12)[:, None] * index_derivative(v.size, 4, 5)
    matrix = terms.variance_diffusion[:, None] * second + terms.variance_drift[:, None] * first - upwind
    return matrix, first


def _spot_slope(first: Tridiagonal, free: jax.Array, far: bool) -> jax.Array:
    """S∂/∂S for the mixed term, with its error matched to that of the three-point second derivative.

    To fourth order it is that stencil's square root. The two then cancel along the ridge that forms as |ρ| nears 1.
    """
    inside = np.pad(np.ones(len(free) - 2 - 2 * far), 1 + far)[:, None, None]
    interior = jnp.asarray(inside * free[:, :, None])
    # An eighth of the third difference, where it does not reach across an edge or a barrier.
    third = interior * shift(interior, 1) * shift(interior, -1) * (first.upper - first.lower) / 16
    return jnp.stack([third, first.lower * inside - 2 * third, first.upper * inside + 2 * third, -third])


def operators(model: Model, mesh: Mesh, maturity: Numbers = 1.0, free: Numbers = None) -> Callable[..., Operator]:
    """The operator for a time, a drift and the means of a leverage, with `maturity` as the unit of time.

    It is zero on the nodes that are not `free`.
    """
    has_prescribed_values, free = free is not None, np.ones((mesh.x.size, 1), bool) if free is None else free
    first, second = jax.tree.map(lambda band: (band[:, None] * free)[:, :, None], log_stencils(mesh.x, mesh.far))
    spot_slope = _spot_slope(first, free, mesh.far)
    cells = lax.stop_gradient(jnp.diff(mesh.x))[:, None, None]
    half_cell, widening = (
        jnp.pad(part, ((1, 1), (0, 0), (0, 0))) for part in ((cells[1:] + cells[:-1]) / 4, cells[1:] - cells[:-1])
    )
    jumps = model.jumps()
    compensation = 0.0 if jumps is None else jumps.compensation * mesh.inner[:, None, None]

    def along_lines(model: Model) -> tuple[Coefficients, jax.Array, jax.Array]:
        terms = edge_coefficients(model, mesh.v)
        return terms, *variance_matrices(terms, mesh.v)

    constant = None if changes_with_time(model) else along_lines(model)

    def build(time: Numbers, drift: Numbers, leverage: Any = None) -> Operator:
        terms, variance, variance_slope = constant or along_lines(model.at(time))
        # Lines of low variance are left quickly, so judge convection against a typical diffusion.
        diffusion, typical = terms.spot_diffusion, mesh.typical_variance / 2
        slope, drift = spot_slope, drift + compensation
        if leverage is not None:
            mean, square = (part[:, :, None] for part in leverage)
            diffusion, typical, slope = square * diffusion, square * typical, mean * slope
        if jumps is not None:  # many small jumps are a diffusion too, and cancel their own compensation
            typical += lax.stop_gradient(jnp.abs(compensation) * half_cell * -jnp.expm1(-jumps.intensity * maturity))
        if has_prescribed_values:
            # But not where the drift leads away from a barrier. The jump there would set the line oscillating.
            behind, ahead = (shift(free, by)[:, :, None] for by in (1, -1))
            typical = typical * jnp.where(drift > 0, behind, ahead)
        upwind = jnp.maximum(jnp.abs(drift) * half_cell - jnp.maximum(diffusion, typical), 0.0)
        # Where cells widen along the drift, central differences take away diffusion, which v = 0 does not have.
        total = jnp.maximum(diffusion + upwind, drift * widening)
        spot = Tridiagonal(total * second.lower + drift * first.lower, total * second.upper + drift * first.upper)
        spot = Tridiagonal(maturity * spot.lower, maturity * spot.upper)
        return Operator(spot, maturity * variance, maturity * terms.mixed, slope, variance_slope)

    return build


def assemble(model: Model, frame: Frame) -> Callable[[Schedule], Operator]:
    """The operator of each step of a contract's solve."""
    build = operators(model, frame.mesh, frame.rules.maturity, frame.free if frame.has_prescribed_values else None)
    if is_steady(model, frame):
        steady = build(0.0, frame.steady_drift)
        return lambda _: steady
    return lambda step: build(frame.middle_time(step), step.drift, step.leverage)


def is_steady(model: Model, frame: Frame) -> bool:
    """Whether all steps have the same operator."""
    return not (frame.steady_drift is None or changes_with_time(model) or has_leverage(model))
