"""A chain's market: what the user, the columns and put-call parity say about rates and forwards."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.findings import contradiction, parity_steps
from jaxheston._calibration.quotes.parity import Carry, Pairs, settled_premium
from jaxheston._descriptions.market import Curve, Dividends
from jaxheston._files.quotes.chain import Chain

_SMALLEST_DIVIDEND = 1.5e-3  # of the spot
_ORDINARY_GAP = 0.02  # how far a spot may move between two downloads


class Given(NamedTuple):
    """The market as far as the user or the titles give it."""

    spot: float | None
    rate: float | Curve | None
    dividend_yield: float | Curve | None
    dividends: Dividends | None


def find_carry(chain: Chain, given: Given, in_vols: bool, exercise: str) -> Carry:
    """An option outranks the columns, and parity outranks a column of forwards or yields that it contradicts."""
    carry = _without_stale_spot(chain, _as_stated(chain, given, in_vols))
    if exercise == "american" and len(carry.pairs.strike):
        # Without any premium parity gives a negative rate, at which puts have no premium. So start from a usual one.
        start = _with_flat_premium(dataclasses.replace(carry, rates=carry.rates_or_ordinary()))
        carry = start if carry.rates is not None else _with_flat_premium(dataclasses.replace(start, rates=None))
    if given.dividend_yield is None and carry.knows_forwards and not carry.on_future:
        carry = _without_contradicted_forwards(chain, carry)
    if exercise == "american" and carry.shows_cash_dividends(carry.premium):
        carry = _with_estimated_dividends(carry)
    return carry


def _with_estimated_dividends(carry: Carry) -> Carry:
    """Their dates are found first, and then their size together with the rate."""
    guess = _with_flat_premium(dataclasses.replace(carry, rates=carry.rates_or_ordinary()))
    for _ in range(2):  # the calls' premium depends on the dates, and they on it
        guess = _with_flat_premium(dataclasses.replace(guess, schedule=guess.find_schedule(guess.premium)))
    found = _with_flat_premium(dataclasses.replace(guess, rates=carry.rates))
    market = found.market(found.premium)
    is_material = market.dividends is not None and market.dividends.amounts.max() > _SMALLEST_DIVIDEND * market.spot
    return found if is_material and found.has_evident_schedule() else carry


def _without_stale_spot(chain: Chain, carry: Carry) -> Carry:
    """No yield explains even a small gap between the spot and a forward that is a day away."""
    if carry.spot is None or carry.knows_forwards or not len(carry.pairs.strike):
        return carry
    forwards = carry.parity_forwards(None, carry.find_rates(None).zero_rates)[0]
    gaps = np.abs(np.log(forwards / carry.spot))
    if not (too_fast := gaps > 0.9 * carry.maturities).any() or gaps[too_fast].max() > _ORDINARY_GAP:
        return carry
    chain.notes.append(
        f"The spot {carry.spot:g} was not taken at the same moment as the quotes, whose first forward is "
        f"{forwards[too_fast][0]:.6g}."
    )
    return dataclasses.replace(carry, spot=None)


def _without_contradicted_forwards(chain: Chain, carry: Carry) -> Carry:
    """A stated forward stands wherever it lies within the spreads of parity."""
    market = carry.market(carry.premium)
    if not (found := contradiction(carry, carry.premium, market)):
        return carry
    stated, implied, steps = parity_steps(carry, carry.premium, market)
    if carry.forwards is None or carry.premium is not None or (steps > 0)[np.isfinite(implied)].all():
        carry = dataclasses.replace(carry, forwards=None, yields=None)
    else:
        carry = dataclasses.replace(carry, forwards=np.where(steps > 0, implied, stated))
    chain.warnings.append(
        f"The file's forwards were not used where put-call parity contradicts them: it gives a forward of {found}."
    )
    return carry if carry.premium is None else _with_flat_premium(carry)


def _as_stated(chain: Chain, given: Given, in_vols: bool) -> Carry:
    chain.cells.need(
        *("rate", "discount") * (given.rate is None), *("forward", "dividend_yield") * (given.dividend_yield is None)
    )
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

    rates = per_expiry("rate", given.rate)
    if chain.undiscounted and not in_vols:
        rates = np.zeros_like(times) if rates is None else rates
        factors = np.exp(-np.interp(chain.frame.maturity, times, rates) * chain.frame.maturity)
        chain.frame[["bid", "ask", "price"]] = chain.frame[["bid", "ask", "price"]].mul(factors, axis=0)
        live = chain.live
    priced = live.assign(spread=(live.ask - live.bid).fillna(0.0)).iloc[: 0 if in_vols else None]
    both = priced[priced.kind > 0].merge(priced[priced.kind < 0], on=["maturity", "strike"])
    columns = (both.maturity, both.strike, both.price_x, both.price_y, both.spread_x + both.spread_y)
    pairs = Pairs(*(column.to_numpy(float) for column in columns)).near_the_money()
    forwards = by_expiry.forward.where(by_expiry.forward > 0).to_numpy()
    carry = Carry(
        times,
        pairs,
        given.spot,
        rates,
        per_expiry("dividend_yield", given.dividend_yield),
        forwards if np.isfinite(forwards).any() else None,
        given.dividends,
        on_future=chain.on_future,
    )
    if given.dividend_yield is not None and carry.forwards is not None:
        carry = dataclasses.replace(carry, spot=given.spot or float(carry.market().spot), forwards=None)
    if carry.spot is None and carry.forwards is None and not len(pairs.strike):
        raise ValueError(
            f"{chain.name} gives no spot, and no forwards or call-put pairs to find it from. "
            "Supply it with spot= (--spot)."
        )
    return carry


def _with_flat_premium(carry: Carry) -> Carry:
    pairs = carry.pairs
    options, prices = pairs.options("american"), np.append(pairs.call, pairs.put)

    def flat_premium(premium: np.ndarray) -> np.ndarray:
        market = carry.market(premium)
        vols = np.tile(np.fmin(*volatilities.black_vols(prices - premium, options, market).reshape(2, -1)), 2)
        vols = np.clip(np.nan_to_num(vols, nan=0.2), 0.01, 2.9)
        return volatilities.flat_prices(vols, options, market) - volatilities.black_prices(vols, options, market)

    premium = settled_premium(
        flat_premium, np.zeros(len(prices)) if carry.premium is None else carry.premium, 1e-4 * options.strike
    )
    return dataclasses.replace(carry, premium=premium)
