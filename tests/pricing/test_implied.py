import dataclasses
import itertools

import jax
import mpmath
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import MARKET, option


def exact_price(strike, volatility):
    with mpmath.workdps(60):
        strike, volatility, side = mpmath.mpf(strike), mpmath.mpf(volatility), 1 if strike >= 1 else -1
        d = -mpmath.log(strike) / volatility + volatility / 2
        return float(side * (mpmath.ncdf(side * d) - strike * mpmath.ncdf(side * (d - volatility))))


def test_near_machine_precision_far_into_the_wings():
    cases = itertools.product([1e-4, 0.01, 0.2, 0.41, 1.0, 3.0], [-30, -9, -3, -0.5, 0, 1e-3, 1, 7.9, 8.1, 20])
    strikes, volatilities = np.array([(np.exp(deviations * s), s) for s, deviations in cases]).T
    prices = [exact_price(*pair) for pair in zip(strikes, volatilities, strict=True)]
    found = jh.implied_vol(prices, option(np.where(strikes >= 1, "call", "put"), strikes), jh.Market(spot=1))
    np.testing.assert_allclose(found, volatilities, rtol=5e-14)


def test_a_price_outside_the_bounds_is_nan_alone():
    good = peer.black_scholes(option("call", 80), 0.3, MARKET)
    np.testing.assert_allclose(
        jh.implied_vol([good, 5.0, 150.0, np.nan], option("call", 80), MARKET), [0.3, np.nan, np.nan, np.nan]
    )


def test_derivatives_follow_the_implicit_function_theorem():
    def black(volatility, spot):
        return peer.black_scholes(option(strike=90), volatility, dataclasses.replace(MARKET, spot=spot))

    def implied(price, spot):
        return jh.implied_vol(price, option(strike=90), dataclasses.replace(MARKET, spot=spot))

    h, price = 1e-4, black(0.3, 100)
    vega, delta = (
        (black(0.3 + h, 100) - black(0.3 - h, 100)) / (2 * h),
        (black(0.3, 100 + h) - black(0.3, 100 - h)) / (2 * h),
    )
    volga = (black(0.3 + h, 100) - 2 * price + black(0.3 - h, 100)) / h**2
    assert jax.grad(implied, (0, 1))(price, 100.0) == pytest.approx((1 / vega, -delta / vega), rel=1e-6)
    assert jax.hessian(implied)(price, 100.0) == pytest.approx(-volga / vega**3, rel=1e-4)


@pytest.mark.slow
def test_american_volatility_against_quantlib():
    contract = option(strike=110, exercise="american")
    low, price, high = (peer.black_scholes(contract, volatility, MARKET, 2000) for volatility in (0.29, 0.3, 0.31))
    np.testing.assert_allclose(jh.implied_vol([price, 9.0], contract, MARKET), [0.3, np.nan], atol=3e-5)
    assert jax.grad(jh.implied_vol)(price, contract, MARKET) == pytest.approx(0.02 / (high - low), rel=0.01)
