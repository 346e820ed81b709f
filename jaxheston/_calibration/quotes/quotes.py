"""Market quotes, ready to calibrate to."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxheston._calibration.quotes.parity import Carry
from jaxheston._calibration.quotes.volatilities import arrays_for, flat_prices, forwards, implied_vols
from jaxheston._contracts.kinds import with_signs
from jaxheston._contracts.option import Option, is_european, is_vanilla
from jaxheston._descriptions.fields import Field, batch_shape, map_fields
from jaxheston._descriptions.market import Market, accrued
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._descriptions.summary import Section, Summarised
from jaxheston._descriptions.validation import (
    NON_NEGATIVE,
    POSITIVE,
    Range,
    check_type,
    common_shape,
    is_traced,
    require,
)
from jaxheston._numerics.promotion import with_default_promotion

_VOLATILITY = Range(0, 8, 0.2, open_low=True, hint="It is a decimal: 20% is 0.2.")
_LEAVES = ("option", "market", "price", "implied_vol", "bid", "ask")
_RANGES = {"price": NON_NEGATIVE, "implied_vol": _VOLATILITY, "bid": NON_NEGATIVE, "ask": NON_NEGATIVE}


class Expiry(NamedTuple):
    maturity: float
    quotes: int
    forward: float
    rate: float
    at_the_money_vol: float


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quotes(Summarised):
    """Options of one structure in one market, each with a `price` or an `implied_vol`.

    All arrays broadcast and are flattened. Whichever of the two is missing is filled in, and the
    price defaults to the middle of `bid` and `ask`. Barriers and digitals have no implied volatility. It is a
    pytree, whose numbers may be traced. If `dataclasses.replace` changes the volatilities, the prices follow, and if it
    changes anything else, the volatilities do. To keep those instead, pass `price=None`.

    `read_quotes` also sets `date`, `notes` (everything it inferred), `warnings` (what it had to guess),
    `dropped` (a count per reason), `columns` (the header that each role was read from) and `table` (a DataFrame of
    every quote in the source, with its line and its status).
    """

    option: Option
    market: Market
    price: AnyNumbers = None
    implied_vol: AnyNumbers = None
    bid: AnyNumbers = None
    ask: AnyNumbers = None
    date: datetime.date | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dropped: Mapping[str, int] = dataclasses.field(default_factory=dict)
    table: Any = dataclasses.field(default=None, repr=False)
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    _carry: Carry | None = dataclasses.field(default=None, repr=False)
    _agreed: tuple[Any, ...] | None = dataclasses.field(default=None, repr=False)  # `_terms`, when they were completed

    def _terms(self) -> tuple[Any, ...]:
        return self.implied_vol, self.price, self.option, self.market

    def _drop_stale(self) -> None:
        if self._agreed is None or self.price is None or self.implied_vol is None:
            return
        same_vols, same_prices, *others = (new is old for new, old in zip(self._terms(), self._agreed, strict=True))
        if same_prices and not same_vols:
            vars(self)["price"] = None
        elif same_vols and not (same_prices and all(others)):
            vars(self)["implied_vol"] = None

    @classmethod
    def _as_given(cls, **fields: Any) -> "Quotes":
        """From flat arrays that are known to agree. Nothing is validated."""
        leaves = [fields.get(name) for name in _LEAVES]
        return cls.tree_unflatten((fields.get("date"), (), (), (), ()), leaves)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        """The `table` of the source is left behind."""
        static = self.date, self.notes, self.warnings, tuple(self.dropped.items()), tuple(self.columns.items())
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES], static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Sequence[Any]) -> "Quotes":
        quotes, (date, notes, warnings, dropped, columns) = object.__new__(cls), static
        vars(quotes).update(zip(_LEAVES, children, strict=True), date=date, notes=notes, warnings=warnings)
        vars(quotes).update(dropped=dict(dropped), columns=dict(columns), _agreed=quotes._terms())
        return quotes

    @with_default_promotion
    def __post_init__(self) -> None:
        self._drop_stale()
        check_type("Quotes.option", self.option, Option)
        check_type("Quotes.market", self.market, Market)
        require("The maturity of a quote", self.option.maturity, POSITIVE)
        fields = vars(self)
        given = {
            name: require(f"Quotes.{name}", fields[name], valid)
            for name, valid in _RANGES.items()
            if fields[name] is not None
        }
        option = with_signs(self.option)
        shapes = {"the options": batch_shape((option, self.market))} | {n: np.shape(v) for n, v in given.items()}
        shape = common_shape(shapes)
        if 0 in shape:
            raise ValueError("Quotes is empty: there is nothing to calibrate to.")

        def flat(value: Numbers) -> np.ndarray:
            return arrays_for(value).broadcast_to(arrays_for(value).asarray(value, float), shape).ravel()

        def flat_unless_scalar(field: Field) -> Numbers:
            return field.value if field.is_list or np.ndim(field.value) == 0 else flat(field.value)

        fields["option"] = map_fields(lambda field: field.value if field.is_list else flat(field.value), option)
        fields["market"] = map_fields(flat_unless_scalar, self.market)
        fields.update({name: flat(value) for name, value in given.items()})
        self._complete()
        fields["_agreed"] = self._terms()

    def _complete(self) -> None:
        fields, vanilla = vars(self), is_vanilla(self.option)
        if (self.bid is None) != (self.ask is None) or (
            self.bid is not None and not is_traced(crossed := self.bid > self.ask) and crossed.any()
        ):
            raise ValueError("Quotes needs both bid and ask or neither, and no bid above its ask.")
        if self.implied_vol is not None and not vanilla:
            raise ValueError("Quotes of barriers and digitals need a price, not an implied_vol.")
        if self.price is None and self.implied_vol is not None:
            fields["price"] = flat_prices(self.implied_vol, self.option, self.market)
        elif self.price is None and self.bid is not None:
            fields["price"] = (self.bid + self.ask) / 2
        elif self.price is None:
            raise ValueError("Quotes needs a price, an implied_vol, or a bid and an ask.")
        if self.implied_vol is not None or not vanilla:
            return
        self._invert_prices()

    def _invert_prices(self) -> None:
        vars(self)["implied_vol"] = implied_vols(self.price, self.option, self.market)
        if is_traced(bad := ~(self.implied_vol > 0)):
            return
        if not is_european(self.option):  # a price at its exercise value is sound, though it has no volatility
            exercised = np.maximum(self.option.kind * (self.market.spot - self.option.strike), 0.0)
            bad &= np.abs(self.price - exercised) > 1e-5 * self.option.strike
        if bad.any():
            at = int(np.argmax(bad))
            raise ValueError(
                f"Quotes.price {self.price[at]:g} at index {at} (strike {self.option.strike[at]:g}) has no "
                f"implied volatility: it is not within the no-arbitrage bounds. {bad.sum()} of the quotes are like it."
            )

    def __len__(self) -> int:
        return len(self.price)

    def _columns(self) -> dict[str, np.ndarray]:
        option, sides = self.option, {} if self.bid is None else {"bid": self.bid, "ask": self.ask}
        terms: dict[str, Any] = {
            "kind": np.where(option.kind > 0, "call", "put"),
            "strike": option.strike,
            "maturity": option.maturity,
        }
        return terms | {
            "forward": forwards(option, self.market),
            "price": self.price,
            **sides,
            "implied_vol": quoted_vols(self),
        }

    def _by_expiry(self) -> list[Expiry]:
        table, expiries = self._columns(), []
        rates = accrued(self.market.rate, table["maturity"], np) / table["maturity"]
        for maturity in np.unique(table["maturity"]):
            own = np.flatnonzero(table["maturity"] == maturity)
            own = own[np.argsort(table["strike"][own])]
            level = np.median(table["forward"][own])
            at_the_money = np.interp(level, table["strike"][own], table["implied_vol"][own])
            expiries.append(Expiry(maturity, len(own), level, np.median(rates[own]), at_the_money))
        return expiries

    def _sections(self) -> list[Section]:
        rows = [
            (f"{365 * maturity:.5g}", str(count), f"{level:.6g}", f"{100 * rate:.2f}", f"{100 * vol:.2f}")
            for maturity, count, level, rate, vol in self._by_expiry()
        ]
        overview = [
            ("spot", f"{np.median(self.market.spot):.6g}"),
            *([] if self.date is None else [("date", str(self.date))]),
            ("exercise", self.option.exercise if isinstance(self.option.exercise, str) else "bermudan"),
            ("quotes used", str(len(self))),
            *((f"dropped: {reason}", str(count)) for reason, count in self.dropped.items()),
        ]
        return [
            Section(("days to expiry", "quotes", "forward", "rate, %", "at-the-money vol, %"), rows),
            Section(("Quotes", ""), overview, [f"Warning: {warning}" for warning in self.warnings]),
        ]


def quoted_vols(quotes: Quotes) -> np.ndarray:
    """Implied volatilities, with NaN where there is none."""
    return np.full(len(quotes), np.nan) if quotes.implied_vol is None else quotes.implied_vol


def as_groups(quotes: Quotes | Sequence[Quotes]) -> tuple[Quotes, ...]:
    groups = tuple(quotes) if isinstance(quotes, list | tuple) and quotes else (quotes,)
    for group in groups:
        check_type("quotes, which read_quotes makes from a file or a DataFrame,", group, Quotes)
    return groups
