"""Longstaff and Schwartz's regression of the value of holding on."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import Rules
from jaxheston._models.assets import Asset
from jaxheston._models.factors import Factors
from jaxheston._models.layout import layout_of
from jaxheston._models.series import root
from jaxheston._numerics.dense import solved, times

_POWERS = [(i, j) for i in range(6) for j in range(4) if i + j <= 5]  # of the first two variables
_ROUGH_DEGREE = 3


def regressors(
    rules: Rules, assets: Sequence[Asset], spots: jax.Array, factors: Sequence[Factors], states: list[jax.Array]
) -> jax.Array:
    """A row each: the underlying, what else the assets' spots say of it, the factors and the states."""
    by_asset = [
        [
            root(own[name]) if kind == "variance" else own[name]
            for name, kind in zip(*layout_of(asset.model)[:2], strict=True)
        ]
        for asset, own in zip(assets, factors, strict=True)
    ]
    if len(assets) == 1:
        return jnp.stack([rules.spot_from(spots), *(by_asset[0] or [jnp.ones_like(spots[0])]), *states])
    firsts = jnp.stack([own[0] if own else jnp.zeros_like(spots[0]) for own in by_asset])
    others = [*spots, *firsts] if rules.underlying is None else rules.underlying.regressors(spots, firsts)
    return jnp.stack([rules.spot_from(spots), *others, *states])


class Regression(NamedTuple):
    """At one date. The `rough` coefficients are of a lower degree and from half the paths, to show what both cost."""

    centre: jax.Array
    scale: jax.Array
    coefficients: jax.Array
    rough: jax.Array

    @classmethod
    def fitted(cls, variables: jax.Array, target: jax.Array, chosen: jax.Array) -> "Regression":
        weight = chosen / jnp.maximum(jnp.sum(chosen), 1)
        centre = jnp.sum(weight * variables, axis=1)
        scale = jnp.sqrt(jnp.sum(weight * (variables - centre[:, None]) ** 2, axis=1)) + 1e-4 * jnp.abs(centre) + 1e-12
        basis = _basis(variables, centre, scale)
        ridge = max(1e-10, 10 * float(jnp.finfo(basis.dtype).eps)) * jnp.eye(len(basis))

        def fit(basis: jax.Array, paths: slice) -> jax.Array:
            weighted = (basis * weight)[:, paths]
            return solved(times(weighted, basis[:, paths].T) + ridge, jnp.sum(weighted * target[paths], axis=1))

        is_low = np.append(np.sum(_POWERS, axis=1) <= _ROUGH_DEGREE, np.ones(len(basis) - len(_POWERS)))
        return cls(centre, scale, fit(basis, slice(None)), fit(basis * is_low[:, None], slice(len(target) // 2)))

    def __call__(self, variables: jax.Array) -> jax.Array:
        return jnp.sum(self.coefficients[:, None] * _basis(variables, self.centre, self.scale), axis=0)


def _basis(variables: jax.Array, centre: jax.Array, scale: jax.Array) -> jax.Array:
    # Squashing keeps outlying paths from steering the polynomial.
    spot, second, *states = jnp.tanh((variables - centre[:, None]) / (3 * scale[:, None]))
    with_states = [state * other for state in states for other in (1, spot, spot**2, spot**3, second, state)]
    return jnp.stack([spot**i * second**j for i, j in _POWERS] + with_states)
