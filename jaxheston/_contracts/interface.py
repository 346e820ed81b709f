"""The base class of contracts, and the fields that they declare."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.rules import Date, Rules, leaves_a_kink, with_arrays
from jaxheston._contracts.underlying import AnySpots
from jaxheston._descriptions.fields import (
    Declared,
    batch_shape,
    check_fields,
    declarations,
    declare,
    leaves_of,
    map_fields,
)
from jaxheston._descriptions.functions import fingerprint, is_users, trace, with_functions_gathered
from jaxheston._descriptions.market import Dividends
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, is_static, pytree, unchecked
from jaxheston._descriptions.validation import (
    FINITE,
    YEARS,
    Range,
    check_choice,
    check_dated,
    check_increasing,
    check_not_a_count,
    is_traced,
    require,
)
from jaxheston._numerics.dependence import reaches_results

ROOM_FOR_DATES = 8


def term(
    *,
    valid: tuple[float, float] = (-np.inf, np.inf),
    default: Any = dataclasses.MISSING,
    by_date: bool = False,
    hint: str = "",
) -> Any:
    """A field of a `Contract` that holds numbers, with the range outside which it is refused.

    Args:
        valid: the lowest and the highest value.
        default: its value if none is given. None makes it optional.
        by_date: whether it is one number, or a list with one for each of the contract's `times`. The rules always see
            a list. Otherwise an array of it is a batch of contracts.
        hint: what to add to the message for a value out of range.
    """
    return declare(Range(*valid, float(np.clip(1.0, *valid)), hint=hint), default, axes=int(by_date))


def dates(*, default: Any = dataclasses.MISSING) -> Any:
    """A field of a `Contract` that holds a list of times in years. They draw nearer in theta."""
    return declare(YEARS, default, axes=1, is_date=True)


def padded_dates(default: Any = dataclasses.MISSING) -> Any:
    """`dates`, for rules that do not mind if the last is repeated."""
    return declare(YEARS, default, axes=1, is_date=True, room=ROOM_FOR_DATES)


class Contract(abc.ABC):
    """What is priced. Subclass it to add a contract, and describe that in `rules`.

    A subclass is a frozen, keyword-only dataclass. It has a field `maturity`, or a field `times` whose last entry is
    the maturity. Fields made by `term` are checked against their ranges, and other lists of times are made by `dates`.
    Strings and booleans choose among variants, each of which is compiled apart.

    Examples:
        >>> import jaxheston as jh
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class Straddle(jh.Contract):
        ...     strike: float
        ...     maturity: float
        ...     def rules(self):
        ...         return jh.Rules(payoff=lambda date, state: date.call(self.strike) + date.put(self.strike))
        >>> Straddle(strike=100, maturity=1).strike
        100.0
    """

    _example: ClassVar = "Option"  # for messages
    _known: ClassVar[dict[str, type["Contract"]]] = {}  # by name, for term sheets
    _dividends: ClassVar[Dividends | None] = None  # the market's, while its rules are read
    _early_end: ClassVar = "ended early"  # what its status calls an end that its events decide
    _history: ClassVar[Mapping[str, str | None]] = {}  # the fields that say what has happened, and the state each sets
    _is_booked: ClassVar = True  # whether a term sheet may name it
    _implied: ClassVar = {
        "maturity": Declared(YEARS, is_date=True),
        "times": Declared(YEARS, axes=1, is_date=True),
        "pay_times": Declared(YEARS, axes=1, is_date=True, is_payment=True),
    }

    def __init_subclass__(cls) -> None:
        pytree(cls)
        earlier = Contract._known.get(cls.__name__)
        if "rules" in vars(cls) and cls._is_booked and (earlier is None or is_users(earlier)):
            Contract._known[cls.__name__] = cls

    @abc.abstractmethod
    def rules(self) -> Rules:
        """The description of one contract of the batch. Its numbers are JAX values, so use `jax.numpy` on them."""

    def __getattr__(self, name: str) -> Any:
        if name == "maturity" and "times" in vars(self):
            return vars(self)["times"][..., -1]
        raise AttributeError(f"{type(self).__name__} has no field {name!r}.")

    def __post_init__(self) -> None:
        owner, fields, declared = type(self).__name__, vars(self), declarations(type(self))
        if "maturity" not in fields and "times" not in fields:
            raise TypeError(f"{owner} needs a field named maturity, or one named times whose last is the maturity.")
        lists = [name for name, own in declared.items() if own.axes and fields[name] is not None]
        for name in lists:
            if declared[name].is_date:
                check_not_a_count(f"{owner}.{name}", fields[name])
        check_fields(self)
        for name, value in fields.items():
            if not (
                name in declared
                or value is None
                or is_static(value)
                or callable(value)
                or dataclasses.is_dataclass(value)
            ):
                fields[name] = self._undeclared(name, value)
        for name in lists:
            if declared[name].is_date:
                check_dated(self, name)
        if "times" in fields:
            check_increasing(self, "times")
        if fields.get("pay_times") is not None and "times" in fields:
            check_dated(self, "times", "pay_times")
            if not (is_traced(early := fields["pay_times"] < fields["times"] - 1e-9) or not early.any()):
                raise ValueError(f"{owner}.pay_times must not come before the times on which the cash is fixed.")
        for name in self._by_date():
            if np.shape(fields[name]) not in ((), np.shape(fields["times"])):
                raise ValueError(
                    f"{owner}.{name} must be one number, or a list with one for each of the {len(fields['times'])} "
                    f"times, got shape {np.shape(fields[name])}."
                )
        batch_shape(self)

    @classmethod
    def _started(cls, terms: dict[str, Any], passed: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """A sheet's `terms` without the dates that have `passed`, by field. It raises unless they say what happened."""
        if "times" in passed:
            raise ValueError(
                f"{len(passed['times'])} of {cls.__name__}.times lie before the valuation date. Give fixings= "
                "(--fixings). Or list only those to come, and say in its other fields what has happened so far."
            )
        return terms

    def _undeclared(self, name: str, value: Any) -> Numbers:
        return require(f"{type(self).__name__}.{name}", value, FINITE)

    def _by_date(self) -> list[str]:
        """The fields with a value for each of `times`. One that is padded with a filler has a length of its own."""
        lists = (name for name, own in declarations(type(self)).items() if own.axes and own.filler is None)
        return [name for name in lists if not declarations(type(self))[name].is_date and vars(self)[name] is not None]

    def _consistent(self) -> AnyNumbers:
        times = vars(self).get("times")
        return times is None or (times[..., 1:] >= times[..., :-1]).all()

    def _prepared(self) -> Self:
        """The form in which it is priced. Variants that it gives the same structure share a program."""
        lists = {}
        for name in self._by_date():
            value = vars(self)[name]
            lists[name] = value * (jnp if is_traced(value) else np).ones(
                len(self.times), getattr(value, "dtype", float)
            )
        contract = unchecked(with_functions_gathered(self), **lists)
        # A user's rules may read variables that have changed since the last call.
        return unchecked(contract, _code=_traced_outline(contract)[1]) if is_users(type(self)) else contract


def rules_of(contract: Contract, dividends: Dividends | None = None) -> Rules:
    """For a contract whose numbers are those of one solve. Wherever it gave plain numbers, the result has arrays."""
    owner, rules = type(contract), unchecked(contract, _dividends=dividends).rules()
    if not isinstance(rules, Rules):
        raise TypeError(f"{owner.__name__}.rules must return a jaxheston.Rules, got {type(rules).__name__}.")
    if rules.watch is not None and all(level is None for level in rules.watch[:2]):
        raise ValueError(f"{owner.__name__}'s Watch needs a lower level, an upper level or both.")
    rules = with_arrays(rules._replace(maturity=contract.maturity, is_users=rules.is_users or is_users(owner)))
    events = rules.seeing(AnySpots(jnp.ones(()))).events if rules.fixing is not None else ()
    return rules._replace(resets=any(leaves_a_kink(own, rules) for own in events))


def outline(contract: Contract) -> Rules:
    """The rules of a prepared contract or batch, with shapes in place of numbers, and without its functions."""
    values, structure = jax.tree.flatten(contract)
    pairs = zip(leaves_of(structure), values, strict=True)
    return _outline(structure, tuple(value.shape[-1:] if leaf.declared.axes else () for leaf, value in pairs))


@functools.lru_cache(maxsize=256)
def _outline(structure: Any, shapes: tuple[tuple[int, ...], ...]) -> Rules:
    return _traced_outline(jax.tree.unflatten(structure, [np.zeros(shape) for shape in shapes]))[0]


def _traced_outline(contract: Contract) -> tuple[Rules, str]:
    """The outline, and a fingerprint of what the rules compute."""
    dtype, found = jnp.result_type(float), []
    one = map_fields(lambda f: jax.ShapeDtypeStruct(np.shape(f.value)[-1:] if f.is_list else (), dtype), contract)

    def run(spot: jax.Array, contract: Contract, other: jax.Array, index: jax.Array) -> Any:
        rules, spots = rules_of(contract), AnySpots(other)
        _check_rules(type(contract).__name__, rules)
        shapes, seeing = jax.tree.map(_abstract, rules), rules.seeing(spots)
        state = dict.fromkeys((*rules.amounts, *rules.states), other + 0.0)
        results = [rules, seeing.at_maturity(Date(spot), state), rules.right and seeing.stop_value(spot, state, index)]
        results += [event.outcome(index, spot, state) for event in seeing.events]
        found.append(shapes._replace(reads=tuple(spots.read)))
        return [leaf for leaf in jax.tree.leaves(results) if not is_static(leaf)]

    spot, index = jax.ShapeDtypeStruct((2,), dtype), jax.ShapeDtypeStruct((), np.int32)
    traced = trace(f"A rule of {type(contract).__name__}", run, spot, one, spot, index)
    words = [leaf for leaf in jax.tree.leaves(found) if isinstance(leaf, str | bool)]
    needs_spot = reaches_results(traced.jaxpr, traced.jaxpr.invars[:1]) or bool(found[0].watch or found[0].fixing)
    return found[0]._replace(needs_spot=needs_spot), f"{fingerprint(traced)} {words} {jax.tree.structure(found)}"


def _abstract(leaf: Any) -> Any:
    return (
        jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
        if isinstance(leaf, jax.Array)
        else "rule"
        if callable(leaf)
        else leaf
    )


def _check_rules(owner: str, rules: Rules) -> None:
    if sum(state.kind == "fixing" for state in rules.states.values()) > 1:
        raise ValueError(f"{owner} has more than one State.fixing. Make the others a State.amount.")
    for times in (rules.stop_times, rules.watch_times, *(event.times for event in rules.events)):
        if times is not None and (times.ndim != 1 or not times.size):
            raise ValueError(f"{owner} must give its rules times as a list, or an array with one axis.")
    for part in (*rules.events, rules.right):
        if part and part.pay_times is not None and part.pay_times.shape != getattr(part.times, "shape", None):
            raise ValueError(f"{owner} must give its rules one of pay_times for each of the times.")
    if rules.watch is None:
        return
    check_choice("Watch.knock", rules.watch.knock, ("out", "in", "mark"))
    if any(not isinstance(level, Piecewise) and np.ndim(level) for level in rules.watch[:2]):
        raise ValueError(f"{owner}'s Watch takes one number or a Piecewise for each level.")
    if rules.fixing is not None:
        raise ValueError(f"{owner} has a Watch, whose levels do not scale with a State.fixing. Use State.amount.")
    if rules.knocks_in and (rules.events or rules.states):
        raise ValueError(f"{owner} has events or states, so its Watch needs knock='mark' in place of 'in'.")
