import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from jaxheston._methods.mc import control_variate
from tests.support import EUROPEAN, EXOTICS, MARKET, MODEL, approx, europeans, exotic, flat, option


@pytest.mark.slow
def test_europeans_are_within_the_standard_error():
    """The fifteen-year calls have heavy tails, and with fewer paths their standard error is itself too uncertain."""
    solution = jh.solve(*europeans(EUROPEAN), jh.MonteCarlo(paths=32_768))
    assert (np.abs(solution.price - EUROPEAN.price.to_numpy()) < 4 * solution.error + 1e-6).all()


def test_many_small_batches_leave_no_bias_in_a_heavy_tail():
    """A call at the money on a lognormal with a deviation of 1 is worth 2·N(1/2) − 1."""
    growth = np.exp(np.random.default_rng(0).normal(-0.5, 1, (20_000, 32)))
    batches = jax.vmap(control_variate.summarise)(np.maximum(growth - 1, 0)[:, None], growth - 1)
    (mean,), (error,) = control_variate.estimate(batches, 32)
    assert abs(mean - 0.3829249) < 3 * error < 2e-3


@pytest.mark.first_in_ci
@pytest.mark.parametrize("case", EXOTICS.case.unique())
def test_exotics_are_within_the_standard_error_and_the_stated_bias(case):
    rows, inputs = exotic(case)
    solution = jh.solve(*inputs, jh.MonteCarlo(paths=32_768))
    assert (np.abs(solution.price - rows.price.to_numpy()) < 4 * solution.error + 0.01 * rows.price.to_numpy()).all()


def test_the_standard_error_matches_the_scatter_over_keys():
    def solve(key):
        solution = jh.solve(option(), MODEL, MARKET, jh.MonteCarlo(paths=2000, steps=16, key=key))
        return solution.price, solution.error

    prices, errors = jax.vmap(solve)(jax.random.split(jax.random.key(1), 200))
    assert np.std(prices) == approx(np.mean(errors), rel=0.15)


def test_touches_are_watched_continuously():
    method, touch = jh.MonteCarlo(steps=16), {"exercise": "american", "payoff": jh.Digital(cash=1)}
    for contract, reference in (
        (option("call", 115, **touch), peer.black_scholes),
        (jh.Option.double_no_touch(lower=80.0, upper=125.0, maturity=1), peer.touch),
    ):
        found = jh.solve(contract, flat(0.2), MARKET, method)
        assert abs(found.price - reference(contract, 0.2, MARKET)) < 4 * found.error + 1e-3
