"""The dates of cash dividends, from the steps by which the forwards fall."""

from typing import NamedTuple

import numpy as np

_PERIODS = (1 / 4, 1 / 2, 1.0, 1 / 12)  # the most common first
_PHASES = 90
_DRIFT = 0.025  # of the spot, a year: how much a wrong rate or a borrowing cost may add to the payouts
_EVIDENCE = 16.0  # in χ², so four standard deviations
_RARER_PERIOD = 2.0  # what each less common period must gain in χ² to be preferred


class Payouts(NamedTuple):
    """By expiry, the present value of what is paid before it and the doubt in that, per unit of spot."""

    maturities: np.ndarray
    values: np.ndarray
    doubts: np.ndarray


class ScheduleFit(NamedTuple):
    size: float  # of a share of 1, per unit of spot
    drift: float  # the steady part of the payouts, per year
    misfit: float  # χ²


class Schedule(NamedTuple):
    """Dividends at `times`, in proportion to `shares`."""

    times: np.ndarray
    shares: np.ndarray

    def fitted(self, payouts: Payouts, usual_drift: float = _DRIFT) -> ScheduleFit:
        """The payouts as these dividends, plus a small steady drift."""
        paid = (self.times <= payouts.maturities[:, None]) @ self.shares
        design = np.vstack([np.c_[paid, payouts.maturities] / payouts.doubts[:, None], [0.0, 1 / usual_drift]])
        target = np.append(payouts.values / payouts.doubts, 0.0)
        solution = np.linalg.lstsq(design, target, rcond=None)[0]
        return ScheduleFit(float(solution[0]), float(solution[1]), float(np.sum((design @ solution - target) ** 2)))

    def is_evident(self, payouts: Payouts) -> bool:
        """Whether these dividends explain the payouts clearly better than a steady drift alone."""
        steady = self._replace(shares=np.zeros_like(self.shares))
        return steady.fitted(payouts).misfit - self.fitted(payouts).misfit > _EVIDENCE

    def size(self, payouts: Payouts) -> float:
        """Without any drift, so that as little as possible is left to a yield."""
        paid = (self.times <= payouts.maturities[:, None]) @ self.shares / payouts.doubts
        return max(float(paid @ (payouts.values / payouts.doubts) / (paid @ paid)), 0.0)


def find_schedule(payouts: Payouts) -> Schedule | None:
    """Equal dividends at a regular period, if those explain the payouts. Otherwise one for each clear step."""
    candidates = [_best_phase(payouts, period) for period in _PERIODS]
    costs = [cost + _RARER_PERIOD * rank for rank, (_, cost) in enumerate(candidates)]
    regular, irregular = candidates[int(np.argmin(costs))][0], _steps(payouts)
    size, _, misfit = regular.fitted(payouts)
    if size > 0 and (irregular is None or misfit < len(payouts.values) + 2 * irregular.fitted(payouts).misfit):
        return regular
    return irregular


def _best_phase(payouts: Payouts, period: float) -> tuple[Schedule, float]:
    """All first dates that put the dividends between the same expiries fit alike, so the middle one is taken."""
    schedules = []
    for first in period * (np.arange(_PHASES) + 0.5) / _PHASES:
        times = np.arange(first, max(payouts.maturities[-1], first) + 1e-9, period)
        schedules.append(Schedule(times, np.ones(len(times))))
    sizes, _, costs = np.array([schedule.fitted(payouts) for schedule in schedules]).T
    costs = np.where(sizes > 0, costs, np.inf)
    best = np.flatnonzero(costs <= costs.min() + 1e-9)
    return schedules[best[len(best) // 2]], float(costs.min())


def _steps(payouts: Payouts) -> Schedule | None:
    edges, rises = np.append(0.0, payouts.maturities), np.diff(payouts.values, prepend=0.0)
    clear = rises > payouts.doubts + np.append(0.0, payouts.doubts[:-1]) + _DRIFT * np.diff(edges) / 3
    return Schedule((edges[:-1] + edges[1:])[clear] / 2, rises[clear] / rises.max()) if clear.any() else None
