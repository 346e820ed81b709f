"""Forwards and discount factors from put-call parity, C − P = D·(F − K)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxheston._calibration.quotes.dividends import Payouts, Schedule, find_schedule
from jaxheston._calibration.quotes.rates import ORDINARY_RATE, Rates, parity_rates, robust_slope
from jaxheston._contracts.option import Option
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Curve, Dividends, Market
from jaxheston._descriptions.pytree import Numbers

_PAIRS_PER_EXPIRY = 12
_MAX_ROUNDS = 8
_LEAST_DOUBT, _STALE_SPOT = 1e-5, 5e-3  # of the spot
_RATE_DOUBT = 0.01  # in a rate from the slope of American parity
# The doubt in a premium of early exercise, as a share of it. A call's also hangs on the dates of estimated dividends.
_PREMIUM_DOUBT, _DATED_PREMIUM_DOUBT = 1 / 3, 2.0
_LUMP = 1.5e-3  # of the spot: a payout so far from steady is a cash dividend


class Pairs(NamedTuple):
    """Calls and puts of the same strike and maturity."""

    maturity: np.ndarray
    strike: np.ndarray
    call: np.ndarray
    put: np.ndarray
    spread: np.ndarray  # of both together; zero if unknown

    def near_the_money(self) -> "Pairs":
        """Those where the two prices are closest: the most liquid, and the least likely to be exercised."""
        chosen = np.zeros(len(self.strike), bool)
        imbalance = np.abs(np.log(self.call / self.put))
        for maturity in np.unique(self.maturity):
            members = np.flatnonzero(self.maturity == maturity)
            members = members[np.argsort(imbalance[members])]
            chosen[members[:3]] = True
            chosen[members[:_PAIRS_PER_EXPIRY]] |= imbalance[members[:_PAIRS_PER_EXPIRY]] < 2
        return Pairs(*(column[chosen] for column in self))

    def options(self, exercise: str) -> Option:
        """The calls, then the puts."""
        kind = np.repeat([1.0, -1.0], len(self.strike))
        return Option(kind=kind, strike=np.tile(self.strike, 2), maturity=np.tile(self.maturity, 2), exercise=exercise)


@dataclasses.dataclass(frozen=True)
class Carry:
    """What is known about the market, by expiry. Whatever is None is left to parity, or else to zero."""

    maturities: np.ndarray
    pairs: Pairs
    spot: float | None = None
    rates: np.ndarray | None = None
    yields: np.ndarray | None = None
    forwards: np.ndarray | None = None
    dividends: Dividends | None = None
    premium: np.ndarray | None = None  # of early exercise in `pairs.options`, at a flat volatility
    on_future: bool = False  # then the yield is the rate
    schedule: Schedule | None = None  # of cash dividends that the forwards show, and that were not given

    @property
    def uses_parity(self) -> bool:
        return len(self.pairs.strike) > 0 and (self.rates is None or not self.knows_forwards)

    @property
    def knows_forwards(self) -> bool:
        return self.forwards is not None or ((self.yields is not None or self.on_future) and self.spot is not None)

    def _by_expiry(self, premium: np.ndarray | None) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Strikes, call less put without `premium`, and spreads."""
        pairs, difference = self.pairs, self.pairs.call - self.pairs.put
        if premium is not None:
            difference = difference - np.subtract(*np.nan_to_num(premium).reshape(2, -1))
        members = (pairs.maturity == time for time in self.maturities)
        return [(pairs.strike[own], difference[own], pairs.spread[own]) for own in members]

    def find_rates(self, premium: np.ndarray | None) -> Rates:
        if self.rates is not None:
            return Rates(self.rates, True)
        found = self.parity_rates(premium)
        if self.schedule is None:
            return found
        # Between dividends the forward grows at the rate, which shows it better than the slope of American parity does.
        drift = self.schedule.fitted(self._payouts(premium, found.zero_rates), _RATE_DOUBT).drift
        return found._replace(zero_rates=found.zero_rates - drift)

    def parity_rates(self, premium: np.ndarray | None) -> Rates:
        lines = (
            robust_slope(k, -gap, spread) if len(k) >= 3 else (np.nan, np.nan)
            for k, gap, spread in self._by_expiry(premium)
        )
        slopes, errors = np.array(list(lines)).T
        return parity_rates(self.maturities, slopes, errors, american=premium is not None)

    def parity_forwards(self, premium: np.ndarray | None, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By expiry, with how far off each may be; NaN where there are no pairs."""
        found = []
        for (strikes, gap, spread), growth in zip(
            self._by_expiry(premium), np.exp(rates * self.maturities), strict=True
        ):
            each = strikes + gap * growth
            middle = np.median(each) if len(each) else np.nan
            found.append(
                (middle, np.median(spread) / 2 + 2 * np.median(np.abs(each - middle)) if len(each) else np.nan)
            )
        forwards, doubts = np.array(found).T
        return forwards, doubts

    def payouts(self, market: Market) -> np.ndarray:
        """By how much the yield lowers each forward's present value."""
        return market.spot * -np.expm1(-market.dividend_yield.zero_rates * self.maturities)

    def _payouts(self, premium: np.ndarray | None, rates: np.ndarray) -> Payouts:
        """At the expiries that have pairs, from the market without any estimated dividends."""
        market = dataclasses.replace(self, schedule=None, rates=rates).market(premium)
        times, pairs = self.maturities, self.pairs
        each = pairs.spread / 2
        if premium is not None:
            calls, puts = np.nan_to_num(premium).reshape(2, -1)
            each += calls * (_PREMIUM_DOUBT if self.schedule is None else _DATED_PREMIUM_DOUBT) + puts * _PREMIUM_DOUBT
        known = np.isin(times, pairs.maturity)
        doubts = np.array([np.median(each[pairs.maturity == time]) for time in times[known]]) / market.spot
        return Payouts(times[known], self.payouts(market)[known] / market.spot, doubts + _LEAST_DOUBT)

    def shows_cash_dividends(self, premium: np.ndarray | None) -> bool:
        """Whether the payouts that parity finds come in steps, and not at a steady rate."""
        if self.dividends is not None or self.knows_forwards or self.spot is None or self.on_future:
            return False
        payouts = self._payouts(premium, self.rates_or_ordinary())
        times, paid, doubts = (column[payouts.maturities < 1.1] for column in payouts)
        if len(times) < 2:
            return False
        # A wrong rate adds a steady drift, and a spot from a little before the quotes moves all payouts alike.
        steady = times * np.median((paid / times)[-3:])
        drift, level = np.polyfit(times, paid, 1, w=1 / doubts)
        is_straight = (np.abs(paid - level - drift * times) < doubts + _LUMP / 3).all() and level < _STALE_SPOT
        return bool((np.abs(paid - steady) > doubts + _LUMP).any() and not is_straight)

    def has_evident_schedule(self) -> bool:
        rates = self.find_rates(self.premium).zero_rates
        payouts = dataclasses.replace(self, schedule=None)._payouts(self.premium, rates)
        return self.schedule is not None and self.schedule.is_evident(payouts)

    def rates_or_ordinary(self) -> np.ndarray:
        """American parity's own rate is far off while cash dividends are missing."""
        return np.full_like(self.maturities, ORDINARY_RATE) if self.rates is None else self.rates

    def find_schedule(self, premium: np.ndarray | None) -> Schedule | None:
        return find_schedule(self._payouts(premium, self.find_rates(premium).zero_rates))

    def market(self, premium: np.ndarray | None = None) -> Market:
        """The market that fits best, once `premium` is taken off the prices of `pairs.options`."""
        times, rates, forwards = self.maturities, self.find_rates(premium).zero_rates, self.forwards
        if self.schedule is not None and self.spot is not None:
            size = self.schedule.size(self._payouts(premium, rates))
            estimated = Dividends(times=self.schedule.times, amounts=size * self.spot * self.schedule.shares)
            return dataclasses.replace(self, schedule=None, rates=rates, dividends=estimated).market(premium)
        if len(self.pairs.strike) and not self.knows_forwards:
            forwards = self.parity_forwards(premium, rates)[0]
        stated = rates if self.on_future and self.yields is None else self.yields
        yields, spot = np.zeros_like(times) if stated is None else stated, self.spot
        if forwards is not None:
            known = np.isfinite(forwards)
            for _ in range(1 if self.dividends is None else 6):  # the dividends' value depends on the yields
                paid = self._paid(rates - yields)
                if self.spot is None:
                    # Parity gives the growth between forwards far better than the slope of the rates.
                    steady = rates if self.rates is not None else np.full_like(rates, rates[known][0])
                    early = yields if stated is not None or paid.any() else _steady_yield(times, forwards, steady)
                    spot = float((forwards * np.exp((early - rates) * times) + paid)[known][0])
                with np.errstate(invalid="ignore"):
                    found = rates - np.log(forwards / (spot - paid)) / times
                if stated is None or self.forwards is not None:
                    yields = np.interp(times, times[known], found[known])
            if not (np.abs(yields) <= 1).all():
                at = np.argmax(np.nan_to_num(np.abs(found), nan=0.0))
                raise ValueError(
                    f"The spot {spot:g} does not fit the forward {forwards[at]:g} that the quotes give at "
                    f"{times[at] * 365:.0f} days. Correct it with spot= (--spot), or check the dividends."
                )
        return Market(
            spot=spot,
            rate=Curve(times=times, zero_rates=rates),
            dividend_yield=Curve(times=times, zero_rates=yields),
            dividends=self.dividends,
        )

    def _paid(self, carry_rates: np.ndarray) -> np.ndarray:
        """The part of the spot that cash dividends take before each expiry."""
        if self.dividends is None:
            return np.zeros_like(self.maturities)
        times, amounts = np.asarray(self.dividends.times), np.asarray(self.dividends.amounts)
        values = amounts * np.exp(-np.interp(times, self.maturities, carry_rates) * times)
        return falls_due(times, self.maturities[:, None], np) @ values


def _steady_yield(times: np.ndarray, forwards: np.ndarray, rates: np.ndarray) -> float:
    """Between the first and the last forward. It is the best guess for the time before the first, too."""
    first, last = np.flatnonzero(np.isfinite(forwards))[[0, -1]]
    logs = np.log(forwards) - rates * times
    return float((logs[first] - logs[last]) / (times[last] - times[first])) if times[last] > 2 * times[first] else 0.0


def settled_premium(update: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: Numbers) -> np.ndarray:
    """A fixed point of `update`. The value of early exercise depends on the market that is being sought.

    Plain iteration is slow at long maturities, so the last few rounds are mixed (Anderson, 1965).
    """
    results, changes, guess = [], [], start
    for _ in range(_MAX_ROUNDS):
        results.append(np.nan_to_num(update(guess)))
        changes.append((results[-1] - guess) / tolerance)
        if np.abs(changes[-1]).max() < 1:
            return results[-1]
        mix = np.linalg.lstsq(np.diff(changes[-4:], axis=0).T, changes[-1], rcond=1e-3)[0]
        guess = np.maximum(results[-1] - np.clip(mix, -5, 5) @ np.diff(results[-4:], axis=0), 0.0)
    return results[np.argmin(np.linalg.norm(changes, axis=1))]
