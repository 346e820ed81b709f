"""A contract some time into its life, and one that has ended. `advance` makes them."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import ROOM_FOR_DATES, Contract, rules_of
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import FINITE, YEARS, Range, is_traced


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Owing(Contract):
    """`amounts` have been fixed, and are still to be paid at `pay_times`."""

    _is_booked: ClassVar = False

    pay_times: Numbers = declare(YEARS, (), axes=1, is_date=True, is_payment=True, room=ROOM_FOR_DATES, filler=0.0)
    amounts: Numbers = declare(FINITE, (), axes=1, room=ROOM_FOR_DATES, filler=0.0)

    def __post_init__(self) -> None:
        """`advance` has checked the parts."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ended(_Owing):
    """What is left of a contract that has ended. `reason` says how it did."""

    reason: str
    maturity: Numbers = declare(YEARS, 0.0)

    def rules(self) -> Rules:
        return Rules(receivable=(self.pay_times, self.amounts))

    def _prepared(self) -> Self:
        return unchecked(self, reason="")  # so that all share a program


@dataclasses.dataclass(frozen=True, kw_only=True)
class Aged(_Owing):
    """`contract`, `age` years later. Its rules keep the dates that have passed, so that they count dates as before."""

    _wraps: ClassVar = "contract"

    contract: Any
    age: Numbers = declare(YEARS)
    touched: Numbers = declare(Range(0, 1, 0.0))
    starts: Numbers = declare(FINITE, None, axes=1, filler=0.0)  # of the states, unless nothing has changed them

    @property
    def maturity(self) -> Numbers:
        remaining = self.contract.maturity - self.age
        return (jnp if is_traced(remaining) else np).maximum(remaining, 0.0)

    def __getattr__(self, name: str) -> Any:
        if name in ("kind", "strike"):  # options that differ in these share their solves
            return getattr(self.contract, name)
        raise AttributeError(f"An aged contract has no field {name!r}. The terms as they were are in its `contract`.")

    def _prepared(self) -> Self:
        return unchecked(self, contract=self.contract._prepared())

    def rules(self) -> Rules:
        def earlier(part: Any, *names: str) -> Any:
            lists = {name: getattr(part, name) for name in names}
            return part._replace(**{name: times - self.age for name, times in lists.items() if times is not None})

        def level(own: Any) -> Any:
            return unchecked(own, times=own.times - self.age) if isinstance(own, Piecewise) else own

        paid = self._dividends and unchecked(self._dividends, times=self._dividends.times + self.age)
        rules = earlier(rules_of(self.contract, paid), "pay_time")
        states, watch = rules.states, rules.watch
        if self.starts is not None:
            states = {name: own._replace(start=self.starts[at]) for at, (name, own) in enumerate(states.items())}
        if watch is not None:
            watch = earlier(watch, "times")._replace(
                lower=level(watch.lower), upper=level(watch.upper), touched=self.touched
            )
        return rules._replace(
            states=states,
            events=[earlier(event, "times", "pay_times") for event in rules.events],
            watch=watch,
            right=rules.right and earlier(rules.right, "times", "pay_times"),
            receivable=(self.pay_times, self.amounts),
        )
