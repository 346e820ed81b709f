"""Variance swaps."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import padded_dates
from jaxheston._contracts.periods import OnReturns
from jaxheston._contracts.rules import Date, Event, Outcome, Rules, State, States
from jaxheston._descriptions.dates import SAME_DATE
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import AnyNumbers, NumbersField
from jaxheston._descriptions.validation import NON_NEGATIVE, POSITIVE, YEARS, Range, is_traced


@dataclasses.dataclass(frozen=True, kw_only=True)
class VarianceSwap(OnReturns):
    """At the last time, the realised variance less `strike`², times `notional`.

    The realised variance is the sum of the squared log-returns between consecutive `times`, per year from the first to
    the last. A first time of 0 fixes today's spot. For a swap that has started, `times` are the dates still to come,
    `fixing` is the last spot that was fixed, `accrued` is the sum of the squared log-returns so far, and `elapsed` is
    the years since the first fixing.

    With `periods_per_year`, such as 252, the sum is multiplied by that over the number of returns. A swap that has
    started then gives the number of returns so far as `observed`, in place of `elapsed`. With `dividend_adjusted`,
    each period's cash dividends are taken off the fixing that starts it.

    Examples:
        >>> VarianceSwap(times=[0, 0.5, 1], strike=0.2).notional
        1.0
    """

    _history: ClassVar = {**OnReturns._history, "elapsed": "", "observed": ""}

    times: NumbersField = padded_dates()
    strike: NumbersField = declare(Range(0, 3, 0.0, hint="It is a volatility, as a decimal: 20% is 0.2."))
    notional: NumbersField = declare(POSITIVE, 1.0)
    fixing: NumbersField = declare(POSITIVE, None, is_level=True)
    accrued: NumbersField = declare(NON_NEGATIVE, 0.0)
    elapsed: NumbersField = declare(YEARS, None, is_age=True)
    periods_per_year: NumbersField = declare(Range(1, 1e5, 252.0, hint="For daily fixings it is usually 252."), None)
    observed: NumbersField = declare(NON_NEGATIVE, None)
    dividend_adjusted: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.dividend_adjusted, bool | np.bool_):
            raise ValueError(f"VarianceSwap.dividend_adjusted must be True or False, got {self.dividend_adjusted!r}.")
        vars(self)["dividend_adjusted"] = bool(self.dividend_adjusted)
        super().__post_init__()
        age = "elapsed" if self.periods_per_year is None else "observed"
        if (self.fixing is None) != (getattr(self, age) is None):
            raise ValueError(f"VarianceSwap.fixing and VarianceSwap.{age} describe a swap that has started: give both.")
        if self.observed is not None and self.periods_per_year is None:
            raise ValueError("VarianceSwap.observed counts returns for periods_per_year, which is not given.")
        if self.elapsed is not None and not is_traced(life := self.elapsed + self.times[-1]) and np.any(life == 0):
            raise ValueError("VarianceSwap.elapsed must be above 0 for a swap that ends today.")

    @classmethod
    def _started(cls, terms: dict[str, Any], passed: Mapping[str, np.ndarray]) -> dict[str, Any]:
        if "times" not in passed:
            return terms
        implied = (
            {"observed": len(passed["times"]) - 1} if "periods_per_year" in terms else {"elapsed": -passed["times"][0]}
        )
        for name, least in implied.items():
            if terms.get(name, least) < least - 2 / 365:
                raise ValueError(
                    f"VarianceSwap.{name} is {terms[name]:g}, but its times that have passed make it {least:.4g}."
                )
        return implied | super()._started(terms, passed)

    def _years(self) -> jax.Array:
        if self.periods_per_year is None:
            return self.times[-1] - (self.times[0] if self.elapsed is None else -self.elapsed)
        between_times = jnp.sum(jnp.diff(self.times) > 0)
        return (between_times + (0 if self.observed is None else self.observed + 1)) / self.periods_per_year

    def _paid_before(self, date: Date) -> AnyNumbers:
        """The dividends to take out of the period that ends on this date."""
        if not self.dividend_adjusted or self._dividends is None:
            return 0.0
        end = self.times[date.index]
        start = jnp.max(jnp.where(self.times < end, self.times, -1.0))
        times, rounding = self._dividends.times, SAME_DATE * self.times[-1]
        return jnp.sum(self._dividends.amounts * ((times > start + rounding) & (times <= end + rounding)))

    def rules(self) -> Rules:
        years = self._years()

        def squared_return(date: Date, state: States) -> jax.Array:
            start = jnp.maximum(state["fixing"] - self._paid_before(date), 1e-3 * state["fixing"])
            return jnp.log(date.spot / start) ** 2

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
