import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import MARKET, MODEL, approx, model_case, option

SEASONS = dataclasses.replace(
    MODEL,
    theta=jh.Piecewise(times=[0.25, 0.5], values=[0.03, 0.08, 0.05]),
    sigma=jh.Piecewise(times=[0.4], values=[0.9, 0.4]),
)


@pytest.mark.parametrize("name", ["piecewise-american", "piecewise-double-out"])
def test_reference_table(name):
    case, inputs = model_case(name)
    np.testing.assert_allclose(jh.price(*inputs), case["prices"], atol=2e-4 + case["uncertainty"])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [(jh.Fourier(), 1e-6), (jh.ADI(), 3e-4)], ids=["fourier", "adi"])
def test_the_forty_quarters_of_benhamou_gobet_and_miri(method, tolerance):
    quarter = np.arange(40)
    pieces = {"theta": 0.04 + 0.0005 * quarter, "sigma": 0.3 + 0.005 * quarter, "rho": -0.2 + 0.0035 * quarter}
    model = jh.Heston(
        v0=0.04, kappa=3, **{name: jh.Piecewise(times=quarter[1:] / 4, values=v) for name, v in pieces.items()}
    )
    prices = jh.price(option(maturity=[0.25, 0.5, 1, 2, 3, 5, 7, 10]), model, jh.Market(spot=100), method)
    expected = [3.927392, 5.532340, 7.846152, 11.234106, 13.924749, 18.365749, 22.150945, 27.168093]
    np.testing.assert_allclose(prices, expected, atol=tolerance)


def test_equal_pieces_are_a_constant_under_jumps_too():
    bates = jh.Bates(**vars(MODEL), jump_intensity=0.5, jump_mean=-0.2, jump_std=0.15)
    pieces = dataclasses.replace(bates, kappa=jh.Piecewise(times=[0.3], values=[MODEL.kappa] * 2))
    assert jh.price(option(), pieces, MARKET, jh.Fourier()) == approx(peer.analytic(option(), bates, MARKET), abs=1e-8)
    assert len(jax.tree.leaves(MODEL)) == 5


@pytest.mark.parametrize(
    "method", [jh.Fourier(), pytest.param(jh.ADI(), marks=pytest.mark.slow)], ids=["fourier", "adi"]
)
def test_theta_draws_the_breaks_nearer_and_each_piece_has_a_slope(method):
    def price(elapsed=0.0, change=0.0):
        moved = {name: dataclasses.replace(own, times=own.times - elapsed) for name, own in SEASONS._pieces().items()}
        moved["theta"] = dataclasses.replace(moved["theta"], values=SEASONS.theta.values + change)
        return jh.price(option(maturity=1 - elapsed), dataclasses.replace(SEASONS, **moved), MARKET, jh.Fourier())

    greeks = jh.greeks(option(), SEASONS, MARKET, method)
    assert greeks.theta == approx((price(1e-4) - price(-1e-4)) / 2e-4, rel=1e-3)
    np.testing.assert_allclose(
        greeks.model.theta.values, [(price(0, h) - price(0, -h)) / 2e-5 for h in 1e-5 * np.eye(3)], rtol=1e-3
    )


@pytest.mark.exhaustive
def test_monte_carlo_and_shard():
    exact, simulated = (
        jh.price(option(), SEASONS, MARKET, jh.Fourier()),
        jh.solve(option(), SEASONS, MARKET, jh.MonteCarlo()),
    )
    assert simulated.price == approx(exact, abs=4 * simulated.error)
    inputs = option(maturity=[0.5, 1.0, 2.0]), SEASONS, MARKET, jh.Fourier()
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), jh.shard(jh.greeks)(*inputs), jh.greeks(*inputs)
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jh.Piecewise(times=[1], values=[0.1]), "one more value"),
        (lambda: jh.Piecewise(times=[2, 1], values=[1, 2, 3]), "strictly increasing"),
        (
            lambda: dataclasses.replace(MODEL, rho=jh.Piecewise(times=[1], values=[0, 2])),
            r"Heston\.rho\.values must be in",
        ),
        (lambda: dataclasses.replace(MODEL, v0=SEASONS.theta), "cannot be Piecewise"),
    ],
)
def test_faults_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
