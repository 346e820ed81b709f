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
from jaxheston._methods.fd.events.frame import RatedSchedule
from jaxheston._methods.fd.grid.lines import on_lines
from jaxheston._methods.fd.operator.assembly import operators
from jaxheston._methods.fd.several.frame import JointFrame
from jaxheston._models.layout import layout_of
from jaxheston._models.series import root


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

        assert isinstance(spot, pde.Long)
        long = pde.Long(pde.Tridiagonal(*map(spread, spot.bands)), jax.vmap(spread)(spot.slope), axis=at)
        short = [own._replace(stride=own.stride * math.prod(shape[len(shape) - at :])) for own in factors]  # type: ignore[call-arg, union-attr]
        return pde.Split([long, *short], {pair: self._on_lines(at, own) for pair, own in part.mixed_terms.items()})

    def _on_grid(self, function: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
        return function(u.reshape(self._frame.grid_shape)).reshape(u.shape)

    def _shock(self, at: int, u: jax.Array) -> jax.Array:
        """Dᵢu."""
        part, volatility = self._parts[at], self._volatilities[at]
        per_shock = 1 / (self._frame.rules.maturity * jnp.where(volatility > 0, volatility, 1.0))
        total = volatility * part.directions[0].derivative(u)
        for (first, second), covariance in part.mixed_terms.items():
            if first == 0:
                total += covariance * per_shock * part.directions[second].derivative(u)
        return total

    def _mixed(self, u: jax.Array) -> jax.Array:
        frame, shock, terms = self._frame, functools.cache(lambda at: self._shock(at, u)), []
        for at, (asset, part) in enumerate(zip(frame.assets, self._parts, strict=True)):
            others = [self._matrix[at, later] * shock(later) for later in range(at + 1, len(self._parts))]
            others += [] if asset.quanto is None else [-asset.quanto * u]
            if others:
                terms.append(self._shock(at, frame.rules.maturity * functools.reduce(jnp.add, others)))
            if part.mixed_terms:
                terms.append(part.mixed(u))
        return functools.reduce(jnp.add, terms, jnp.zeros_like(u))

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
            lines = dict(zip(layout_of(asset.model).names, on_lines(axis.factors), strict=True))
            volatilities.append(root(asset.model.at(time).spot_variance(lines)))
        parts = [build(time, step.drift[at], step.leverage[at]) for at, build in enumerate(builds)]
        return Together(frame, parts, volatilities, matrix)

    return of_step
