"""What a contract tells the methods: its states, its dates, the levels that it watches, and who may stop it.

Rules are written forward in time, as a term sheet reads. On one date, a cash dividend comes first, then the watch,
then the events in their order, then the right to stop, and at maturity the payoff.
"""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.underlying import Underlying
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._descriptions.validation import check_count

States: TypeAlias = Mapping[str, jax.Array]
TOUCHED = "touched"  # the state that a watch sets
_NOTHING: Mapping[str, Any] = MappingProxyType({})
_MOST_COUNT = 2000
_ROUNDINGS = 4  # a level is a product of a few numbers, each of which was rounded
_FARTHEST = 1e30  # stands for an infinite level in arithmetic


def reaches(spot: Numbers, level: Numbers, xp: ModuleType = jnp) -> AnyNumbers:
    """spot ≥ level, where numbers that are equal as decimals are equal. In binary, 1.1 × 100 is not 110."""
    return spot >= level - _slack(spot, level, xp)


def _slack(spot: Numbers, level: Numbers, xp: ModuleType = jnp) -> Numbers:
    precision = float(jnp.finfo(jnp.result_type(spot, level, float)).eps)
    return _ROUNDINGS * precision * xp.minimum(xp.abs(level), _FARTHEST)


def is_on(spot: Numbers, level: Numbers) -> jax.Array:
    """It asks for an equality, since a simulation would take each inequality for a jump."""
    return jnp.maximum(jnp.abs(spot - level) - _slack(spot, level), 0.0) == 0


class Date:
    """What a rule is told about the date on which it runs.

    Compare the spot with a level through the methods below, and not with `>` or `jnp.maximum`. A grid then knows where
    the jumps and the kinks are, which keeps its accuracy and gives derivatives in the level. A level may depend on the
    contract's terms and states, but not on the spot.

    Attributes:
        spot: the spot on this date. Inside `WorstOf`, `BestOf` or `Basket` it is their level.
        spots: each asset's own spot, by name.
        index: its position in the event's times.
        remaining: how many of those times come later.
    """

    def __init__(
        self,
        spot: AnyNumbers,
        index: Numbers = -1,
        remaining: AnyNumbers = 0,
        is_above: Callable[[Numbers], jax.Array] | None = None,
    ) -> None:
        self.spot, self.index, self.remaining, self._is_above = spot, index, remaining, is_above
        self.spots: Mapping[str, jax.Array] = _NOTHING

    @property
    def is_last(self) -> jax.Array:
        """Whether this is the last of the event's times."""
        return self.remaining == 0

    def above(self, level: AnyNumbers) -> jax.Array:
        """Whether the spot is at or above `level`."""
        return reaches(self.spot, level) if self._is_above is None else self._is_above(level)

    def below(self, level: AnyNumbers) -> jax.Array:
        """Whether the spot is at or below `level`."""
        return reaches(level, self.spot) if self._is_above is None else ~self._is_above(level)

    def call(self, strike: Numbers) -> jax.Array:
        """max(spot − strike, 0)."""
        return jnp.where(self.above(strike), self.spot - jnp.minimum(strike, _FARTHEST), 0.0)

    def put(self, strike: Numbers) -> jax.Array:
        """max(strike − spot, 0)."""
        return jnp.where(self.below(strike), strike - self.spot, 0.0)


class State(NamedTuple):
    """Something that a contract remembers. Make one with `flag`, `count`, `linear`, `amount` or `fixing`."""

    kind: str
    start: AnyNumbers
    low: AnyNumbers = -np.inf
    high: AnyNumbers = np.inf
    kinks: Sequence[AnyNumbers] = ()
    per_return: AnyNumbers = None
    degree: int = 0
    most: int = 1
    fineness: int = 1  # times the usual number of nodes, for a value with many kinks
    share: AnyNumbers = (
        None  # for the only state of an option on a geometric mean: that of each fixing in the mean's log
    )

    @classmethod
    def flag(cls, start: Numbers = False) -> "State":
        """Yes or no, which rules see as 1 or 0. It doubles the cost of a solve."""
        return cls("flag", start)

    @classmethod
    def count(cls, most: int, start: Numbers = 0) -> "State":  # type: ignore[override]
        """A whole number from 0 to `most`. It costs a solve for each value. Anything higher counts as `most`."""
        check_count("State.count's most, which sizes the grid and so must be a plain int,", most, 1, _MOST_COUNT)
        return cls("count", start, most=int(most))

    @classmethod
    def linear(cls, start: Numbers = 0.0) -> "State":
        """An amount in which the contract's value is linear, such as coupons owed. It costs as much as a flag."""
        return cls("linear", start)

    @classmethod
    def amount(
        cls,
        start: Numbers | None = 0.0,
        *,
        low: Numbers | None = None,
        high: Numbers | None = None,
        per_return: Numbers | None = None,
        kinks: Sequence[Numbers | None] = (),
    ) -> "State":
        """Any other amount, such as a running sum. It costs about thirty solves.

        Args:
            start: its value today.
            low: the least that it can be.
            high: the most.
            per_return: about how far it moves for a log-return of 1. It sizes the grid where a limit is missing.
            kinks: values at which the payoff has a kink. Nodes gather there.
        """
        if per_return is None and (low is None or high is None):
            raise ValueError("State.amount needs low and high, or else per_return.")
        limits = -np.inf if low is None else low, np.inf if high is None else high
        return cls("amount", start, *limits, tuple(kinks), per_return)

    @classmethod
    def fixing(cls, start: jax.Array | None = None, *, degree: int) -> "State":
        """An amount that is measured in the spot, such as the last fixing. By default it starts at today's spot.

        Doubling both it and the spot must multiply every payment by 2 to the power `degree`, which is 0 or 1. It then
        costs nothing, unless there is a leverage or a cash dividend. A contract can have one such state.
        """
        if degree not in (0, 1):
            raise ValueError(f"State.fixing takes a degree of 0 or 1, got {degree!r}.")
        return cls("fixing", start, degree=degree)


class Outcome(NamedTuple):
    """What happens on a date: the `cash` paid then, the states that change, and whether the contract `ends`."""

    cash: AnyNumbers = 0.0
    state: States = _NOTHING
    ends: AnyNumbers = False


class Event(NamedTuple):
    """`rule(date, state)` gives the `Outcome` on each of `times`, which increase.

    With `last=False` it leaves out the last time. The payoff can then take that fixing itself, which is more accurate
    than passing it through a state. `pay_times` says when each date's cash is paid, if that is later.
    """

    times: AnyNumbers
    rule: Callable[[Date, States], Outcome]
    last: bool = True
    pay_times: AnyNumbers = None
    worth: AnyNumbers = None  # on each date, of a unit that is paid at its pay time. It is filled in from the market

    @property
    def due(self) -> jax.Array:
        """The times, with infinity for one that is left out."""
        return jnp.asarray(self.times) if self.last else jnp.where(self.times < self.times[-1], self.times, jnp.inf)

    def outcome(
        self, index: AnyNumbers, spot: Numbers, state: States, is_above: Callable[[Numbers], jax.Array] | None = None
    ) -> Outcome:
        """With every state in it, and all as floats."""
        times = jnp.asarray(self.times)
        later = (times > times[index]) & (times > jnp.roll(times, 1))  # a list may be padded with its last time
        found = self.rule(Date(spot, index, jnp.sum(later), is_above), dict(state))
        if not isinstance(found, Outcome):
            raise TypeError(f"An event's rule must return a jaxheston.Outcome, got {type(found).__name__}.")
        if unknown := set(found.state) - (set(state) - {TOUCHED}):
            raise ValueError(f"A rule sets the state {min(unknown)!r}, which Rules.states does not declare.")
        cash, following, ends = jax.tree.map(
            lambda value: jnp.asarray(value, float), (found.cash, {**state, **found.state}, found.ends)
        )
        return Outcome(cash if self.worth is None else cash * self.worth[index], following, ends > 0)


class Watch(NamedTuple):
    """Levels that are watched continuously, or at `times`. Each is a number, a `Piecewise` or None.

    `knock` says what a hit does:

    - "out" ends the contract, which pays `cash` then.
    - "in" brings the payoff and the right to stop into force. Without a hit, `cash` is paid at maturity.
    - "mark" sets `state["touched"]`, for the rules to read.

    `touched` says whether there has been a hit before today.
    """

    lower: AnyNumbers = None
    upper: AnyNumbers = None
    times: AnyNumbers = None
    knock: str = "out"
    cash: AnyNumbers = 0.0
    touched: AnyNumbers = False

    @property
    def changes(self) -> bool:
        return isinstance(self.lower, Piecewise) or isinstance(self.upper, Piecewise)

    def at(self, time: AnyNumbers) -> "Watch":
        """With the levels that hold at `time`."""
        lower, upper = (level.at(time) if isinstance(level, Piecewise) else level for level in self[:2])
        return self._replace(lower=lower, upper=upper)

    def breached(self, spot: jax.Array, xp: ModuleType = jnp) -> jax.Array:
        """Whether `spot` is on or beyond a level, for the result of `at`."""
        return (reaches(self.lower, spot, xp) & (self.lower > 0)) | reaches(spot, self.upper, xp)


class Right(NamedTuple):
    """A right to stop the contract for `value(date, state)`, which by default is the payoff.

    It can be used at `times`, or at any time if there are none. It is the holder's, unless it is the `issuer`'s.
    `pay_times` is as for an `Event`.
    """

    value: Any = None  # a rule, or a constant amount
    times: AnyNumbers = None
    issuer: bool = False
    pay_times: AnyNumbers = None
    worth: AnyNumbers = None


class Struck(NamedTuple):
    """A payoff that the methods know in closed form: a call or a put on the centre, or with `cash` a digital."""

    side: AnyNumbers  # +1 for a call and −1 for a put
    cash: AnyNumbers = None
    share: AnyNumbers = None  # if given, this share of the cash is paid wherever the spot ends

    def pays(self, date: Date, strike: Numbers) -> jax.Array:
        if self.share is not None:
            return self.share * self.cash + jnp.zeros_like(date.spot)
        in_the_money = (date.above(strike) == (self.side > 0)) | (date._is_above is None and is_on(date.spot, strike))
        return jnp.where(in_the_money, self.side * (date.spot - strike) if self.cash is None else self.cash, 0.0)


class Probe(NamedTuple):
    """Zeros by which a price is differentiated, to take it apart by date. A payment counts on the next of `times`."""

    times: jax.Array
    value: jax.Array  # each payment grows by this share,
    cash: jax.Array  # and by this share of what it would be worth if it were not discounted
    alive: jax.Array  # so much of the contract's size is paid after each date, if it has not ended


class Rules(NamedTuple):
    """A contract, as the methods read it. Every part is optional.

    Attributes:
        payoff: `payoff(date, state)` is the cash at maturity, unless the contract has ended.
        states: what the contract remembers, by name.
        events: its dates, and what happens on them.
        watch: a barrier.
        right: a right to stop early.
        centre: the spot around which the grid is built, such as the strike. By default it is today's spot.
        size: the typical size of its value, which matters only for rounding.
        pay_time: when the payoff is paid, if that is after the maturity.
        maturity: it is filled in from the contract, as the remaining fields are by the library.
    """

    payoff: Any = None
    states: Mapping[str, State] = _NOTHING
    events: Sequence[Event] = ()
    watch: Watch | None = None
    right: Right | None = None
    centre: AnyNumbers = None
    size: AnyNumbers = 1.0
    maturity: AnyNumbers = None
    pay_time: AnyNumbers = None
    is_users: bool = False
    resets: bool = False  # whether its dates have levels that move with a fixing, which makes each period a new option
    worth: AnyNumbers = None  # at maturity, of a unit that is paid at the pay time
    receivable: tuple[AnyNumbers, AnyNumbers] | None = None  # times and amounts that earlier dates have fixed
    pauses: AnyNumbers = None  # times at which the values are wanted
    probe: Probe | None = None
    underlying: Underlying | None = None
    reads: tuple[str, ...] = ()  # in an outline: the names in `Date.spots` that the rules read, and "" for all
    needs_spot: bool = True  # and whether they read `Date.spot`

    def spot_from(self, spots: jax.Array) -> jax.Array:
        """The underlying's level, from the assets' spots along a first axis."""
        return spots[0] if self.underlying is None else self.underlying.level(spots)

    @property
    def combines(self) -> str | None:
        """How the assets make its spot: as the "worst", the "best" or a "basket". None if there is one."""
        return None if self.underlying is None else self.underlying.kind

    def seeing(self, spots: Mapping[str, jax.Array]) -> "Rules":
        """The rules, whose dates have these `spots`. Those of a later call take their place."""

        def told(rule: Any) -> Any:
            def with_spots(date: Date, state: States) -> Any:
                date.spots = spots if date.spots is _NOTHING else date.spots
                return rule(date, state)

            return with_spots if callable(rule) else rule

        events = tuple(event._replace(rule=told(event.rule)) for event in self.events)
        right = self.right and self.right._replace(value=told(self.right.value))
        return self._replace(payoff=told(self.payoff), events=events, right=right)

    @property
    def struck(self) -> Struck | None:
        return self.payoff if isinstance(self.payoff, Struck) else None

    @property
    def side(self) -> AnyNumbers:
        """+1 if the payoff rises with the spot, −1 if it falls, and 0 if that is not known."""
        return 0.0 if self.struck is None else self.struck.side

    @property
    def is_call_or_put(self) -> bool:
        return self.struck is not None and self.struck.cash is None

    @property
    def stops_any_time(self) -> bool:
        return self.right is not None and self.right.times is None

    @property
    def stops_on_touch(self) -> bool:
        """A digital that can be stopped at any time is stopped as soon as it pays, so its strike acts as a barrier."""
        return self.stops_any_time and self.struck is not None and self.struck.cash is not None

    @property
    def stop_times(self) -> jax.Array | None:
        return None if self.right is None else self.right.times

    @property
    def stop_sign(self) -> float:
        """+1 if whoever may stop gains from a higher value, and −1 if from a lower."""
        return -1.0 if self.right is not None and self.right.issuer else 1.0

    @property
    def watch_times(self) -> jax.Array | None:
        return None if self.watch is None else self.watch.times

    @property
    def watches_continuously(self) -> bool:
        return self.watch is not None and self.watch.times is None

    @property
    def watch_changes(self) -> bool:
        return self.watch is not None and self.watch.changes

    @property
    def remembers_touch(self) -> bool:
        return self.watch is not None and self.watch.knock != "out"

    @property
    def knocks_out(self) -> bool:
        return self.watch is not None and self.watch.knock == "out"

    @property
    def ends_on_a_level(self) -> bool:
        """Whether the spot cannot be beyond a level while the contract lives."""
        return self.knocks_out and self.watches_continuously

    @property
    def knocks_in(self) -> bool:
        return self.watch is not None and self.watch.knock == "in"

    @property
    def rebate(self) -> AnyNumbers:
        """What a hit pays."""
        return self.watch.cash if self.watch and self.knocks_out else 0.0

    @property
    def fixing(self) -> str | None:
        """The name of the state that is measured in the spot."""
        return next((name for name, state in self.states.items() if state.kind == "fixing"), None)

    @property
    def has_amounts(self) -> bool:
        """Whether any state is more than a flag, a count or a linear amount."""
        return any(state.kind in ("amount", "fixing") for state in self.states.values())

    @property
    def amounts(self) -> dict[str, State]:
        """The other states. The one that the watch sets comes first."""
        touched = {TOUCHED: State.flag(self.watch.touched)} if self.watch and self.remembers_touch else {}
        return touched | {name: state for name, state in self.states.items() if state.kind != "fixing"}

    def restruck(self, strike: Numbers, side: Numbers) -> "Rules":
        size = strike if self.is_call_or_put else self.size
        return self._replace(payoff=self.payoff._replace(side=side), centre=strike, size=size)

    def payoff_in_force(self, date: Date, state: States) -> jax.Array:
        if self.struck is not None:
            return self.struck.pays(date, self.centre)
        cash = jnp.asarray(0.0 if self.payoff is None else self.payoff(date, dict(state)), float)
        return cash if self.worth is None else cash * self.worth

    def at_maturity(self, date: Date, state: States) -> jax.Array:
        cash = self.payoff_in_force(date, state)
        return jnp.where(state[TOUCHED] > 0, cash, self.watch.cash) if self.watch and self.knocks_in else cash

    def stop_value(self, spot: Numbers, state: States, index: AnyNumbers = -1) -> jax.Array:
        """What stopping pays, on the right's date of that index."""
        remaining = 0 if self.stop_times is None else self.stop_times.size - 1 - index
        own = self.right and self.right.value
        value = (own or self.payoff_in_force)(Date(spot, index, remaining), dict(state))
        if self.right is not None and self.right.worth is not None:
            value = value * self.right.worth[index]
        return value + jnp.zeros(jnp.shape(spot), jnp.result_type(spot))


def with_arrays(rules: Rules) -> Rules:
    """The same rules, with arrays for plain numbers and lists, and functions for constant payments."""

    def array(value: Any) -> Any:
        return value if value is None or isinstance(value, Piecewise) else jnp.asarray(value, float)

    def dated(part: Any) -> Any:
        lists = {name: getattr(part, name, None) for name in ("times", "pay_times")}
        return part._replace(**{name: jnp.atleast_1d(array(own)) for name, own in lists.items() if own is not None})

    def function(value: Any) -> Any:
        return value if value is None or callable(value) or isinstance(value, Struck) else lambda *_: array(value)

    watch, right = rules.watch, rules.right
    if watch is not None:
        numbers = both_levels(watch.lower, watch.upper) | {"cash": watch.cash, "touched": watch.touched}
        watch = dated(watch)._replace(**{name: array(value) for name, value in numbers.items()})
    return rules._replace(
        payoff=function(rules.payoff),
        states={name: state._replace(start=array(state.start)) for name, state in rules.states.items()},
        events=tuple(map(dated, rules.events)),
        watch=watch,
        right=right and dated(right)._replace(value=function(right.value)),
        centre=array(rules.centre),
        size=array(rules.size),
        pay_time=array(rules.pay_time),
    )


def both_levels(lower: Numbers, upper: Numbers) -> dict[str, Numbers]:
    """With 0 or infinity for a level that is left out. Which sides are watched is then data, and not structure."""
    return {"lower": 0.0 if lower is None else lower, "upper": np.inf if upper is None else upper}


def is_watched(level: Numbers) -> AnyNumbers:
    return (level > 0) & (level < np.inf)


def compared_levels(rule: Callable[[Callable[[Numbers], jax.Array]], Any]) -> list[jax.Array]:
    """The levels that `rule(is_above)` compares the spot with, in the order in which it asks."""
    levels: list[jax.Array] = []

    def record(level: Numbers) -> jax.Array:
        levels.append(jnp.asarray(level, float))
        return jnp.array(False)

    rule(record)
    return levels


def leaves_a_kink(event: Event, rules: Rules) -> bool:
    state = dict.fromkeys((*rules.amounts, *rules.states), jnp.ones(()))
    return bool(compared_levels(lambda is_above: event.outcome(0, jnp.ones(()), state, is_above)))
