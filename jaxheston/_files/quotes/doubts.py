"""Whatever the vendor, a wrong reading gives an implausible market. These checks judge what was inferred."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxheston._calibration.quotes.parity import Carry
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._files.quotes.chain import USED, Chain
from jaxheston._files.quotes.venues import EUROPEAN_INDICES, VOLATILITY_INDICES
from jaxheston._files.tables.cells import listed, text
from jaxheston._files.tables.headers import simplified

_NEGATIVE_YIELD = -0.015
_MATERIAL = 0.003  # of the spot
_DEEP = 0.03  # in the money, as a share of the forward
_UNIFORM, _DIFFERENT = 0.004, 0.01  # in volatility
_FEW = 3
# A reading is at fault for the first of these, and the market for the second.
_MISREAD = ("unreadable", "symbol mismatch", "arbitrage", "implausible volatility")
_UNQUOTED = ("no quote", "zero bid", "crossed", "stale", "calendar arbitrage", "far wing", "theoretical price")


def judge_yields(chain: Chain, carry: Carry, market: Market) -> None:
    """A share cannot pay a negative dividend, but early exercise that is overlooked makes it seem to."""
    is_stock = not (
        chain.on_future
        or chain.venue.exercise
        or chain.venue.expiry_day
        or {*chain.live.underlying, *chain.mentions(EUROPEAN_INDICES)} & {*EUROPEAN_INDICES, *VOLATILITY_INDICES}
    )
    from_parity = carry.spot is not None and len(carry.pairs.strike) and not carry.knows_forwards
    if not (is_stock and from_parity and (carry.rates is not None or carry.find_rates(carry.premium).pinned)):
        return
    yields = np.asarray(market.dividend_yield.zero_rates)
    if max(np.median(yields), yields[-1]) < _NEGATIVE_YIELD and -yields[-1] * carry.maturities[-1] > _MATERIAL:
        american = "" if carry.premium is not None else "If the options are American, give exercise= (--exercise). "
        chain.warnings.append(
            f"Put-call parity gives a dividend yield of {np.median(yields):.1%}, and no stock pays less than nothing. "
            f"{american}Check spot= and rate= (--spot, --rate)."
        )


def judge_exercise_values(chain: Chain, market: Market) -> None:
    """A few offers below the exercise value are stale. Most of one side mean that the forward is wrong."""
    live = chain.live
    times = live.maturity.to_numpy()
    forwards = forward(market, times, np)
    discounts = discount(market, times, np)
    gain = live.kind * (forwards - live.strike)
    shortfall = (discounts * gain - live.ask.fillna(live.price))[gain > _DEEP * forwards]
    for kind, short in shortfall.groupby(live.kind):
        below = short[short > _MATERIAL * market.spot]
        # Deep options lose their time value first, so that is where a wrong spot shows.
        if len(below) >= _FEW and len(below) > (0.2 if chain.has("ask") else 0.5) * len(short):
            if live.kind.nunique() == 2 and len(below) < 0.5 * len(short):
                continue  # parity has settled the forward
            worst = live.loc[below.idxmax()]
            chain.warnings.append(
                f"{len(below)} {'calls' if kind == 1 else 'puts'} are offered below their exercise value, by "
                f"{below.max():.3g} in line {worst.line}. The spot of {market.spot:g} may be wrong, or a dividend "
                "missing. Check spot= and dividend_yield= (--spot, --dividend-yield)."
            )


def without_theoretical_prices(chain: Chain, build: Callable[[Chain], Quotes]) -> Quotes:
    """Some exchanges settle what did not trade at one volatility of their own."""
    header = simplified(chain.cells.headers.get("price"))
    if chain.quoted_in != ("price",) or not (header.startswith(("settl", "sttl")) or (chain.live.traded == 0).any()):
        return build(chain)
    unbuilt, quotes = chain.copy(), build(chain)
    vols, traded = chain.frame.implied_vol.dropna(), unbuilt.frame.traded > 0
    idle, active = vols[~traded], vols[traded]
    level = idle.median()
    alike = (idle - level).abs() < _UNIFORM
    knows_trades = unbuilt.has("traded")
    if alike.sum() >= 2 * _FEW and alike.mean() > (0.6 if knows_trades else 0.4) and _spans_strikes(chain, idle[alike]):
        if active.empty:
            vars(quotes)["warnings"] += (
                f"{alike.sum()} of {len(idle)} prices give the same volatility, {level:.1%}, so they are probably the "
                "exchange's theoretical prices. Map a column of volumes (--column traded=NAME), or one of traded "
                "prices (--column price=NAME).",
            )
        elif (active - level).abs().median() > _DIFFERENT:
            vars(chain).update(vars(unbuilt))
            chain.drop(~traded, "theoretical price")
            chain.notes.append(
                f"The contracts that did not trade all settled at a volatility of {level:.1%}. These are the "
                "exchange's theoretical prices, and were left out."
            )
            return build(chain)
    return quotes


def _spans_strikes(chain: Chain, vols: pd.Series) -> bool:
    """Any smile is flat over a narrow range."""
    own = chain.frame.loc[vols.index]
    deviations = np.log(own.strike / own.forward) / (vols * np.sqrt(own.maturity))
    return bool(deviations.max() - deviations.min() > 1.5)


def report_losses(chain: Chain) -> None:
    """Say so if a whole expiry, or most of the quotes, were dropped for a fault."""
    frame = chain.frame
    written = chain.cells.columns.get("expiry")
    expiries = frame.expiry.dt.strftime("%Y-%m-%d")
    if written is not None:
        expiries = expiries.fillna(frame.entry.map(lambda entry: text(written[entry])[:30]))
    expiries = expiries.fillna((365 * frame.maturity).map("{:.0f} days".format))
    faulty = frame.status.isin((*_MISREAD, *_UNQUOTED))
    lost = [
        name
        for name, status in frame.status.groupby(expiries)
        if name and faulty[status.index].sum() >= _FEW and not (status == USED).any()
    ]
    if lost:
        _tell(chain, f"No quote of the expiry {listed(lost)} was kept", frame[faulty & expiries.isin(lost)])
    elif faulty.mean() > 0.5:
        _tell(chain, f"{faulty.sum()} of {len(frame)} quotes were dropped", frame[faulty])


def _tell(chain: Chain, loss: str, dropped: pd.DataFrame) -> None:
    reason = dropped.status.mode()[0]
    example = chain.example(dropped[dropped.status == reason])
    (chain.warnings if reason in _MISREAD else chain.notes).append(f"{loss}, mostly as '{reason}'. {example}".strip())
