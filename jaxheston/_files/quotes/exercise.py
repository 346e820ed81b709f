"""Whether a chain's options are American or European."""

import re

import numpy as np
import pandas as pd

from jaxheston._files.quotes.chain import Chain
from jaxheston._files.quotes.venues import EUROPEAN_INDICES


def find_exercise(chain: Chain, given: str | None, spot: float | None, volatilities: bool) -> str:
    styles = set(chain.live["style"]) & {"a", "e"}
    if given and len(styles) == 2:
        chain.drop(chain.frame["style"].isin(styles - {given[0]}), "other exercise style")
    style, reason = (given, "as given") if given else _inferred(chain, styles, spot, volatilities)
    hint = "" if given else " Change it with exercise= (--exercise)."
    chain.notes.append(f"Exercise style: {style.capitalize()}, {reason}.{hint}")
    return style


def _inferred(chain: Chain, styles: set[str], spot: float | None, volatilities: bool) -> tuple[str, str]:
    live, venue = chain.live, chain.venue
    if len(styles) == 2:
        raise ValueError(f"{chain.name} mixes American and European quotes. Choose one with exercise= (--exercise).")
    if styles:
        return "american" if styles == {"a"} else "european", f"from the column {chain.cells.headers['exercise']!r}"
    if venue.exercise:
        return venue.exercise, f"as on {venue.name}"
    ticker = next((name for name in live.underlying.unique() if re.search("[A-Z]", name)), None)
    if index := {ticker} & EUROPEAN_INDICES if ticker else chain.mentions(EUROPEAN_INDICES):
        return "european", f"because {min(index)} is an index"
    if volatilities:
        return "european", "because the quotes are volatilities"
    if spot is not None and _below_intrinsic(live, spot):
        return "european", "because puts are offered below their exercise value"
    if ticker:
        return "american", f"because {ticker} is taken for a listed {'future' if chain.on_future else 'stock or fund'}"
    if venue.stocks_by_default and _obeys_parity(live):
        return "european", "because the prices show no value of early exercise"
    if venue.stocks_by_default:
        return "american", "because the layout is that of US stock options"
    return "european", "because nothing says otherwise"


def _below_intrinsic(live: pd.DataFrame, spot: float) -> bool:
    """Many such puts rule out early exercise. A few are stale."""
    puts = live[(live.kind < 0) & (live.strike > 1.1 * spot) & (live.price > 0)]
    cheap = puts.ask.fillna(puts.price) < puts.strike - 1.003 * spot
    return bool(cheap.sum() >= 3 and cheap.mean() > 0.25)


def _obeys_parity(live: pd.DataFrame) -> bool:
    """Put less call is straight in the strike, with the discount as its slope. Early exercise would bend it."""
    prices = live[live.price > 0].pivot_table(values="price", index=["maturity", "strike"], columns="kind").dropna()
    for _, pairs in prices.groupby("maturity") if prices.shape[1] == 2 else ():
        strikes, gap = pairs.index.get_level_values("strike").to_numpy(), (pairs[-1] - pairs[1]).to_numpy()
        if len(strikes) >= 6 and gap.min() < -0.05 * strikes.mean() and gap.max() > 0.05 * strikes.mean():
            (bend, slope, _), covariance = np.polyfit(strikes / strikes.mean() - 1, gap / strikes.mean(), 2, cov=True)
            if slope < 0.99 and abs(bend) + 2 * np.sqrt(covariance[0, 0]) < (1 - slope) / 10:
                return True
    return False
