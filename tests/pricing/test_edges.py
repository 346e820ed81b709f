"""Corners of the domain, where an identity or a limit gives the price."""

import numpy as np
import pytest

import jaxheston as jh
from tests.support import FAST, approx, option

QUIET = jh.Heston(v0=0.00046, kappa=2.4, theta=0.00075, sigma=1.4, rho=-0.6)  # a narrow grid, with fat tails


@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (jh.Heston(v0=1.8e-4, kappa=0.37, theta=1.1e-4, sigma=0.155, rho=0.989), 1.0),
        (jh.Heston(v0=3.7e-4, kappa=0.0, theta=0.0, sigma=0.02, rho=-0.49), 0.25),
    ],
)
@pytest.mark.slow
def test_a_barrier_that_the_drift_leads_away_from_at_low_variance(model, maturity):
    market = jh.Market(spot=80, rate=0.065)
    vanilla = jh.price(option(maturity=maturity), model, market, jh.Fourier())
    assert jh.price(option(maturity=maturity, barrier=jh.Barrier(lower=70)), model, market) == approx(vanilla, abs=2e-3)


def test_spots_far_beyond_the_grid_keep_to_the_asymptote():
    market, maturity = jh.Market(spot=[129, 1e7], rate=0.002), 0.0175
    forward = market.spot - 100 * np.exp(-0.002 * maturity)
    for terms in ({"exercise": "american"}, {"barrier": jh.Barrier(lower=70)}):
        np.testing.assert_allclose(jh.price(option("call", 100, maturity, **terms), QUIET, market), forward, rtol=1e-7)


@pytest.mark.slow
def test_a_dividend_at_far_spots():
    """One spot is wiped out by the dividend, and the other does not notice it."""
    market = jh.Market(spot=[1e-3, 1e7], rate=0.07, dividends=jh.Dividends(times=[1e-5], amounts=[1]))
    prices = jh.price(option(maturity=1.6e-5), QUIET, market, FAST)
    np.testing.assert_allclose(prices, [100 * np.exp(-0.07 * 1.6e-5), 0], atol=1e-6)


def test_a_one_touch_is_worth_no_more_than_its_cash():
    model = jh.Heston(v0=0.0029, kappa=0.015, theta=1.1, sigma=2.0, rho=-0.39)
    contract = option("put", maturity=8e-4, exercise="american", payoff=jh.Digital(cash=100))
    assert jh.price(contract, model, jh.Market(spot=np.linspace(99.5, 100.5, 41), rate=0.07)).max() <= 100


@pytest.mark.slow
def test_no_variance_at_all_in_single_precision(single_precision):
    model = jh.Heston(v0=0, kappa=0, theta=0.0451, sigma=0.0125, rho=-0.29)
    price = jh.price(option("call", 90, 0.293, exercise="american"), model, jh.Market(spot=100, rate=0.085), FAST)
    assert price == approx(100 - 90 * np.exp(-0.085 * 0.293), abs=1e-3)
