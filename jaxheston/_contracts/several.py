"""Any contract, on several assets."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxheston._contracts.aged import Aged, Ended
from jaxheston._contracts.interface import Contract, rules_of
from jaxheston._contracts.rules import Rules
from jaxheston._contracts.underlying import Underlying
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._descriptions.validation import FINITE, POSITIVE, Range, by_name, check_type, require

_NEXT_TO_ZERO = 1e-18


@dataclasses.dataclass(frozen=True)
class OnSeveral(Contract):
    """`contract`, with a level of several assets as its spot. It has the attributes of that contract."""

    _wraps: ClassVar = "contract"
    _is_booked: ClassVar = False
    _by_asset: ClassVar[tuple[str, Range]]  # its field with a number for each, and their range

    contract: Any

    def __post_init__(self) -> None:
        owner, (field, valid) = type(self).__name__, self._by_asset
        check_type(f"{owner}.contract", self.contract, Contract)
        if isinstance(self.contract, OnSeveral | Aged | Ended):
            raise TypeError(
                f"{owner} takes a contract on one spot as it was agreed, got {type(self.contract).__name__}."
            )
        if getattr(self.contract, "initial_time", None) is not None and field == "initial":
            raise ValueError(f"{owner} needs each asset's initial level, so they cannot be fixed at an initial_time.")
        if (given := vars(self)[field]) is not None or valid is FINITE:
            label = f"{owner}.{field}"
            named = by_name(label, given).items()
            vars(self)[field] = {name: require(f"{label}[{name!r}]", own, valid) for name, own in named}
            if not named:
                raise ValueError(f"{label} needs at least one asset.")
        batch_shape(self)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "contract" not in vars(self):
            raise AttributeError(f"{type(self).__name__} has no field {name!r}.")
        return getattr(self.contract, name)

    @property
    def _early_end(self) -> str:  # type: ignore[override]
        return self.contract._early_end

    @property
    def _history(self) -> Any:  # type: ignore[override]
        return self.contract._history

    def _consistent(self) -> jax.Array:
        field, valid = self._by_asset
        within: AnyNumbers = True
        for own in (vars(self)[field] or {}).values():
            within = within & valid.contains(own)
        return within

    def _prepared(self) -> Self:
        return unchecked(self, contract=self.contract._prepared())

    @abc.abstractmethod
    def _underlying(self) -> Underlying: ...

    def rules(self) -> Rules:
        return rules_of(self.contract)._replace(underlying=self._underlying())


@dataclasses.dataclass(frozen=True)
class WorstOf(OnSeveral):
    """`contract`, with the least of spot/`initial` over those assets as its spot.

    Without `initial` it is the least of the spots of all the market's assets.

    Examples:
        >>> from jaxheston import Option
        >>> WorstOf(Option(kind="put", strike=1, maturity=2), initial={"SPX": 5675.1, "SX5E": 5404.2}).maturity
        2.0
    """

    _by_asset: ClassVar = "initial", POSITIVE

    initial: dict[str, AnyNumbers] | None = None

    def _underlying(self) -> Underlying:
        return Underlying("worst", _reciprocals(self.initial))


@dataclasses.dataclass(frozen=True)
class BestOf(OnSeveral):
    """As `WorstOf`, with the greatest."""

    _by_asset: ClassVar = "initial", POSITIVE

    initial: dict[str, AnyNumbers] | None = None

    def _underlying(self) -> Underlying:
        return Underlying("best", _reciprocals(self.initial))


@dataclasses.dataclass(frozen=True)
class Basket(OnSeveral):
    """`contract`, with the sum of weight·spot as its spot. Weights may be negative, and an option's strike zero.

    Examples:
        >>> from jaxheston import Option
        >>> exchange = Basket(Option(kind="call", strike=0, maturity=1), weights={"A": 1, "B": -1})
    """

    _by_asset: ClassVar = "weights", FINITE

    weights: dict[str, AnyNumbers]

    def _prepared(self) -> Self:
        """Rules measure spots by the strike, so one of zero is priced as one next to it."""
        contract = self.contract
        if getattr(contract, "_takes_a_strike_of_zero", False):
            contract = unchecked(contract, strike=contract.strike + _NEXT_TO_ZERO * (contract.strike == 0))
        return unchecked(self, contract=contract._prepared())

    def _underlying(self) -> Underlying:
        return Underlying("basket", self.weights)

    def rules(self) -> Rules:
        rules = OnSeveral.rules(self)
        least = sum(jnp.abs(weight) for weight in self.weights.values())
        return rules._replace(size=jnp.maximum(rules.size, least)) if rules.is_call_or_put else rules


def _reciprocals(initial: dict[str, Numbers] | None) -> dict[str, Numbers] | None:
    return initial and {name: 1 / level for name, level in initial.items()}


def is_on_several(contract: Contract) -> bool:
    return isinstance(contract.contract if isinstance(contract, Aged) else contract, OnSeveral)
