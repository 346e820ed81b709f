"""One contract written two ways, on seeded random models of every kind. Each pair is solved on different grids."""

import dataclasses

import numpy as np
import pytest

import jaxheston as jh
from tests.support import option, random_cases

RICHER = ("bates", "piecewise", "slv")
MODELS = ["heston", *(pytest.param(kind, marks=pytest.mark.exhaustive) for kind in RICHER)]
COUNT = 24


def assert_small(errors, tolerance):
    assert len(errors) == COUNT
    np.testing.assert_array_less(np.abs(errors), tolerance)


@pytest.mark.parametrize("kind", ["heston", "bates", "piecewise"])
def test_europeans_against_fourier(kind):
    errors = []
    for _, model, market, maturity, deviation in random_cases(kind, COUNT, 1):
        puts = option("put", 100 * np.exp(deviation * np.linspace(-2, 2, 9)), maturity)
        exact = jh.price(puts, model, market, jh.Fourier())
        errors.append(np.abs((jh.price(puts, model, market) - exact) * 100 / puts.strike).max())
    assert_small(errors, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_a_one_touch_is_a_rebate(kind):
    errors = []
    for random, model, market, maturity, deviation in random_cases(kind, COUNT, 2):
        level = 100 * np.exp(-deviation * random.uniform(0.05, 2))
        digital = option("put", level, maturity, exercise="american", payoff=jh.Digital(cash=100))
        rebate = jh.Option.one_touch(lower=level, maturity=maturity, cash=100)
        errors.append(jh.price(digital, model, market) - jh.price(rebate, model, market))
    assert_small(errors, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dates"),
    [
        ("heston", 0),
        ("heston", 4),
        *(pytest.param(kind, dates, marks=pytest.mark.exhaustive) for kind in RICHER for dates in (0, 4)),
    ],
)
def test_in_plus_out_is_the_vanilla(kind, dates):
    errors = []
    for random, model, market, maturity, deviation in random_cases(kind, COUNT, 3):
        upper, strike = 100 * np.exp(deviation * random.uniform([0.1, -1], [2, 1]))
        vanilla = option(str(random.choice(["call", "put"])), strike, maturity)
        watched = np.sort(random.uniform(0, maturity, dates)) if dates else None
        barriers = (jh.Barrier(upper=upper, knock=knock, monitoring=watched) for knock in ("in", "out"))
        both = sum(jh.price(dataclasses.replace(vanilla, barrier=barrier), model, market) for barrier in barriers)
        errors.append(both - jh.price(vanilla, model, market))
    assert_small(errors, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS[:3])
def test_a_barrier_watched_only_at_maturity_is_made_of_europeans(kind):
    errors = []
    for random, model, market, maturity, deviation in random_cases(kind, COUNT, 4):
        strike, upper = 100 * np.exp(deviation * np.sort(random.uniform(-1, 2, 2)))
        calls, digital = (
            jh.price(option("call", level, maturity, payoff=payoff), model, market, jh.Fourier())
            for level, payoff in (([strike, upper], None), (upper, jh.Digital(cash=upper - strike)))
        )
        barrier = jh.Barrier(upper=upper, monitoring=np.float32([maturity]))
        errors.append(
            float(jh.price(option("call", strike, maturity, barrier=barrier), model, market))
            - (calls[0] - calls[1] - digital)
        )
    assert_small(errors, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_an_american_call_is_european_until_a_dividend(kind):
    """Without a yield it is exercised only just before the dividend, so one Bermudan date there is as good."""
    errors = []
    for random, model, market, maturity, deviation in random_cases(kind, COUNT, 5):
        day, strike = maturity * random.uniform(0.2, 0.9), 100 * np.exp(deviation * random.uniform(-1, 1))
        market = dataclasses.replace(market, dividend_yield=0.0, dividends=jh.Dividends(times=[day], amounts=[1.5]))
        styles = "american", jh.Bermudan(times=[day - 1e-5 * maturity])
        errors.append(
            np.subtract(
                *(jh.price(option("call", strike, maturity, exercise=style), model, market) for style in styles)
            )
        )
    assert_small(errors, 2e-3)


@pytest.mark.slow
def test_an_american_call_is_a_put_under_the_other_numeraire():
    errors = []
    for random, model, market, maturity, deviation in random_cases("heston", COUNT, 6):
        strike, kappa = 100 * np.exp(deviation * random.uniform(-1.5, 1.5)), model.kappa - model.rho * model.sigma
        dual = dataclasses.replace(model, kappa=kappa, theta=model.kappa * model.theta / kappa, rho=-model.rho)
        turned = jh.Market(spot=strike, rate=market.dividend_yield, dividend_yield=market.rate)
        call = jh.price(option("call", strike, maturity, exercise="american"), model, market)
        errors.append(call - jh.price(option("put", 100, maturity, exercise="american"), dual, turned))
    assert_small(errors, 2e-3)
