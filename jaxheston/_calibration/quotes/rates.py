"""Zero rates from the slope of put-call parity, and whether it pins them down."""

from typing import NamedTuple

import numpy as np

# Errors in the slope that no spread shows: always, and at worst, as when quotes are not quite simultaneous.
_SLOPE_ERROR, _WORST_SLOPE_ERROR = 5e-5, 1e-3
_WANDER = 0.01  # how far a curve moves between maturities a year apart
ORDINARY_RATE, _ORDINARY_RANGE, _PLAUSIBLE = 0.03, 0.025, (0.0, 0.07)
_PINNED = 0.01  # the most that a rate may be in doubt and still be called parity's
_LOWEST_AMERICAN = -0.015  # a rate below this means that early exercise is worth more than was allowed for
_OUTLIER = 0.012
_AMERICAN_BLUNTING = 3.0  # a rate raises the puts' premium too, which hides most of its effect on the slope


class Rates(NamedTuple):
    zero_rates: np.ndarray
    pinned: bool


def parity_rates(times: np.ndarray, slopes: np.ndarray, errors: np.ndarray, american: bool) -> Rates:
    """A smooth curve through the estimates, on which each counts by its precision. NaN marks a missing slope.

    If they are too vague or contradict each other, it is flat and leans on an ordinary rate.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        estimates = -np.log(slopes) / times
    known = np.abs(estimates) < 0.5
    if not known.any():
        return Rates(np.full_like(times, ORDINARY_RATE if np.isfinite(slopes).any() else 0.0), False)
    estimates, at = estimates[known], times[known]
    blunting = _AMERICAN_BLUNTING if american else 1.0
    least, worst = (blunting * np.hypot(errors[known], floor) / at for floor in (_SLOPE_ERROR, _WORST_SLOPE_ERROR))

    def smoothed(doubts: np.ndarray) -> np.ndarray:
        """The mean of a random walk in maturity, from an unknown level, given the estimates."""
        covariance = 0.3**2 + (_WANDER / blunting) ** 2 * np.minimum(times[:, None], at)
        return ORDINARY_RATE + covariance @ np.linalg.solve(
            covariance[known] + np.diag(doubts**2), estimates - ORDINARY_RATE
        )

    residuals = np.abs(estimates - smoothed(worst)[known])
    precise = worst < _PINNED
    swings = precise.any() and np.mean(residuals[precise] > _OUTLIER / 2 + 2 * worst[precise]) > 0.3
    if american and np.median(estimates[precise] if precise.any() else estimates) < _LOWEST_AMERICAN:
        return Rates(np.full_like(times, ORDINARY_RATE), False)
    if not swings and np.sum(worst**-2) > _PINNED**-2:
        return Rates(smoothed(np.where(residuals > _OUTLIER, 3 * worst, least)), True)
    plausible = (np.abs(estimates - np.clip(estimates, *_PLAUSIBLE)) < 0.005) & (not american)
    doubts = np.hypot(np.where(plausible, least, worst), _OUTLIER * (swings or american))
    votes, weights = np.append(estimates, ORDINARY_RATE), np.append(doubts, _ORDINARY_RANGE) ** -2
    return Rates(np.full_like(times, np.clip(np.average(votes, weights=weights), *_PLAUSIBLE)), False)


def robust_slope(x: np.ndarray, y: np.ndarray, spread: np.ndarray) -> tuple[float, float]:
    """A least-squares slope and its standard error, without the outliers from a repeated-median line."""
    x = x - x.mean()
    others = ~np.eye(len(x), dtype=bool)
    slopes = ((y[:, None] - y)[others] / (x[:, None] - x)[others]).reshape(len(x), -1)
    residuals = y - np.median(np.median(slopes, axis=1)) * x
    residuals = np.abs(residuals - np.median(residuals))
    good = residuals <= 5 * np.median(residuals) + np.median(spread) / 4 + 1e-9 * np.ptp(x)
    x, y = x[good] - x[good].mean(), y[good] - y[good].mean()
    slope = x @ y / (x @ x)
    noise = np.sqrt(np.sum((y - slope * x) ** 2) / max(len(x) - 2, 1))
    return float(slope), float(max(noise, np.median(spread) / 20) / np.sqrt(x @ x))
