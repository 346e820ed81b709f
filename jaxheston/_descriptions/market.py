"""Spot, rates, yields and cash dividends."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.validation import (
    FUTURE_YEARS,
    NON_NEGATIVE,
    POSITIVE,
    RATE,
    YEARS,
    check_dated,
    check_fields,
    check_type,
    is_traced,
)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Curve:
    """Continuously compounded zero rates: linear between `times`, flat beyond both ends."""

    times: Numbers
    zero_rates: Numbers

    _ranges: ClassVar = {"times": YEARS, "zero_rates": RATE}
    _dated: ClassVar = ("times", "zero_rates")

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, *self._dated)
        if not is_traced(self.times) and (np.diff(np.asarray(self.times)) <= 0).any():
            raise ValueError(f"Curve.times must be strictly increasing, got {np.asarray(self.times)}.")

    def _consistent(self) -> jax.Array:
        return jnp.all(jnp.diff(self.times) > 0)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Dividends:
    """Cash `amounts` by which the spot drops at `times`, though never below zero.

    Dividends after an option's maturity do not affect it.
    """

    times: Numbers
    amounts: Numbers

    _ranges: ClassVar = {"times": FUTURE_YEARS, "amounts": NON_NEGATIVE}
    _dated: ClassVar = ("times", "amounts")

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, *self._dated, allow_empty=True)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Market:
    """The spot, with a rate and a dividend yield (numbers or curves) and optional cash dividends.

    For a currency pair, `dividend_yield` is the foreign rate.
    """

    spot: Numbers
    rate: Numbers | Curve = 0.0
    dividend_yield: Numbers | Curve = 0.0
    dividends: Dividends | None = None

    _ranges: ClassVar = {"spot": POSITIVE, "rate": RATE, "dividend_yield": RATE}

    def __post_init__(self) -> None:
        check_fields(self)
        if self.dividends is not None:
            check_type("Market.dividends", self.dividends, Dividends)


def accrued(rate: Numbers | Curve, time: Numbers) -> jax.Array:
    """The integral of the instantaneous rate from now to `time`."""
    if isinstance(rate, Curve):
        return jnp.interp(time, rate.times, rate.zero_rates) * time
    return rate * time


def carry(market: Market, time: Numbers) -> jax.Array:
    """The log of forward over spot, before cash dividends."""
    return accrued(market.rate, time) - accrued(market.dividend_yield, time)


def discount(market: Market, time: Numbers) -> jax.Array:
    return jnp.exp(-accrued(market.rate, time))


def forward(market: Market, time: Numbers) -> jax.Array:
    """The forward price, net of the cash dividends paid up to `time`."""
    spot = market.spot
    if market.dividends is not None:
        times, amounts = market.dividends.times, market.dividends.amounts
        paid = times <= jnp.asarray(time)[..., None]
        per_date = jax.vmap(lambda t: jnp.exp(-carry(market, t)), out_axes=-1)(times)
        spot = spot - jnp.sum(paid * amounts * per_date, axis=-1)
    return spot * jnp.exp(carry(market, time))


def shifted(rate: Numbers | Curve, shift: Numbers) -> Numbers | Curve:
    """The rate, or every point of the curve, moved by `shift`."""
    if isinstance(rate, Curve):
        return unchecked(rate, zero_rates=rate.zero_rates + shift)
    return rate + shift
