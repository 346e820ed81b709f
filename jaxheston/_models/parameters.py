"""A model's parameters: how they are declared, and their values as one list."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

from jaxheston._descriptions.fields import Declared
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._descriptions.validation import Range

M = TypeVar("M")


class Parameter(NamedTuple):
    valid: Range
    bounds: tuple[float, float]
    guess: float
    piecewise: bool
    fitted: bool = True

    @property
    def logarithmic(self) -> bool:
        """Whether calibration works on its log."""
        return self.valid.low >= 0


def parameter(
    *,
    valid: tuple[float, float],
    bounds: tuple[float, float],
    guess: float,
    piecewise: bool = False,
    hint: str = "",
    default: Any = dataclasses.MISSING,
    fitted: bool = True,
) -> Any:
    """A field of a model that is validated, differentiated, calibrated and saved.

    Args:
        valid: the range outside which it is refused, with `hint` added to the message.
        bounds: where a calibration searches by default.
        guess: where it starts.
        piecewise: whether a `Piecewise` may stand for it.
        default: its value if none is given.
        fitted: false if options say too little about it, so that a calibration needs it given.
    """
    declared = Parameter(Range(*valid, guess, hint=hint), bounds, guess, piecewise, fitted)
    return dataclasses.field(default=default, metadata={"parameter": declared, "declared": Declared(declared.valid)})


def parameters_of(kind: type) -> dict[str, Parameter]:
    fields = dataclasses.fields(kind)
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}


def named_values(model: object) -> dict[str, AnyNumbers]:
    """Each number that can be calibrated, as in "kappa" or, for a piece, "theta[2]"."""
    found: dict[str, Numbers] = {}
    for name in parameters_of(type(model)):
        value = getattr(model, name)
        if isinstance(value, Piecewise):
            found |= {f"{name}[{index}]": value.values[..., index] for index in range(value.values.shape[-1])}
        else:
            found[name] = value
    return found


def with_values(model: M, values: AnyNumbers) -> M:
    """The inverse of `named_values`, from a vector. Nothing is validated."""
    changes, position = {}, 0
    for name in parameters_of(type(model)):
        value = getattr(model, name)
        if isinstance(value, Piecewise):
            count = value.values.shape[-1]
            changes[name], position = unchecked(value, values=values[position : position + count]), position + count
        else:
            changes[name], position = values[position], position + 1
    return unchecked(model, **changes)
