import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import MARKET, MODEL, approx, flat, model_case, option, random_cases

SKEWED = model_case("leverage-european")[1][1]


def with_leverage(leverage, model=MODEL):
    return jh.StochasticLocalVol(**vars(model), leverage=leverage)


@pytest.mark.parametrize("name", ["leverage-european", "leverage-american", "leverage-down-out"])
def test_reference_table(name):
    case, inputs = model_case(name)
    np.testing.assert_allclose(jh.price(*inputs), case["prices"], atol=2e-4 + case["uncertainty"])


@pytest.mark.slow
def test_benchop_double_no_touch():
    heston, market = jh.Heston(v0=0.114, kappa=2.58, theta=0.043, sigma=1, rho=-0.36), jh.Market(spot=[75, 100, 125])
    contract = jh.Option.double_no_touch(lower=50, upper=150, maturity=1)
    np.testing.assert_allclose(jh.price(contract, heston, market), [0.834539, 0.899829, 0.668400], atol=1e-5)
    found = jh.price(contract, with_leverage(lambda spot, time: spot / 100, heston), market)
    np.testing.assert_allclose(found, [0.933801, 0.914799, 0.592983], atol=1e-5)


@pytest.mark.slow
def test_a_leverage_of_one_is_heston_backward_and_forward():
    model, strikes = with_leverage(jh.Leverage(times=[0], spots=[100], values=[[1]])), np.linspace(60, 150, 10)
    expected = [peer.analytic(option(strike=strike), MODEL, MARKET) for strike in strikes]
    np.testing.assert_allclose(jh.price(option(strike=strikes), model, MARKET), expected, atol=1e-4)
    np.testing.assert_allclose(jh.price(option(strike=strikes[:3]), model, MARKET), expected[:3], atol=1e-4)


@pytest.mark.slow
def test_without_sigma_a_leverage_in_time_is_black_scholes():
    """L rises from 1 to 2 over half a year and stays, so the mean of L² is 19/6."""
    model = with_leverage(jh.Leverage(times=[0, 0.5], spots=[100], values=[[1], [2]]), flat(0.1))
    assert jh.price(option(), model, MARKET) == approx(
        peer.black_scholes(option(), 0.1 * np.sqrt(19 / 6), MARKET), abs=1e-4
    )


@pytest.mark.slow
def test_forward_and_backward_solves_agree_on_random_models():
    for _, model, market, maturity, deviation in random_cases("slv", 20, 12):
        strikes = 100 * np.exp(deviation * np.linspace(-2, 2, 9))
        forward, backward = (
            jh.price(option("call", chosen, maturity), model, market) for chosen in (strikes, strikes[::4])
        )
        np.testing.assert_array_less(np.abs(forward[::4] - backward), 1e-5 * strikes[::4])


@pytest.mark.first_in_ci
@pytest.mark.parametrize("form", ["table", "function"])
def test_greeks_against_bumps(form):
    spots, times = np.geomspace(40, 250, 9), np.array([0.1, 0.6])

    def price(spot=100.0, elapsed=0.0, change=0.0):
        """Like a curve, the leverage stays the same by tenor as time passes."""
        table = jh.Leverage(times=times, spots=spots, values=np.outer([1, 1.3], (100 / spots) ** 0.5) + change)
        leverage = table if form == "table" else lambda spot, time: (100 / spot) ** 0.5 * jnp.exp(time / 2)
        return (
            option(maturity=1 - elapsed, barrier=jh.Barrier(lower=75)),
            with_leverage(leverage),
            dataclasses.replace(MARKET, spot=spot),
        )

    def slope(name, middle, step):
        return (jh.price(*price(**{name: middle + step})) - jh.price(*price(**{name: middle - step}))) / 2

    greeks = jh.greeks(*price())
    assert greeks.theta == approx(slope("elapsed", 0, 0.01) / 0.01, rel=2e-3)
    if form == "table":
        change = np.random.default_rng(0).uniform(0, 0.01, (2, 9))
        assert greeks.delta == approx(slope("spot", 100, 0.1) / 0.1, rel=2e-3)
        assert np.sum(greeks.model.leverage.values * change) == approx(slope("change", 0, change), rel=2e-3)


@pytest.mark.exhaustive
def test_the_error_estimate_and_monte_carlo():
    case, (contract, model, market) = model_case("leverage-down-out")
    solution, simulated = (
        jh.solve(contract, model, market, method) for method in (jh.ADI(accuracy="fast"), jh.MonteCarlo())
    )
    np.testing.assert_array_less(np.abs(np.asarray(solution.price) - case["prices"]), solution.error)
    np.testing.assert_array_less(np.abs(np.asarray(simulated.price) - case["prices"]), 4 * simulated.error + 0.01)


def test_faults_are_named():
    with pytest.raises(ValueError, match=r"leverage function\. Use method=ADI"):
        jh.price(option(), SKEWED, MARKET, jh.Fourier())
    with pytest.raises(ValueError, match=r"\(times, spots\) = \(1, 2\)"):
        jh.Leverage(times=[0], spots=[90, 110], values=[1, 1])
    with pytest.raises(ValueError, match="table or a function"):
        with_leverage(1.0)
    with pytest.raises(TypeError, match=r"must use jax\.numpy"):
        jh.price(option(), with_leverage(lambda spot, time: np.sqrt(spot)), MARKET)
    with pytest.raises(ValueError, match="not negative"):
        jh.price(option(), with_leverage(lambda spot, time: 2 - spot / 100), MARKET, jh.ADI(accuracy="fast"))
