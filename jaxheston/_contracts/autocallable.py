"""Autocallable notes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import ROOM_FOR_DATES, Contract, padded_dates
from jaxheston._contracts.rules import TOUCHED, Date, Event, Outcome, Rules, State, States, Watch
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._descriptions.validation import POSITIVE, Range, as_flag, is_traced

_LEVEL_HINT = "Levels are shares of initial: 70% is 0.7."
_LEVEL = Range(0, 5, 1.0, or_infinity=True, hint=_LEVEL_HINT)
_STRIKE = Range(0, 5, 1.0, open_low=True, hint=_LEVEL_HINT)
_AMOUNT_HINT = "Amounts are shares of notional: 4% is 0.04."
_COUPON, _AMOUNT = Range(0, 0.999, 0.0, hint=_AMOUNT_HINT), Range(0, 3, 0.0, hint=_AMOUNT_HINT)
_NEVER = 1e6  # stands for an infinite level, whose product with `initial` would have no derivative


@dataclasses.dataclass(frozen=True, kw_only=True)
class Autocallable(Contract):
    """A Phoenix note, a reverse convertible or a snowball.

    Levels are shares of `initial`, and amounts are shares of `notional`. On each of `times`:

    1. At or above `coupon_barrier` or `autocall`, it pays the coupon and what is owed. Otherwise, with `memory`, the
       coupon is added to what is owed.
    2. At or above `autocall`, it repays 1 and ends.
    3. On the last date, if it has not ended, it repays min(spot / (`strike`·`initial`), 1) if it is knocked in, and
       1 + `bonus` if it is not.

    `autocall`, `coupon` and `coupon_barrier` are each one number, or a list with one per date. Infinity is a level
    that is never reached. The note is knocked in once the spot is at or below `knock_in`, which is watched
    continuously or at the `monitoring` times. `knocked_in` and `owed` describe a note that has started.

    Examples:
        >>> note = Autocallable(initial=100, times=[0.5, 1], autocall=1.0, coupon=0.04, knock_in=0.6)
        >>> float(note.maturity)
        1.0
    """

    initial: Numbers = declare(POSITIVE)
    times: Numbers = padded_dates()
    autocall: Numbers = declare(_LEVEL, None, axes=1, room=ROOM_FOR_DATES)
    coupon: Numbers = declare(_COUPON, 0.0, axes=1, room=ROOM_FOR_DATES)
    coupon_barrier: Numbers = declare(_LEVEL, 0.0, axes=1, room=ROOM_FOR_DATES)
    memory: Numbers = False
    knock_in: Numbers = declare(_STRIKE, None)
    monitoring: Numbers = padded_dates(None)
    strike: Numbers = declare(_STRIKE, 1.0)
    bonus: Numbers = declare(_AMOUNT, 0.0)
    notional: Numbers = declare(POSITIVE, 100.0)
    knocked_in: Numbers = False
    owed: Numbers = declare(_AMOUNT, 0.0)

    def __post_init__(self) -> None:
        for name in ("memory", "knocked_in"):
            vars(self)[name] = as_flag(f"Autocallable.{name}", getattr(self, name))
        super().__post_init__()
        if self.monitoring is not None and self.knock_in is None:
            raise ValueError("Autocallable.monitoring says when knock_in is watched, but there is no knock_in.")
        if self.autocall is not None and not is_traced(self.autocall) and np.any(self.autocall == 0):
            raise ValueError("Autocallable.autocall of 0 would always call the note. Infinity is never reached.")

    @classmethod
    def _check_started(cls, terms: Mapping[str, Any], passed: int) -> None:
        watched = "knock_in" in terms and np.min(terms.get("monitoring", -1.0)) < 0
        unsaid = [
            name for name, due in (("knocked_in", watched), ("owed", terms.get("memory"))) if due and name not in terms
        ]
        if unsaid:
            raise ValueError(
                f"{passed} of Autocallable.times lie before the valuation date, so give {' and '.join(unsaid)}."
            )

    def _prepared(self) -> Self:
        flags = {name: getattr(self, name) * 1.0 for name in ("memory", "knocked_in")}
        return Contract._prepared(unchecked(self, **flags, autocall=np.inf if self.autocall is None else self.autocall))

    def rules(self) -> Rules:
        watch = None
        if self.knock_in is not None:
            watch = Watch(self.knock_in * self.initial, times=self.monitoring, knock="mark", touched=self.knocked_in)
        return Rules(
            states={"owed": State.linear(self.owed)},
            events=[Event(self.times, self._observe)],
            watch=watch,
            centre=self.initial,
            size=self.notional,
        )

    def _observe(self, date: Date, state: States) -> Outcome:
        def reaches(levels: Numbers) -> Numbers:
            return date.above(jnp.minimum(levels[date.index], _NEVER) * self.initial)

        called, coupon = reaches(self.autocall), self.coupon[date.index]
        pays = called | reaches(self.coupon_barrier)
        strike = self.strike * self.initial
        at_maturity = jnp.where(state.get(TOUCHED, self.knocked_in), 1 - date.put(strike) / strike, 1 + self.bonus)
        repaid = jnp.where(called, 1.0, date.is_last * at_maturity)
        return Outcome(
            cash=self.notional * (pays * (coupon + state["owed"]) + repaid),
            state={"owed": jnp.where(pays, 0.0, state["owed"] + self.memory * coupon)},
            ends=called,
        )
