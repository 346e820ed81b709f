"""Books on a day's markets, their profit by cause, and scenarios. Flat smiles give the right values in closed form."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxheston as jh
from jaxheston._cli.app import run
from tests.support import approx

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples/desk"
CLOSES = pd.DataFrame({"date": ["2026-03-09", "2026-03-10", "2026-03-11"], "AAA": [100, 103, 101], "BBB": [50, 52, 49]})
FAST = jh.ADI(accuracy="fast")


@functools.cache
def flat_fit(spot, volatility, rate):
    options = jh.Option(kind="call", strike=spot * np.array([0.8, 1, 1.2]), maturity=np.array([[0.5], [1.5]]))
    quotes = jh.Quotes(option=options, market=jh.Market(spot=spot, rate=rate), implied_vol=volatility)
    return jh.calibrate(quotes, model="black-scholes")


def day(date="2026-03-09", spot=100.0, volatility=0.2, rate=0.03, correlation=0.5, **more):
    return {
        "date": date,
        "fixings": CLOSES,
        "correlation": {"AAA/BBB": correlation},
        "quanto": {"BBB/USD": {"volatility": 0.1, "correlation": -0.4}},
        "AAA": {"fit": flat_fit(spot, volatility, rate), "currency": "USD", **more},
        "BBB": {"fit": flat_fit(50.0, 0.3, 0.01), "currency": "EUR"},
    }


def black(spot=100.0, volatility=0.2, rate=0.03, days=365, drift=None, strike=100.0):
    years = days / 365
    forward, deviation = spot * np.exp((rate if drift is None else drift) * years), volatility * years**0.5
    d = np.log(forward / strike) / deviation + deviation / 2
    return np.exp(-rate * years) * (forward * norm.cdf(d) - strike * norm.cdf(d - deviation))


def call(name, **terms):
    return {
        "id": name,
        "contract": "Option",
        "underlying": "AAA",
        "kind": "call",
        "strike": 100,
        "maturity": "2027-03-09",
        "quantity": 1,
    } | terms


def test_each_trade_goes_to_its_own_underlying_and_one_failure_stops_no_other():
    abroad = {"underlying": "BBB", "strike": 50}
    rows = [call("a", quantity=2), call("b", **abroad), call("c", **abroad, currency="USD")]
    rows += [
        call("d", underlying="ZZZ"),
        call("e", currency="EUR"),
        call("f", underlying="CCC"),
        call("g", underlying=None),
    ]
    markets = day(borrow=0.01) | {"CCC": {"fit": "missing.json", "currency": "USD"}}
    priced = jh.price_book(pd.DataFrame(rows), markets=markets, greeks=True)
    expected = [black(drift=0.02), black(50, 0.3, 0.01, strike=50), black(50, 0.3, 0.03, drift=0.022, strike=50)]
    np.testing.assert_allclose(priced.price[:3], expected, atol=2e-4)
    for status, reason in zip(
        priced.status[3:], ("no underlying ZZZ", "AAA/EUR", "missing.json", "names no"), strict=True
    ):
        assert reason in status
    totals = priced.attrs["totals_by_currency"]
    assert totals["USD"]["price"] == approx(2 * expected[0] + expected[2], abs=1e-3)
    assert totals["USD"]["delta_AAA"] == approx(
        2 * (black(100.01, drift=0.02) - black(99.99, drift=0.02)) / 0.02, rel=1e-3
    )
    assert totals["EUR"]["delta_AAA"] == 0 < totals["EUR"]["delta_BBB"]


def test_profit_goes_to_its_causes():
    note = {"id": "note", "contract": "Autocallable", "underlying": "AAA", "initial": "close", "date": "2026-03-09"}
    note |= {"times": ["2026-03-10", "2027-03-10"], "autocall": 1.02, "coupon": 0.05, "quantity": -2}
    first = pd.DataFrame([call("kept", quantity=3), call("sold"), note, call("bad", strike=-1)])
    second = pd.DataFrame([call("kept", quantity=3), call("bought", quantity=2), note])
    table = jh.explain((first, second), day(), day("2026-03-12", 102.0, 0.21, 0.035)).set_index("id")
    values = [black(), black(days=362), black(102, days=362), black(102, 0.21, days=362), black(102, 0.21, 0.035, 362)]
    causes = ["time", "spots", "volatilities", "rates"]
    np.testing.assert_allclose(table.loc["kept", causes].astype(float), 3 * np.diff(values), atol=5e-4)
    assert table.new["bought"] == approx(2 * values[-1], abs=5e-4) == -2 * table.closed["sold"]
    assert (table.event["note"], table.cash["note"], table.after["note"]) == ("called", -210, 0)
    assert "strike" in table.status["bad"]
    good = table.drop("bad")
    np.testing.assert_allclose(good.loc[:, "time":"unexplained"].sum(axis=1), good.profit, atol=1e-9)
    np.testing.assert_allclose(good.unexplained, 0, atol=1e-9)


def test_scenarios_move_the_quotes_and_fit_again():
    shocks = [{"spot": -0.1}, {"volatility": {"AAA": 0.02}, "rate": 0.01}, {"spot": {"BBB": 0.1}}]
    table = jh.market_scenarios(pd.DataFrame([call("a", quantity=2)]), day(), shocks)
    expected = 2 * np.array([black(), black(90) - black(), black(volatility=0.22, rate=0.04) - black(), 0])
    np.testing.assert_allclose(table.iloc[0, 3:-1].astype(float), expected, atol=1e-3)


@pytest.mark.first_in_ci
@pytest.mark.parametrize("model", ["local", "slv"])
def test_a_quote_keeps_its_volatility_by_strike_or_by_moneyness(model):
    def smile(strike):
        return 0.2 - 0.2 * np.log(strike / 100) + 0.15 * np.log(strike / 100) ** 2

    strikes = np.linspace(70, 130, 9)
    options = jh.Option(kind="call", strike=strikes, maturity=np.array([[0.5], [1], [1.5]]))
    fit = jh.calibrate(
        jh.Quotes(option=options, market=jh.Market(spot=100, rate=0.03), implied_vol=smile(strikes)), model=model
    )
    for hold, volatility in (("strike", smile(100)), ("moneyness", smile(100 / 0.9))):
        table = jh.market_scenarios(
            jh.Option(kind="call", strike=100, maturity=1), fit, {"fall": {"spot": -0.1}}, hold=hold
        )
        assert table.fall[0] == approx(black(90, volatility) - black(), abs=0.04)


def test_buckets_keep_the_total_and_warn_beyond_the_quotes():
    fit, option = flat_fit(100.0, 0.2, 0.03), jh.Option(kind="call", strike=130, maturity=1)
    with pytest.warns(jh.ExtrapolationWarning, match="level at 130"):
        table = jh.risk_buckets(option, fit, FAST)
    value = functools.partial(black, strike=130)
    assert table.vega.sum() == approx((value(volatility=0.2001) - value()) * 100, rel=5e-3)
    assert table.rate["1Y"] == approx(value(rate=0.0301) - value(), rel=5e-3) == table.rate.sum()
    assert table.dividend["1Y"] == approx(value(drift=0.0299) - value(), rel=5e-3)


def test_the_risk_of_two_assets_goes_through_each_fit():
    fits = {"A": flat_fit(100.0, 0.2, 0.03), "B": flat_fit(100.0, 0.3, 0.03)}
    exchange = jh.Basket(jh.Option(kind="call", strike=0, maturity=1), {"A": 1, "B": -1})
    deviation = 0.07**0.5
    risks, deltas = (own(exchange, fits, FAST, correlation=0.5) for own in (jh.quote_risk, jh.spot_risk))
    vegas = 100 * norm.pdf(deviation / 2) * np.array([0.2 - 0.15, 0.3 - 0.1]) / deviation
    np.testing.assert_allclose([risks[name].sum() for name in fits], vegas, rtol=5e-3)
    np.testing.assert_allclose(
        [deltas[name] for name in fits], [norm.cdf(deviation / 2), -norm.cdf(-deviation / 2)], rtol=5e-3
    )


@pytest.mark.parametrize("rows", [slice(7, None, 4), pytest.param(slice(None), marks=pytest.mark.exhaustive)])
def test_the_examples_morning(rows, tmp_path):
    """In CI it takes two options."""
    trades = (EXAMPLE / "book.toml").read_text().split("[[trades]]")[1:][rows]
    (book := tmp_path / "book.toml").write_text("".join(f"[[trades]]{own}" for own in trades).replace("H3", "=1+1"))
    days = ["--before", str(EXAMPLE / "2026-03-12.toml"), "--markets", str(EXAMPLE / "2026-03-13.toml")]
    assert run(["morning", str(book), *days, "--out", str(tmp_path), "--accuracy", "fast"]) == 0
    prices, profit, scenarios = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("prices", "profit", "scenarios"))
    for values in (profit.after, scenarios.value):
        np.testing.assert_allclose(values, prices.price * prices.quantity, rtol=1e-6)
    causes = profit.loc[:, "time":"unexplained"]
    assert (causes.unexplained.abs() <= 0.05 * causes.abs().sum(axis=1)).all()
    assert "'=1+1" in profit.id.tolist()
    assert profit.new.iloc[-1] == profit.profit.iloc[-1] > 0
