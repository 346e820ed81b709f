"""Spot, rates, yields and cash dividends."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.fields import check_fields, declare
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField, pytree, unchecked
from jaxheston._descriptions.validation import (
    FUTURE_YEARS,
    NON_NEGATIVE,
    POSITIVE,
    RATE,
    YEARS,
    check_dated,
    check_increasing,
    check_type,
    is_traced,
)

_CURVE_POINTS, _DIVIDENDS = 64, 8  # lists up to these lengths share a program
_RATE_STEP = 5e-4


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Curve:
    """Continuously compounded zero rates: linear between `times`, flat beyond both ends."""

    times: NumbersField = declare(YEARS, axes=1, room=_CURVE_POINTS)  # tenors, which theta holds fixed
    zero_rates: NumbersField = declare(RATE, axes=1, room=_CURVE_POINTS, least_step=_RATE_STEP)

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, "times", "zero_rates")
        check_increasing(self, "times")

    def _consistent(self) -> jax.Array:
        return (self.times[1:] > self.times[:-1]).all()


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Dividends:
    """Cash `amounts` by which the spot drops at `times`, though never below zero.

    Dividends after an option's maturity do not affect it.
    """

    times: NumbersField = declare(FUTURE_YEARS, axes=1, is_date=True, room=_DIVIDENDS)
    amounts: NumbersField = declare(NON_NEGATIVE, axes=1, room=_DIVIDENDS, filler=0.0, least_step=1e-6)

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, "times", "amounts", allow_empty=True)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Market:
    """The spot, with a rate and a dividend yield (numbers or curves) and optional cash dividends.

    For a currency pair, `dividend_yield` is the foreign rate. `funding_spread`, a number or a curve, is added to the
    rate in discounting, and leaves the forward alone. `borrow`, the yearly cost of borrowing the asset, lowers the
    forward as a yield does.
    """

    spot: NumbersField = declare(POSITIVE)
    rate: AnyNumbers = declare(RATE, 0.0, least_step=_RATE_STEP)  # or a Curve
    dividend_yield: AnyNumbers = declare(RATE, 0.0, least_step=_RATE_STEP)
    dividends: Dividends | None = None
    funding_spread: AnyNumbers = declare(RATE, 0.0)
    borrow: AnyNumbers = declare(RATE, 0.0)

    def __post_init__(self) -> None:
        curves = [name for name, value in vars(self).items() if isinstance(value, Curve) and name != "spot"]
        check_fields(self, skip=curves + [name for name in ("funding_spread", "borrow") if vars(self)[name] is None])
        if self.dividends is not None:
            check_type("Market.dividends", self.dividends, Dividends)
            if self.dividends.times.size == 0:
                vars(self)["dividends"] = None

    def _prepared(self) -> "Market":
        """The form in which it is priced. The spread is in both the rate and the yield, so the forward stays."""
        rates = {"rate": self.rate, "dividend_yield": self.dividend_yield}
        for more, names in ((self.funding_spread, ("rate", "dividend_yield")), (self.borrow, ("dividend_yield",))):
            if not (more is None or (type(more) is float and more == 0)):
                rates |= {name: with_spread(rates[name], more) for name in names}
        return unchecked(self, **rates, funding_spread=None, borrow=None)


def with_spread(rate: Numbers, spread: AnyNumbers) -> Numbers | Curve | None:
    """Either may be a curve."""
    curves = [own for own in (rate, spread) if isinstance(own, Curve)]
    if not curves:
        return rate + spread
    if any(np.size(own) > 1 for own in (rate, spread) if not isinstance(own, Curve)):
        raise ValueError("An array of rates or of funding spreads cannot be added to a Curve. Use jax.vmap.")
    xp = jnp if any(map(is_traced, jax.tree.leaves((rate, spread)))) else np
    times: AnyNumbers = [curve.times for curve in curves]
    if any(map(is_traced, times)):  # equal times would make the curve invalid
        times = jnp.sort(jnp.concatenate(times))
        times = times + 1e-6 * np.arange(times.size) * (len(curves) > 1)
    else:
        times = np.unique(np.concatenate(times))
    parts = (xp.interp(times, own.times, own.zero_rates) if isinstance(own, Curve) else own for own in (rate, spread))
    return unchecked(curves[0], times=times, zero_rates=xp.ravel(sum(parts)))


def accrued(rate: Numbers | Curve, time: Numbers, xp: ModuleType = jnp) -> AnyNumbers:
    """The integral of the instantaneous rate from now to `time`. With NumPy as `xp`, nothing compiles."""
    if isinstance(rate, Curve):
        # Interpolation as a sum of ramps compiles many times faster than a search.
        gaps = xp.diff(rate.times)  # zero where a curve is padded with its last point
        ramps = xp.clip((xp.asarray(time)[..., None] - rate.times[:-1]) / xp.where(gaps > 0, gaps, 1.0), 0, 1)
        return (rate.zero_rates[0] + xp.sum(ramps * xp.diff(rate.zero_rates), axis=-1)) * time
    return rate * time


def carry(market: Market, time: Numbers, xp: ModuleType = jnp) -> AnyNumbers:
    """The log of forward over spot, before cash dividends."""
    growth = accrued(market.rate, time, xp) - accrued(market.dividend_yield, time, xp)
    return growth if market.borrow is None else growth - accrued(market.borrow, time, xp)


def discount(market: Market, time: Numbers, xp: ModuleType = jnp) -> AnyNumbers:
    spread = 0.0 if market.funding_spread is None else accrued(market.funding_spread, time, xp)
    return xp.exp(-accrued(market.rate, time, xp) - spread)


def forward(market: Market, time: Numbers, xp: ModuleType = jnp) -> AnyNumbers:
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
