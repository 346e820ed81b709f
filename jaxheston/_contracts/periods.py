"""What contracts on the returns between fixings have in common."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._contracts.rules import Date
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._descriptions.validation import is_traced


class OnReturns(Contract):
    """The first of `times` starts the first period, unless an earlier `fixing` has."""

    _history: ClassVar[Mapping[str, str | None]] = {"fixing": "fixing", "accrued": "sum"}

    times: AnyNumbers
    fixing: jax.Array
    accrued: jax.Array

    def __post_init__(self) -> None:
        super().__post_init__()
        owner = type(self).__name__
        if self.fixing is None and len(self.times) < 2:
            raise ValueError(f"{owner}.times needs two or more times, unless there is an earlier fixing.")
        if self.fixing is None and not is_traced(self.accrued) and np.any(self.accrued != 0):
            raise ValueError(f"{owner}.accrued belongs to a contract that has started. Give its last fixing too.")

    @classmethod
    def _started(cls, terms: dict[str, Any], passed: Mapping[str, np.ndarray]) -> dict[str, Any]:
        count = len(passed.get("times", ()))
        if unsaid := [name for name in ("fixing", "accrued")[:count] if name not in terms]:
            raise ValueError(
                f"{count} of {cls.__name__}.times lie before the valuation date, so give {' and '.join(unsaid)}, or "
                "fixings= (--fixings)."
            )
        return terms

    def _ends_a_period(self, date: Date) -> AnyNumbers:
        return (date.index > 0) | (self.fixing is not None)
