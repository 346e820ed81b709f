"""What a source leaves unsaid: the spot, and what its numbers are prices of."""

import itertools
import re

import numpy as np
import pandas as pd

from jaxheston._files.quotes.chain import USED, Chain
from jaxheston._files.tables.cells import text
from jaxheston._files.tables.headers import simplified
from jaxheston._files.tables.numbers import NumberReader, is_number

_SPOT_LABEL = re.compile(
    r"\b(?:last|spot|underlying|close)(?: price| value| index)?\s*[:=]?\s*(\d[\d.,]*)?$", re.IGNORECASE
)
_LAST_TRADE = re.compile(r"\blast (?:trade|price|sale):? *[$€£]? *(\d[\d.,]*\d)(?![\d/:-])", re.IGNORECASE)
_PRICE_ROLES = ["bid", "ask", "price", "last"]


def find_spot(chain: Chain, given: float | None, numbers: NumberReader) -> float | None:
    """The spot, if the user or the source gives it. Also turns moneyness into strikes."""
    frame, spot = chain.frame, given
    chain.cells.need(*("spot", "underlying_price", "future") * (given is None))
    chain.on_future |= chain.has("future")
    level = frame.underlying_price.fillna(frame.future)
    meaning = "forward" if _differs_by_expiry(chain, level) else chain.venue.underlying_price_is
    if meaning == "forward" and chain.venue.underlying_price_is == "spot":
        chain.on_future = False  # there are several, so the forwards need a carry between them
        chain.warnings.append(
            "Each expiry has its own underlying price, which was taken for its forward. If these are different "
            "futures, one model does not describe them all: choose one with expiry= (--expiry)."
        )
    frame[meaning] = frame[meaning].fillna(level)
    if spot is None and chain.has("spot"):
        spot, low, high = chain.live.spot.quantile([0.5, 0.0, 1.0])
        if high > 1.0001 * low:
            chain.notes.append(f"The spot column runs from {low:g} to {high:g}; its median {spot:g} was used.")
    if spot is None and (spot := _spot_in_titles(chain, numbers)) is not None:
        chain.notes.append(f"Spot {spot:g}, from the title.")
    if spot is None and chain.has("moneyness") and chain.has("strike") and chain.cells.layout.startswith("a matrix"):
        spot = float((frame.strike / frame.moneyness).median())
        chain.notes.append(f"Spot {spot:g}, from the strikes and their moneyness.")
    if chain.has("level"):
        _resolve_levels(chain, frame.forward.median() if spot is None else spot)
    if not chain.has("strike"):
        if spot is None and not chain.has("forward"):
            spot = 100.0
            chain.notes.append(
                "There is no spot, so strikes are moneyness of a spot of 100. Set it with spot= (--spot)."
            )
        chain.notes.append(f"Strikes are moneyness times the {'forward' if spot is None else 'spot'}.")
        frame["strike"] = frame.moneyness * (frame.forward if spot is None else spot)
    chain.drop(~(frame.strike > 0), "unreadable")
    return None if spot is None else float(spot)


def _differs_by_expiry(chain: Chain, level: pd.Series) -> bool:
    """By more than the market moves during a download."""
    by_expiry = level[chain.live.index].groupby(chain.live.maturity)
    middles = by_expiry.median()
    return bool(middles.max() > 1.005 * middles.min() and (by_expiry.max() < 1.001 * by_expiry.min()).all())


def _spot_in_titles(chain: Chain, numbers: NumberReader) -> float | None:
    for names, values in itertools.pairwise(chain.cells.titles):  # a small table of the underlying
        for name, value in zip(names, values, strict=False):
            if simplified(name) in ("last", "spot") and is_number(value) and not any(map(is_number, names)):
                return float(numbers.read([value]).values[0])
    for row in chain.cells.titles:
        cells = [*(text(cell) for cell in row if text(cell)), ""]
        for index, cell in enumerate(cells[:-1]):
            label = _SPOT_LABEL.search(cell) or _LAST_TRADE.search(cell)
            # Cboe's older files open with the ticker and its name, then the last price.
            if label or (index == 0 and re.fullmatch(r"\^?[A-Z.]+ \(.*\)", cell)):
                value = (label and label[1]) or cells[index + 1]
                if is_number(value) and (spot := numbers.read([value]).values[0]) > 0:
                    return float(spot)
    return None


def _resolve_levels(chain: Chain, spot: float) -> None:
    """A matrix's bare numbers are strikes, unless they surround 100 or 1 and not the spot."""
    levels = chain.frame.level
    low, high = levels.min(), levels.max()
    unit = next((unit for unit in (100, 1) if low < unit < high and (levels == unit).any()), None)
    if unit is not None and low <= spot <= high and abs(spot / unit - 1) > 0.01:
        chain.notes.append("Read the header as strikes. If it is moneyness, write it with percent signs.")
    if unit is None or low <= spot <= high:
        chain.frame["strike"] = levels
    else:
        chain.frame["moneyness"] = levels / unit


def choose_values(chain: Chain, spot: float | None) -> bool:
    """Leave the quotes in `bid`, `ask` and `price`, and return whether they are volatilities."""
    frame, headers = chain.frame, chain.cells.headers
    if chain.venue.in_coin:
        _from_coin(chain, spot)
    two_sided = ((frame.bid > 0) & (frame.ask > 0))[frame.status == USED].mean() > 0.05
    priced = chain.has("kind")
    if two_sided and not priced and _bids_are_volatilities(chain, spot):
        scale = 100 if frame.ask.median() > 3 else 1
        frame["bid_vol"], frame["ask_vol"] = frame.bid / scale, frame.ask / scale
        headers["bid_vol"], headers["ask_vol"] = headers["bid"], headers["ask"]
    sources = [
        (("bid", "ask"), priced and two_sided),
        (("bid_vol", "ask_vol"), chain.has("bid_vol") and chain.has("ask_vol")),
        (("price",), priced and chain.has("price")),
        # Beside traded prices, a vendor's volatilities rest on its own rates and are often placeholders.
        (("last",), priced and chain.has("last") and "last_trade" in headers),
        (("vol",), chain.has("vol")),
        (("last",), priced and chain.has("last")),
    ]
    roles = next((roles for roles, usable in sources if usable), None)
    if roles is None and not priced and frame[_PRICE_ROLES].notna().any().any():
        raise ValueError(
            f"{chain.name} does not say which prices are calls and which puts. "
            "Map the column with columns= (--column kind=...), or give kind= (--kind)."
        )
    if roles is None:
        raise ValueError(f"{chain.name} has no readable prices or volatilities.")
    chain.cells.need(*roles)
    chain.quoted_in = roles
    if len(roles) == 2:
        frame["bid"], frame["ask"] = frame[roles[0]], frame[roles[1]]
        frame["price"] = (frame.bid + frame.ask) / 2
    else:
        frame["price"], frame["bid"], frame["ask"] = frame[roles[0]], np.nan, np.nan
    volatilities = roles[0].endswith("vol")
    named = " and ".join(repr(headers[role]) for role in roles if role in headers)
    chain.notes.append(
        f"Quotes are {'implied volatilities' if volatilities else 'prices'}{', from ' * bool(named)}{named}."
    )
    return volatilities


def _from_coin(chain: Chain, spot: float | None) -> None:
    """Deribit quotes its inverse options in coin, as a share of the expiry's forward."""
    frame = chain.frame
    if chain.live.root.str.contains("_USD").any() or not frame[_PRICE_ROLES].median().max() < 2:
        return
    if not chain.has("forward") and spot is None:
        raise ValueError(f"{chain.name} has prices in coin but no underlying price. Supply it with spot= (--spot).")
    frame[_PRICE_ROLES] = frame[_PRICE_ROLES].mul(frame.forward.fillna(spot or np.nan), axis=0)
    chain.undiscounted = chain.has("forward")
    chain.notes.append(
        f"Prices are in coin, and were multiplied by the {'forward' if chain.has('forward') else 'spot'}."
    )


def _bids_are_volatilities(chain: Chain, spot: float | None) -> bool:
    """True if they cannot be prices: of calls, of puts, or of whichever is out of the money."""
    live = chain.live
    gain = live.forward.fillna(spot or np.nan) - live.strike
    flat = live.ask.quantile(0.05) > live.ask.median() / 4
    return bool(flat and (live.ask < gain / 2).any() and (live.ask < -gain / 2).any())
