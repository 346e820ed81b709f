"""Variance swaps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import padded_dates
from jaxheston._contracts.periods import OnReturns
from jaxheston._contracts.rules import Date, Event, Outcome, Rules, State, States
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import NON_NEGATIVE, POSITIVE, YEARS, Range, is_traced


@dataclasses.dataclass(frozen=True, kw_only=True)
class VarianceSwap(OnReturns):
    """At the last time, the realised variance less `strike`², times `notional`.

    The realised variance is the sum of the squared log-returns between consecutive `times`, per year from the first to
    the last. A first time of 0 fixes today's spot. For a swap that has started, `times` are the dates still to come,
    `fixing` is the last spot that was fixed, `accrued` is the sum of the squared log-returns so far, and `elapsed` is
    the years since the first fixing.

    Examples:
        >>> VarianceSwap(times=[0, 0.5, 1], strike=0.2).notional
        1.0
    """

    times: Numbers = padded_dates()
    strike: Numbers = declare(Range(0, 3, 0.0, hint="It is a volatility, as a decimal: 20% is 0.2."))
    notional: Numbers = declare(POSITIVE, 1.0)
    fixing: Numbers = declare(POSITIVE, None)
    accrued: Numbers = declare(NON_NEGATIVE, 0.0)
    elapsed: Numbers = declare(YEARS, None, is_age=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.fixing is None) != (self.elapsed is None):
            raise ValueError(
                "VarianceSwap.fixing and VarianceSwap.elapsed describe a swap that has started: give both."
            )
        if self.elapsed is not None and not is_traced(life := self.elapsed + self.times[-1]) and np.any(life == 0):
            raise ValueError("VarianceSwap.elapsed must be above 0 for a swap that ends today.")

    def rules(self) -> Rules:
        years = self.times[-1] - (self.times[0] if self.elapsed is None else -self.elapsed)

        def squared_return(date: Date, state: States) -> jax.Array:
            return jnp.log(date.spot / state["fixing"]) ** 2

        def fix(date: Date, state: States) -> Outcome:
            total = state["sum"] + self._ends_a_period(date) * squared_return(date, state)
            return Outcome(state={"fixing": date.spot, "sum": total})

        def payoff(date: Date, state: States) -> jax.Array:
            return self.notional * ((state["sum"] + squared_return(date, state)) / years - self.strike**2)

        return Rules(
            payoff=payoff,
            states={"fixing": State.fixing(self.fixing, degree=0), "sum": State.linear(self.accrued)},
            events=[Event(self.times, fix, last=False)],
            size=self.notional,
        )
