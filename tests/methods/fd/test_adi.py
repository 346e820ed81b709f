import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import EUROPEAN, MARKET, MODEL, THREE_SPOTS, european_sweep, europeans, option, per_hundred

SMOOTH = EUROPEAN.case.str.match("hout-foulon|lewis").to_numpy()


def test_reference_table():
    errors = per_hundred(jh.price(*europeans(EUROPEAN)), EUROPEAN)
    assert errors[SMOOTH].max() < 2e-4
    assert errors.max() < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["douglas", "cs", "hv"])
def test_every_scheme_reaches_the_literature(scheme):
    rows = EUROPEAN[SMOOTH]
    assert per_hundred(jh.price(*europeans(rows), jh.ADI(scheme=scheme)), rows).max() < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("accuracy", "usual", "worst"),
    [("standard", 5e-4, 2e-2), pytest.param("high", 3e-5, 1e-3, marks=pytest.mark.exhaustive)],
)
def test_sweep(accuracy, usual, worst):
    inputs = europeans(european_sweep(300))
    errors = np.abs(jh.price(*inputs, jh.ADI(accuracy=accuracy)) - jh.price(*inputs, jh.Fourier()))
    assert np.quantile(errors, 0.95) < usual
    assert errors.max() < worst


def on_grid(spot, variance, time, uniform=False, uniform_time=False, **settings):
    grid = jh.Grid(spot=spot, variance=variance, time=time, uniform=uniform, uniform_time=uniform_time)
    return np.asarray(jh.price(option(), MODEL, THREE_SPOTS, jh.ADI(grid=grid, extrapolate=False, **settings)))


def observed_order(coarse, middle, fine):
    return np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max())


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ("mcs", 2),
        *(pytest.param(*case, marks=pytest.mark.exhaustive) for case in [("douglas", 1), ("cs", 2), ("hv", 2)]),
    ],
)
@pytest.mark.slow
def test_order_in_time(scheme, order):
    prices = [on_grid(40, 12, steps, uniform_time=True, scheme=scheme) for steps in (100, 200, 400)]
    assert observed_order(*prices) == pytest.approx(order, abs=0.1)


@pytest.mark.slow
def test_order_in_the_spot():
    assert observed_order(*(on_grid(cells, 16, 32) for cells in (60, 120, 240))) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_order_in_the_variance():
    assert observed_order(*(on_grid(60, cells, 64) for cells in (24, 48, 96))) == pytest.approx(4, abs=0.6)


def test_uniform_grid_with_a_chosen_weight():
    exact = [peer.analytic(option(), MODEL, dataclasses.replace(MARKET, spot=spot)) for spot in THREE_SPOTS.spot]
    np.testing.assert_allclose(on_grid(400, 120, 100, uniform=True, weight=0.5), exact, atol=4e-3)


def test_curves_against_quantlib():
    rate = jh.Curve(times=[0.25, 0.5, 2], zero_rates=[0.01, 0.05, 0.03])
    market = jh.Market(spot=100, rate=rate, dividend_yield=jh.Curve(times=[0.5, 1.5], zero_rates=[0.03, 0.0]))
    assert jh.price(option(), MODEL, market) == pytest.approx(peer.analytic(option(), MODEL, market), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jh.ADI(accuracy="fast"), jh.ADI(grid=jh.Grid(time=12))])
def test_gamma_does_not_oscillate_under_a_strong_drift_with_few_steps(method):
    model = jh.Heston(v0=0.005, kappa=1, theta=0.005, sigma=0.4, rho=-0.75)
    market = jh.Market(spot=np.linspace(90, 130, 161), dividend_yield=0.1)
    gamma = np.asarray(jh.greeks(option("call"), model, market, method).gamma)
    turns = np.diff(np.sign(np.diff(gamma[gamma > 1e-3 * gamma.max()])))
    assert np.count_nonzero(turns) == 1
    assert gamma.min() > -1e-4 * gamma.max()


def test_the_price_is_continuous_in_the_parameters():
    model = dataclasses.replace(MODEL, sigma=np.linspace(0.5, 0.52, 41))
    assert np.abs(np.diff(jh.price(option(), model, MARKET), 3)).max() < 1e-7


@pytest.mark.slow
def test_checkpointed_gradients_on_a_fine_grid():
    fine = jh.ADI(grid=jh.Grid(spot=288, variance=55, time=1000))
    gradient, exact = (jax.grad(jh.price, 1)(option(), MODEL, MARKET, method) for method in (fine, jh.Fourier()))
    np.testing.assert_allclose(jax.tree.leaves(gradient), jax.tree.leaves(exact), rtol=2e-5)


def test_a_coarse_grid_stays_stable_when_the_variance_hugs_zero():
    contract, model = option(maturity=4), jh.Heston(v0=0.01, kappa=0.44, theta=0.035, sigma=1.7, rho=-0.3)
    price = jh.price(contract, model, MARKET, jh.ADI(accuracy="fast"))
    assert price == pytest.approx(peer.analytic(contract, model, MARKET), abs=0.05)
