"""Age a contract by running its own rules over the spots that have been fixed."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxheston._contracts.aged import Aged, Ended
from jaxheston._contracts.interface import Contract, outline
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Dividends
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersLike
from jaxheston._descriptions.validation import (
    FINITE,
    POSITIVE,
    YEARS,
    by_name,
    check_names,
    check_type,
    is_traced,
    require,
    require_one,
)
from jaxheston._execution.devices import on_host
from jaxheston._execution.inputs import in_working_precision
from jaxheston._models.assets import UNNAMED
from jaxheston._pricing.past import SAME_TIME, Calendar, Path, Replayed, calendar_of, replay


class MissingFixing(ValueError):
    """The rules need the spot at `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(f"The contract needs the spot at the time {time:.6g}, and there is no fixing for it.")
        self.time = time


def advance(
    contract: Contract,
    elapsed: float,
    times: NumbersLike = (),
    spots: AnyNumbers = (),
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
        spots: one for each of `times`. For a contract on several assets, a dictionary of such lists by name.
        touched: whether its barrier was hit, though these spots may not show it.
        stopped: the time at which a right to stop was used, such as an issuer's call. By default it was not.
            An issuer's call may have been announced for a time that is still to come.
        dividends: those that were paid, for a contract that reads them.

    Examples:
        >>> from jaxheston import Autocallable
        >>> note = Autocallable(initial=100, times=[0.5, 1], autocall=1.0, coupon=0.04)
        >>> advance(note, 0.6, [0.5], [103]).reason
        'called'
    """
    return advance_and_pay(contract, elapsed, times, spots, touched=touched, stopped=stopped, dividends=dividends)[0]


def advance_and_pay(
    contract: Contract,
    elapsed: float,
    times: AnyNumbers,
    spots: AnyNumbers,
    *,
    touched: bool = False,
    stopped: float | None = None,
    dividends: Dividends | None = None,
) -> tuple[Contract, float]:
    """`advance`, and the cash that has been paid on the way."""
    check_type("contract", contract, Contract)
    if any(map(is_traced, jax.tree.leaves((contract, elapsed, times, spots)))):
        raise ValueError("advance cannot be used under jit, vmap or grad. Its result can.")
    if shape := batch_shape(contract._prepared()):
        raise ValueError(f"advance takes one contract, got a batch of the shape {shape}.")
    elapsed, payments = float(require_one("elapsed", elapsed, YEARS)), list[np.ndarray]()
    with on_host():
        aged = _advanced(
            contract, elapsed, _fixings_of(contract, times, spots), (touched, stopped, dividends), payments
        )
    return aged, float(sum(own[1].sum() for own in payments) - np.sum(vars(aged)["amounts"]))


def _fixings_of(contract: Contract, times: Numbers, spots: Numbers) -> "_Fixings":
    prepared, times = in_working_precision(contract._prepared()), np.atleast_1d(require("times", times, FINITE))
    underlying, is_named = outline(prepared).underlying, hasattr(spots, "keys") and np.ndim(spots) != 1
    if underlying is not None and not is_named and times.size:
        raise TypeError("The contract is on several assets, so spots must be a dictionary of lists by name.")
    columns = (
        by_name("spots", spots)
        if is_named
        else dict.fromkeys([*((underlying and underlying.scales) or [UNNAMED])], spots)
    )
    check_names("The contract", (underlying and underlying.scales) or (), "spots", columns)
    names, order = sorted(columns), np.argsort(times, kind="stable")
    rows = [np.atleast_1d(require("spots", columns[name], POSITIVE)) for name in names]
    for own in rows:
        if times.shape != own.shape or times.ndim > 1:
            raise ValueError(
                f"times and spots must be lists of one length, got the shapes {times.shape} and {own.shape}."
            )
    times, table = times[order].astype(float), np.array(rows, float)[:, order]
    if (twice := (np.diff(times) < 1e-9) & np.diff(table).any(axis=0)).any():
        raise ValueError(f"There are two different spots for the time {times[1:][twice][0]:.6g}.")
    if underlying is None:
        if len(names) > 1 and outline(prepared).needs_spot:
            raise ValueError("The contract is on one asset, but spots names several.")
        return _Fixings(times, table[0], dict(zip(names, table, strict=True)))
    underlying = underlying._replace(scales=jax.device_get(calendar_of(prepared).scales), names=names)
    return _Fixings(times, np.asarray(underlying.level(table, np)), dict(zip(names, table, strict=True)))


class _Fixings(NamedTuple):
    times: np.ndarray
    spots: np.ndarray  # the underlying's
    assets: dict[str, np.ndarray]

    def of_assets(self, times: Numbers) -> dict[str, np.ndarray]:
        """With 1 where there is none."""
        return {name: np.nan_to_num(self._replace(spots=own).at(times), nan=1.0) for name, own in self.assets.items()}

    def at(self, times: AnyNumbers) -> np.ndarray:
        """NaN where there is none."""
        known, spots = np.append(self.times, np.inf), np.append(self.spots, np.nan)
        index = np.searchsorted(known, np.asarray(times) - SAME_TIME)
        with np.errstate(invalid="ignore"):
            return np.where(known[index] - times <= SAME_TIME, spots[index], np.nan)


def _first_hit(watch: Any, fixings: _Fixings, until: float) -> tuple[float, float]:
    """The time of the first hit before `until`, and of the first date without a fixing. Either may be infinite."""
    if watch is None:
        return np.inf, np.inf
    times = np.unique(fixings.times if watch.times is None else watch.times)
    times = times[(times > -SAME_TIME) & (times < until)]
    lower, upper = levels_at(watch, times)
    spots = fixings.at(times).astype(np.result_type(lower))
    is_hit = watch._replace(lower=lower, upper=upper).breached(spots, np)
    return times[is_hit].min(initial=np.inf), times[np.isnan(spots)].min(initial=np.inf)


def levels_at(watch: Any, times: np.ndarray) -> list[Numbers]:
    """The lower and the upper. On the day that a level changes, the old one still holds."""
    return [
        own.values[np.searchsorted(own.times, times - SAME_TIME)] if isinstance(own, Piecewise) else own
        for own in watch[:2]
    ]


class _Past(NamedTuple):
    """What the watch and the right to stop make of the time that has passed. Times may be infinite."""

    until: float  # the dates before this have passed
    hit: float
    gap: float  # the first watched date that matters and has no fixing
    stopped: float | None
    stop_index: int


def _past(
    rules: Rules, calendar: Calendar, fixings: _Fixings, elapsed: float, touched: bool, stopped: float | None
) -> _Past:
    stop_index = _stop_index(rules, calendar, stopped, elapsed)
    until = min(elapsed - SAME_TIME, float(calendar.maturity) + SAME_TIME) if stopped is None else stopped + SAME_TIME
    hit, gap = _first_hit(calendar.watch, fixings, until)
    if touched or (rules.remembers_touch and calendar.watch.touched):
        hit = -np.inf
    if rules.knocks_out:
        until = min(until, hit - SAME_TIME)
    return _Past(until, hit, gap if gap < hit else np.inf, stopped, stop_index)


def _on_a_date(calendar: Calendar, elapsed: float) -> float:
    """A date that rounding alone separates from the new valuation date falls on it."""
    lists = calendar.dates.time, calendar.maturity, calendar.stop_times, calendar.watch and calendar.watch.times
    known = np.concatenate([np.ravel(own) for own in jax.tree.leaves(lists)])
    return float(next(iter(known[np.abs(known - elapsed) <= SAME_TIME]), elapsed))


def _path(calendar: Calendar, fixings: _Fixings, past: _Past) -> Path:
    """With a stand-in for each spot that is missing. Whether one was needed shows afterwards."""
    dates, filler = calendar.dates.time, fixings.spots[-1] if fixings.spots.size else 1.0
    passed, on_dates = dates < past.until, fixings.at(dates)
    end = float(calendar.maturity) if past.stopped is None else past.stopped
    first, last = fixings.at(0.0), fixings.at(end)
    return Path(
        first=filler * np.array([0.9, 1.1]) if np.isnan(first) else np.full(2, first),
        on_dates=np.where(passed & ~np.isnan(on_dates), on_dates, filler),
        touched=1.0 * (past.hit <= dates + SAME_TIME),
        passed=passed,
        last=np.where(np.isnan(last), filler, last),
        touched_at_last=1.0 * (past.hit < past.until),
        stop_index=np.int32(past.stop_index),
        assets_on_dates=fixings.of_assets(dates),
        assets_last=fixings.of_assets(end),
    )


def _advanced(
    contract: Contract, elapsed: float, fixings: _Fixings, stated: tuple[bool, Any, Any], owed: list[np.ndarray]
) -> Contract:
    """It adds to `owed` the times and the amounts of all cash that has been fixed."""
    touched, stopped, dividends = stated
    prepared = in_working_precision(contract._prepared())
    calendar, rules = jax.device_get(calendar_of(prepared)), outline(prepared)
    owed.append(np.stack(calendar.receivable or (np.zeros(0), np.zeros(0))))
    if isinstance(contract, Ended):
        return _ended(contract.reason, owed, elapsed)
    if touched and rules.watch is None:
        raise ValueError(f"{type(contract).__name__} has no barrier that could have been touched.")
    elapsed = _on_a_date(calendar, elapsed)
    announced: Numbers | None = contract.called if isinstance(contract, Aged) else None
    if stopped is not None and stopped > elapsed + SAME_TIME:
        announced, stopped = _announced(contract, rules, calendar, stopped), None
    past = _past(rules, calendar, fixings, elapsed, touched, stopped)
    if touched and rules.knocks_out:
        return _ended("knocked out", owed, elapsed)

    found = jax.device_get(replay(prepared, dividends, _path(calendar, fixings, past)))
    dates, ends = calendar.dates.time, found.ends[:, 0]
    passed = (dates < past.until) & (np.cumsum(ends) - ends == 0)
    end = dates[passed & ends].min(initial=np.inf)
    gap = dates[passed & (dates > -SAME_TIME) & np.isnan(fixings.at(dates))].min(initial=past.gap)
    if gap < min(past.until, end + SAME_TIME):
        raise MissingFixing(float(gap))
    if elapsed > 0 and not np.allclose(*np.vstack([found.cash, found.payoff]).T):
        raise MissingFixing(0.0)
    owed.append(np.stack([calendar.pay_times[passed], found.cash[passed, 0]]))

    inner, age = (contract.contract, contract.age) if isinstance(contract, Aged) else (contract, 0.0)
    if end < np.inf:
        return _ended(inner._early_end if end < calendar.maturity - SAME_TIME else "matured", owed, elapsed)
    if (ending := _other_ending(rules, calendar, past, found)) is not None:
        reason, paid, amount = ending
        if reason == "matured" and np.isnan(fixings.at(calendar.maturity)) and paid > elapsed - SAME_TIME:
            raise MissingFixing(float(calendar.maturity))
        owed.append(np.array([[paid], [amount]]))
        return _ended(reason, owed, elapsed)
    is_changed = bool(found.states) and (passed.any() or not np.isnan(fixings.at(0.0)))
    return Aged(
        contract=inner,
        age=age + elapsed,
        touched=float(past.hit < np.inf),
        called=announced,
        starts=np.array(found.states, float)[:, 0] if is_changed else None,
        **_still_owed(owed, elapsed),
    )


def _announced(contract: Contract, rules: Rules, calendar: Calendar, time: float) -> Numbers:
    """The time of a call that is still to come, as `Aged` counts it."""
    if rules.right is None or not rules.right.issuer or rules.right.value is None or rules.knocks_in:
        raise ValueError("Only an issuer's call can be stated for a time after the valuation date.")
    if time > calendar.maturity - SAME_TIME:
        raise ValueError("A call must come before the contract's last date.")
    index = _stop_index(rules, calendar, time, time)
    time = time if calendar.stop_times is None else float(calendar.stop_times[index])
    return time + (contract.age if isinstance(contract, Aged) else 0.0)


def _other_ending(rules: Rules, calendar: Calendar, past: _Past, found: Replayed) -> tuple[str, float, float] | None:
    """How it has ended, if no event ended it; and the time and the amount of its last payment."""
    if rules.knocks_out and past.hit < np.inf:
        return "knocked out", past.hit, float(calendar.watch.cash)
    if past.stopped is not None:
        paid = past.stopped if calendar.stop_payments is None else calendar.stop_payments[past.stop_index]
        return "called" if rules.right and rules.right.issuer else "exercised", paid, found.stop_value[0]
    return ("matured", calendar.pay_time, found.payoff[0]) if calendar.maturity < past.until else None


def _stop_index(rules: Rules, calendar: Calendar, stopped: float | None, elapsed: float) -> int:
    if stopped is None:
        return -1
    if rules.right is None:
        raise ValueError("The contract has no right to stop, so it cannot have been called or exercised.")
    if not 0 <= stopped <= min(elapsed, calendar.maturity) + SAME_TIME:
        raise ValueError("The contract can have been called or exercised only in the part of its life that has passed.")
    if calendar.stop_times is None:
        return -1
    if not (matches := np.flatnonzero(np.abs(calendar.stop_times - stopped) <= SAME_TIME)).size:
        raise ValueError("The contract was not open to a call or to exercise on the date that is given for it.")
    return int(matches[0])


def _still_owed(owed: list[np.ndarray], elapsed: float) -> dict[str, np.ndarray]:
    times, amounts = np.concatenate(owed, axis=1, dtype=float)
    due = (times > elapsed - SAME_TIME) & (amounts != 0)
    return {"pay_times": np.maximum(times[due] - elapsed, 0.0), "amounts": amounts[due]}


def _ended(reason: str, owed: list[np.ndarray], elapsed: float) -> Ended:
    return Ended(reason=reason, **_still_owed(owed, elapsed))
