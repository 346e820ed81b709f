"""From typed quotes to a clean surface: drop the bad ones, and choose what to fit."""

import numpy as np
import pandas as pd

from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.findings import describe
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.quotes.screening import Filters, arbitrage_culprits, calendar_culprits
from jaxheston._contracts.option import Option
from jaxheston._files.quotes import checks, doubts
from jaxheston._files.quotes.carry import Given, find_carry
from jaxheston._files.quotes.chain import USED, Chain

_NOMINAL_SPREAD = 0.01  # in volatility, to either side of a quote that has no spread
_TABLE_COLUMNS = ["line", "status", "kind", "expiry", "maturity", "strike", "bid", "ask", "price", "implied_vol"]


def build_quotes(chain: Chain, given: Given, exercise: str, in_vols: bool, filters: Filters) -> Quotes:
    _drop_unsound(chain, filters)
    carry = find_carry(chain, given, in_vols, exercise)
    market = carry.market(carry.premium)
    findings = describe(carry, carry.premium, market)
    if not in_vols and not findings.warnings:
        doubts.judge_yields(chain, carry, market)
    if not in_vols:
        doubts.judge_exercise_values(chain, market)

    def options() -> Option:
        live = chain.live
        return Option(kind=live.kind, strike=live.strike, maturity=live.maturity, exercise=exercise)

    def assign(name: str, values: np.ndarray) -> None:
        chain.frame.loc[chain.live.index, name] = values

    frame = chain.frame
    unsided = frame.kind.isna()
    frame["kind"] = frame.kind.fillna(1.0)
    assign("forward", volatilities.forwards(options(), market))
    at_the_forward = np.isclose(frame.strike, frame.forward, rtol=1e-9)
    outer_side = pd.Series(np.where((frame.strike > frame.forward) | at_the_forward, 1.0, -1.0))
    frame["kind"] = frame.kind.mask(unsided, outer_side)
    if filters.out_of_the_money:
        # A volatility holds for both sides, so one quoted only in the money can still be used.
        alone = ~chain.live.duplicated(["maturity", "strike"], keep=False).reindex(frame.index, fill_value=True)
        frame["kind"] = frame.kind.mask(alone & in_vols, outer_side)
        chain.drop((frame.kind != outer_side) & ~(alone & at_the_forward), "in the money")
    frame["implied_vol"] = frame.price if in_vols else np.nan
    if in_vols:
        chain.drop(~frame.price.between(1e-3, 8) | (frame.ask > 8), "implausible volatility")
        for name in filter(chain.has, ("bid", "ask", "price")):
            assign(name, volatilities.flat_prices(chain.live[name].to_numpy(), options(), market))
    else:
        assign("implied_vol", volatilities.implied_vols(chain.live.price.to_numpy(), options(), market))
        chain.drop(~frame.implied_vol.between(1e-3, 8), "arbitrage")
    if filters.max_deviations is not None:
        distance, live = np.log(frame.strike / frame.forward).abs(), chain.live
        nearest = live.loc[distance[live.index].sort_values(kind="stable").index].groupby("maturity").head(3)
        at_the_money = live.maturity.map(nearest.groupby("maturity").implied_vol.median())
        chain.drop(distance[live.index] > filters.max_deviations * at_the_money * np.sqrt(live.maturity), "far wing")
    if filters.arbitrage:
        assign("vega", volatilities.black_vegas(chain.live.implied_vol.to_numpy(), options(), market))
        _drop_arbitrage(chain)
        _drop_calendar_arbitrage(chain)

    checks.refuse_a_remnant(chain)
    doubts.report_losses(chain)
    checks.compare_rates(chain, carry)
    live, table = chain.live, frame[_TABLE_COLUMNS].assign(kind=np.where(frame.kind > 0, "call", "put"))
    return Quotes(
        option=options(),
        market=market,
        price=live.price,
        implied_vol=live.implied_vol,
        bid=live.bid if chain.has("bid") else None,
        ask=live.ask if chain.has("bid") else None,
        date=None if chain.date is None else chain.date.astype("M8[D]").item(),
        notes=(*chain.notes, *findings.notes),
        warnings=(*chain.warnings, *findings.warnings),
        dropped={reason: int(count) for reason, count in frame.status.value_counts().items() if reason != USED},
        table=table,
        columns={role: header for role, header in chain.cells.headers.items() if role != "traded"},
        _carry=carry if exercise == "american" else None,
    )


def _drop_unsound(chain: Chain, filters: Filters) -> None:
    frame = chain.frame
    if chain.has("bid"):
        chain.drop(frame.bid.isna() & frame.ask.isna(), "no quote")
        chain.drop(~(frame.bid > 0), "zero bid")
        chain.drop(~(frame.ask > 0), "no quote")
        chain.drop(frame.bid > frame.ask, "crossed")
    chain.drop(~(frame.price > 0), "no quote")
    if filters.stale_days is not None and chain.date is not None:
        chain.drop(
            (pd.Timestamp(chain.date).normalize() - frame.last_trade.dt.normalize()).dt.days > filters.stale_days,
            "stale",
        )
    if filters.stale_days is not None and chain.quoted_in == ("last",) and (chain.live.traded > 0).any():
        chain.drop(frame.traded == 0, "stale")  # its closing price is that of an earlier day
    # Of two quotes on a contract, keep the later, then that of the expiry's main series, then the tighter.
    live = chain.live
    ranked = live.assign(
        stamp=live.time.fillna(live.date),
        series=live.groupby(["maturity", "root"]).line.transform("size"),
        spread=live.ask - live.bid,
    ).sort_values(["stamp", "series", "root", "spread"], ascending=[False, False, True, True], kind="stable")
    repeated = ranked.duplicated(["maturity", "strike", "kind"])
    chain.drop(repeated, "duplicate")
    if (
        repeated.sum() > 10
        and ranked[repeated].root.isin(chain.venue.morning_monthlies).all()
        and ranked.root.nunique() == 1
    ):
        chain.warnings.append(
            "Many contracts appear twice, as morning and afternoon series do, and nothing tells them apart. "
            "Map the column that does with columns={'root': ...} (--column root=NAME)."
        )
    if filters.min_days is not None:
        days = frame.maturity * 365  # a series that settles in the morning counts with its day
        chain.drop(np.maximum(days, days.round()) < filters.min_days - 1e-6, "near expiry")
    if filters.max_years is not None:
        chain.drop(frame.maturity > filters.max_years, "far expiry")


def _drop_arbitrage(chain: Chain) -> None:
    live = chain.live
    margin = _NOMINAL_SPREAD * live.vega
    live = live.assign(bid=live.bid.fillna(live.price - margin), ask=live.ask.fillna(live.price + margin))
    culprits = [
        pd.Series(
            arbitrage_culprits(group.strike.to_numpy(), group.bid.to_numpy(), group.ask.to_numpy(), kind), group.index
        )
        for (_, kind), group in live.groupby(["maturity", "kind"])
    ]
    chain.drop(pd.concat(culprits), "arbitrage")


def _drop_calendar_arbitrage(chain: Chain) -> None:
    live = chain.live
    margin = ((live.ask - live.bid) / 2 / live.vega).fillna(_NOMINAL_SPREAD)
    columns = live.maturity, live.strike / live.forward, live.implied_vol, margin
    chain.drop(
        pd.Series(calendar_culprits(*(column.to_numpy() for column in columns)), live.index), "calendar arbitrage"
    )
