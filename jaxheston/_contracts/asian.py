"""Options on an average."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.interface import ROOM_FOR_DATES, padded_dates
from jaxheston._contracts.kinds import CallOrPut
from jaxheston._contracts.rules import Date, Event, Outcome, Rules, State, States, Struck
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import NumbersField
from jaxheston._descriptions.validation import POSITIVE, YEARS, check_choice, check_dated, is_traced

_SPREAD_OF_A_MEAN = 0.6  # about 1/√3 of that of the last fixing


@dataclasses.dataclass(frozen=True, kw_only=True)
class Asian(CallOrPut):
    """A call or a put on the mean of the `past` fixings and of the spots at `times`, paid at the last of them.

    With a `pay_time` it is paid then. `average` is "arithmetic" or "geometric". A time of 0 fixes today's spot.

    Examples:
        >>> Asian(kind="call", strike=100, times=[0.25, 0.5], past=[97, 104]).past.tolist()
        [97.0, 104.0]
    """

    _history: ClassVar = {"past": None}

    kind: Any
    strike: NumbersField = declare(POSITIVE, is_level=True)
    times: NumbersField = padded_dates()
    average: str = "arithmetic"
    past: NumbersField = declare(POSITIVE, (), axes=1, room=4 * ROOM_FOR_DATES, filler=0.0, is_level=True)
    pay_time: NumbersField = declare(YEARS, None, is_date=True, is_payment=True)

    def __post_init__(self) -> None:
        self._check_kind()
        check_choice("Asian.average", self.average, ("arithmetic", "geometric"))
        super().__post_init__()
        check_dated(self, "past", allow_empty=True)
        if self.pay_time is not None and not is_traced(early := self.pay_time < self.maturity) and np.any(early):
            raise ValueError("Asian.pay_time must not come before the last of the times.")

    @classmethod
    def _started(cls, terms: dict[str, Any], passed: Mapping[str, np.ndarray]) -> dict[str, Any]:
        if "times" in passed and (given := np.size(terms.get("past", ()))) != (count := len(passed["times"])):
            raise ValueError(
                f"{count} of Asian.times lie before the valuation date, but Asian.past has {given} fixings. Give them "
                "all, or fixings= (--fixings)."
            )
        return terms

    def rules(self) -> Rules:
        to_come = 1 + jnp.sum(jnp.diff(self.times) > 0)
        count = to_come + jnp.sum(self.past > 0)
        build = self._arithmetic if self.average == "arithmetic" else self._geometric
        return build(Struck(lax.stop_gradient(self.kind)), count, to_come)._replace(
            centre=self.strike, size=self.strike, pay_time=self.pay_time
        )

    def _arithmetic(self, option: Struck, count: jax.Array, to_come: jax.Array) -> Rules:
        """The state is the mean that the fixings still to come need, for the option to end at the money."""

        def fix(date: Date, state: States) -> Outcome:
            needed = state["needed"] + (state["needed"] - date.spot) / jnp.maximum(date.remaining, 1)
            return Outcome(state={"needed": needed})

        return Rules(
            payoff=lambda date, state: option.pays(date, state["needed"]) / count,
            states={"needed": State.fixing((count * self.strike - jnp.sum(self.past)) / to_come, degree=1)},
            events=[Event(self.times, fix, last=False)],
        )

    def _geometric(self, option: Struck, count: jax.Array, to_come: jax.Array) -> Rules:
        """The state is what the fixings so far add to the log of the mean over the strike."""

        def with_fixing(date: Date, state: States) -> jax.Array:
            return state["log"] + jnp.log(date.spot / self.strike) / count

        def payoff(date: Date, state: States) -> jax.Array:
            at_the_money = self.strike * jnp.exp(jnp.clip(-count * state["log"], -30, 30))
            in_the_money = date.above(at_the_money) == (option.side > 0)
            return in_the_money * option.side * self.strike * jnp.expm1(with_fixing(date, state))

        start = jnp.sum(jnp.log(jnp.where(self.past > 0, self.past / self.strike, 1.0))) / count
        log = State.amount(start, per_return=_SPREAD_OF_A_MEAN * to_come / count, kinks=[np.zeros(())])
        return Rules(
            payoff=payoff,
            states={"log": log._replace(share=1 / count)},
            events=[
                Event(self.times, lambda date, state: Outcome(state={"log": with_fixing(date, state)}), last=False)
            ],
        )
