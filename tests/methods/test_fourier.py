import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import EUROPEAN, MARKET, MODEL, european_sweep, europeans, option, parameters, per_hundred

FOURIER = jh.Fourier()


def test_reference_table():
    assert per_hundred(jh.price(*europeans(EUROPEAN), FOURIER), EUROPEAN).max() < 1e-8


def test_sweep_against_quantlib():
    rows = european_sweep(200)
    rows["maturity"] = np.ceil(rows.maturity * 360) / 360
    expected = [peer.analytic(*europeans(row)) for _, row in rows.iterrows()]
    np.testing.assert_allclose(jh.price(*europeans(rows), FOURIER), expected, atol=1e-8, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", [FOURIER, jh.ADI()], ids=["fourier", "adi"])
@pytest.mark.parametrize("sigma", [0.0, 1e-13, 1e-9, 1e-6, 1e-4])
@pytest.mark.parametrize("kappa", [0.0, 1.5])
def test_small_sigma_tends_to_black_scholes(method, sigma, kappa):
    model = dataclasses.replace(MODEL, sigma=sigma, kappa=kappa)
    variance = 0.05 - 0.01 * (-np.expm1(-kappa) / kappa if kappa else 1)
    price, gradient = jax.value_and_grad(jh.price, 1)(option(strike=110), model, MARKET, method)
    expected = peer.black_scholes(option(strike=110), np.sqrt(variance), MARKET)
    assert price == pytest.approx(expected, abs=3 * sigma + (1e-8 if method is FOURIER else 1e-4))
    assert np.isfinite(parameters(gradient)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [FOURIER, jh.ADI()], ids=["fourier", "adi"])
@pytest.mark.parametrize(
    ("name", "edge", "near"), [("kappa", 0, 1e-7), ("v0", 0, 1e-9), ("rho", 1, 1 - 1e-7), ("rho", -1, 1e-7 - 1)]
)
def test_edges_are_limits_of_nearby_inputs(method, name, edge, near):
    price, gradient = jax.value_and_grad(jh.price, 1)(
        option(), dataclasses.replace(MODEL, **{name: edge}), MARKET, method
    )
    nearby = dataclasses.replace(MODEL, **{name: near})
    if (name, edge) == ("rho", 1):  # QuantLib's integral is off by 1e-3 there, so each method is held to the other
        other = jh.ADI(accuracy="high") if method is FOURIER else FOURIER
        expected, tolerance = float(jh.price(option(), nearby, MARKET, other)), 1e-3
    else:
        expected, tolerance = peer.analytic(option(), nearby, MARKET, 1e-9, 10_000_000), 1e-5
    assert price == pytest.approx(expected, abs=tolerance if method is FOURIER else 5e-3)
    assert np.isfinite(parameters(gradient)).all()


@pytest.mark.slow
def test_a_digital_is_the_slope_in_the_strike():
    step = 1e-3
    spread = [peer.analytic(option("call", 105 + move), MODEL, MARKET) for move in (-step, step)]
    digital = option(["call", "put"], 105, payoff=jh.Digital(cash=10))
    call = 10 * (spread[0] - spread[1]) / (2 * step)
    for method, tolerance in ((FOURIER, 1e-6), (jh.ADI(), 2e-5)):
        np.testing.assert_allclose(
            jh.price(digital, MODEL, MARKET, method), [call, 10 * np.exp(-0.04) - call], atol=tolerance
        )
