"""The models that `calibrate` and the command line know by name."""

import dataclasses
from collections.abc import Collection

from jaxheston._models.bates import Bates
from jaxheston._models.black_scholes import BlackScholes
from jaxheston._models.double_heston import DoubleHeston
from jaxheston._models.heston import Heston
from jaxheston._models.heston_hull_white import HestonHullWhite
from jaxheston._models.interface import FactorModel, has_leverage
from jaxheston._models.local_vol import LocalVol
from jaxheston._models.parameters import parameters_of
from jaxheston._models.stochastic_local_vol import StochasticLocalVol

BY_SHORT_NAME: dict[str, type[FactorModel]] = {
    "heston": Heston,
    "bates": Bates,
    "slv": StochasticLocalVol,
    "black-scholes": BlackScholes,
    "local": LocalVol,
    "heston-hull-white": HestonHullWhite,
    "double-heston": DoubleHeston,
}


def with_parameters(base: type[FactorModel], names: Collection[str]) -> type[FactorModel]:
    """`base`, or else the first model that extends it, to have all these parameters."""
    extends = base in BY_SHORT_NAME.values() and not has_leverage(base)
    wider = (kind for kind in BY_SHORT_NAME.values() if parameters_of(base).keys() <= parameters_of(kind).keys())
    extensions = (kind for kind in wider if extends and not has_leverage(kind))
    for kind in (base, *extensions):
        if set(names) <= set(parameters_of(kind)):
            return kind
    raise ValueError(f"{base.__name__} has no parameter {min(set(names) - set(parameters_of(base)))}.")


def named_by(names: Collection[str]) -> type[FactorModel]:
    """The first model to have all these parameters."""
    for kind in BY_SHORT_NAME.values():
        if set(names) <= parameters_of(kind).keys():
            return kind
    return with_parameters(Heston, names)


def lacking(kind: type[FactorModel], names: Collection[str]) -> list[str]:
    """Its parameters that are not among `names`, and have no default."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    required = (field.name for field in fields if field.default is dataclasses.MISSING)
    return [name for name in required if name in parameters_of(kind) and name not in names]


def parameter_names() -> list[str]:
    return list(dict.fromkeys(name for kind in BY_SHORT_NAME.values() for name in parameters_of(kind)))
