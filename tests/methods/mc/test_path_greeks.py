"""Derivatives by simulation, against closed forms and ADI."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxheston as jh
from benchmarks import path_greeks
from tests.support import approx

FLAT, MARKET = jh.BlackScholes(volatility=0.2), jh.Market(spot=100.0)
QUICK = jh.MonteCarlo(paths=32_768, steps=1)
NOTE = jh.Autocallable(
    initial=101.5, times=[1 / 252, 0.5, 1], autocall=1, coupon=0.03, coupon_barrier=0.85, knock_in=0.75
)


def digital_delta(strike):
    return norm.pdf(np.log(100 / strike) / 0.2 - 0.1) / 20


def by_spot(contract, method=QUICK):
    return lambda spot: jh.price(contract, FLAT, jh.Market(spot=spot), method)


def paying(payoff):
    return jh.Option(strike=105, maturity=1, payoff=payoff)


def test_a_digital_has_its_delta_and_no_plausible_gamma():
    value = by_spot(jh.Option(kind="call", strike=105, maturity=1, payoff=jh.Digital()))
    delta, gamma = jax.jit(lambda spot: jax.jvp(lambda own: jax.jvp(value, (own,), (1.0,))[1], (spot,), (1.0,)))(100.0)
    assert delta == approx(digital_delta(105), rel=0.005)
    assert np.isnan(gamma)


@pytest.mark.slow
def test_jumps_count_however_a_payoff_writes_them():
    def payoff(spot, strike):
        steps = jnp.floor(jnp.clip(spot, 85, 115) / 10)  # it rises at 90, 100 and 110
        return jnp.where(spot > strike, 1.0, 0.0) + jnp.sign(spot - 95) + steps + jnp.interp(spot, *jnp.ones((2, 1)))

    expected = digital_delta(105) + 2 * digital_delta(95) + sum(map(digital_delta, (90, 100, 110)))
    assert jax.grad(by_spot(paying(payoff)))(100.0) == approx(expected, rel=0.01)
    looked_up = paying(lambda spot, _: jnp.array([1.0, 2, 4])[jnp.searchsorted(jnp.array([90.0, 110]), spot)])
    assert np.isnan(jax.grad(by_spot(looked_up))(100.0))


@pytest.mark.slow
def test_a_notes_greeks_and_cash_flows_a_day_before_an_observation():
    method = jh.MonteCarlo(paths=65_536, steps=4)
    found = jh.greeks(NOTE, FLAT, MARKET, method)
    right, simulated, error = (own.to_frame().iloc[0] for own in (jh.greeks(NOTE, FLAT, MARKET), found, found.error))
    assert ((simulated - right).abs() < 4 * error).all()
    np.testing.assert_allclose(simulated[["delta", "vega"]], right[["delta", "vega"]], rtol=0.03)
    assert error.gamma < 0.03  # the gamma itself is near zero here
    flows = jh.cash_flows(NOTE, FLAT, MARKET, method)
    np.testing.assert_allclose(flows, jh.cash_flows(NOTE, FLAT, MARKET), rtol=0.01, atol=1e-9)


@pytest.mark.slow
def test_the_derivative_in_the_intensity_of_jumps_counts_their_number():
    jumps = {"jump_intensity": 0.8, "jump_mean": -0.15, "jump_std": 0.1}
    model, put = (
        jh.Bates(v0=0.04, kappa=1, theta=0.04, sigma=0.3, rho=-0.5, **jumps),
        jh.Option(kind="put", strike=95, maturity=1),
    )
    found, right = (jax.grad(jh.price, 1)(put, model, MARKET, own) for own in (jh.MonteCarlo(steps=8), jh.Fourier()))
    for name in ("v0", *jumps):
        assert getattr(found, name) == approx(getattr(right, name), rel=0.04)
    without = jax.grad(jh.price, 1)(put, dataclasses.replace(model, jump_intensity=0), MARKET, jh.MonteCarlo(steps=8))
    assert np.isnan(without.jump_intensity)
    assert np.isfinite(without.v0)


@pytest.mark.slow
@pytest.mark.two_devices
def test_devices_divide_the_paths():
    digital, method = (
        jh.Option(kind="call", strike=105, maturity=1, payoff=jh.Digital()),
        jh.MonteCarlo(paths=4096, steps=1),
    )
    sharded = jax.jit(jax.value_and_grad(lambda spot: jh.shard(jh.price)(digital, FLAT, jh.Market(spot=spot), method)))
    compiled = sharded.lower(100.0).compile()
    np.testing.assert_allclose(compiled(100.0), jax.value_and_grad(by_spot(digital, method))(100.0), rtol=1e-6)
    assert "all-gather" in compiled.as_text() or "all-reduce" in compiled.as_text()


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", path_greeks.CONTRACTS)
def test_stated_errors_cover_the_misses(kind):
    table = path_greeks.sweep(kind, np.geomspace(0.3, 3.3, 6), jh.MonteCarlo())
    assert (table.miss.abs() <= 3 * table.error).mean() >= 0.9
