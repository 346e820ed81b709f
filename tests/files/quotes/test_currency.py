import io
import itertools

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.stats import norm

import jaxheston as jh
from benchmarks import peer
from tests.support import ROOT, option

TABLE = (ROOT / "calibration/eurusd.csv").read_text()
MARKET = {"spot": 1.3465, "rate": 0.0294, "dividend_yield": 0.0346}


@pytest.fixture
def read(tmp_path):
    def read(content=TABLE, name="vols.csv", **options):
        (tmp_path / name).write_text(content)
        return jh.read_quotes(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("delta", "adjusted", "atm"),
    list(itertools.product(("spot", "forward"), (False, True), ("delta-neutral", "forward"))),
)
def test_strikes_against_quantlib(read, delta, adjusted, atm):
    quotes = read(**MARKET, delta=delta, premium_adjusted=adjusted, atm=atm, strangle="smile")
    kind = getattr(ql.DeltaVolQuote, "Pa" * adjusted + ("Spot" if delta == "spot" else "Fwd"))
    assert len(quotes) == 30
    np.testing.assert_allclose(100 * quotes.implied_vol[20:25], [22.7355, 19.5, 18.25, 18.9, 21.3765])
    for years, strike, vol, size in zip(
        quotes.option.maturity, quotes.option.strike, quotes.implied_vol, [-0.1, -0.25, 0, 0.25, 0.1] * 6, strict=True
    ):
        side, factors = ql.Option.Put if size < 0 else ql.Option.Call, np.exp(-years * np.array([0.0294, 0.0346]))
        calculator = ql.BlackDeltaCalculator(side, kind, 1.3465, *factors, vol * np.sqrt(years))
        middle = ql.DeltaVolQuote.AtmFwd if atm == "forward" else ql.DeltaVolQuote.AtmDeltaNeutral
        assert strike == pytest.approx(
            calculator.strikeFromDelta(size) if size else calculator.atmStrike(middle), rel=1e-7
        )


def test_the_smile_prices_the_market_strangle(read):
    """Clark's one-year strikes: 1.362010 at the money, and 1.205034 and 1.544922 for the strangle at 19.2%."""
    quotes = read(**MARKET, name="EURUSD.csv")
    strikes, vols = quotes.option.strike[20:25], quotes.implied_vol[20:25]
    assert (strikes[2], vols[3] - vols[1]) == pytest.approx((1.362010, -0.006), abs=1e-6)
    legs = [(option(kind, strike), jh.Market(**MARKET)) for kind, strike in (("put", 1.205034), ("call", 1.544922))]
    on_smile = sum(
        peer.black_scholes(leg, float(CubicSpline(strikes, vols)(leg.strike)), market) for leg, market in legs
    )
    assert on_smile == pytest.approx(sum(peer.black_scholes(leg, 0.192, market) for leg, market in legs), rel=1e-3)
    assert "Conventions for EURUSD: spot deltas up to a year" in " ".join(quotes.notes)


@pytest.mark.parametrize(
    ("pair", "said"),
    [
        ("USDJPY", "beyond, with premium"),
        ("USD/BRL", "forward deltas, with premium adjustment; at the money is forward"),
    ],
)
def test_the_pair_decides_the_defaults(read, pair, said):
    assert said in " ".join(read(**MARKET, underlying=pair).notes)


LAYOUTS = {
    "short": "tenor;atm;RR25;BF25\nON;10;-1;0,5\n1W;10;-1;0,5\n",
    "decimals": "Expiry,atm_vol,rr_25,bf_25\n1D,0.10,-0.01,0.005\n1W,0.10,-0.01,0.005\n",
    "mid": ",ATM,25D RR,25D BF\nExp,Mid,Mid,Mid\nO/N,10%,-1%,0.5%\n1W,10%,-1%,0.5%\n",
    "sides": "EURUSD\nExp,ATM,,25D RR,,25D BF,\n,Bid,Ask,Bid,Ask,Bid,Ask\n"
    + "1D,9.5,10.5,-1.2,-0.8,0.4,0.6\n1W,9.5,10.5,-1.2,-0.8,0.4,0.6\n",
    "one cell": "Tenor,ATM,25RR,25Fly\n1D,9.5/10.5,-1.2/-0.8,0.4/0.6\n1W,9.5/10.5,-1.2/-0.8,0.4/0.6\n",
    "deltas": "Tenor,25D Put EUR,ATM,25D Call EUR\n1D,11,10,10\n1W,11,10,10\n",
    "across": "Delta,ON,1W\n25P,11,11\nATM,10,10\n25C,10,10\n",
    "market": "Tenor,Spot,rd,rf,ATM,25d RR,25d BF\n1D,1.3465,2.94,3.46,10,-1,0.5\n1W,1.3465,2.94,3.46,10,-1,0.5\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(read, layout):
    quotes = read(LAYOUTS[layout], strangle="smile", **({} if layout == "market" else MARKET))
    np.testing.assert_allclose(quotes.implied_vol, [0.11, 0.1, 0.1] * 2)
    np.testing.assert_allclose(365 * quotes.option.maturity, [1, 1, 1, 7, 7, 7])
    assert quotes.option.strike[4] == pytest.approx(1.3465 * np.exp((0.0294 - 0.0346 + 0.005) * 7 / 365))
    assert (quotes.bid is not None) == (layout in ("sides", "one cell"))


def test_a_dataframe_with_two_header_rows(read):
    frame = pd.read_csv(io.StringIO(LAYOUTS["sides"]), skiprows=1, header=[0, 1])
    np.testing.assert_array_equal(jh.read_quotes(frame, **MARKET).ask, read(LAYOUTS["sides"], **MARKET).ask)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TABLE, {}, "--spot"),
        (TABLE, MARKET | {"delta": "premium"}, "delta must be one of"),
        ("Tenor,ATM,25D RR\n1M,10,1\n", MARKET, "no BF"),
        ("Tenor,ATM,25D RR,25D BF\n1M,10,30,0\n", MARKET, "line 2: no strike"),
        ("years,strike,iv\n1,100,0.2\n", MARKET | {"atm": "forward"}, "apply to tables by delta"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_missing_rate_is_a_warning(read):
    assert "both rates" in read(spot=1.3465).warnings[0]


def hard(name, spot=None, rate=None, dividend_yield=None):
    return jh.read_quotes(ROOT / "tests/data/quotes" / name, spot=spot, rate=rate, dividend_yield=dividend_yield)


def test_units_are_decided_for_the_whole_table():
    market = hard("eurusd_low_rates.csv").market
    np.testing.assert_allclose([market.rate.zero_rates[1], market.dividend_yield.zero_rates[1]], [0.0028, -0.0047])
    np.testing.assert_allclose(hard("usdhkd_pegged.csv", 7.82, 0.04, 0.05).implied_vol[1::3], [0.0065, 0.0085, 0.0095])


def test_every_word_of_a_header_counts(read):
    np.testing.assert_allclose(hard("usdjpy_yen_calls.csv", 150, 0.005, 0.045).implied_vol, [0.11, 0.1, 0.094])
    assert hard("eurusd_atmf.csv", *MARKET.values()).option.strike[1] == pytest.approx(1.3465 * np.exp(-0.026))
    assert read("Tenor,ATMS,25D RR,25D BF\n5Y,18,-1,1\n", **MARKET).option.strike[1] == pytest.approx(1.3465)
    on_yen = read("Tenor,ATM,25D RR JPY,25D BF\n1Y,10,2,0.5\n", "usdjpy.csv", spot=150, strangle="smile")
    np.testing.assert_allclose(on_yen.implied_vol, [0.115, 0.1, 0.095])
    quotes = hard("usdcnh_spread_columns.csv", 7.2, 0.02, 0.04)
    sides = [jh.implied_vol(side, quotes.option, quotes.market)[1] for side in (quotes.bid, quotes.ask)]
    np.testing.assert_allclose(sides, [0.048, 0.052])
    np.testing.assert_allclose(
        365 * np.unique(hard("usdars_dias.csv", 1000, 0.3, 0.04).option.maturity), [30, 182, 365]
    )


def test_a_pair_that_is_not_listed_follows_its_kind(read):
    stated = read(**MARKET, delta="forward", premium_adjusted=True)
    for named in ({"name": "usdkzt.csv"}, {"underlying": "USDXYZ"}):
        np.testing.assert_array_equal(read(**MARKET, **named).option.strike, stated.option.strike)


def test_clarks_steep_table():
    quotes = hard("fx_eurjpy_by_delta.csv", 90.72, 0.0171, 0.0294)
    assert len(quotes) == 30 and quotes.option.strike[22] == pytest.approx(88.478, abs=1e-3)
    assert quotes.implied_vol[21] == pytest.approx(0.2175, abs=0.002)


@pytest.mark.slow
def test_steep_smiles_from_heston_are_recovered(read):
    random, market, worst = np.random.default_rng(0), jh.Market(spot=1.0), []
    for _ in range(20):
        variance = random.uniform(0.01, 0.06)
        model = jh.Heston(
            v0=variance, kappa=1, theta=variance, sigma=random.uniform(0.4, 1.1), rho=random.uniform(-0.8, -0.4)
        )
        logs = np.linspace(-1.2, 0.45, 300)
        contracts = option(np.where(logs > 0, "call", "put"), np.exp(logs))
        smile = CubicSpline(logs, jh.implied_vol(jh.price(contracts, model, market, jh.Fourier()), contracts, market))

        def strike(delta, vol):
            return vol * (vol / 2 - np.sign(delta) * norm.ppf(abs(delta)))

        def value(side, k, vol):
            return side * (norm.cdf(side * (vol / 2 - k / vol)) - np.exp(k) * norm.cdf(-side * (vol / 2 + k / vol)))

        def strangle_gap(vol, size, smile=smile):
            legs = ((side, strike(side * size, vol)) for side in (-1, 1))
            return sum(value(side, k, smile(k)) - value(side, k, vol) for side, k in legs)

        true = {
            d: brentq(lambda v, d=d, s=smile: s(strike(d, v)) - v, 0.02, 0.6) for d in (-0.1, -0.25, 0.5, 0.25, 0.1)
        }
        cells = [true[0.5]]
        for size in (0.25, 0.1):
            cells += [true[size] - true[-size], brentq(strangle_gap, 0.02, 0.45, (size,)) - true[0.5]]
        table = f"Tenor,ATM,25D RR,25D BF,10D RR,10D BF\n1Y,{','.join(str(100 * cell) for cell in cells)}\n"
        worst.append(np.abs(read(table, spot=1, rate=0, dividend_yield=0).implied_vol - list(true.values())).max())
    assert np.median(worst) < 0.002 and np.max(worst) < 0.006, np.round(worst, 4)
