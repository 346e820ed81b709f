"""Contracts that outside checks found wrong, with their right values."""

import warnings

import numpy as np
import pytest

import jaxheston as jh
from tests.support import approx, flat, option

CALM = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
MARKET = jh.Market(spot=100, rate=0.05)


def test_one_touches():
    def touch(strike, maturity, cash):
        return option("put", strike, maturity, exercise="american", payoff=jh.Digital(cash=cash))

    assert jh.price(touch(100, 0.5, 15), flat(0.2), jh.Market(spot=105, rate=0.1, dividend_yield=0.2)) == approx(
        12.27154, abs=1e-4
    )
    model = jh.Heston(v0=0.006, kappa=1.5, theta=0.008, sigma=0.3, rho=-0.2)
    assert jh.price(touch(93.5, 1, 100), model, jh.Market(spot=100, rate=0.05, dividend_yield=0.01)) == approx(
        22.669, abs=2e-3
    )


def knock_out(maturity, dates, upper=110):
    return option("call", 100, maturity, barrier=jh.Barrier(upper=upper, monitoring=dates))


def test_a_date_that_rounds_to_the_maturity_is_the_maturity():
    with warnings.catch_warnings(action="error"):
        assert jh.price(knock_out(0.3, np.float32([0.1, 0.2, 0.3])), CALM, MARKET) == approx(1.508, abs=1e-3)
        assert jh.price(knock_out(0.2493, np.array([30, 60, 91]) / 365), CALM, MARKET) == approx(1.649, abs=1e-3)


@pytest.mark.parametrize("label", ["monitoring", "Bermudan", "Dividends"])
def test_dates_in_days_are_a_warning_at_the_callers_line(label):
    days, market = [30, 60, 90], MARKET
    contract = (
        knock_out(0.25, days) if label == "monitoring" else option(maturity=0.25, exercise=jh.Bermudan(times=days))
    )
    if label == "Dividends":
        contract, market = (
            option(maturity=0.25),
            jh.Market(spot=100, dividends=jh.Dividends(times=days, amounts=[1] * 3)),
        )
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=f"{label}.*divide days by 365"):
        jh.price(contract, CALM, market)
    if label == "monitoring":
        with pytest.warns(UserWarning) as caught:
            jh.price(contract, CALM, market)
        assert caught[0].filename == __file__


@pytest.mark.slow
def test_gamma_a_day_before_monitoring():
    model = jh.Heston(v0=0.03, kappa=2, theta=0.05, sigma=0.8, rho=-0.7)
    gamma = jh.greeks(
        knock_out(0.5, [1 / 365, 0.17, 0.34, 0.5], 120), model, jh.Market(spot=[119, 119.5, 120.5], rate=0.05)
    ).gamma
    np.testing.assert_allclose(gamma, [-0.206, -0.053, 0.300], atol=0.02 * 0.2)


@pytest.mark.slow
def test_gamma_right_up_to_the_exercise_boundary():
    """The perpetual put, whose boundary is at 2r/(2r + σ²) of the strike, and whose price is a power of the spot."""
    spots, boundary = np.array([83.6, 84.0, 85.0, 87.0]), 100 * 0.2 / 0.24
    greeks = jh.greeks(option(maturity=25, exercise="american"), flat(0.2), jh.Market(spot=spots, rate=0.1))
    np.testing.assert_allclose(greeks.gamma, 30 * (100 - boundary) * (spots / boundary) ** -5 / spots**2, rtol=0.02)


@pytest.mark.slow
def test_the_far_wing_is_within_its_error_estimate():
    model, market = (
        jh.Heston(v0=0.01, kappa=2, theta=0.04, sigma=0.6, rho=-0.8),
        jh.Market(spot=100, rate=0.04, dividend_yield=0.01),
    )
    np.testing.assert_allclose(
        jh.price(option(strike=[78, 91], maturity=[30 / 365, 7 / 365]), model, market), [1.54e-4, 1.76e-5], rtol=0.01
    )
    puts = option(strike=np.linspace(40, 130, 91), maturity=np.array([[1], [7], [30], [180]]) / 365)
    solution = jh.solve(puts, model, market)
    np.testing.assert_array_less(
        np.abs(solution.price - jh.price(puts, model, market, jh.Fourier())), np.maximum(solution.error, 1e-6)
    )
