"""Options whose strike is set later."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax

from jaxheston._contracts.kinds import CallOrPut
from jaxheston._contracts.rules import Event, Outcome, Rules, State, Struck
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import NumbersField
from jaxheston._descriptions.validation import POSITIVE, YEARS, Range, is_traced

_MONEYNESS = Range(0, 10, 1.0, open_low=True, hint="It is a share of the spot at the start: 110% is 1.1.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForwardStart(CallOrPut):
    """A call or a put struck at `moneyness` times the spot at `start`.

    For one that has started, give a `start` of 0 and that spot as `fixing`.

    Examples:
        >>> ForwardStart(kind="call", moneyness=1.1, start=0.25, maturity=1).start
        0.25
    """

    _history: ClassVar = {"fixing": "fixing"}

    kind: Any
    moneyness: NumbersField = declare(_MONEYNESS)
    start: NumbersField = declare(YEARS, is_date=True)
    maturity: NumbersField = declare(YEARS, is_date=True)
    fixing: NumbersField = declare(POSITIVE, None, is_level=True)

    def __post_init__(self) -> None:
        self._check_kind()
        super().__post_init__()
        if not (is_traced(self.start) or is_traced(self.maturity) or np.all(self._in_order())):
            rule = "come before the maturity" if self.fixing is None else "be 0 once there is a fixing"
            raise ValueError(f"ForwardStart.start must {rule}, got {self.start}.")

    @classmethod
    def _started(cls, terms: dict[str, Any], passed: Mapping[str, np.ndarray]) -> dict[str, Any]:
        if "start" in passed and "fixing" not in terms:
            raise ValueError(
                "ForwardStart.start lies before the valuation date, so give fixing, or fixings= (--fixings)."
            )
        return terms | {"start": 0.0} if "start" in passed else terms

    def _in_order(self) -> jax.Array:
        return self.start < self.maturity if self.fixing is None else self.start == 0

    def _consistent(self) -> jax.Array:
        return self._in_order() & super()._consistent()

    def rules(self) -> Rules:
        option = Struck(lax.stop_gradient(self.kind))
        fix = Event(self.start[None], lambda date, state: Outcome(state={"fixing": date.spot}))
        return Rules(
            payoff=lambda date, state: option.pays(date, self.moneyness * state["fixing"]),
            states={"fixing": State.fixing(self.fixing, degree=1)},
            events=[fix] if self.fixing is None else [],
        )
