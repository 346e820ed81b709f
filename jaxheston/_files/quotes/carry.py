"""A chain's market: what the user, the columns and put-call parity say about rates and forwards."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.parity import Carry, Pairs, settled_premium
from jaxheston._descriptions.market import Curve, Dividends, Market
from jaxheston._files.quotes.chain import Chain


class Given(NamedTuple):
    """The market as far as the user or the titles give it."""

    spot: float | None
    rate: float | Curve | None
    dividend_yield: float | Curve | None
    dividends: Dividends | None


def find_carry(chain: Chain, given: Given, in_vols: bool) -> Carry:
    live = chain.live
    by_expiry = live.groupby("maturity")[["rate", "discount", "dividend_yield", "forward"]].median()
    times = by_expiry.index.to_numpy()
    by_expiry["rate"] = by_expiry.rate.fillna(-np.log(by_expiry.discount.where(by_expiry.discount > 0)) / times)

    def per_expiry(name: str, own: float | Curve | None) -> np.ndarray | None:
        if isinstance(own, Curve):
            return np.interp(times, own.times, own.zero_rates)
        if own is not None:
            return np.full_like(times, own)
        known = by_expiry[name].dropna()
        return np.interp(times, known.index, known) if len(known) else None

    priced = live.assign(spread=(live.ask - live.bid).fillna(0.0)).iloc[: 0 if in_vols else None]
    both = priced[priced.kind > 0].merge(priced[priced.kind < 0], on=["maturity", "strike"])
    columns = (both.maturity, both.strike, both.price_x, both.price_y, both.spread_x + both.spread_y)
    pairs = Pairs(*(column.to_numpy(float) for column in columns)).near_the_money()
    forwards = by_expiry.forward.where(by_expiry.forward > 0).to_numpy()
    carry = Carry(
        times,
        pairs,
        given.spot,
        per_expiry("rate", given.rate),
        per_expiry("dividend_yield", given.dividend_yield),
        forwards if np.isfinite(forwards).any() else None,
        given.dividends,
    )
    if carry.spot is None and carry.forwards is None and not len(pairs.strike):
        raise ValueError(
            f"{chain.name} gives no spot, and no forwards or call-put pairs to find it from. "
            "Supply it with spot= (--spot)."
        )
    return carry


def with_flat_premium(carry: Carry) -> Carry:
    pairs = carry.pairs
    options, prices = pairs.options("american"), np.append(pairs.call, pairs.put)

    def flat_premium(premium: np.ndarray) -> np.ndarray:
        market = carry.market(premium)
        vols = np.tile(np.fmin(*volatilities.black_vols(prices - premium, options, market).reshape(2, -1)), 2)
        vols = np.clip(np.nan_to_num(vols, nan=0.2), 0.01, 2.9)
        return volatilities.flat_prices(vols, options, market) - volatilities.black_prices(vols, options, market)

    premium = settled_premium(flat_premium, np.zeros(len(prices)), 1e-4 * options.strike)
    return dataclasses.replace(carry, premium=premium)


def note_market(chain: Chain, carry: Carry, market: Market) -> None:
    def span(curve: Curve) -> str:
        return f"{np.min(curve.zero_rates):.2%} to {np.max(curve.zero_rates):.2%}"

    paired = len(carry.pairs.strike) > 0
    if carry.spot is None:
        chain.notes.append(f"Spot {market.spot:.6g}, from the first forward. Change it with spot= (--spot).")
    if carry.rates is None and np.any(market.rate.zero_rates):
        chain.notes.append(f"Rates {span(market.rate)}, from put-call parity. Change them with rate= (--rate).")
    elif carry.rates is None:
        chain.notes.append("There is no rate, so it is taken as 0. Set it with rate= (--rate).")
    if carry.forwards is not None or (paired and (carry.yields is None or carry.spot is None)):
        source = "the forward column" if carry.forwards is not None else "put-call parity"
        chain.notes.append(f"Forwards from {source}, which gives dividend yields of {span(market.dividend_yield)}.")
    elif carry.yields is None:
        chain.notes.append(
            "There is no dividend yield, so it is taken as 0. Set it with dividend_yield= (--dividend-yield)."
        )
