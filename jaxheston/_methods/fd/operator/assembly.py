"""From a model and a mesh to the solver's operator. The spot's axis is long, and each factor's is short.

With values carried forward to maturity, so that there is no −ru term, and for Heston's coefficients,

    ∂u/∂τ = ρσv·S u_Sv  +  ½v·S²u_SS + μ·S u_S  +  ½σ²v·u_vv + κ(θ − v)·u_v.
               mixed              spot                     variance

A leverage L multiplies the first term by L and the second by L². Jumps are in `jump_integral`.
Each further factor adds a direction and its mixed terms. A model's own short rate joins the spot's direction, where its
drift and its discounting cancel on a forward.

Values have the shape (spot, layer, line). Layers are separate solutions of the same equation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston import pde
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import RatedSchedule
from jaxheston._methods.fd.grid.lines import far_edges, lines_of, on_lines, strides
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._models.interface import FactorModel, changes_with_time, current, has_leverage, has_own_rates
from jaxheston._models.layout import layout_of
from jaxheston._numerics.interpolation import central_differences, shift

_Mixed = dict[tuple[int, int], jax.Array]


def _short_directions(model: FactorModel, mesh: Mesh, unit: jax.Array) -> tuple[jax.Array, list[pde.Short], _Mixed]:
    """The spot's diffusion on each line, the factors' directions, and the mixed terms. The spot's direction is 0.

    A factor's far edge needs no condition where the drift points inward. Elsewhere the solution is taken as flat there.
    """
    names, nodes = layout_of(model).names, mesh.factors
    terms = current(model, "_equation")(dict(zip(names, nodes, strict=True)), lines_of(model, nodes))
    outward = [far_edges(kind, x.size) for x, kind in zip(nodes, mesh.kinds, strict=True)]
    directions = []
    for at, (x, kind, stride) in enumerate(zip(nodes, mesh.kinds, strides(nodes), strict=True)):
        drift = jnp.where(outward[at] * terms.drifts[at] > 0, 0.0, terms.drifts[at])
        build = pde.Short.spectral if kind == "normal" else pde.Short.fourth_order
        own = build(x, terms.diffusions[at] * (outward[at] == 0), drift)
        directions.append(own._replace(matrix=unit * own.matrix, stride=stride))
    inside = on_lines([own == 0 for own in outward])
    mixed = {(0, at + 1): unit * (value * inside[at]) for at, value in terms.with_spot.items()}
    mixed |= {(i + 1, j + 1): unit * value * inside[i] * inside[j] for (i, j), value in terms.between.items()}
    return terms.spot_diffusion, directions, mixed


def operators(
    model: FactorModel, mesh: Mesh, maturity: AnyNumbers = 1.0, free: AnyNumbers = None
) -> Callable[..., pde.Split]:
    """The operator for a time, a drift and the means of a leverage, with `maturity` as the unit of time.

    It is zero on the nodes that are not `free`.
    """
    has_prescribed_values, free = free is not None, np.ones((mesh.x.size, 1), bool) if free is None else free
    stencils = pde.Tridiagonal.log_derivatives(mesh.x, mesh.far)
    first, second = jax.tree.map(lambda band: (band[:, None] * free)[:, :, None], stencils)
    inside = np.pad(np.ones(mesh.x.size - 2 - 2 * mesh.far), 1 + mesh.far)[:, None, None]
    spot_slope = pde.Long.matched(
        pde.Tridiagonal(first.lower * inside, first.upper * inside), inside * free[:, :, None]
    )
    jumps = model.jumps()
    compensation = 0.0 if jumps is None else jumps.compensation * mesh.inner[:, None, None]

    constant = None if changes_with_time(model) else _short_directions(model, mesh, maturity)
    factors = lines_of(model, mesh.factors)

    def build(time: jax.Array, drift: jax.Array, leverage: Any = None) -> pde.Split:
        now = model.at(time)
        diffusion, short, mixed = constant or _short_directions(now, mesh, maturity)
        rate, more = now.short_rate(time, factors), now.spot_drift(time, factors)
        slope, typical = spot_slope, mesh.typical_variance / 2
        drift = sum((own for own in (rate, more) if own is not None), drift + compensation)
        if leverage is not None:
            mean, square = (part[:, :, None] for part in leverage)
            diffusion, typical, slope = square * diffusion, square * typical, mean * slope
        if jumps is not None:  # many small jumps are a diffusion too, and cancel their own compensation
            half_cell = central_differences(mesh.x)[:, None, None] / 2
            typical += lax.stop_gradient(jnp.abs(compensation) * half_cell * -jnp.expm1(-jumps.intensity * maturity))
        if has_prescribed_values:
            # But not where the drift leads away from a barrier. The jump there would set the line oscillating.
            behind, ahead = (shift(free, by)[:, :, None] for by in (1, -1))
            typical = typical * jnp.where(drift > 0, behind, ahead)
        total = pde.Long.upwinded(first, second, diffusion, drift, typical)
        # XLA keeps a quotient of two arrays. A product it would work out again in each kernel, and for each layer.
        per_life = 1 / maturity + lax.stop_gradient(0 * total)
        bands = pde.Tridiagonal(*((total * b + drift * a) / per_life for a, b in zip(first, second, strict=True)))
        spot = pde.Long(bands, slope, None if rate is None else maturity * rate * free[:, :, None])
        return pde.Split([spot, *short], mixed)

    return build


def assemble(model: FactorModel, frame: Frame) -> Callable[[RatedSchedule], pde.Split]:
    """The operator of each step of a contract's solve."""
    build = operators(model, frame.mesh, frame.rules.maturity, frame.free if frame.has_prescribed_values else None)
    if is_steady(model, frame):
        steady = build(0.0, frame.steady_drift)
        return lambda _: steady
    return lambda step: build(frame.middle_time(step), step.drift, step.leverage)


def is_steady(model: FactorModel, frame: Frame) -> bool:
    """Whether all steps have the same operator."""
    return not (
        frame.mesh.axes
        or frame.steady_drift is None
        or changes_with_time(model)
        or has_leverage(model)
        or has_own_rates(model)
    )
