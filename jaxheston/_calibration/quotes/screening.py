"""Which quotes to calibrate to."""

import dataclasses

import numpy as np

from jaxheston._descriptions.validation import NON_NEGATIVE, POSITIVE, require_one


@dataclasses.dataclass(frozen=True, kw_only=True)
class Filters:
    """What `read_quotes` leaves out. None turns a limit off.

    min_days, max_years: the range of times to expiry.
    max_deviations: the largest |log(K/F)|/(σ√T), with σ the expiry's at-the-money volatility.
    out_of_the_money: whether to use only calls at or above the forward and puts below it.
    stale_days: the most days since the last trade, where the source says.
    arbitrage: whether to drop quotes that allow a vertical or butterfly arbitrage across the spread.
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
