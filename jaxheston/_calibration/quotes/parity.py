"""Forwards and discount factors from put-call parity, C − P = D·(F − K)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Curve, Dividends, Market

_PAIRS_PER_EXPIRY = 12
_MAX_ROUNDS = 8
_RATE_SCATTER = 0.004  # how far an expiry's rate is expected to lie from the common one
_RATE_SIZE = 0.05  # how far the common rate is expected to lie from zero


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

    @property
    def uses_parity(self) -> bool:
        settled = self.forwards is not None or (self.yields is not None and self.spot is not None)
        return len(self.pairs.strike) > 0 and (self.rates is None or not settled)

    def market(self, premium: np.ndarray | None = None) -> Market:
        """The market that fits best, once `premium` is taken off the prices of `pairs.options`."""
        pairs, times = self.pairs, self.maturities
        difference = pairs.call - pairs.put
        if premium is not None:
            difference = difference - np.subtract(*np.nan_to_num(premium).reshape(2, -1))
        members = [np.flatnonzero(pairs.maturity == time) for time in times]
        rates = _rates(times, members, pairs, difference) if self.rates is None else self.rates
        growth = np.exp(rates * times)
        forwards = self.forwards
        if forwards is None and len(pairs.strike) and (self.yields is None or self.spot is None):
            implied = (pairs.strike[m] + difference[m] * g for m, g in zip(members, growth, strict=True))
            forwards = np.array([np.median(values) if len(values) else np.nan for values in implied])
        yields = np.zeros_like(times) if self.yields is None else self.yields
        spot = self.spot
        if forwards is not None:
            known = np.isfinite(forwards)
            for _ in range(1 if self.dividends is None else 6):  # the dividends' value depends on the yields
                paid = self._paid(rates - yields)
                if self.spot is None:
                    spot = float((forwards * np.exp((yields - rates) * times) + paid)[known][0])
                with np.errstate(invalid="ignore"):
                    found = rates - np.log(forwards / (spot - paid)) / times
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


def settled_premium(update: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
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


def _rates(times: np.ndarray, members: list[np.ndarray], pairs: Pairs, difference: np.ndarray) -> np.ndarray:
    """Zero rates from parity's slope. A short expiry says little, so each leans on the rest by its precision."""
    estimates, variances = np.zeros_like(times), np.full_like(times, 1e6)
    for at, chosen in enumerate(members):
        if len(chosen) >= 3:
            slope, error = _robust_slope(pairs.strike[chosen], -difference[chosen], pairs.spread[chosen])
            if slope > 0 and abs(np.log(slope)) < 0.5 * times[at]:
                estimates[at], variances[at] = -np.log(slope) / times[at], (error / times[at]) ** 2 + 1e-16
    weights = 1 / (variances + _RATE_SCATTER**2)
    common = np.sum(weights * estimates) / (np.sum(weights) + _RATE_SIZE**-2)
    return common + (estimates - common) * _RATE_SCATTER**2 * weights


def _robust_slope(x: np.ndarray, y: np.ndarray, spread: np.ndarray) -> tuple[float, float]:
    """A least-squares slope and its standard error, without the outliers from a repeated-median line."""
    x = x - x.mean()
    others = ~np.eye(len(x), dtype=bool)
    slopes = ((y[:, None] - y)[others] / (x[:, None] - x)[others]).reshape(len(x), -1)
    misses = y - np.median(np.median(slopes, axis=1)) * x
    misses = np.abs(misses - np.median(misses))
    good = misses <= 5 * np.median(misses) + np.median(spread) / 4 + 1e-9 * np.ptp(x)
    x, y = x[good] - x[good].mean(), y[good] - y[good].mean()
    slope = x @ y / (x @ x)
    noise = np.sqrt(np.sum((y - slope * x) ** 2) / max(len(x) - 2, 1))
    return float(slope), float(max(noise, np.median(spread) / 20) / np.sqrt(x @ x))
