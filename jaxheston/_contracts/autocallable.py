"""Autocallable notes."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.interface import ROOM_FOR_DATES, Contract, padded_dates
from jaxheston._contracts.rules import TOUCHED, Date, Event, Outcome, Right, Rules, State, States, Watch
from jaxheston._descriptions.fields import declare
from jaxheston._descriptions.functions import is_users
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField, unchecked
from jaxheston._descriptions.validation import POSITIVE, YEARS, Range, as_flag, check_increasing, is_traced

_LEVEL_HINT = "Levels are shares of initial: 70% is 0.7."
_LEVEL = Range(0, 5, 1.0, or_infinity=True, hint=_LEVEL_HINT)
_STRIKE = Range(0, 5, 1.0, open_low=True, hint=_LEVEL_HINT)
_AMOUNT_HINT = "Amounts are shares of notional: 4% is 0.04."
_COUPON, _AMOUNT = Range(0, 0.999, 0.0, hint=_AMOUNT_HINT), Range(0, 3, 0.0, hint=_AMOUNT_HINT)
_PREMIUM = Range(-1, 3, 0.0, hint=_AMOUNT_HINT)
_SAME_DAY = 1e-4  # years
_NEVER = 1e6  # stands for an infinite level, whose product with `initial` would have no derivative


@dataclasses.dataclass(frozen=True, kw_only=True)
class Autocallable(Contract):
    """A Phoenix note, a reverse convertible or a snowball.

    Levels are shares of `initial`, and amounts are shares of `notional`. On each of `times`:

    1. At or above `coupon_barrier` or `autocall`, it pays the coupon and what is owed. Otherwise, with `memory`, the
       coupon is added to what is owed.
    2. At or above `autocall`, it repays 1 + `call_premium` and ends.
    3. On the last date, if it has not ended, it repays max(`floor`, 1 − `gearing`·max(`strike` − x, 0)) if it is
       knocked in, and 1 + `bonus` if it is not. Either way it adds `participation`·max(x − 1, 0), but at most `cap`.
       Here x is the spot over `initial`, and `gearing` is 1/`strike` by default.

    `autocall`, `call_premium`, `coupon` and `coupon_barrier` are each one number, or a list with one per date. Infinity
    is a level that is never reached. The note is knocked in once the spot is at or below `knock_in`, which is watched
    continuously or at the `monitoring` times. At the `issuer_call` times before the last date, the issuer may repay 1
    after that date's coupon. Each date's cash is paid at its entry of `pay_times`, or else at once. `knocked_in` and
    `owed` describe a note that has started. With `initial_time` in place of `initial`, the spot of that time is the
    initial level, and any knock-in needs `monitoring` times.

    Examples:
        >>> note = Autocallable(initial=100, times=[0.5, 1], autocall=1.0, coupon=0.04, knock_in=0.6)
        >>> float(note.maturity)
        1.0
    """

    _early_end: ClassVar = "called"
    _history: ClassVar = {"knocked_in": TOUCHED, "owed": "owed"}

    initial: NumbersField = declare(POSITIVE, None, is_level=True)
    times: NumbersField = padded_dates()
    autocall: NumbersField = declare(_LEVEL, None, axes=1, room=ROOM_FOR_DATES)
    coupon: NumbersField = declare(_COUPON, 0.0, axes=1, room=ROOM_FOR_DATES)
    coupon_barrier: NumbersField = declare(_LEVEL, 0.0, axes=1, room=ROOM_FOR_DATES)
    memory: AnyNumbers = False
    knock_in: NumbersField = declare(_STRIKE, None)
    monitoring: NumbersField = padded_dates(None)
    strike: NumbersField = declare(_STRIKE, 1.0)
    bonus: NumbersField = declare(_AMOUNT, 0.0)
    notional: NumbersField = declare(POSITIVE, 100.0)
    knocked_in: AnyNumbers = False
    owed: NumbersField = declare(_AMOUNT, 0.0)
    pay_times: NumbersField = declare(YEARS, None, axes=1, is_date=True, is_payment=True, room=ROOM_FOR_DATES)
    issuer_call: NumbersField = padded_dates(None)
    call_premium: NumbersField = declare(_PREMIUM, 0.0, axes=1, room=ROOM_FOR_DATES)
    gearing: NumbersField = declare(Range(0, 100, 1.0), None)
    floor: NumbersField = declare(_AMOUNT, 0.0)
    participation: NumbersField = declare(Range(0, 10, 0.0, hint="It is a share of the rise: 150% is 1.5."), 0.0)
    cap: NumbersField = declare(_AMOUNT, None)
    initial_time: NumbersField = declare(YEARS, None, is_date=True)

    def __post_init__(self) -> None:
        for name in ("memory", "knocked_in"):
            vars(self)[name] = as_flag(f"Autocallable.{name}", getattr(self, name))
        super().__post_init__()
        if (self.initial is None) == (self.initial_time is None):
            raise ValueError("Autocallable needs initial, or else the initial_time at which that level is fixed.")
        if self.initial_time is not None:
            self._check_later_start()
        if self.cap is not None and _is_zero(self.participation):
            raise ValueError("Autocallable.cap limits what participation adds, but there is no participation.")
        if self.issuer_call is not None:
            check_increasing(self, "issuer_call")
        if self.monitoring is not None and self.knock_in is None:
            raise ValueError("Autocallable.monitoring says when knock_in is watched, but there is no knock_in.")
        if self.autocall is not None and not is_traced(self.autocall) and np.any(self.autocall == 0):
            raise ValueError("Autocallable.autocall of 0 would always call the note. Infinity is never reached.")

    def _check_later_start(self) -> None:
        if self.knock_in is not None and self.monitoring is None:
            raise ValueError("With an initial_time, Autocallable.knock_in needs monitoring times, such as daily ones.")
        for name in ("times", "monitoring", "issuer_call"):
            is_early = getattr(self, name) is not None and self.initial_time >= getattr(self, name).min()
            if not is_traced(is_early) and np.any(is_early):
                raise ValueError(f"Autocallable.initial_time must come before all of its {name}.")

    @classmethod
    def _started(cls, terms: dict[str, Any], passed: Mapping[str, np.ndarray]) -> dict[str, Any]:
        is_watched = "monitoring" in passed if "monitoring" in terms else "knock_in" in terms and "times" in passed
        due = {"knocked_in": is_watched, "owed": terms.get("memory") and "times" in passed}
        if unsaid := [name for name, is_due in due.items() if is_due and name not in terms]:
            raise ValueError(
                f"Some of the Autocallable's dates lie before the valuation date, so give {' and '.join(unsaid)}, or "
                "fixings= (--fixings)."
            )
        over = [name for name in ("monitoring", "issuer_call") if name in passed and not len(terms[name])]
        over += ["knock_in"] * ("monitoring" in over)
        return {name: value for name, value in terms.items() if name not in over}

    def _prepared(self) -> Self:
        """Terms that are plainly absent become None, so that they add no level to the grid and no state."""
        absent = {name: None for name in ("floor", "participation") if _is_zero(getattr(self, name))}
        if self.memory is False and _is_zero(self.owed) and not is_users(type(self)):  # their rules may read it
            absent["owed"] = None
        memory = False if self.memory is False else self.memory * 1.0
        autocall = np.inf if self.autocall is None else self.autocall
        numbers = {"knocked_in": self.knocked_in * 1.0, "memory": memory, "autocall": autocall}
        return Contract._prepared(unchecked(self, **absent, **numbers))

    def rules(self) -> Rules:
        watch = right = None
        owed, events = State.linear(self.owed), [Event(self.times, self._observe, pay_times=self.pay_times)]
        if self.issuer_call is not None:
            right = Right(self.notional, self.issuer_call, issuer=True, pay_times=self._call_payments())
            if self.memory is not False:  # what is owed sways the issuer, so the value is not linear in it
                owed = State.amount(self.owed, low=0.0, high=self.owed + self._all_coupons())
        states = {} if self.owed is None else {"owed": owed}
        if self.initial_time is not None:  # a watch cannot follow a fixing, so events take its place
            states["initial"] = State.fixing(degree=0)
            if self.knock_in is not None:
                states["hit"], events = State.flag(self.knocked_in), [Event(self.monitoring, self._watch), *events]
            events.insert(0, Event(self.initial_time, lambda date, _: Outcome(state={"initial": date.spot})))
        elif self.knock_in is not None:
            watch = Watch(self.knock_in * self.initial, times=self.monitoring, knock="mark", touched=self.knocked_in)
        return Rules(states=states, events=events, watch=watch, right=right, centre=self.initial, size=self.notional)

    def _watch(self, date: Date, state: States) -> Outcome:
        return Outcome(state={"hit": jnp.where(date.below(self.knock_in * state["initial"]), 1.0, state["hit"])})

    def _observe(self, date: Date, state: States) -> Outcome:
        def reaches(levels: jax.Array) -> jax.Array:
            return date.above(jnp.minimum(levels[date.index], _NEVER) * state.get("initial", self.initial))

        called, coupon, owed = reaches(self.autocall), self.coupon[date.index], state.get("owed", 0.0)
        pays = called | reaches(self.coupon_barrier)
        repaid = jnp.where(called, 1 + self.call_premium[date.index], date.is_last * self._at_maturity(date, state))
        return Outcome(
            cash=self.notional * (pays * (coupon + owed) + repaid),
            state={"owed": jnp.where(pays, 0.0, owed + self.memory * coupon)} if "owed" in state else {},
            ends=called,
        )

    def _at_maturity(self, date: Date, state: States) -> Numbers:
        gearing, initial = 1 / self.strike if self.gearing is None else self.gearing, state.get("initial", self.initial)
        after_a_hit = 1 - gearing * date.put(self.strike * initial) / initial
        if self.floor is not None or self.gearing is not None:
            floor = 0.0 if self.floor is None else self.floor
            reached_at = self.strike - jnp.maximum(1 - floor, 0) / jnp.maximum(gearing, 1e-9)
            after_a_hit += gearing * date.put(reached_at * initial) / initial + jnp.maximum(floor - 1, 0)
        upside = 0.0 if self.participation is None else self.participation * date.call(initial) / initial
        if self.cap is not None:
            capped_at = initial * (1 + self.cap / jnp.maximum(self.participation, 1e-9))
            upside -= self.participation * date.call(capped_at) / initial
        is_hit = state.get("hit", state.get(TOUCHED, self.knocked_in))
        return jnp.where(is_hit, after_a_hit, 1 + self.bonus) + upside

    def _all_coupons(self) -> jax.Array:
        return jnp.sum(self.coupon * (jnp.diff(self.times, prepend=-1.0) > 0))

    def _call_payments(self) -> jax.Array:
        """A call is paid with the cash of the date before it if that is still due, or else after the same lag."""
        if self.pay_times is None:
            return None
        waits = self.issuer_call[:, None] - self.times
        with_coupon = self.pay_times[jnp.maximum(jnp.sum(waits > -_SAME_DAY, axis=1) - 1, 0)]
        lagged = self.issuer_call + (self.pay_times - self.times)[jnp.argmin(jnp.abs(waits), axis=1)]
        is_due = (waits[:, 0] > -_SAME_DAY) & (with_coupon > self.issuer_call - _SAME_DAY)
        return jnp.where(is_due, with_coupon, lagged)


def _is_zero(value: Numbers) -> bool:
    return value is None or (type(value) is float and value == 0)
