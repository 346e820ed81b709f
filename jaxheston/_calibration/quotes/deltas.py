"""Currency smiles as they are quoted: by delta, as risk reversals and strangles.

Reference: I. Clark, Foreign Exchange Option Pricing, 2011, chapter 3.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

# The premium is paid in whichever of a pair's currencies comes first here.
_PREMIUM_ORDER = (
    *("USD", "EUR", "GBP", "AUD", "NZD", "CAD", "CHF", "NOK", "SEK", "DKK"),
    *("CZK", "PLN", "TRY", "MXN", "JPY"),
)
_MAJORS = {*_PREMIUM_ORDER[:10], "JPY"}
_LATIN_AMERICAN = {"BRL", "CLP", "COP", "MXN", "PEN", "ARS", "UYU"}
_OTHERS = (
    "AED AMD AOA AZN BDT BGN BHD BOB BWP BYN CNH CNY CRC DOP DZD EGP ETB GEL GHS GTQ HKD HRK HUF IDR ILS INR IQD ISK "
    "JMD JOD KES KRW KWD KZT LBP LKR MAD MNT MUR MYR MZN NGN OMR PHP PKR PYG QAR RON RSD RUB SAR SGD THB TND TWD TZS "
    "UAH UGX UYU UZS VND XAF XAG XAU XOF XPD XPT ZAR ZMW"
)
CURRENCIES = {*_PREMIUM_ORDER, *_LATIN_AMERICAN, *_OTHERS.split()}


class DeltaConventions(NamedTuple):
    """`read_quotes`'s arguments of these names. None is the market's usual choice."""

    delta: str | None = None
    premium_adjusted: bool | None = None
    atm: str | None = None
    strangle: str | None = None

    def for_pair(self, pair: str) -> "DeltaConventions":
        """`delta` stays None where it is spot up to a year, and forward beyond."""
        both = pair[:3], pair[3:]
        foreign, domestic = ([*_PREMIUM_ORDER, name].index(name) for name in both)
        return DeltaConventions(
            self.delta or (None if set(both) <= _MAJORS else "forward"),
            foreign < domestic if self.premium_adjusted is None else self.premium_adjusted,
            self.atm or ("forward" if set(both) & _LATIN_AMERICAN else "delta-neutral"),
            self.strangle or "market",
        )


class Tenor(NamedTuple):
    """Its methods take signed deltas, with 0 for at the money, and strikes as log(K/F)."""

    years: float
    foreign_discount: float
    carry: float  # log(F/S)
    conventions: DeltaConventions

    def strike(self, delta: float, vol: float) -> float:
        rules, deviation, side = self.conventions, vol * np.sqrt(self.years), np.sign(delta)
        if not delta:
            neutral = deviation**2 / (-2 if rules.premium_adjusted else 2)
            return {"forward": 0.0, "spot": -self.carry}.get(rules.atm or "", neutral)
        in_spot = rules.delta == "spot" or (rules.delta is None and self.years < 1.03)
        size = abs(delta) / (self.foreign_discount if in_spot else 1.0)
        plain = deviation * (deviation / 2 - side * ndtri(size))
        if vol <= 0 or size >= 1:
            raise ValueError(f"no strike has a delta of {delta:g} at a volatility of {vol:.2%}")
        if not rules.premium_adjusted:
            return plain

        def excess(k: float) -> float:
            return np.exp(k) * ndtr(-side * (k / deviation + deviation / 2)) - size

        # A call's adjusted delta has a peak, and the strike that is meant lies above it.
        ladder = plain - deviation * np.linspace(0, 6, 601)
        crossed = np.flatnonzero(side * excess(ladder) >= 0)
        if not len(crossed):
            raise ValueError(f"no strike has a premium-adjusted delta of {delta:g} at a volatility of {vol:.2%}")
        return optimize.brentq(excess, ladder[crossed[0]], plain + 1e-9, xtol=1e-14)

    def _price(self, side: float, k: float, vol: float) -> float:
        deviation = vol * np.sqrt(self.years)
        return side * (
            ndtr(side * (deviation / 2 - k / deviation)) - np.exp(k) * ndtr(-side * (deviation / 2 + k / deviation))
        )

    def smile(self, atm: float, reversals: Mapping[float, float], flies: Mapping[float, float]) -> dict[float, float]:
        """The volatility at each delta.

        A market strangle is a price: that of a call and a put struck at, and priced with, the one volatility
        `atm` + fly. The smile must match it, so its own strangles are solved for, with the variance
        a monotone cubic in log-strike between its points.
        """

        def with_flies(own: np.ndarray) -> dict[float, float]:
            pairs = zip(flies, own, strict=True)
            return {0.0: atm} | {
                side * size: atm + fly + side * reversals[size] / 2 for size, fly in pairs for side in (-1, 1)
            }

        def errors(own: np.ndarray) -> list[float]:
            curve = _monotone_cubic(sorted((self.strike(*point), point[1]) for point in with_flies(own).items()))
            legs = [
                [(side, self.strike(side * size, atm + fly), atm + fly) for side in (-1, 1)]
                for size, fly in flies.items()
            ]
            return [
                sum(self._price(side, k, curve(k)) - self._price(side, k, vol) for side, k, vol in pair)
                / np.sqrt(self.years)
                for pair in legs
            ]

        quoted = np.array(list(flies.values()))
        if self.conventions.strangle == "smile" or not flies:
            return with_flies(quoted)
        # A skew makes the smile's own strangle the larger, so later tries start from higher ones.
        skews = np.array([abs(reversals[size]) for size in flies])
        starts = [quoted + share * skews for share in (0.0, 0.1, 0.25)]
        for start in starts:
            with contextlib.suppress(ValueError):  # a trial smile may have no strike for some delta
                found = optimize.root(errors, start, options={"factor": 0.1, "eps": 1e-8})
                if np.abs(found.fun).max() <= 1e-8:
                    return with_flies(found.x)
        errors(quoted)  # its message is the more useful, if the quotes themselves have no strike
        raise ValueError("no smile matches its market strangles. If they are smile strangles, say strangle='smile'")


def _monotone_cubic(points: list[tuple[float, float]]) -> Callable[[float], float]:
    """It follows a steep smile without the ripples of a spline, and goes straight on beyond the ends."""
    strikes, vols = np.array(points).T
    cubic = PchipInterpolator(strikes, vols**2)

    def curve(k: float) -> float:
        nearest = np.clip(k, strikes[0], strikes[-1])
        return max(float(cubic(nearest) + (k - nearest) * cubic(nearest, 1)), 1e-8) ** 0.5

    return curve
