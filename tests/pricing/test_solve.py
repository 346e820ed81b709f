import dataclasses

import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import FAST, HIGH, MARKET, MODEL, european_sweep, europeans, exotic_sweep, flat, option


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract", ["european", *(pytest.param(name, marks=pytest.mark.exhaustive) for name in ("american", "barrier"))]
)
def test_the_error_estimate_is_honest(contract):
    inputs = europeans(european_sweep(300)) if contract == "european" else exotic_sweep(contract, 40)
    solution = jh.solve(*inputs)
    errors = np.abs(solution.price - jh.price(*inputs, jh.Fourier() if contract == "european" else HIGH))
    assert np.mean((errors < solution.error) | (errors < 1e-6)) >= 0.99
    assert np.median(solution.error / (errors + 1e-300)) <= 30
    assert contract == "european" or errors.max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_estimate_covers_a_barrier_under_a_strong_drift(side):
    """At a volatility of 1% the grid is at its worst. The closed form is QuantLib's."""
    level, kind, rate = (90.0, "put", -0.07) if side == "lower" else (110.0, "call", 0.07)
    contract, market = option(kind, maturity=2, barrier=jh.Barrier(**{side: level})), jh.Market(spot=100, rate=rate)
    solution = jh.solve(contract, flat(0.01), market)
    miss = abs(solution.price - peer.black_scholes(contract, 0.01, market))
    assert miss < solution.error < 30 * miss


@pytest.mark.slow
def test_a_tolerance_is_met_by_refining():
    solution = jh.solve(option(), MODEL, MARKET, FAST, tolerance=2e-3)
    assert solution.tolerance_met
    assert solution.method.grid.spot > 48
    assert abs(solution.price - peer.analytic(option(), MODEL, MARKET)) < solution.error <= 2e-3


@pytest.mark.slow
def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(RuntimeWarning, match="tolerance was not met"):
        assert not jh.solve(option(), MODEL, MARKET, jh.Fourier(), tolerance=1e-18).tolerance_met


@pytest.mark.slow
def test_profiles_on_the_grid():
    solution, exact = jh.solve(option("call"), MODEL, MARKET), jh.Fourier()
    rows, lines = slice(50, 100, 5), slice(8, 20, 4)
    model = dataclasses.replace(MODEL, v0=solution.variances[None, lines])
    expected = jh.greeks(option("call"), model, dataclasses.replace(MARKET, spot=solution.spots[rows, None]), exact)
    for found, wanted in (
        (solution.values, expected.price),
        (solution.delta, expected.delta),
        (solution.gamma, expected.gamma),
    ):
        np.testing.assert_allclose(found[rows, lines], wanted, atol=2e-4)
    assert solution.exercise_boundary is None
