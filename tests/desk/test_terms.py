"""Sheets on several underlyings, initial levels, caps, dated cash flows, and solving for a term."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxheston as jh
from tests.support import approx

FLAT, MARKET, FAST = jh.BlackScholes(volatility=0.2), jh.Market(spot=100, rate=0.03), jh.ADI(accuracy="fast")
WIDE = pd.DataFrame({"date": ["2026-01-05", "2026-04-06"], "SPX": [6000, 6100], "SX5E": [5000, 4100]})
SHEET = {"contract": "Autocallable", "date": "2026-01-05", "times": ["2026-04-06", "2027-01-05"], "coupon": 0.02}
WORST = SHEET | {"underlyings": ["SPX", "SX5E"], "on": "worst", "coupon_barrier": 0.85, "memory": True}
NOTE = jh.Autocallable(initial=100, times=[0.5, 1], autocall=1, coupon=0.04, knock_in=0.7, monitoring=[0.5, 1])


@pytest.mark.parametrize(
    "levels",
    [
        {"initial": [6000, 5000]},
        {"initial": {"SX5E": 5000, "SPX": 6000}},
        {"underlyings": {"SPX": 6000, "SX5E": 5000}},
        {"underlyings": "SPX; SX5E", "initial": "6000; 5000"},
        {"initial": "close"},
    ],
)
@pytest.mark.parametrize("closes", [WIDE, WIDE.melt("date", var_name="ticker", value_name="close")])
def test_a_sheet_on_two_underlyings_is_aged_on_the_worst(levels, closes):
    note = jh.read_contract(WORST | levels, "2026-05-01", fixings=closes)
    assert note.contract.initial == {"SPX": 6000, "SX5E": 5000}
    assert note.starts.tolist() == [0.02]  # 4100 is below the coupon's barrier


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"on": None, "initial": [1, 2]}, 'on = "worst"'),
        ({"initial": [6000]}, "one number for each"),
        ({"initial": {"SPX": 1, "RTY": 2}}, "one number for each"),
        ({}, "needs initial"),
        ({"initial": [1, 2], "weights": [1, 1]}, "weights go with"),
        ({"underlyings": ["SPX", "RTY"], "initial": [1, 2]}, "on RTY"),
        ({"initial": "2026-01-06"}, "no close for 2026-01-06"),
    ],
)
def test_sheets_that_leave_a_doubt_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jh.read_contract(WORST | changes, "2026-05-01", fixings=WIDE)


def test_a_basket_of_performances_has_weights_per_unit():
    sheet = {"contract": "Option", "kind": "call", "strike": "95%", "maturity": 1, "underlyings": ["A", "B"]}
    basket = jh.read_contract(sheet | {"weights": "25%; 75%", "initial": [50, 200]})
    assert (basket.weights, basket.strike) == ({"A": 0.005, "B": 0.00375}, 0.95)


def test_estimated_correlations_are_right_and_valid():
    days, rng = pd.bdate_range("2015-01-01", periods=3000), np.random.default_rng(0)
    right = [[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]]
    closes = pd.DataFrame(
        np.exp(0.01 * rng.multivariate_normal([0] * 3, right, 3000).cumsum(axis=0)), columns=["C", "A", "B"]
    )
    np.testing.assert_allclose(jh.estimate_correlation(closes.assign(date=days)), right, atol=0.05)
    # Each pair overlaps on its own third of the days, on which C follows A, A follows B, and B opposes C.
    one, third = closes.C, np.arange(3000) // 1000
    patchy = pd.DataFrame({"date": days, "C": one.where(third != 1), "A": one.where(third != 2)})
    matrix = jh.estimate_correlation(patchy.assign(B=one.where(third == 1, 1 / one).where(third != 0)))
    np.testing.assert_allclose(matrix, [[1, 0.5, -0.5], [0.5, 1, 0.5], [-0.5, 0.5, 1]], atol=1e-3)
    jh.Joint(dict.fromkeys("ABC", FLAT), matrix)


@pytest.mark.slow
def test_a_cap_is_a_call_spread_and_cash_flows_have_their_dates():
    terms = {"initial": 100, "coupon": 0, "participation": 1.5, "cap": 0.3, "pay_times": ["2026-04-09", "2027-01-08"]}
    flows = jh.cash_flows(jh.read_contract(SHEET | terms), FLAT, MARKET)
    calls = jh.price(jh.Option(kind="call", strike=[100, 120], maturity=1), FLAT, MARKET, jh.Fourier())
    expected = (100 * np.exp(-0.03) + 1.5 * (calls[0] - calls[1])) * np.exp(-0.03 * 3 / 365)
    assert flows.value.sum() == approx(expected, abs=1e-3)
    assert (flows.date.astype(str).tolist(), flows.pay_date.astype(str).tolist()) == (
        SHEET["times"],
        terms["pay_times"],
    )


@pytest.mark.slow
def test_a_note_that_starts_later_is_worth_todays_discounted():
    later = dataclasses.replace(NOTE, initial=None, initial_time=0.25, times=[0.75, 1.25], monitoring=[0.75, 1.25])
    assert jh.price(later, FLAT, MARKET) == approx(np.exp(-0.0075) * jh.price(NOTE, FLAT, MARKET), abs=2e-3)
    sheet = SHEET | {"initial": "2026-04-06", "times": ["2027-01-05"], "underlying": "SPX"}
    assert jh.read_contract(sheet).initial_time == 91 / 365
    assert jh.read_contract(sheet, "2026-05-01", fixings=WIDE).initial == 6100


@pytest.mark.slow
def test_solve_for_finds_terms_and_differentiates_them():
    for name in ("coupon", "knock_in"):
        found = jh.solve_for(name, NOTE, FLAT, MARKET, price=101.5)
        assert jh.price(dataclasses.replace(NOTE, **{name: found}), FLAT, MARKET) == approx(101.5, abs=1e-3)
    with pytest.raises(ValueError, match="No knock_in was found"):
        jh.solve_for("knock_in", NOTE, FLAT, MARKET, price=120)
    with pytest.raises(ValueError, match="Choose from initial, times"):
        jh.solve_for("cupon", NOTE, FLAT, MARKET, price=100)

    def strike(price):
        digital = jh.Option(kind="call", strike=100, maturity=1, payoff=jh.Digital())
        return jh.solve_for("strike", digital, FLAT, jh.Market(spot=100), jh.Fourier(), price=price)

    right = 100 * np.exp(-0.02 - 0.2 * norm.ppf(0.3))
    found = jax.jit(jax.value_and_grad(strike))(0.3)
    np.testing.assert_allclose(found, [right, -0.2 * right / norm.pdf(norm.ppf(0.3))], rtol=1e-6)
