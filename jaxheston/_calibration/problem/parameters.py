"""The numbers that are fitted, as one vector, and free coordinates in which their bounds always hold."""

from collections.abc import Collection, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._descriptions.validation import check_choice, is_traced, require
from jaxheston._models.interface import FactorModel
from jaxheston._models.parameters import Parameter, named_values, parameters_of


def base_name(name: str) -> str:
    """The parameter of which "theta[2]" is a piece."""
    return name.partition("[")[0]


def declarations(model: FactorModel) -> dict[str, Parameter]:
    return {name: parameters_of(type(model))[base_name(name)] for name in named_values(model)}


def logarithmic(model: FactorModel) -> np.ndarray:
    return np.array([declared.logarithmic for declared in declarations(model).values()])


def as_vector(model: FactorModel, xp: ModuleType = np) -> AnyNumbers:
    return xp.stack([xp.asarray(value, float) for value in named_values(model).values()])


def linear(parameters: Numbers, logs: Numbers, xp: ModuleType = np) -> AnyNumbers:
    """The scale on which parameters are searched and compared."""
    return xp.where(logs, xp.log(xp.where(logs, parameters, 1.0) + 1e-12), parameters)


def values_like(source: FactorModel, template: FactorModel, xp: ModuleType = np) -> dict[str, AnyNumbers]:
    """Those of the template's `named_values` that `source` has too, though it be of another type or in other pieces."""
    found = {}
    for name in parameters_of(type(template)).keys() & parameters_of(type(source)).keys():
        given, wanted = getattr(source, name), getattr(template, name)
        if not isinstance(wanted, Piecewise):
            found[name] = xp.mean(given.values) if isinstance(given, Piecewise) else given
            continue
        for index, end in enumerate([*wanted.times, np.inf]):
            pieces = isinstance(given, Piecewise)
            found[f"{name}[{index}]"] = xp.asarray(given.values)[xp.sum(given.times < end)] if pieces else given
    return found


class Box(NamedTuple):
    """Each parameter, or its log, is middle + half·sin(z/half).

    Unlike a sigmoid, a sine reaches its bounds at finite z, so a fit can converge on one.
    A fixed parameter has equal bounds.
    """

    lower: jax.Array
    upper: jax.Array
    middle: jax.Array
    half: AnyNumbers
    logs: AnyNumbers

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray, logs: np.ndarray) -> "Box":
        low, high = (linear(np.where(logs, np.maximum(end, 1e-8), end), logs) for end in (lower, upper))
        parts = (lower, upper, (low + high) / 2, (high - low) / 2)
        return cls._make([*(np.asarray(part, jnp.result_type(float)) for part in parts), logs])

    @property
    def free(self) -> np.ndarray:
        return self.half > 0

    def parameters(self, z: jax.Array) -> jax.Array:
        scaled = self.middle + self.half * jnp.sin(z / jnp.where(self.free, self.half, 1.0))
        value = jnp.where(self.logs, jnp.exp(scaled), scaled)
        # The clip removes rounding only, so it must not hide the slope at a bound.
        return jax.lax.stop_gradient(jnp.clip(value, self.lower, self.upper)) + (value - jax.lax.stop_gradient(value))

    def coordinates(self, parameters: Numbers, xp: ModuleType = np) -> Numbers:
        """The inverse, kept just inside the bounds, on which the slope vanishes."""
        share = (linear(parameters, self.logs, xp) - self.middle) / xp.where(self.free, self.half, 1.0)
        return (self.half * xp.arcsin(xp.clip(share, -0.9999, 0.9999))).astype(self.half.dtype)

    def on_bound(self, parameters: Numbers, xp: ModuleType = np) -> AnyNumbers:
        return self.free & (xp.abs(linear(parameters, self.logs, xp) - self.middle) > self.half * (1 - 1e-3))

    def nudged(self, parameters: np.ndarray, index: int, step: float) -> tuple[np.ndarray, float]:
        """The parameters with one moved by `step` on its scale, toward the middle; and that step with its sign."""
        moved, step = parameters.copy(), float(np.copysign(step, (self.middle - linear(parameters, self.logs))[index]))
        moved[index] = moved[index] * np.exp(step) if self.logs[index] else moved[index] + step
        return moved, step


def build_box(template: FactorModel, bounds: Mapping[str, tuple[float, float]], fixed: Mapping[str, float]) -> Box:
    """A piecewise parameter's own name stands for all its pieces."""
    declared = declarations(template)
    limits = {name: parameter.bounds for name, parameter in declared.items()}
    bounded: set[str] = set()
    for label, given in (("bounds", bounds), ("fixed", {name: (value, value) for name, value in fixed.items()})):
        for name in sorted(given, key=lambda name: "[" in str(name)):
            check_choice(f"A name in {label}", name, list(dict.fromkeys([*map(base_name, declared), *declared])))
            pair = require(f"{label}[{name!r}]", given[name], parameters_of(type(template))[base_name(name)].valid)
            if np.shape(pair) != (2,) or pair[0] > pair[1]:
                raise ValueError(f"{label}[{name!r}] must be (lowest, highest), got {pair}.")
            for own in (own for own in declared if name in (own, base_name(own))):
                if label == "fixed" and own in bounded and not limits[own][0] <= pair[0] <= limits[own][1]:
                    raise ValueError(f"fixed[{name!r}] is {pair[0]}, outside its bounds {limits[own]}.")
                limits[own] = (float(pair[0]), float(pair[1]))
                bounded = bounded | {own} if label == "bounds" else bounded - {own}
    lower, upper = np.array(list(limits.values())).T
    return Box.between(lower, upper, logarithmic(template))


def box_and_held(
    model: FactorModel,
    bounds: Mapping[str, tuple[float, float]] | None,
    fixed: Mapping[str, float] | Collection[str] | None,
) -> tuple[Box, np.ndarray]:
    """For a model that may be traced. The mask marks the parameters that keep its values, whatever the box says."""
    declared, values = declarations(model), dict(fixed) if isinstance(fixed, Mapping) else {}
    if not declared:
        raise ValueError(
            f"{type(model).__name__} has no parameters. Train its volatility with an optimizer of your own."
        )
    names = [] if values else [fixed] if isinstance(fixed, str) else list(fixed or ())
    for name in names:
        check_choice("A name in fixed", name, list(dict.fromkeys([*map(base_name, declared), *declared])))
    names += [name for name, own in declared.items() if not (own.fitted or name in values or name in (bounds or ()))]
    held = [name for name in declared if name in names or base_name(name) in names]
    known = {name: float(value) for name, value in named_values(model).items() if name in held and not is_traced(value)}
    narrower = {
        name: pair for name, pair in model._bounds_given(known | values).items() if name not in (*values, *held)
    }
    box = build_box(model, narrower | dict(bounds or {}), values | {name: declared[name].guess for name in held})
    return box, np.isin(list(declared), held)
