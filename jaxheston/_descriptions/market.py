"""Spot, rates, yields and cash dividends."""

import dataclasses
from types import ModuleType

import jax.numpy as jnp

from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.fields import check_fields, declare
from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.validation import (
    FUTURE_YEARS,
    NON_NEGATIVE,
    POSITIVE,
    RATE,
    YEARS,
    check_dated,
    check_increasing,
    check_type,
)

_CURVE_POINTS, _DIVIDENDS = 64, 8  # lists up to these lengths share a program


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Curve:
    """Continuously compounded zero rates: linear between `times`, flat beyond both ends."""

    times: Numbers = declare(YEARS, axes=1, room=_CURVE_POINTS)  # tenors, which theta holds fixed
    zero_rates: Numbers = declare(RATE, axes=1, room=_CURVE_POINTS)

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, "times", "zero_rates")
        check_increasing(self, "times")

    def _consistent(self) -> Numbers:
        return (self.times[1:] > self.times[:-1]).all()


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Dividends:
    """Cash `amounts` by which the spot drops at `times`, though never below zero.

    Dividends after an option's maturity do not affect it.
    """

    times: Numbers = declare(FUTURE_YEARS, axes=1, is_date=True, room=_DIVIDENDS)
    amounts: Numbers = declare(NON_NEGATIVE, axes=1, room=_DIVIDENDS, filler=0.0)

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, "times", "amounts", allow_empty=True)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Market:
    """The spot, with a rate and a dividend yield (numbers or curves) and optional cash dividends.

    For a currency pair, `dividend_yield` is the foreign rate.
    """

    spot: Numbers = declare(POSITIVE)
    rate: Numbers = declare(RATE, 0.0)  # or a Curve
    dividend_yield: Numbers = declare(RATE, 0.0)
    dividends: Dividends | None = None

    def __post_init__(self) -> None:
        check_fields(self, skip=[name for name in ("rate", "dividend_yield") if isinstance(vars(self)[name], Curve)])
        if self.dividends is not None:
            check_type("Market.dividends", self.dividends, Dividends)
            if self.dividends.times.size == 0:
                vars(self)["dividends"] = None


def accrued(rate: Numbers | Curve, time: Numbers, xp: ModuleType = jnp) -> Numbers:
    """The integral of the instantaneous rate from now to `time`. With NumPy as `xp`, nothing compiles."""
    if isinstance(rate, Curve):
        # Interpolation as a sum of ramps compiles many times faster than a search.
        gaps = xp.diff(rate.times)  # zero where a curve is padded with its last point
        ramps = xp.clip((xp.asarray(time)[..., None] - rate.times[:-1]) / xp.where(gaps > 0, gaps, 1.0), 0, 1)
        return (rate.zero_rates[0] + xp.sum(ramps * xp.diff(rate.zero_rates), axis=-1)) * time
    return rate * time


def carry(market: Market, time: Numbers, xp: ModuleType = jnp) -> Numbers:
    """The log of forward over spot, before cash dividends."""
    return accrued(market.rate, time, xp) - accrued(market.dividend_yield, time, xp)


def discount(market: Market, time: Numbers, xp: ModuleType = jnp) -> Numbers:
    return xp.exp(-accrued(market.rate, time, xp))


def forward(market: Market, time: Numbers, xp: ModuleType = jnp) -> Numbers:
    """The forward price, net of the cash dividends paid up to `time`."""
    spot = market.spot
    if market.dividends is not None:
        rank = xp.ndim(carry(market, time, xp))
        times, amounts = (
            xp.reshape(column, (-1, *(1,) * rank)) for column in (market.dividends.times, market.dividends.amounts)
        )
        spot = spot - xp.sum(falls_due(times, time, xp) * amounts * xp.exp(-carry(market, times, xp)), axis=0)
    return spot * xp.exp(carry(market, time, xp))


def shifted(rate: Numbers | Curve, shift: Numbers) -> Numbers | Curve:
    """The rate, or every point of the curve, moved by `shift`."""
    if isinstance(rate, Curve):
        return unchecked(rate, zero_rates=rate.zero_rates + shift)
    return rate + shift
