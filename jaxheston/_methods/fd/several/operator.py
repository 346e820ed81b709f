"""The operator of several assets: that of each alone, and the terms of their correlations and quantos.

If Dᵢ is the derivative along asset i's Brownian motion, which moves its spot and its factors, a correlation adds
ρᵢⱼDᵢDⱼu, and a quanto −ρσ·Dᵢu.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxheston import pde
from jaxheston._methods.fd.events.moments import RatedSchedule
from jaxheston._methods.fd.grid.lines import lines_of
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.operator.assembly import operators
from jaxheston._methods.fd.several.frame import JointFrame
from jaxheston._models.series import root


def _sum(terms: list[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, terms)


def _cells(axis: Mesh, leverage: Any) -> pde.Tridiagonal:
    """The weights of the cells on both sides. Each counts by its width, so that a kink on the diagonal cancels."""
    behind, ahead = jnp.diff(axis.x, prepend=axis.x[0] - 1), jnp.diff(axis.x, append=axis.x[-1] + 1)
    weights = (axis.inner * side * jnp.sqrt(2 / (own * (behind + ahead))) for side, own in ((-1, behind), (1, ahead)))
    return pde.Tridiagonal(
        *(own[:, None, None] * (1.0 if leverage is None else leverage[0][:, :, None]) for own in weights)
    )


class Together(pde.Operator):
    """Its directions are those of the first asset, then those of the second, and so on.

    They act on the values with an axis for each spot, one for the layers, and one for each asset's lines.
    """

    def __init__(self, frame: JointFrame, parts: list[pde.Split], volatilities: list[jax.Array], matrix: Any) -> None:
        self._frame, self._matrix = frame, matrix
        self._parts = [self._among_all(at, part) for at, part in enumerate(parts)]
        self._volatilities = [self._on_lines(at, own) for at, own in enumerate(volatilities)]
        self._directions = [(at, axis) for at, part in enumerate(parts) for axis in range(part.dimensions)]
        self.dimensions = len(self._directions)

    def _on_lines(self, at: int, values: jax.Array) -> jax.Array:
        return jnp.reshape(values, (-1, *(1,) * at))

    def _among_all(self, at: int, part: pde.Split) -> pde.Split:
        shape, (spot, *factors) = self._frame.grid_shape, part.directions
        others = [size for place, size in enumerate(shape) if place not in (at, len(shape) - 1 - at)]

        def spread(weights: jax.Array) -> jax.Array:
            """From (spot, all else, line), with the spot still first."""
            sizes = others if weights.shape[1] > 1 else [1] * len(others)
            return jnp.moveaxis(weights.reshape(len(weights), *sizes, weights.shape[2]), -1, -1 - at)

        assert isinstance(spot, pde.Long) and spot.cells is not None
        bands, cells = (pde.Tridiagonal(*map(spread, own)) for own in (spot.bands, spot.cells))
        long = pde.Long(bands, jax.vmap(spread)(spot.slope), axis=at, cells=cells)
        short = [own._replace(stride=own.stride * math.prod(shape[len(shape) - at :])) for own in factors]  # type: ignore[call-arg, union-attr]
        return pde.Split([long, *short], {pair: self._on_lines(at, own) for pair, own in part.mixed_terms.items()})

    def _on_grid(self, function: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
        return function(u.reshape(self._frame.grid_shape)).reshape(u.shape)

    def _by_factors(self, at: int, u: jax.Array) -> list[jax.Array]:
        """The terms of Dᵢu that move the asset's factors."""
        part, volatility = self._parts[at], self._volatilities[at]
        per_shock = 1 / (self._frame.rules.maturity * jnp.where(volatility > 0, volatility, 1.0))
        with_spot = ((second, own) for (first, second), own in part.mixed_terms.items() if first == 0)
        return [covariance * per_shock * part.directions[axis].derivative(u) for axis, covariance in with_spot]

    def _by_spot(self, at: int, u: jax.Array, side: int = 0) -> jax.Array:
        """The term that moves its spot: by a central difference, or by that of the cell on one side."""
        spot: Any = self._parts[at].directions[0]
        return self._volatilities[at] * (spot.one_sided(u, side) if side else spot.derivative(u))

    def _between_spots(self, at: int, by_spot: Callable[[int, int], jax.Array]) -> jax.Array:
        """With the later assets. On equal axes a seven-point stencil follows the kink along their diagonal."""
        later = [(other, self._matrix[at, other]) for other in range(at + 1, len(self._parts))]
        if not self._frame.has_equal_axes:
            return self._by_spot(at, _sum([rho * by_spot(other, 0) for other, rho in later]))

        def on(side: int) -> jax.Array:
            terms = [rho / 2 * jnp.where(rho >= 0, by_spot(other, side), by_spot(other, -side)) for other, rho in later]
            return self._by_spot(at, _sum(terms), side)

        return on(1) + on(-1)

    def _mixed(self, u: jax.Array) -> jax.Array:
        by_spot = functools.cache(lambda at, side: self._by_spot(at, u, side))
        by_factors, terms = functools.cache(lambda at: self._by_factors(at, u)), []
        for at, asset in enumerate(self._frame.assets):
            later = range(at + 1, len(self._parts))
            of_spots = [self._matrix[at, other] * by_spot(other, 0) for other in later]
            others = [self._matrix[at, other] * own for other in later for own in by_factors(other)]
            others += [] if asset.quanto is None else [-asset.quanto * u]
            terms += [self._between_spots(at, by_spot)] if of_spots else []
            terms += [self._by_spot(at, _sum(others))] if others else []
            terms += self._by_factors(at, _sum(of_spots + others)) if of_spots + others else []
        own = [part.mixed(u) for part in self._parts if part.mixed_terms]
        return _sum([self._frame.rules.maturity * _sum(terms or [jnp.zeros_like(u)]), *own])

    def mixed(self, u: jax.Array) -> jax.Array:
        terms = self._on_grid(self._mixed, u)
        return terms * self._frame.free[:, :, None] if self._frame.has_prescribed_values else terms

    def along(self, axis: int, u: jax.Array) -> jax.Array:
        at, own = self._directions[axis]
        return self._on_grid(functools.partial(self._parts[at].along, own), u)

    def factor(self, axis: int, step: ArrayLike) -> Callable[[jax.Array], jax.Array]:
        at, own = self._directions[axis]
        return functools.partial(self._on_grid, self._parts[at].factor(own, step))


def assemble(frame: JointFrame, matrix: jax.Array | None) -> Callable[[RatedSchedule], Together]:
    """The operator of each step."""
    mesh, builds = frame.mesh, []
    for at, (asset, axis) in enumerate(zip(frame.assets, mesh.axes, strict=True)):
        free = jnp.broadcast_to(frame.free[:, :, None], (mesh.x.size, mesh.layers, mesh.v.size))
        free = frame.along(at, free)[:, :, 0] if frame.has_prescribed_values else None  # type: ignore[assignment]
        builds.append(operators(asset.model, axis, frame.rules.maturity, free))

    def of_step(step: Any) -> Together:
        time, volatilities = frame.middle_time(step), []
        for asset, axis in zip(frame.assets, mesh.axes, strict=True):
            lines = lines_of(asset.model, axis.factors)
            volatilities.append(root(asset.model.at(time).spot_variance(lines)))
        parts = []
        for build, axis, drift, leverage in zip(builds, mesh.axes, step.drift, step.leverage, strict=True):
            alone = build(time, drift, leverage)
            spot = alone.directions[0]._replace(cells=_cells(axis, leverage))  # type: ignore[call-arg]
            parts.append(pde.Split([spot, *alone.directions[1:]], alone.mixed_terms))
        return Together(frame, parts, volatilities, matrix)

    return of_step
