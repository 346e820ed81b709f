"""Each contract against an outside value."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import multivariate_normal, norm

import jaxheston as jh
from tests.contracts.own import CallableNote, CallOnCall
from tests.support import CONTRACT_CASES, FAST, MARKET, MODEL, approx, contract_case, flat, option

QUICK = (
    "phoenix-step-down",
    "window-early",
    "asian",
    "forward-start-bs-01",
    "bernard-cui-01",
    "cliquet",
    "target-forward",
)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in CONTRACT_CASES]
)
def test_the_reference_tables(name):
    case, inputs = contract_case(name)
    per_hundred = 2e-3 if case["contract"] in ("Autocallable", "Option") else 3e-3
    tolerance = per_hundred * (0.01 if name == "target-forward" else 1) + case["uncertainty"]
    np.testing.assert_allclose(jh.price(*inputs), case["prices"], atol=tolerance, rtol=0)


@pytest.mark.slow
def test_daily_dates():
    """The value is that of a COS method, as in tests/data/README.md."""
    case, (snowball, model, market) = contract_case("snowball")
    np.testing.assert_allclose(jh.price(snowball, model, market, FAST), case["prices"], atol=2e-3, rtol=0)
    daily = option(barrier=jh.Barrier(lower=75, monitoring=np.arange(1, 253) / 252))
    assert jh.price(daily, model, dataclasses.replace(market, spot=100.0)) == approx(1.56957, abs=2e-4)


@pytest.mark.slow
def test_a_compound_option_against_geskes_formula():
    volatility, rate, income, early, late, premium = 0.25, 0.04, 0.01, 0.4, 1.0, 8.0

    def above(spot, level, years):
        return (np.log(spot / level) + (rate - income + volatility**2 / 2) * years) / (volatility * np.sqrt(years))

    def call(spot, years):
        d = above(spot, 100, years)
        return spot * np.exp(-income * years) * norm.cdf(d) - 100 * np.exp(-rate * years) * norm.cdf(
            d - volatility * years**0.5
        )

    first = above(100, brentq(lambda spot: call(spot, late - early) - premium, 50, 200), early)
    second, moves = above(100, 100, late), volatility * np.sqrt([early, late])
    both = multivariate_normal(cov=[[1, np.sqrt(early / late)], [np.sqrt(early / late), 1]]).cdf
    expected = (
        100 * np.exp(-income * late) * both([first, second])
        - 100 * np.exp(-rate * late) * both([first - moves[0], second - moves[1]])
        - premium * np.exp(-rate * early) * norm.cdf(first - moves[0])
    )
    contract = CallOnCall(strike=100, maturity=late, premium=premium, decision=[early])
    assert jh.price(contract, flat(volatility), MARKET) == approx(expected, abs=5e-4)


@pytest.mark.slow
def test_a_note_that_its_issuer_may_call():
    times = np.arange(1, 5) / 4
    note = CallableNote(strike=90, times=times, coupon=2.5, redemption=np.array([1e4, 100.0, 1.0]))
    never, fair, at_once = jh.price(note, MODEL, MARKET)
    put = jh.price(option(strike=90.0), MODEL, MARKET, jh.Fourier())
    assert never == approx(2.5 * np.exp(-0.04 * times).sum() + 100 * np.exp(-0.04) - put / 0.9, abs=5e-4)
    assert at_once == approx(3.5 * np.exp(-0.01), abs=1e-6)
    simulated = jh.solve(
        dataclasses.replace(note, redemption=100.0), MODEL, MARKET, jh.MonteCarlo(paths=32_768, steps=32)
    )
    assert fair < never - 0.5 and fair == approx(simulated.price, abs=0.03 + 3 * simulated.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "exercise",
    [
        "european",
        pytest.param("american", marks=pytest.mark.exhaustive),
        pytest.param(jh.Bermudan(times=[0.3, 0.6]), marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("monitoring", [None, [0.25, 0.5, 0.75, 1.0]])
def test_equal_pieces_are_a_flat_barrier(exercise, knock, monitoring):
    def price(level):
        barrier = jh.Barrier(lower=level, knock=knock, rebate=1.0, monitoring=monitoring)
        return jh.price(option(exercise=exercise, barrier=barrier), MODEL, MARKET)

    assert price(jh.Piecewise(times=[0.4], values=[85, 85])) == approx(price(85.0), abs=2e-3)


@pytest.mark.slow
def test_touches_with_a_window():
    window = jh.Piecewise(times=[0.5], values=[115, np.inf])
    early = jh.price(jh.Option.no_touch(upper=115, maturity=0.5, cash=100), MODEL, MARKET)
    assert jh.price(jh.Option.no_touch(upper=window, maturity=1, cash=100), MODEL, MARKET) == approx(
        early * np.exp(-0.02), abs=3e-3
    )
    touches = (
        jh.Option.one_touch(cash=100, **terms)
        for terms in ({"upper": window, "maturity": 1}, {"upper": 115, "maturity": 0.5})
    )
    assert np.ptp([jh.price(touch, MODEL, MARKET) for touch in touches]) < 3e-3
