"""The operator of several assets: that of each alone, and the terms of their correlations and quantos.

If Dᵢ is the derivative along asset i's Brownian motion, which moves its spot and its factors, a correlation adds
ρᵢⱼDᵢDⱼu, and a quanto −ρσ·Dᵢu.
"""

import functools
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
    """Its directions are those of the first asset, then those of the second, and so on."""

    def __init__(self, frame: JointFrame, parts: list[pde.Split], volatilities: list[jax.Array], matrix: Any) -> None:
        self._frame, self._parts, self._volatilities, self._matrix = frame, parts, volatilities, matrix
        self._directions = [(at, axis) for at, part in enumerate(parts) for axis in range(part.dimensions)]
        self.dimensions = len(self._directions)

    def _on(self, at: int, function: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
        return self._frame.back_from(at, function(self._frame.along(at, u)))

    def _shock(self, at: int, u: jax.Array) -> jax.Array:
        """Dᵢu."""
        part, volatility = self._parts[at], self._volatilities[at]
        per_shock = 1 / (self._frame.rules.maturity * jnp.where(volatility > 0, volatility, 1.0))

        def derivative(own: jax.Array) -> jax.Array:
            total = volatility * part.directions[0].derivative(own)
            for (first, second), covariance in part.mixed_terms.items():
                if first == 0:
                    total += covariance * per_shock * part.directions[second].derivative(own)
            return total

        return self._on(at, derivative, u)

    def mixed(self, u: jax.Array) -> jax.Array:
        frame, shock, terms = self._frame, functools.cache(lambda at: self._shock(at, u)), []
        for at, (asset, part) in enumerate(zip(frame.assets, self._parts, strict=True)):
            others = [self._matrix[at, later] * shock(later) for later in range(at + 1, len(self._parts))]
            others += [] if asset.quanto is None else [-asset.quanto * u]
            if others:
                terms.append(self._shock(at, frame.rules.maturity * functools.reduce(jnp.add, others)))
            if part.mixed_terms:
                terms.append(self._on(at, part.mixed, u))
        total = functools.reduce(jnp.add, terms, jnp.zeros_like(u))
        return total * frame.free[:, :, None] if frame.has_prescribed_values else total

    def along(self, axis: int, u: jax.Array) -> jax.Array:
        at, own = self._directions[axis]
        return self._on(at, functools.partial(self._parts[at].along, own), u)

    def factor(self, axis: int, step: ArrayLike) -> Callable[[jax.Array], jax.Array]:
        at, own = self._directions[axis]
        return functools.partial(self._on, at, self._parts[at].factor(own, step))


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
