"""A file says most things twice. These checks compare a reading with what else the file says."""

import re
from collections.abc import Callable

import numpy as np

from jaxheston._calibration.quotes.parity import Carry
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._files.quotes.chain import Chain
from jaxheston._files.tables.cells import listed
from jaxheston._files.tables.headers import PERCENT

# Vendors' volatilities rest on their own rates and clocks, so only a gap that is wide and steady counts.
_VOL_GAP, _RELATIVE_VOL_GAP, _STEADY_SHARE = 0.02, 0.12, 0.75
_NEAR_THE_MONEY = 1.0  # in standard deviations
_RATE_GAP, _AMERICAN_RATE_GAP = 0.02, 0.05
_DAYS_GAP = 2.0
_WILD_VOL, _REMNANT = 1.5, 3
_CHOSEN = ("in the money", "near expiry", "far expiry", "other", "duplicate")  # reasons that cast no doubt on a reading
_LOOKS_LIKE = {
    "bid": r"bid",
    "ask": r"(?<![a-z])ask|offer|(call|put|best)ask",
    "rate": r"(?<![a-z])rate|(interest|free|zero)rate",
}
_NOT_A_PRICE = r"size|sz|qty|quantity|amount|time|date|exch|underlying|iv\b|vol|count"


def reconciled(chain: Chain, rate_is_given: bool, build: Callable[[Chain], Quotes]) -> Quotes:
    """The reading that the file agrees with. A low rate in percent looks like a decimal, so that is tried too."""
    in_percent = chain.copy()
    quotes = build(chain)
    gap, rate_gap = _vol_gap(chain), chain.rate_gap
    header = chain.cells.headers.get("rate")
    if header and not rate_is_given and (gap or rate_gap) and chain.frame.rate.abs().max() > _RATE_GAP:
        in_percent.frame["rate"] *= PERCENT
        witness = "the file's own volatilities" if gap else "put-call parity"
        in_percent.notes.append(
            f"Read {header!r} as percent, which agrees with {witness}. Change it with rate= (--rate)."
        )
        other = build(in_percent)
        if not (_vol_gap(in_percent) or in_percent.rate_gap):
            return other
    if gap:
        vars(quotes)["warnings"] += (
            f"Near the money the prices give a volatility of {gap[0]:.1%}, but the column "
            f"{chain.cells.headers['vol']!r} says {gap[1]:.1%}. Check spot=, rate= and date= (--spot, --rate, --date).",
        )
    if rate_gap:
        vars(quotes)["warnings"] += (
            f"The rate is {rate_gap[0]:.2%}, but put-call parity gives {rate_gap[1]:.2%}. Set it with rate= (--rate).",
        )
    return quotes


def _vol_gap(chain: Chain) -> tuple[float, float] | None:
    """Our volatility near the money and the file's, if they disagree."""
    live = chain.live
    if "vol" not in chain.cells.headers or not {"bid", "price"} & set(chain.quoted_in):
        return None
    distance = np.abs(np.log(live.strike / live.forward)) / (live.implied_vol * np.sqrt(live.maturity))
    near = live[(distance < _NEAR_THE_MONEY) & live.vol.between(0.02, 5)]
    gaps = near.implied_vol - near.vol
    wide = gaps.abs() > np.maximum(_VOL_GAP, _RELATIVE_VOL_GAP * near.vol)
    if len(near) < 2 or max((wide & (gaps > 0)).mean(), (wide & (gaps < 0)).mean()) < _STEADY_SHARE:
        return None
    return float(near.implied_vol.median()), float(near.vol.median())


def compare_rates(chain: Chain, carry: Carry) -> None:
    """Note the rate that parity gives at the last expiry with pairs, if it is far from the one that was stated."""
    if carry.rates is None or chain.undiscounted or not len(carry.pairs.strike):
        return
    found = carry.parity_rates(carry.premium)
    at = np.searchsorted(carry.maturities, carry.pairs.maturity.max())
    allowed = _RATE_GAP if carry.premium is None else _AMERICAN_RATE_GAP
    if found.pinned and abs(carry.rates[at] - found.zero_rates[at]) > allowed:
        chain.rate_gap = float(carry.rates[at]), float(found.zero_rates[at])


def compare_days(chain: Chain) -> None:
    """The two dates count, but a column of days or years that is far from them casts doubt on one of them."""
    live = chain.live
    both = live[live.years.notna() & live.expiry.notna()]
    if chain.date is None or both.empty:
        return
    ours, theirs = 365 * both.maturity, 365 * both.years
    in_trading_days = (theirs - ours * 252 / 365).abs() <= _DAYS_GAP + 0.05 * ours
    differs = ((ours - theirs).abs() > _DAYS_GAP + 0.02 * ours) & ~in_trading_days
    if differs.mean() > 0.5:
        at = ours[differs].idxmin()
        chain.warnings.append(
            f"The dates give {ours[at]:.0f} days to the first expiry, but the file's own column gives "
            f"{theirs[at]:.0f}. The dates were used. Check date= (--date) and dayfirst= (--dayfirst)."
        )


def name_unread_columns(chain: Chain) -> None:
    for role, pattern in _LOOKS_LIKE.items():
        if role in chain.cells.headers or f"{role}_vol" in chain.cells.headers:
            continue
        words = {name: re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in chain.cells.unread}
        if names := [
            name for name, own in words.items() if re.search(pattern, own) and not re.search(_NOT_A_PRICE, own)
        ]:
            chain.warnings.append(
                f"The column {listed([repr(name) for name in names])} was not read, though it looks like the {role}. "
                f"To use it, give columns={{{role!r}: ...}} (--column {role}=NAME)."
            )


def refuse_a_remnant(chain: Chain) -> None:
    """A few wild quotes are what a wrong layout or a wrong unit leaves."""
    live = chain.live
    doubtful = len(chain.frame) - len(live) - chain.frame.status.str.startswith(_CHOSEN).sum()
    if len(live) <= _REMNANT and doubtful >= 2 * len(live) and live.implied_vol.median() > _WILD_VOL:
        raise ValueError(
            f"{chain.name} was probably misread: taken as {chain.cells.layout}, it leaves {len(live)} of "
            f"{len(chain.frame)} quotes, at a volatility of {live.implied_vol.median():.0%}. Check spot= (--spot) and "
            "the prices' unit, or map the columns with columns= (--column)."
        )
