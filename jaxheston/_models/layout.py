"""Which factors a model has, in which order, and where they start."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.functions import is_users, reads_traced_values
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._descriptions.validation import check_choice, check_type
from jaxheston._models.factors import Factor, Factors
from jaxheston._models.parameters import parameters_of
from jaxheston._numerics.dependence import depends_on


class HasFactors(Protocol):
    def factors(self) -> Mapping[str, Factor]: ...

    def spot_variance(self, factors: Factors) -> jax.Array: ...


M = TypeVar("M", bound=HasFactors)


class Layout(NamedTuple):
    """A model's factors without their numbers. Variances come first."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]  # of their nodes: "variance", "normal", or "volatility" for a normal one that needs more
    fields: tuple[str | None, ...]  # the parameter that is each one's start, if one is
    is_cut_off: tuple[bool, ...]  # whether each one's grid ends where its distribution or its `range` says

    @property
    def has_variance(self) -> bool:
        return self.kinds[:1] == ("variance",)

    @property
    def lead(self) -> str | None:
        """The parameter that is read off a solution, as the spot is, so that its values share a solve."""
        return self.fields[0] if self.has_variance else None


_LAYOUTS: dict[Any, Layout] = {}


def _numbers_of(model: HasFactors) -> list[str]:
    return [name for name, value in vars(model).items() if isinstance(value, float) or getattr(value, "ndim", 1) == 0]


def layout_of(model: HasFactors) -> Layout:
    """A user's factors may depend on anything, so their layout is kept only under the fingerprint of their code."""
    if is_users(type(model)) and ("_code" not in vars(model) or reads_traced_values(model)):
        return _found_layout(model)
    key = (type(model), *(value for value in vars(model).values() if isinstance(value, bool | str)))
    if key not in _LAYOUTS:
        _LAYOUTS[key] = _found_layout(model)
    return _LAYOUTS[key]


def _found_layout(model: HasFactors) -> Layout:
    probes = {name: np.array(declared.guess) for name, declared in parameters_of(type(model)).items()}
    probes |= {name: np.array(0.04) for name in _numbers_of(model) if name not in probes}
    probed = unchecked(model, **probes)
    factors = probed.factors()
    for name, factor in factors.items():
        check_type(f"The factor {name!r}", factor, Factor)
        check_choice(f"The nodes of the factor {name!r}", factor.nodes, ("variance", "normal"))
    names = tuple(sorted(factors, key=lambda name: factors[name].nodes != "variance"))
    fields = (next((own for own, x in probes.items() if x is factors[name].start), None) for name in names)
    kinds = tuple(_kind(probed, factors, name) for name in names)
    is_cut_off = (
        kind != "normal" and (factors[name].spread is None or factors[name].range is not None)
        for name, kind in zip(names, kinds, strict=True)
    )
    return Layout(names, kinds, tuple(fields), tuple(is_cut_off))


def _kind(model: HasFactors, factors: Mapping[str, Factor], name: str) -> str:
    """One polynomial cannot follow a price across the values of a volatility."""
    if factors[name].nodes == "variance":
        return "variance"
    others: dict[str, Any] = dict.fromkeys(factors, np.ones(1))
    drives = depends_on(lambda x: model.spot_variance(others | {name: x}), np.ones(1))
    return "volatility" if drives or factors[name].range is not None else "normal"


def starts(model: HasFactors) -> dict[str, jax.Array]:
    """Today's value of each factor, in the order of the layout."""
    factors = model.factors()
    moved = {name: vars(model).get(f"_start_of_{name}") for name in layout_of(model).names}
    return {name: factors[name].start if value is None else value for name, value in moved.items()}


def started_at(model: M, name: str, value: Numbers) -> M:
    """For reading a solution elsewhere. A start that is no field is lost if JAX rebuilds the model."""
    layout = layout_of(model)
    return unchecked(model, **{layout.fields[layout.names.index(name)] or f"_start_of_{name}": value})


def first_variance(model: HasFactors) -> AnyNumbers:
    """Its start, or 0 for a model that has none."""
    return next(iter(starts(model).values())) if layout_of(model).has_variance else 0.0


def with_first_variance(model: M, value: Numbers) -> M:
    layout = layout_of(model)
    return started_at(model, layout.names[0], value) if layout.has_variance else model


def in_range(model: HasFactors, factors: Factors) -> dict[str, jax.Array]:
    """Euler's step can take a variance below 0."""
    pairs = zip(*layout_of(model)[:2], strict=True)
    return {name: jnp.maximum(factors[name], 0.0) if kind == "variance" else factors[name] for name, kind in pairs}
