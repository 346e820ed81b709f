"""Contracts with dates and states on seeded random inputs, against Monte Carlo and against identities."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from tests.support import CONTRACT_KINDS, HIGH, option, random_cases, random_contract

pytestmark = pytest.mark.slow
RICHER_PAIRS = [
    *(("note", model) for model in ("bates", "slv", "dividends")),
    ("window", "piecewise"),
    ("asian", "dividends"),
    ("forward-start", "slv"),
    ("variance-swap", "bates"),
]
PAIRS = [(kind, "heston") for kind in CONTRACT_KINDS] + RICHER_PAIRS


@pytest.mark.first_in_ci
@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize(("kind", "model_kind"), PAIRS)
def test_against_monte_carlo(kind, model_kind, count):
    steps = 192 if kind == "window" else 64  # a barrier close to the spot needs them
    for seed, (random, model, market, maturity, deviation) in enumerate(random_cases(model_kind, count, 11)):
        if model_kind == "dividends":
            paid = jh.Dividends(times=maturity * np.array([0.3, 0.7]), amounts=[1.5, 2.0])
            market = dataclasses.replace(market, dividends=paid, rate=jh.Curve(times=[0.1, 2], zero_rates=[0.01, 0.06]))
        contract = random_contract(kind, random, maturity, deviation)
        simulated = jh.solve(
            contract, model, market, jh.MonteCarlo(paths=65_536, steps=steps, key=jax.random.key(seed))
        )
        assert abs(jh.price(contract, model, market) - simulated.price) < 3.5 * simulated.error + 1e-3, contract


@pytest.mark.parametrize(
    "kind", ["asian", *(pytest.param(kind, marks=pytest.mark.exhaustive) for kind in ("note", "window", "cliquet"))]
)
def test_the_error_estimate_covers_the_error(kind):
    for random, model, market, maturity, deviation in random_cases("heston", 4, 7):
        contract = random_contract(kind, random, maturity, deviation)
        solution = jh.solve(contract, model, market)
        assert abs(solution.price - jh.price(contract, model, market, HIGH)) < solution.error < 0.1, contract


@pytest.mark.parametrize("model_kind", ["heston", pytest.param("slv", marks=pytest.mark.exhaustive)])
def test_identities(model_kind):
    for random, model, market, maturity, deviation in random_cases(model_kind, 6, 3):
        times, strike = maturity * np.arange(1, 5) / 4, 100 * np.exp(deviation * random.uniform(-0.7, 0.7))
        discounts, forwards = np.exp(-market.rate * times), 100 * np.exp((market.rate - market.dividend_yield) * times)

        call, put = jh.price(jh.Asian(kind=["call", "put"], strike=strike, times=times), model, market)
        assert abs(call - put - discounts[-1] * (forwards.mean() - strike)) < 3e-3

        level = 100 * np.exp(-deviation)
        knocked_in = jh.price(option(maturity=maturity, barrier=jh.Barrier(lower=level, knock="in")), model, market)
        convertible = jh.price(
            jh.Autocallable(initial=100, times=times, coupon=0.02, knock_in=level / 100), model, market
        )
        assert abs(convertible - (2 * discounts.sum() + 100 * discounts[-1] - knocked_in)) < 2e-3
