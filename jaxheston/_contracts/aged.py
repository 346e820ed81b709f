"""A contract some time into its life, and one that has ended. `advance` makes them."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import ROOM_FOR_DATES, Contract, rules_of
from jaxheston._contracts.rules import Date, Event, Outcome, Rules, States
from jaxheston._descriptions.fields import Declared, declarations, declare
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField, unchecked
from jaxheston._descriptions.validation import FINITE, YEARS, Range, is_traced


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Owing(Contract):
    """`amounts` have been fixed, and are still to be paid at `pay_times`."""

    _is_booked: ClassVar = False

    pay_times: NumbersField = declare(YEARS, (), axes=1, is_date=True, is_payment=True, room=ROOM_FOR_DATES, filler=0.0)
    amounts: NumbersField = declare(FINITE, (), axes=1, room=ROOM_FOR_DATES, filler=0.0)

    def __post_init__(self) -> None:
        """`advance` has checked the parts."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ended(_Owing):
    """What is left of a contract that has ended. `reason` says how it did."""

    reason: str
    maturity: NumbersField = declare(YEARS, 0.0)

    def rules(self) -> Rules:
        return Rules(receivable=(self.pay_times, self.amounts))

    def _prepared(self) -> Self:
        return unchecked(self, reason="")  # so that all share a program


@dataclasses.dataclass(frozen=True, kw_only=True, init=False)
class Aged(_Owing):
    """`contract`, `age` years later. Its rules keep the dates that have passed, so that they count dates as before."""

    _wraps: ClassVar = "contract"

    contract: Any
    age: NumbersField = declare(YEARS)
    touched: NumbersField = declare(Range(0, 1, 0.0))
    starts: NumbersField = declare(FINITE, None, axes=1, filler=0.0)  # of the states, unless nothing has changed them
    called: NumbersField = declare(YEARS, None)  # the time in `contract` for which its issuer has announced a call

    def __init__(self, **given: Any) -> None:
        """`dataclasses.replace` may pass terms of `contract`. They hold from now on, and what has happened stays."""
        own = {field.name: given.pop(field.name, field.default) for field in dataclasses.fields(self)}
        if past := [name for name in given if not _holds_from_now(own["contract"], name)]:
            raise ValueError(
                f"{past[0]} cannot be changed in an aged contract, whose past depends on it. Change its `contract`, "
                "which has the terms as they were, and age that again."
            )
        vars(self).update(own, contract=dataclasses.replace(own["contract"], **given) if given else own["contract"])

    @property
    def maturity(self) -> AnyNumbers:
        remaining = self.contract.maturity - self.age
        return (jnp if is_traced(remaining) else np).maximum(remaining, 0.0)

    def __getattr__(self, name: str) -> Any:
        contract: Any = vars(self).get("contract")
        if name in getattr(contract, "__dataclass_fields__", ()) and _holds_from_now(contract, name):
            return getattr(contract, name)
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
        rules = rules if self.called is None else _with_call(rules, self.called)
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


def _holds_from_now(contract: Contract, name: str) -> bool:
    """Whether a field is free of dates, which count from the first day, and says nothing of what has happened."""

    def is_dated(part: Any, name: str) -> bool:
        kind: type = type(part)
        value, declared = getattr(part, name, None), declarations(kind).get(name, Declared())
        inner = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        return declared.is_date or any(
            getattr(value, own.name) is not None and is_dated(value, own.name) for own in inner
        )

    return name != "maturity" and name not in contract._history and not is_dated(contract, name)


def _with_call(rules: Rules, time: Numbers) -> Rules:
    """A call that has been announced is no longer a right, but one more event."""
    right = rules.right
    assert right is not None
    index = -1 if right.times is None else jnp.argmin(jnp.abs(right.times - time))

    def call(date: Date, state: States) -> Outcome:
        return Outcome(cash=rules.stop_value(date.spot, state, index), ends=True)

    paid = None if right.pay_times is None else right.pay_times[index][None]
    return rules._replace(events=[*rules.events, Event(jnp.atleast_1d(time), call, pay_times=paid)], right=None)
