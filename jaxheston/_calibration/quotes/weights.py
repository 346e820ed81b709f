"""How much each quote counts in the loss."""

from collections.abc import Sequence

import numpy as np

from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._descriptions.validation import NON_NEGATIVE, check_choice, is_traced, require


def resolve_weights(groups: Sequence[Quotes], weights: AnyNumbers | str | None, loss: str) -> list[np.ndarray]:
    """Each group's weights, which sum to 1 over all groups."""
    total, xp = sum(map(len, groups)), volatilities.arrays_for(groups, weights)
    if isinstance(weights, str):
        check_choice("weights, unless it is an array,", weights, ("equal", "spread"))
        weights = xp.concatenate([_spread_weights(group, loss) for group in groups]) if weights == "spread" else None
    weights = np.ones(total) if weights is None else require("weights", xp.ravel(xp.asarray(weights)) * 1, NON_NEGATIVE)
    if weights.size != total or not (is_traced(weights) or weights.any()):
        raise ValueError(f"weights needs one number for each of the {total} quotes, not all zero; got {weights.size}.")
    return (xp if is_traced(weights) else np).split(
        weights / weights.sum(), np.cumsum([len(group) for group in groups])[:-1]
    )


def _spread_weights(quotes: Quotes, loss: str) -> np.ndarray:
    if quotes.bid is None:
        raise ValueError("weights='spread' (--weights spread) needs bids and asks, and these quotes have none.")
    xp, spread = volatilities.arrays_for(quotes), (quotes.ask - quotes.bid) / quotes.market.spot
    if loss == "vol":
        vegas = volatilities.black_vegas(xp.nan_to_num(quoted_vols(quotes), nan=0.2), quotes.option, quotes.market)
        spread = (quotes.ask - quotes.bid) / xp.maximum(vegas, 1e-12)
    # The floor keeps a locked market from taking all the weight.
    return 1 / xp.maximum(spread, xp.maximum(xp.median(spread) / 4, 1e-8)) ** 2
