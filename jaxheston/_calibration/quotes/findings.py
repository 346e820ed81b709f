"""What to tell the user about a market that was inferred."""

from typing import NamedTuple

import numpy as np

from jaxheston._calibration.quotes.parity import Carry
from jaxheston._descriptions.market import Curve, Market, forward

_STEP = 0.002  # in volatility, between the calls and the puts at the money
_WILD_YIELD = 0.25
_FAR_FORWARD = 0.03  # beyond what such a yield explains


class Findings(NamedTuple):
    notes: list[str]
    warnings: list[str]


def _span(curve: Curve) -> str:
    low, high = (f"{value:.2%}" for value in (np.min(curve.zero_rates), np.max(curve.zero_rates)))
    return low if low == high else f"{low} to {high}"


def parity_steps(carry: Carry, premium: np.ndarray | None, market: Market) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By expiry: the market's forward, parity's, and the step in volatility between them beyond the spreads."""
    times = carry.maturities
    stated, (implied, doubts) = forward(market, times, np), carry.parity_forwards(premium, market.rate.zero_rates)
    return stated, implied, np.nan_to_num((np.abs(stated - implied) - doubts) / (0.4 * stated * np.sqrt(times)))


def contradiction(carry: Carry, premium: np.ndarray | None, market: Market) -> str | None:
    """Where parity puts a forward furthest from the market's, if that leaves a step in the smile."""
    times, (stated, implied, step) = carry.maturities, parity_steps(carry, premium, market)
    at = int(np.argmax(step))
    return f"{implied[at]:.6g}, not {stated[at]:.6g}, at {365 * times[at]:.0f} days" if step[at] > _STEP else None


def describe(carry: Carry, premium: np.ndarray | None, market: Market) -> Findings:
    notes, warnings, paired = [], [], len(carry.pairs.strike) > 0
    if carry.spot is None:
        notes.append(f"Spot {market.spot:.6g}, from the first forward. Change it with spot= (--spot).")
    if carry.rates is None and carry.find_rates(premium).pinned:
        notes.append(f"Rates {_span(market.rate)}, from put-call parity. Change them with rate= (--rate).")
    elif carry.rates is None and paired:
        notes.append(f"The rate of {_span(market.rate)} is a guess. Set it with rate= (--rate).")
        warnings.append(
            f"These quotes cannot pin down the rate, so {_span(market.rate)} is a guess. Set it with rate= (--rate)."
        )
    elif carry.rates is None:
        notes.append("There is no rate, so it is taken as 0. Set it with rate= (--rate).")

    if carry.on_future and carry.yields is None and carry.forwards is None:
        notes.append("The underlying is a future, which has no carry: the yield is the rate.")
    elif carry.forwards is not None or (paired and carry.yields is None):
        source = "the forward column" if carry.forwards is not None else "put-call parity"
        notes.append(f"Forwards from {source}, which gives dividend yields of {_span(market.dividend_yield)}.")
        paid = np.abs(carry.payouts(market)) / market.spot
        if carry.spot is not None and paid[0] > 0.005 + _WILD_YIELD * carry.maturities[0]:
            warnings.append(
                f"The spot {market.spot:g} is {paid[0]:.1%} from what the first forward implies. Check spot= (--spot)."
            )
        elif carry.spot is not None and carry.forwards is None:
            growth = np.log(forward(market, carry.maturities, np) / market.spot)
            excess = np.abs(growth - market.rate.zero_rates * carry.maturities) - _WILD_YIELD * carry.maturities
            if excess[at := np.argmax(excess)] > _FAR_FORWARD:
                warnings.append(
                    f"The forward at {365 * carry.maturities[at]:.0f} days is {np.expm1(growth[at]):+.1%} from the "
                    "spot, so that expiry may be on another underlying. Choose one with underlying= or expiry= "
                    "(--underlying, --expiry)."
                )
    elif carry.yields is None:
        notes.append("There is no dividend yield, so it is taken as 0. Set it with dividend_yield= (--dividend-yield).")
    if carry.schedule is not None and market.dividends is not None:
        pairs = zip(market.dividends.times, market.dividends.amounts, strict=True)
        warnings.append(
            "The forwards fall in steps, so cash dividends were estimated: "
            f"{', '.join(f'{amount:.3g} on day {365 * time:.0f}' for time, amount in list(pairs)[:8])}. "
            "A date is known only to lie between two expiries. Give the announced ones with "
            "dividends= (--dividend)."
        )
    if paired and carry.knows_forwards and (found := contradiction(carry, premium, market)):
        warnings.append(
            f"Put-call parity gives a forward of {found}. Check spot=, rate= and dividend_yield= (--dividend-yield)."
        )
    return Findings(notes, warnings)
