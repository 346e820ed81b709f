"""Free coordinates in which the bounds always hold."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import check_choice, require
from jaxheston._models.heston import PARAMETERS, Heston

DEFAULT_BOUNDS = {
    "v0": (1e-5, 4.0),
    "kappa": (1e-3, 100.0),
    "theta": (1e-5, 4.0),
    "sigma": (1e-3, 10.0),
    "rho": (-0.999, 0.999),
}
_LOGARITHMIC = np.array([name != "rho" for name in PARAMETERS])


def _linear(parameters: Numbers) -> np.ndarray:
    return np.where(_LOGARITHMIC, np.log(np.maximum(parameters, 1e-8)), np.asarray(parameters))


class Box(NamedTuple):
    """ρ, and the logs of the other parameters, are middle + half·sin(z/half).

    Unlike a sigmoid, a sine reaches its bounds at finite z, so a fit can converge on one.
    A fixed parameter has equal bounds.
    """

    lower: Numbers
    upper: Numbers
    middle: Numbers
    half: Numbers

    def parameters(self, z: jax.Array) -> jax.Array:
        linear = self.middle + self.half * jnp.sin(z / jnp.where(self.half > 0, self.half, 1.0))
        value = jnp.where(_LOGARITHMIC, jnp.exp(linear), linear)
        # The clip removes rounding only, so it must not hide the slope at a bound.
        return jax.lax.stop_gradient(jnp.clip(value, self.lower, self.upper)) + (value - jax.lax.stop_gradient(value))

    def coordinates(self, parameters: np.ndarray) -> np.ndarray:
        """The inverse, kept just inside the bounds, on which the slope vanishes."""
        share = (_linear(parameters) - self.middle) / np.where(self.half > 0, self.half, 1.0)
        return (self.half * np.arcsin(np.clip(share, -0.9999, 0.9999))).astype(self.half.dtype)

    def on_bound(self, parameters: np.ndarray) -> np.ndarray:
        return (self.half > 0) & (np.abs(_linear(parameters) - self.middle) > self.half * (1 - 1e-3))


def build_box(
    bounds: Mapping[str, tuple[float, float]] | None,
    fixed: Mapping[str, float] | Collection[str] | None,
    initial: Heston | None,
) -> Box:
    limits = dict(DEFAULT_BOUNDS)
    if fixed and not isinstance(fixed, Mapping):
        if initial is None:
            raise ValueError("fixed lists names, so initial must give their values. Or write fixed={'kappa': 2.0}.")
        fixed = {name: getattr(initial, name, 0.0) for name in ([fixed] if isinstance(fixed, str) else fixed)}
    held = {name: (value, value) for name, value in fixed.items()} if isinstance(fixed, Mapping) else {}
    for label, given in (("bounds", bounds or {}), ("fixed", held)):
        for name, pair in given.items():
            check_choice(f"A name in {label}", name, PARAMETERS)
            pair = require(f"{label}[{name!r}]", pair, Heston._ranges[name])
            if np.shape(pair) != (2,) or pair[0] > pair[1]:
                raise ValueError(f"{label}[{name!r}] must be (lowest, highest), got {pair}.")
            if label == "fixed" and name in (bounds or {}) and not limits[name][0] <= pair[0] <= limits[name][1]:
                raise ValueError(f"fixed[{name!r}] is {pair[0]}, outside its bounds {limits[name]}.")
            limits[name] = (float(pair[0]), float(pair[1]))
    lower, upper = np.array([limits[name] for name in PARAMETERS]).T
    low, high = _linear(lower), _linear(upper)
    return Box(
        *(np.asarray(part, jnp.result_type(float)) for part in (lower, upper, (low + high) / 2, (high - low) / 2))
    )
