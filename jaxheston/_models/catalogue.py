"""The models that `calibrate` and the command line know by name."""

from collections.abc import Collection

from jaxheston._models.bates import Bates
from jaxheston._models.heston import Heston
from jaxheston._models.interface import Model, has_leverage, parameters_of
from jaxheston._models.stochastic_local_vol import StochasticLocalVol

BY_SHORT_NAME: dict[str, type[Model]] = {"heston": Heston, "bates": Bates, "slv": StochasticLocalVol}


def with_parameters(base: type[Model], names: Collection[str]) -> type[Model]:
    """`base`, or else the first model that extends it, to have all these parameters."""
    extensions = (kind for kind in BY_SHORT_NAME.values() if issubclass(kind, base) and not has_leverage(kind))
    for kind in (base, *extensions):
        if set(names) <= set(parameters_of(kind)):
            return kind
    raise ValueError(f"{base.__name__} has no parameter {min(set(names) - set(parameters_of(base)))}.")


def parameter_names() -> list[str]:
    return list(dict.fromkeys(name for kind in BY_SHORT_NAME.values() for name in parameters_of(kind)))
