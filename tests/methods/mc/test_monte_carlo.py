import jax
import numpy as np
import pytest
from scipy import stats

import jaxheston as jh
from benchmarks import peer
from jaxheston._descriptions.fields import map_fields
from jaxheston._methods.mc import control_variate, noise
from tests.models.own_factors import ThreeHalves
from tests.models.test_own_factors import THREE_HALVES
from tests.support import EUROPEAN, EXOTICS, MARKET, MODEL, approx, europeans, exotic, flat, option

WILD = jh.Heston(v0=0.09, kappa=8, theta=0.05, sigma=2.5, rho=-0.8)


@pytest.mark.slow
def test_europeans_are_within_the_standard_error():
    """The fifteen-year calls have heavy tails, and with fewer paths their standard error is itself too uncertain."""
    solution = jh.solve(*europeans(EUROPEAN), jh.MonteCarlo(paths=32_768))
    assert (np.abs(solution.price - EUROPEAN.price.to_numpy()) < 4 * solution.error + 1e-6).all()


def test_many_small_batches_leave_no_bias_in_a_heavy_tail():
    """A call at the money on a lognormal with a deviation of 1 is worth 2·N(1/2) − 1."""
    growth = np.exp(np.random.default_rng(0).normal(-0.5, 1, (20_000, 32)))
    moments = jax.vmap(control_variate.moments_of)(np.maximum(growth - 1, 0), growth - 1)
    repeats = control_variate.by_repeat(jax.tree.map(lambda own: own.reshape(16, -1), moments))
    assert abs(repeats.mean() - 0.3829249) < 3 * control_variate.standard_error(repeats) < 2e-3


def test_scrambled_points_fill_every_stratum_and_bridge_to_a_brownian_motion():
    draws = (noise.Draw(jax.random.key(3), np.int64(number)) for number in range(2))
    normals = np.concatenate([noise.sobol_normals(draw, 40, 128, 2) for draw in draws], axis=1)
    np.testing.assert_array_equal(
        np.sort((256 * stats.norm.cdf(normals)).astype(int)), np.tile(np.arange(256), (40, 1))
    )
    times = np.append(0, np.sort(np.random.default_rng(0).choice([0.1, 0.25, 0.3, 0.9, 1.4, 2], 16)))
    rises = np.asarray(noise.bridge(jax.numpy.asarray(times)))
    np.testing.assert_allclose(rises @ rises.T, np.diag(np.diff(times)), atol=1e-14)


@pytest.mark.parametrize(
    "paths", [pytest.param(2048, marks=pytest.mark.slow), pytest.param(32_768, marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("case", EXOTICS.case.unique())
def test_exotics_are_within_the_standard_error_and_the_stated_bias(case, paths):
    """The small version takes one row, and few steps."""
    rows, inputs = exotic(case)
    expected, method = rows.price.to_numpy(), jh.MonteCarlo(paths=paths)
    if paths < 32_768:
        at, method = int(np.argmax(expected)), jh.MonteCarlo(paths=paths, steps=32)
        inputs = map_fields(lambda own: own.value if own.is_list else np.broadcast_to(own.value, len(rows))[at], inputs)
        expected = expected[at]
    solution = jh.solve(*inputs, method)
    assert (np.abs(solution.price - expected) < 4 * solution.error + 0.01 * expected).all()


@pytest.mark.slow
def test_the_steps_follow_the_model_also_under_jit_and_their_bias_is_reported():
    """The 3/2 model's call is worth 8.4857, by its characteristic function."""
    inputs = option("call", 120, 2), ThreeHalves(**THREE_HALVES), jh.Market(spot=100)
    found = jh.solve(*inputs, jh.MonteCarlo(paths=16_384))
    assert abs(found.price - 8.4857) < 3 * found.error < 0.3
    assert jax.jit(jh.price)(*inputs, jh.MonteCarlo(paths=16_384)) == approx(found.price, abs=1e-4)
    coarse = jh.solve(option(strike=80), WILD, MARKET, jh.MonteCarlo(paths=16_384, steps=4))
    miss = coarse.price - jh.price(option(strike=80), WILD, MARKET, jh.Fourier())
    assert 0.05 < abs(miss) < 3 * coarse.error
    assert 0.4 < coarse.bias / miss < 4


def test_the_standard_error_matches_the_scatter_over_keys():
    def solve(key):
        solution = jh.solve(option(), MODEL, MARKET, jh.MonteCarlo(paths=2000, steps=16, key=key))
        return solution.price, solution.error

    prices, errors = jax.vmap(solve)(jax.random.split(jax.random.key(1), 200))
    assert np.std(prices) == approx(np.mean(errors), rel=0.15)


@pytest.mark.slow
def test_touches_are_watched_continuously():
    method, touch = jh.MonteCarlo(steps=16), {"exercise": "american", "payoff": jh.Digital(cash=1)}
    for contract, reference in (
        (option("call", 115, **touch), peer.black_scholes),
        (jh.Option.double_no_touch(lower=80.0, upper=125.0, maturity=1), peer.touch),
    ):
        found = jh.solve(contract, flat(0.2), MARKET, method)
        assert abs(found.price - reference(contract, 0.2, MARKET)) < 4 * found.error + 1e-3
