"""A trade on the valuation date, from what its sheet says has happened and from the closes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxheston._contracts.aged import Aged, Ended
from jaxheston._contracts.interface import Contract, outline
from jaxheston._contracts.option import Barrier, Bermudan, Option
from jaxheston._contracts.rules import TOUCHED, is_watched
from jaxheston._descriptions.dates import DateWarning, warn
from jaxheston._descriptions.fields import Declared
from jaxheston._execution.inputs import in_working_precision
from jaxheston._files.trades.calendars import WEEKDAYS
from jaxheston._files.trades.fixings import Closes
from jaxheston._files.trades.terms import AN_INSTANT, Terms
from jaxheston._files.trades.times import Clock
from jaxheston._pricing.advance import MissingFixing, advance, levels_at
from jaxheston._pricing.past import calendar_of

_NO_START = "Its barrier is watched from its first day, so give the sheet's own date, or knocked_in."
_IF_SHUT = "If the exchange was shut, add that day to the schedule's holidays."
_DAY = np.timedelta64(1, "D")
_LONGEST_CLOSURE = 11 * _DAY  # a longer gap between closes is no holiday
_AGREEMENT = 1e-3  # between a stated amount, which is rounded, and that of the closes


class Stated(NamedTuple):
    """What a sheet says beside its contract's fields. None is not said."""

    knocked_in: bool | None = None
    knocked_out: bool | None = None
    called: float | None = None  # the time at which a right to stop was used, or has been announced for


def contract_today(terms: Terms, stated: Stated, clock: Clock, closes: Callable[[], Closes] | None) -> Contract:
    """`closes` gives those of its underlying. A trade that has no past does not need them."""
    age = max(-terms.earliest(), clock.age if clock.ages_years else 0.0, -(stated.called or 0.0))
    if closes is not None and clock.today is None and age == 0:
        raise ValueError("Fixings need a valuation date. Supply it with date= (--date).")
    if stated.knocked_in is not None or stated.knocked_out is not None:
        _check_statements(terms.built(age) if _is_option(terms) or closes else None, terms, stated)
    if closes is not None and age > 0:
        return _from_closes(terms, stated, clock, closes(), age)
    if closes is not None and clock.origin is None:
        _check_unknown_start(terms, stated, clock, closes)
    if stated.knocked_out:
        return Ended(reason="knocked out", pay_times=np.zeros(0), amounts=np.zeros(0))
    if stated.called is not None and stated.called > 0:
        return advance(contract_today(terms, stated._replace(called=None), clock, None), 0.0, stopped=stated.called)
    if stated.called is not None:
        return _called_as_stated(terms, stated.called)
    if age == 0 and not stated.knocked_in:
        return terms.built()
    return _option_as_stated(terms, stated, age) if _is_option(terms) else _as_stated(terms, age)


def _is_option(terms: Terms) -> bool:
    return terms.build is Option or not isinstance(terms.build, type)


def _check_statements(contract: Contract | None, terms: Terms, stated: Stated) -> None:
    if contract is None:
        if stated.knocked_in:
            raise ValueError(f"To say that {terms.build.__name__} has knocked in, give fixings= (--fixings) too.")
        return
    rules = outline(in_working_precision(contract._prepared()))
    is_one_touch = terms.build == Option.one_touch
    if stated.knocked_in and not (rules.remembers_touch or is_one_touch):
        raise ValueError("knocked_in is true, but the contract has no barrier that knocks in.")
    if stated.knocked_out and not rules.knocks_out:
        raise ValueError("knocked_out is true, but the contract has no barrier that knocks out.")


def _called_as_stated(terms: Terms, time: float) -> Contract:
    """Without closes it is worth nothing, provided that nothing of that date can still be owed."""
    times, paid = terms.values.get("times", np.zeros(0)), terms.values.get("pay_times")
    if time == 0 or (paid is not None and (paid[times <= time + AN_INSTANT] >= 0).any()):
        raise ValueError("The cash of the call is still to be paid, so give fixings= (--fixings).")
    return Ended(reason="called", pay_times=np.zeros(0), amounts=np.zeros(0))


def _still_to_come(terms: Terms) -> tuple[Terms, dict[str, np.ndarray]]:
    """Without the dates that have passed and the entries that belong to them. Also those dates, by field."""
    values = dict(terms.values)
    passed: dict[str, np.ndarray] = {}
    for name, value in terms.values.items():
        declared = terms.declared.get(name, Declared())
        if isinstance(value, Terms):
            values[name], inner = _still_to_come(value)
            passed |= {f"{name}.{key}": times for key, times in inner.items()}
        elif declared.is_date and not declared.is_payment and np.any(value < 0):
            if np.ndim(value) and (np.diff(value) < 0).any():
                raise ValueError(f"{terms.build.__name__}.{name} must be in order of time.")
            passed[name] = np.atleast_1d(value)[np.atleast_1d(value) < 0]
            values[name] = value[len(passed[name]) :] if declared.axes else value
    if count := len(passed.get("times", ())):
        if np.any(terms.values.get("pay_times", -np.ones(1))[:count] >= 0):
            raise ValueError("The cash of a date that has passed is still to be paid, so give fixings= (--fixings).")
        for name, own in terms.declared.items():
            if own.axes and own.filler is None and (own.is_payment or not own.is_date) and np.ndim(values.get(name, 0)):
                values[name] = values[name][count:]
    return terms._replace(values=values), passed


def _as_stated(terms: Terms, age: float) -> Contract:
    kind: Any = terms.build
    if "past" in kind._history and np.size(past := terms.values.get("past", ())) == np.sum(
        terms.values["times"] < 0
    ) == np.size(terms.values["times"]):
        alone = Terms(kind, _without_history(terms).values)  # those fixings are the underlying's own levels
        return advance(alone.built(age), age, terms.values["times"] + age, past)
    today, passed = _still_to_come(terms)
    values = kind._started(today.values, passed)
    for name in passed.keys() & values.keys():
        if not np.size(values[name]) or np.any(values[name] < 0):
            raise ValueError(f"{kind.__name__}.{name} lies before the valuation date. Give fixings= (--fixings).")
    return today._replace(values=values).built()


def _option_as_stated(terms: Terms, stated: Stated, age: float) -> Contract:
    """A knock-out that is still in the book has not been hit, unless the sheet says so."""
    today, passed = _still_to_come(terms)
    if "maturity" in passed:
        raise ValueError("Option.maturity lies before the valuation date.")
    barrier = today.values.get("barrier", today)
    knocks_in = barrier.values.get("knock") == "in" or (
        barrier.build is not Barrier and barrier.values.get("pay") == "maturity"
    )
    is_watched = any(name.endswith("monitoring") for name in passed)
    if knocks_in and is_watched and stated.knocked_in is None:
        raise ValueError(
            "Some monitoring dates lie before the valuation date, so give knocked_in, or fixings= (--fixings)."
        )
    if stated.knocked_in and not knocks_in:  # a one-touch that has paid
        return Ended(reason="touched", pay_times=np.zeros(0), amounts=np.zeros(0))
    if stated.knocked_in or (is_watched and not len(barrier.values["monitoring"])):
        nothing = np.zeros(0)
        return Aged(
            contract=terms.built(age),
            age=age,
            touched=float(bool(stated.knocked_in)),
            pay_times=nothing,
            amounts=nothing,
        )
    exercise = today.values.get("exercise")
    if isinstance(exercise, Terms) and exercise.build is Bermudan and not len(exercise.values["times"]):
        today.values["exercise"] = "european"
    return today.built()


def _without_history(terms: Terms) -> Terms:
    history = getattr(terms.build, "_history", {})
    return terms._replace(values={name: value for name, value in terms.values.items() if name not in history})


def _from_closes(terms: Terms, stated: Stated, clock: Clock, closes: Closes, age: float) -> Contract:
    """What the sheet says of dates that it lists as passed is checked against the closes."""
    age += AN_INSTANT * 1e3  # a level may change on the very first day
    has_fixed = any(
        np.any(terms.values.get(name, 0.0) < 0)
        for name in ("times", "start", "initial_time")
        if not isinstance(terms.values.get(name), str)
    )
    touched = terms.values.get("knocked_in", stated.knocked_in)
    first = (
        _without_history(terms)
        if has_fixed
        else terms._replace(values={k: v for k, v in terms.values.items() if k != "knocked_in"})
    )
    contract, times = first.built(age), clock.until("fixings", closes.days) + age
    rules = outline(in_working_precision(contract._prepared()))
    is_checked = rules.watch_times is not None and _earliest_watch(terms) < 0
    is_stated = touched is not None or not rules.remembers_touch
    if rules.watches_continuously and clock.origin is None and not is_stated:
        raise ValueError(_NO_START)
    hit = bool(stated.knocked_out or touched) and not is_checked and rules.watch is not None
    called = None if stated.called is None or rules.right is None else stated.called + age
    try:
        aged = advance(contract, age, times, closes.by_asset or closes.spots, touched=hit, stopped=called)
    except MissingFixing as missing:
        advice = f" {_IF_SHUT}" * (clock.calendar is not None)
        day = clock.date_of(missing.time - age)
        raise ValueError(f"The fixings have no close for {day}, which the contract needs.{advice}") from None
    if rules.watches_continuously and not hit:
        if_hit = functools.partial(
            advance, contract, age, times, closes.by_asset or closes.spots, touched=True, stopped=called
        )
        if _hit_would_matter(aged, if_hit):
            _check_coverage(
                contract, clock, closes, age, is_stated=touched is not None or stated.knocked_out is not None
            )

    if isinstance(aged, Ended):
        if stated.knocked_out is False and aged.reason == "knocked out":
            raise ValueError("knocked_out is false, but the closes show a hit.")
        return aged
    assert isinstance(aged, Aged)
    if (stated.called is not None and aged.called is None) or stated.knocked_out:
        raise ValueError(
            f"The sheet says {'knocked_out' if stated.knocked_out else 'called'}, but by the closes it has not ended."
        )
    if touched is not None and rules.remembers_touch and bool(aged.touched) != touched:
        raise ValueError(f"knocked_in is {str(touched).lower()}, but the closes show {'no' if touched else 'a'} hit.")
    if has_fixed:
        _check_history(terms, aged, list(rules.states), clock, closes)
    return aged


def _earliest_watch(terms: Terms) -> float:
    barrier = terms.values.get("barrier")
    own = barrier.values if isinstance(barrier, Terms) else terms.values
    return float(np.min(own.get("monitoring", terms.earliest())))


def _watch_of(contract: Contract) -> Any:
    return jax.device_get(calendar_of(in_working_precision(contract._prepared()))).watch


def _check_unknown_start(terms: Terms, stated: Stated, clock: Clock, own_closes: Callable[[], Closes]) -> None:
    """Without its first day, a close beyond the barrier may or may not have come in the trade's life."""
    if "knocked_in" in terms.values or stated.knocked_in is not None or stated.knocked_out is not None:
        return
    rules = outline(in_working_precision((contract := terms.built())._prepared()))
    if not rules.watches_continuously or rules.watch_changes:
        return
    closes = own_closes()
    if (hits := closes.days[_watch_of(contract).breached(closes.spots, np) & (closes.days < clock.today)]).size:
        beyond = f"The close of {hits[-1].astype('M8[D]')} is beyond the barrier."
        if rules.remembers_touch:
            raise ValueError(f"{beyond} {_NO_START}")
        warn(f"A trade without a date of its own was taken as not knocked out. {beyond}", DateWarning)


def _hit_would_matter(aged: Contract, if_hit: Callable[[], Any]) -> bool:
    if isinstance(aged, Ended):
        return aged.reason != "knocked out" and not np.array_equal(aged.amounts, if_hit().amounts)
    return not aged.touched


def _check_coverage(contract: Contract, clock: Clock, closes: Closes, age: float, is_stated: bool) -> None:
    """A barrier that is watched at all times needs the closes of its whole life so far."""
    first, today = clock.date_of(-age), clock.date_of(0.0)
    calendar, watch = clock.calendar or WEEKDAYS, _watch_of(contract)
    days = np.arange(first + _DAY, min(today, clock.date_of(float(contract.maturity) - age) + _DAY))
    lower, upper = levels_at(watch, clock.until("fixings", days) + age)
    is_missing = np.is_busday(days, busdaycal=calendar.between(first, today)) & ~np.isin(
        days, closes.days.astype("M8[D]")
    )
    if not (missing := days[is_missing & (is_watched(lower) | is_watched(upper))]).size:
        return
    known = np.unique(np.clip(np.append(closes.days.astype("M8[D]"), [first, today]), first, today))
    after = np.searchsorted(known, missing)
    if (is_long := known[after] - known[after - 1] > _LONGEST_CLOSURE).any() and not calendar.is_an_exchanges:
        before, following = known[after[is_long][0] - 1], known[after[is_long][0]]
        raise ValueError(f"The fixings have no close between {before} and {following}, when the barrier was watched.")
    more = f" and {len(missing) - 1} more days" * (len(missing) > 1)
    problem = f"The fixings have no close for {missing[0]}{more}, when the barrier was watched."
    if calendar.is_an_exchanges and (is_long.any() or not is_stated):
        raise ValueError(f"{problem} {_IF_SHUT}")
    if not is_stated:
        warn(f"{problem} Without an exchange's calendar, that was taken as a holiday.", DateWarning)


def _check_history(terms: Terms, aged: Aged, states: list[str], clock: Clock, closes: Closes) -> None:
    """A field stands for a state's value, or with None for the closes on the dates that have passed."""
    for name, state in getattr(terms.build, "_history", {}).items():
        if name not in terms.values or state in (TOUCHED, ""):
            continue
        if state is None:
            passed = terms.values["times"][terms.values["times"] < 0]
            found = np.interp(passed, clock.until("fixings", closes.days), closes.spots)
        else:  # a contract leaves out a state that can only be zero
            found = np.asarray(aged.starts[states.index(state)] if state in states else 0.0)
        given = np.asarray(terms.values[name], float)
        if given.size != found.size or not np.allclose(given, found, rtol=_AGREEMENT, atol=1e-5):
            shown = (np.array2string(own, precision=6, threshold=6) for own in (given, found))
            raise ValueError("{} is {}, but the closes make it {}. Correct it, or leave it out.".format(name, *shown))
