import dataclasses

import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import FAST, MARKET, MODEL, THREE_SPOTS, approx, flat, option


def with_barrier(kind="put", exercise="european", **terms):
    return option(kind, exercise=exercise, barrier=jh.Barrier(**terms))


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("level", [{"lower": 88}, {"upper": 115}, {"lower": 99.5}])
def test_black_scholes_closed_forms(kind, knock, level):
    contract = with_barrier(kind, knock=knock, rebate=2, **level)
    assert jh.price(contract, flat(0.25), MARKET) == approx(peer.black_scholes(contract, 0.25, MARKET), abs=2e-4)


def test_a_strike_beyond_the_barrier_and_fx_sized_numbers():
    market = jh.Market(spot=1.1, rate=0.01, dividend_yield=0.045)
    contract = option("call", 1.0, 0.25, barrier=jh.Barrier(lower=1.05))
    assert jh.price(contract, flat(0.08), market) == approx(peer.black_scholes(contract, 0.08, market), abs=1e-6)


@pytest.mark.slow
def test_heston_with_a_dividend_against_quantlib():
    market = dataclasses.replace(MARKET, dividends=jh.Dividends(times=[0.5], amounts=[3]))
    contract = with_barrier("call", lower=85)
    expected = peer.finite_differences(contract, MODEL, market, (500, 400, 50))[0]
    assert jh.price(contract, MODEL, market) == approx(expected, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("monitoring", [None, [0.25, 0.5, 0.75, 1.0]])
def test_in_out_parity(monitoring):
    both = sum(
        jh.price(with_barrier(lower=80, upper=125, knock=k, monitoring=monitoring), MODEL, THREE_SPOTS)
        for k in ("in", "out")
    )
    np.testing.assert_allclose(both, jh.price(option(), MODEL, THREE_SPOTS, jh.Fourier()), atol=3e-4)


@pytest.mark.slow
def test_monitoring_at_maturity_alone_is_a_spread_less_a_digital():
    fourier = [
        jh.price(option("call", strike, payoff=payoff), MODEL, MARKET, jh.Fourier())
        for strike, payoff in ((100, None), (120, None), (120, jh.Digital(cash=20)))
    ]
    price = jh.price(with_barrier("call", upper=120, monitoring=[1.0]), MODEL, MARKET)
    assert price == approx(fourier[0] - fourier[1] - fourier[2], abs=2e-4)


@pytest.mark.slow
def test_daily_monitoring_matches_the_shifted_continuous_barrier():
    """Broadie, Glasserman and Kou (1997): discrete tends to continuous, shifted by 0.5826·σ√Δt."""
    daily = jh.price(with_barrier("call", lower=90, monitoring=np.arange(1, 253) / 252), flat(0.2), MARKET)
    shifted = with_barrier("call", lower=90 * np.exp(-0.5826 * 0.2 / np.sqrt(252)))
    assert daily == approx(peer.black_scholes(shifted, 0.2, MARKET), abs=1e-3)


@pytest.mark.slow
def test_american_knock_in_against_its_reflection_formula():
    """Haug (2001): a down-and-in call with H ≤ K is (S/H)^(1 − 2b/σ²) American calls at the spot H²/S."""
    market, power = jh.Market(spot=100, rate=0.02, dividend_yield=0.08), 1 + 2 * 0.06 / 0.09
    reflected = peer.black_scholes(option("call", exercise="american"), 0.3, dataclasses.replace(market, spot=81), 3000)
    price = jh.price(with_barrier("call", "american", lower=90, knock="in"), flat(0.3), market)
    assert price == approx((100 / 90) ** power * reflected, abs=1e-3)


@pytest.mark.first_in_ci
@pytest.mark.parametrize("exercise", ["american", jh.Bermudan(times=[0.25, 0.5, 0.75])], ids=["american", "bermudan"])
def test_early_exercise_knock_ins_against_monte_carlo(exercise):
    contract = with_barrier("put", exercise, lower=85, knock="in", rebate=1, monitoring=np.arange(1, 9) / 8)
    simulated = jh.solve(contract, MODEL, MARKET, jh.MonteCarlo(steps=64))
    assert jh.price(contract, MODEL, MARKET) == approx(simulated.price, abs=3 * simulated.error + 0.01)


def test_a_spot_beyond_the_barrier_has_already_hit_it():
    market = dataclasses.replace(MARKET, spot=80)
    assert jh.price(with_barrier("call", lower=88, rebate=2), MODEL, market) == 2
    knocked_in = jh.price(with_barrier("call", lower=88, rebate=2, knock="in"), MODEL, market)
    assert knocked_in == approx(peer.analytic(option("call"), MODEL, market), abs=2e-4)


@pytest.mark.slow
def test_delta_and_gamma_just_inside_the_barrier():
    contract, spot, step = with_barrier("call", lower=90), 90.09, 0.02
    down, middle, up = (
        peer.black_scholes(contract, 0.25, dataclasses.replace(MARKET, spot=spot + k * step)) for k in (-1, 0, 1)
    )
    greeks = jh.greeks(contract, flat(0.25), dataclasses.replace(MARKET, spot=spot))
    assert (greeks.delta, greeks.gamma) == pytest.approx(
        ((up - down) / (2 * step), (up - 2 * middle + down) / step**2), rel=1e-3
    )


@pytest.mark.parametrize(("kind", "strike", "level"), [("put", 89.99, {"lower": 90}), ("call", 110.01, {"upper": 110})])
def test_a_strike_just_beyond_a_knock_out_is_never_reached(kind, strike, level):
    contract = option(kind, strike, barrier=jh.Barrier(**level), payoff=jh.Digital(cash=100))
    assert jh.price(contract, MODEL, MARKET, FAST) == approx(0, abs=1e-12)


@pytest.mark.slow
def test_profiles_end_at_the_knock_outs():
    spots = jh.solve(with_barrier(lower=80, upper=120), MODEL, MARKET, FAST).spots
    np.testing.assert_allclose([spots[0], spots[-1]], [80, 120], rtol=1e-12)
    assert (np.diff(spots) > 0).all()
