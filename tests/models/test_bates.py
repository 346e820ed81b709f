import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import MARKET, MODEL, MODEL_CASES, approx, model_case, option, random_cases

BATES = jh.Bates(**vars(MODEL), jump_intensity=0.5, jump_mean=-0.2, jump_std=0.15)
METHODS = pytest.mark.parametrize(
    ("method", "tolerance"), [(jh.Fourier(), 1e-8), (jh.ADI(), 1e-3)], ids=["fourier", "adi"]
)


@pytest.mark.parametrize("name", [name for name in MODEL_CASES if name.startswith("bates")])
def test_reference_table(name):
    case, inputs = model_case(name)
    np.testing.assert_allclose(jh.price(*inputs), case["prices"], atol=2e-4 + case["uncertainty"])


def test_fourier_against_quantlib_from_rare_crashes_to_frequent_small_jumps():
    for random, model, market, maturity, deviation in random_cases("bates", 60, 11):
        contract = option("put", 100 * np.exp(deviation * random.uniform(-2, 2)), round(360 * maturity) / 360)
        assert jh.price(contract, model, market, jh.Fourier()) == approx(
            peer.analytic(contract, model, market, 1e-10, 10**6), abs=1e-6
        )


@pytest.mark.slow
@METHODS
def test_no_jumps_are_heston(method, tolerance):
    found = jh.price(option(), dataclasses.replace(BATES, jump_intensity=0), MARKET, method)
    assert found == approx(peer.analytic(option(), MODEL, MARKET), abs=tolerance)


@METHODS
def test_jumps_of_one_size_are_a_mixture_of_spots(method, tolerance):
    counts = np.arange(14)
    chances = np.exp(-0.5) * 0.5**counts / np.cumprod(np.maximum(counts, 1))
    spots = 100 * np.exp(-0.2 * counts - 0.5 * np.expm1(-0.2))
    expected = chances @ [peer.analytic(option(), MODEL, dataclasses.replace(MARKET, spot=spot)) for spot in spots]
    assert jh.price(option(), dataclasses.replace(BATES, jump_std=0), MARKET, method) == approx(expected, abs=tolerance)


@pytest.mark.slow
def test_very_frequent_jumps_get_more_steps():
    model = dataclasses.replace(BATES, jump_intensity=300, jump_mean=-0.002, jump_std=0.01)
    solution = jh.solve(option(), model, MARKET)
    assert abs(solution.price - peer.analytic(option(), model, MARKET)) < min(solution.error, 1e-3)


@pytest.mark.slow
def test_second_order_in_time():
    prices = [
        jh.price(option(), BATES, MARKET, jh.ADI(grid=jh.Grid(spot=64, variance=15, time=n), extrapolate=False))
        for n in (40, 80, 160)
    ]
    assert (prices[0] - prices[1]) / (prices[1] - prices[2]) == approx(4, abs=0.4)


@pytest.mark.parametrize(
    "method", [jh.Fourier(), pytest.param(jh.ADI(), marks=pytest.mark.slow)], ids=["fourier", "adi"]
)
def test_all_eight_sensitivities_against_bumps_of_quantlib(method):
    def bumped(name):
        up, down = (dataclasses.replace(BATES, **{name: getattr(BATES, name) + step}) for step in (1e-4, -1e-4))
        return (peer.analytic(option(), up, MARKET) - peer.analytic(option(), down, MARKET)) / 2e-4

    np.testing.assert_allclose(
        jax.tree.leaves(jh.greeks(option(), BATES, MARKET, method).model), list(map(bumped, vars(BATES))), rtol=1e-3
    )


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    "terms",
    [
        {"barrier": jh.Barrier(lower=85, knock="in", rebate=1.0)},
        {"exercise": "american", "barrier": jh.Barrier(lower=85, rebate=2.0)},
    ],
    ids=["knock-in", "american knock-out"],
)
def test_jumps_across_barriers_with_a_dividend_against_monte_carlo(terms):
    inputs = option(**terms), BATES, dataclasses.replace(MARKET, dividends=jh.Dividends(times=[0.4], amounts=[2.0]))
    simulated = jh.solve(*inputs, jh.MonteCarlo())
    assert jh.price(*inputs) == approx(simulated.price, abs=3 * simulated.error + 0.005 * simulated.price)


def test_scenarios_shock_the_jumps():
    prices = jh.scenarios(option(), BATES, MARKET, jh.Fourier(), parameters=[{}, {"jump_intensity": 1.0}])
    expected = [peer.analytic(option(), dataclasses.replace(BATES, jump_intensity=rate), MARKET) for rate in (0.5, 1.5)]
    np.testing.assert_allclose(prices.ravel(), expected)


def test_faults_are_named():
    with pytest.raises(ValueError, match=r"Bates\.jump_std must be in \[0, 3\], got 15"):
        dataclasses.replace(BATES, jump_std=15)
    with pytest.raises(ValueError, match=r"cannot price a model with jumps\. Use method=ADI"):
        jh.price(option(), BATES, MARKET, jh.MethodOfLines())
