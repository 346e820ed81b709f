"""Which quotes to calibrate to."""

import dataclasses
import itertools

import numpy as np

from jaxheston._calibration.quotes.volatilities import black_prices
from jaxheston._contracts.option import Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import NON_NEGATIVE, POSITIVE, require_one


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filters:
    """What `read_quotes` leaves out. None turns a limit off.

    Args:
        min_days: the shortest time to expiry.
        max_years: the longest.
        max_deviations: the largest |log(K/F)|/(σ√T), with σ the expiry's at-the-money volatility.
        out_of_the_money: whether to use only calls at or above the forward and puts below it.
        stale_days: the most days since the last trade, where the source says.
        arbitrage: whether to drop quotes that allow a vertical, butterfly or calendar arbitrage across the spread.
    """

    min_days: float | None = 7
    max_years: float | None = None
    max_deviations: float | None = 4.0
    out_of_the_money: bool = True
    stale_days: float | None = 7
    arbitrage: bool = True

    def __post_init__(self) -> None:
        limits = {
            "min_days": NON_NEGATIVE,
            "max_years": POSITIVE,
            "max_deviations": POSITIVE,
            "stale_days": NON_NEGATIVE,
        }
        for name, valid in limits.items():
            if getattr(self, name) is not None:
                require_one(f"Filters.{name}", getattr(self, name), valid)


def arbitrage_culprits(strike: np.ndarray, bid: np.ndarray, ask: np.ndarray, sign: float) -> np.ndarray:
    """A mask of the few calls (or puts) of one expiry without which their neighbours admit no arbitrage."""
    kept = np.argsort(sign * strike)  # prices should fall, and be convex, in this order

    def profits(index: np.ndarray) -> np.ndarray:
        """For each quote, the gain from selling it at its bid against its neighbours at their asks."""
        k, sell, buy = strike[index], bid[index], ask[index]
        gain = np.zeros(len(index))
        gain[1:] = sell[1:] - buy[:-1]
        share = (k[2:] - k[1:-1]) / (k[2:] - k[:-2])
        gain[1:-1] = np.maximum(gain[1:-1], sell[1:-1] - share * buy[:-2] - (1 - share) * buy[2:])
        return np.maximum(gain - 1e-9 * k, 0.0)

    while len(kept) > 1 and (gains := profits(kept)).any():
        worst = int(np.argmax(gains))
        suspects = [at for at in (worst, worst - 1, worst + 1) if 0 <= at < len(kept)]
        kept = min((np.delete(kept, at) for at in suspects), key=lambda rest: profits(rest).sum())
    return ~np.isin(np.arange(len(strike)), kept)


def calendar_culprits(maturity: np.ndarray, moneyness: np.ndarray, vol: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """A mask of the quotes without which no call, per unit of forward, is bid above the ask of a later one.

    `margin` is half the spread, in volatility. Calls are convex, so a chord between asks bounds them from above.
    """
    calls = Option(kind="call", strike=moneyness, maturity=maturity)
    bid, ask = (black_prices(np.clip(vol + side * margin, 1e-4, 10.0), calls, Market(spot=1.0)) for side in (-1, 1))
    order, kept = np.argsort(moneyness), np.ones(len(vol), bool)

    def level(index: np.ndarray, points: np.ndarray) -> float:
        return float(np.mean(np.interp(points, moneyness[index], vol[index])))

    while True:
        smiles = [order[(kept & (maturity == time))[order]] for time in np.unique(maturity[kept])]
        for at, (near, far) in enumerate(itertools.pairwise(smiles)):
            above = near[bid[near] > np.interp(moneyness[near], moneyness[far], ask[far], np.inf, np.inf) + 1e-7]
            if len(above):
                # The culprit is the expiry without which the term structure is smoother.
                levels = [level(smile, moneyness[above]) for smile in smiles[max(at - 1, 0) : at + 3]]
                without = [np.abs(np.diff(np.delete(levels, min(at, 1) + k))).sum() for k in (0, 1)]
                following = np.searchsorted(moneyness[far], moneyness[above]).clip(0, len(far) - 1)
                kept[above if without[0] <= without[1] else far[following]] = False
                break
        else:
            return ~kept
