"""One synthetic chain, and the layouts that vendors would give it."""

import functools

import numpy as np
import pandas as pd

import jaxheston as jh
from benchmarks import peer
from tests.support import option

TODAY, SPOT, RATE, YIELD, VOL = pd.Timestamp("2026-03-13"), 5000.0, 0.04, 0.015, 0.2
EXPIRIES = pd.to_datetime(["2026-06-19", "2026-12-18"])
STRIKES = np.arange(4400, 5601, 200)


@functools.cache
def _chain():
    rows = []
    for expiry in EXPIRIES:
        # QuantLib counts these days over 360, so scale the rates and the variance to years of 365.
        days, scale = (expiry - TODAY).days, 360 / 365
        market = jh.Market(spot=SPOT, rate=RATE * scale, dividend_yield=YIELD * scale)
        for strike in STRIKES:
            for kind in ("call", "put"):
                price = peer.black_scholes(option(kind, strike, days / 360), VOL * scale**0.5, market)
                symbol = f"SPX{expiry:%y%m%d}{kind[0].upper()}{strike * 1000:08d}"
                rows.append((expiry, strike, kind, round(price - 0.5, 4), round(price + 0.5, 4), symbol))
    return pd.DataFrame(rows, columns=["expiry", "strike", "kind", "bid", "ask", "symbol"])


def chain():
    return _chain().copy()


def plain():
    return chain().drop(columns="symbol").assign(date=TODAY, spot=SPOT)


def sides():
    rows = chain()
    return list(zip(rows[rows.kind == "call"].itertuples(), rows[rows.kind == "put"].itertuples(), strict=True))


def cboe():
    head = (
        "\nS&P 500 INDEX,Last: 5000.0,Change:  -4.5\nDate: 14 March 2026 at 07:34 GMT-4,Bid: 4990,Ask: 5010,Size: 1*1\n"
    )
    head += "Expiration Date,Calls,Last Sale,Bid,Ask,Volume,IV,Open Interest,Strike,"
    head += "Puts,Last Sale,Bid,Ask,Volume,IV,Open Interest\n"
    return head + "".join(
        f"{c.expiry:%a %b %d %Y},{c.symbol},1,{c.bid},{c.ask},5,0.9,7,{c.strike}.00,{p.symbol},1,{p.bid},"
        f"{p.ask},5,0.9,7\n"
        for c, p in sides()
    )


def old_cboe():
    def half(row, letters):
        code = f"SPX{row.expiry:%y%d}{letters[row.expiry.month - 1]}{row.strike}-E"
        return f"{row.expiry:%y %b} {row.strike}.00 ({code}),0.0,0.0,{row.bid},{row.ask},12,40,"

    head = "SPX (S&P 500 INDEX),5000.00,+7.24,\nMar 13 2026 @ 14:03 ET,\n"
    head += "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,\n"
    return head + "".join(half(c, "ABCDEFGHIJKL") + half(p, "MNOPQRSTUVWX") + "\n" for c, p in sides())


def optionsdx():
    head = (
        "[QUOTE_DATE], [UNDERLYING_LAST], [EXPIRE_DATE], [C_IV], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK], [P_IV]\n"
    )
    return head + "".join(
        f"2026-03-13, 5000, {c.expiry:%Y-%m-%d}, -1, {c.bid}, {c.ask}, {c.strike}, {p.bid}, {p.ask}, \n"
        for c, p in sides()
    )


def yfinance():
    rows = chain().rename(columns={"symbol": "contractSymbol"}).drop(columns=["expiry", "kind"])
    return rows.assign(lastTradeDate="2026-03-13 19:17:29+00:00", lastPrice=1.0, impliedVolatility=1e-5).to_csv()


def optionmetrics():
    rows = chain()
    return pd.DataFrame(
        {
            "secid": 108105,
            "date": 20260313,
            "exdate": rows.expiry.dt.strftime("%Y%m%d"),
            "cp_flag": rows.kind.str[0].str.upper(),
            "strike_price": rows.strike * 1000,
            "best_bid": rows.bid,
            "best_offer": rows.ask,
            "exercise_style": "E",
        }
    ).to_csv(index=False)


def nse():
    head = "CALLS,,PUTS\n,OI,CHNG IN OI,IV,LTP,BID QTY,BID,ASK,ASK QTY,STRIKE,"
    head += "BID QTY,BID,ASK,ASK QTY,LTP,IV,CHNG IN OI,OI,\n"
    rows = [
        f',"1,23,456",-,-,-,75,{c.bid},{c.ask},75,"{c.strike:,}.00",75,{p.bid},{p.ask},75,-,-,-,"2,000",\n'
        for c, p in sides()
        if c.expiry == EXPIRIES[1]
    ]
    return head + "".join(rows) + ',-,-,-,-,-,-,-,-,"9,000.00",-,-,-,-,-,-,-,-,\n'


def deribit():
    """Inverse options are quoted as undiscounted prices over the forward."""
    rows = chain()
    years = (rows.expiry - TODAY).dt.days / 365
    forward, unit = SPOT * np.exp((RATE - YIELD) * years), SPOT * np.exp(-YIELD * years)
    names = (
        rows.expiry.dt.strftime("-%d%b%y-").str.upper() + rows.strike.astype(str) + "-" + rows.kind.str[0].str.upper()
    )
    stamp = int((TODAY + pd.Timedelta(hours=8)).timestamp() * 1000)
    table = pd.DataFrame(
        {
            "bid_price": rows.bid / unit,
            "ask_price": rows.ask / unit,
            "underlying_price": forward,
            "creation_timestamp": stamp,
            "interest_rate": 0.0,
        }
    )
    return pd.concat([table.assign(instrument_name=coin + names) for coin in ("BTC", "ETH")]).to_csv(index=False)
