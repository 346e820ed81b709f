"""Age a contract by running its own rules over the spots that have been fixed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.aged import Aged, Ended
from jaxheston._contracts.interface import Contract, outline, rules_of
from jaxheston._contracts.rules import TOUCHED, Date
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Dividends
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import FINITE, POSITIVE, YEARS, check_type, is_traced, require, require_one
from jaxheston._execution.devices import on_host
from jaxheston._execution.inputs import in_working_precision
from jaxheston._execution.programs import compiled
from jaxheston._methods.replay import Occasion, occasions, outcome_of
from jaxheston._numerics.promotion import with_default_promotion

_SAME_TIME = 1e-4  # years, or under an hour: what writing a time with four decimals can change


class MissingFixing(ValueError):
    """The rules need the spot at `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(f"The contract needs the spot at the time {time:.6g}, and there is no fixing for it.")
        self.time = time


def advance(
    contract: Contract,
    elapsed: float,
    times: Numbers = (),
    spots: Numbers = (),
    *,
    touched: bool = False,
    stopped: float | None = None,
    dividends: Dividends | None = None,
) -> Contract:
    """The contract `elapsed` years later, given the `spots` at those `times`. It runs the contract's own rules.

    All times count from the contract's own valuation date. A date that falls on the new valuation date is still to
    come, and takes the market's spot. A continuous barrier is watched at all the spots that are given. The result
    includes cash that has been fixed and is not yet paid. If the contract has ended, that is all it is worth, and its
    attribute `reason` says how it ended.

    Args:
        contract: one contract, and not a batch.
        elapsed: the years that have passed.
        times: they must include every date on which the rules read the spot.
        spots: one for each of `times`.
        touched: whether its barrier was hit, though these spots may not show it.
        stopped: the time at which a right to stop was used, such as an issuer's call. By default it was not.
        dividends: those that were paid, for a contract that reads them.

    Examples:
        >>> from jaxheston import Autocallable
        >>> note = Autocallable(initial=100, times=[0.5, 1], autocall=1.0, coupon=0.04)
        >>> advance(note, 0.6, [0.5], [103]).reason
        'called'
    """
    check_type("contract", contract, Contract)
    if any(map(is_traced, jax.tree.leaves((contract, elapsed, times, spots)))):
        raise ValueError("advance cannot be used under jit, vmap or grad. Its result can.")
    if shape := batch_shape(contract._prepared()):
        raise ValueError(f"advance takes one contract, got a batch of the shape {shape}.")
    elapsed = float(require_one("elapsed", elapsed, YEARS))
    times, spots = np.atleast_1d(require("times", times, FINITE)), np.atleast_1d(require("spots", spots, POSITIVE))
    if times.shape != spots.shape or times.ndim > 1:
        raise ValueError(
            f"times and spots must be lists of one length, got the shapes {times.shape} and {spots.shape}."
        )
    order = np.argsort(times, kind="stable")
    fixings = _Fixings(times[order].astype(float), spots[order].astype(float))
    if (twice := (np.diff(fixings.times) < 1e-9) & (np.diff(fixings.spots) != 0)).any():
        raise ValueError(f"There are two different spots for the time {fixings.times[1:][twice][0]:.6g}.")
    with on_host():
        return _advanced(contract, elapsed, fixings, touched, stopped, dividends)


class _Fixings(NamedTuple):
    times: np.ndarray
    spots: np.ndarray

    def at(self, times: Numbers) -> np.ndarray:
        """NaN where there is none."""
        known, spots = np.append(self.times, np.inf), np.append(self.spots, np.nan)
        index = np.searchsorted(known, np.asarray(times) - _SAME_TIME)
        with np.errstate(invalid="ignore"):
            return np.where(known[index] - times <= _SAME_TIME, spots[index], np.nan)


class _Calendar(NamedTuple):
    """A contract's rules, as far as they are numbers."""

    dates: Any  # of its events
    pay_times: Any  # for each of those
    maturity: Any
    pay_time: Any
    watch: Any  # without its knock
    stop_times: Any
    stop_payments: Any
    receivable: Any


@compiled
@with_default_promotion
def _calendar(contract: Contract) -> _Calendar:
    rules = rules_of(contract)
    dates = occasions(rules) if rules.events else Occasion(jnp.zeros(0), jnp.zeros(0, int), jnp.zeros(0, int))
    paid = dates.time
    for number, event in enumerate(rules.events):
        if event.pay_times is not None:
            paid = jnp.where(dates.event == number, event.pay_times[dates.position], paid)
    pay_time = rules.maturity if rules.pay_time is None else rules.pay_time
    watch, payments = rules.watch and rules.watch._replace(knock=None), rules.right and rules.right.pay_times  # type: ignore[arg-type]
    return _Calendar(dates, paid, rules.maturity, pay_time, watch, rules.stop_times, payments, rules.receivable)


class _Path(NamedTuple):
    """The spots to run the rules on, and how far."""

    first: Any  # two guesses at the spot of the first day
    on_dates: Any
    touched: Any  # on each date
    passed: Any  # whether each date has
    last: Any  # when it is stopped, or at maturity
    touched_at_last: Any
    stop_index: Any


@compiled
@with_default_promotion
def _replay(contract: Contract, dividends: Dividends | None, path: _Path) -> tuple:
    """Each date's cash and end, the states after the dates that have passed, the payoff and the value of stopping."""
    rules, both = rules_of(contract, dividends), jnp.ones(2)
    first = {name: path.first if own.start is None else own.start * both for name, own in rules.states.items()}

    def with_touch(state: dict, touched: jax.Array) -> dict:
        return state | {TOUCHED: touched * both} if rules.remembers_touch else state

    def on_date(states: tuple[dict, dict], inputs: tuple) -> tuple[tuple[dict, dict], tuple]:
        (state, kept), (occasion, spot, touched, passed) = states, inputs
        outcome = outcome_of(rules, occasion, spot * both, with_touch(state, touched))
        counts = (occasion.time > -_SAME_TIME) & (occasion.time < np.inf)
        state = {name: jnp.where(counts, outcome.state[name], value) for name, value in state.items()}
        kept = {name: jnp.where(passed, state[name], value) for name, value in kept.items()}
        return (state, kept), (jnp.where(counts, outcome.cash, 0.0), counts & outcome.ends)

    (final, kept), found = (first, first), (jnp.zeros((0, 2)), jnp.zeros((0, 2), bool))
    if rules.events:
        (final, kept), found = lax.scan(on_date, (first, first), (occasions(rules), *path[1:4]))
    payoff = rules.at_maturity(Date(path.last * both), with_touch(final, path.touched_at_last)) * both
    stop = rules.right and rules.stop_value(path.last * both, with_touch(kept, path.touched_at_last), path.stop_index)
    return *found, [kept[name] for name in rules.states], payoff, stop


def _first_hit(watch: Any, fixings: _Fixings, until: float) -> tuple[float, float]:
    """The time of the first hit before `until`, and of the first date without a fixing. Either may be infinite."""
    if watch is None:
        return np.inf, np.inf
    times = np.unique(fixings.times if watch.times is None else watch.times)
    times = times[(times > -_SAME_TIME) & (times < until)]
    lower, upper = (
        own.values[np.searchsorted(own.times, times - _SAME_TIME)] if isinstance(own, Piecewise) else own
        for own in watch[:2]
    )
    spots = fixings.at(times).astype(np.result_type(lower))
    return times[(spots <= lower) | (spots >= upper)].min(initial=np.inf), times[np.isnan(spots)].min(initial=np.inf)


def _advanced(
    contract: Contract, elapsed: float, fixings: _Fixings, touched: bool, stopped: float | None, dividends: Any
) -> Contract:
    prepared = in_working_precision(contract._prepared())
    calendar, rules = jax.device_get(_calendar(prepared)), outline(prepared)
    dates, maturity = calendar.dates.time, float(calendar.maturity)
    owed = [np.stack(calendar.receivable or (np.zeros(0), np.zeros(0)))]
    if isinstance(contract, Ended):
        return _ended(contract.reason, owed, elapsed)
    inner, age = (contract.contract, contract.age) if isinstance(contract, Aged) else (contract, 0.0)
    if touched and rules.watch is None:
        raise ValueError(f"{type(contract).__name__} has no barrier that could have been touched.")

    # A date that rounding alone separates from the new valuation date falls on it.
    known = np.concatenate(
        [
            np.ravel(own)
            for own in jax.tree.leaves((dates, maturity, calendar.stop_times, calendar.watch and calendar.watch.times))
        ]
    )
    elapsed = float(next(iter(known[np.abs(known - elapsed) <= _SAME_TIME]), elapsed))
    stop_index = _stop_index(rules, calendar, stopped, elapsed)
    until = min(elapsed - _SAME_TIME, maturity + _SAME_TIME) if stopped is None else stopped + _SAME_TIME
    hit, gap = _first_hit(calendar.watch, fixings, until)
    knocks_out = rules.watch is not None and not rules.remembers_touch
    if touched and knocks_out:
        return _ended("knocked out", owed, elapsed)
    if touched or (rules.remembers_touch and calendar.watch.touched):
        hit = -np.inf
    gap, until = gap if gap < hit else np.inf, min(until, hit - _SAME_TIME) if knocks_out else until

    passed, filler = dates < until, fixings.spots[-1] if fixings.spots.size else 1.0
    on_dates, last_time = fixings.at(dates), maturity if stopped is None else stopped
    last, first = fixings.at(last_time), fixings.at(0.0)
    path = _Path(
        first=filler * np.array([0.9, 1.1]) if np.isnan(first) else np.full(2, first),
        on_dates=np.where(passed & ~np.isnan(on_dates), on_dates, filler),
        touched=1.0 * (hit <= dates + _SAME_TIME),
        passed=passed,
        last=np.where(np.isnan(last), filler, last),
        touched_at_last=1.0 * (hit < until),
        stop_index=np.int32(stop_index),
    )
    cash, ends, starts, payoff, stop = jax.device_get(_replay(prepared, dividends, path))

    end = dates[passed & ends[:, 0]].min(initial=np.inf)
    passed &= np.cumsum(ends[:, 0]) - ends[:, 0] == 0
    gap = min(gap, dates[passed & (dates > -_SAME_TIME) & np.isnan(on_dates)].min(initial=np.inf))
    if gap < min(until, end + _SAME_TIME):
        raise MissingFixing(float(gap))
    if elapsed > 0 and not np.allclose((both := np.vstack([cash, payoff]))[:, 0], both[:, 1]):
        raise MissingFixing(0.0)
    owed.append(np.stack([calendar.pay_times[passed], cash[passed, 0]]))
    if end < np.inf:
        return _ended(inner._early_end if end < maturity - _SAME_TIME else "matured", owed, elapsed)
    if knocks_out and hit < np.inf:
        return _ended("knocked out", owed, elapsed)
    if stopped is not None:
        paid = stopped if calendar.stop_payments is None else calendar.stop_payments[stop_index]
        return _ended(
            "called" if rules.right and rules.right.issuer else "exercised",
            [*owed, np.array([[paid], stop[:1]])],
            elapsed,
        )
    if maturity < until:
        if np.isnan(last) and calendar.pay_time > elapsed - _SAME_TIME:
            raise MissingFixing(maturity)
        return _ended("matured", [*owed, np.array([[calendar.pay_time], payoff[:1]])], elapsed)

    is_changed = bool(starts) and (passed.any() or not np.isnan(first))
    return Aged(
        contract=inner,
        age=age + elapsed,
        touched=float(hit < np.inf),
        starts=np.array(starts, float)[:, 0] if is_changed else None,
        **_still_owed(owed, elapsed),
    )


def _stop_index(rules: Any, calendar: _Calendar, stopped: float | None, elapsed: float) -> int:
    if stopped is None:
        return -1
    if rules.right is None:
        raise ValueError("The contract has no right to stop, so it cannot have been called or exercised.")
    if not 0 <= stopped <= min(elapsed, calendar.maturity) + _SAME_TIME:
        raise ValueError("The contract can have been called or exercised only in the part of its life that has passed.")
    if calendar.stop_times is None:
        return -1
    if not (matches := np.flatnonzero(np.abs(calendar.stop_times - stopped) <= _SAME_TIME)).size:
        raise ValueError("The contract was not open to a call or to exercise on the date that is given for it.")
    return int(matches[0])


def _still_owed(owed: list[np.ndarray], elapsed: float) -> dict[str, np.ndarray]:
    times, amounts = np.concatenate(owed, axis=1, dtype=float)
    due = (times > elapsed - _SAME_TIME) & (amounts != 0)
    return {"pay_times": np.maximum(times[due] - elapsed, 0.0), "amounts": amounts[due]}


def _ended(reason: str, owed: list[np.ndarray], elapsed: float) -> Ended:
    return Ended(reason=reason, **_still_owed(owed, elapsed))
