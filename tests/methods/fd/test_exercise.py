import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import (
    EUROPEAN,
    EXOTICS,
    FAST,
    HIGH,
    MARKET,
    MODEL,
    THREE_SPOTS,
    approx,
    europeans,
    exotic,
    flat,
    option,
    per_hundred,
)

AMERICAN = option(exercise="american")


@pytest.mark.parametrize(
    ("accuracy", "tolerance"), [("standard", 3e-4), pytest.param("high", 3e-4, marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("case", EXOTICS.case.unique())
def test_reference_table(case, accuracy, tolerance):
    rows, inputs = exotic(case)
    errors = per_hundred(jh.price(*inputs, jh.ADI(accuracy=accuracy)), rows)
    assert (errors < tolerance + rows.uncertainty * 100 / rows.strike).all()


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["american", "european"])
def test_the_estimate_covers_the_error_of_an_american_and_a_barrier(exercise):
    """The American is checked against QuantLib's integral equation, and the barrier against its closed form."""
    contract = AMERICAN if exercise == "american" else option("call", barrier=jh.Barrier(upper=130))
    for volatility in (0.12, 0.25, 0.5):
        solution = jh.solve(contract, flat(volatility), THREE_SPOTS, FAST)
        markets = (dataclasses.replace(MARKET, spot=spot) for spot in THREE_SPOTS.spot)
        exact = peer.precise_american if exercise == "american" else peer.black_scholes
        misses = np.abs(solution.price - np.array([exact(contract, volatility, market) for market in markets]))
        assert (misses < solution.error).all() and np.median(solution.error) < 50 * np.median(misses)


@pytest.mark.slow
def test_the_high_preset():
    rows = EUROPEAN.iloc[[0, 3, 16]]
    assert per_hundred(jh.price(*europeans(rows), HIGH), rows).max() < 5e-6
    assert jh.price(AMERICAN, flat(0.25), MARKET, HIGH) == approx(
        peer.precise_american(AMERICAN, 0.25, MARKET), abs=1e-4
    )


@pytest.mark.slow
def test_plain_projection():
    rows, inputs = exotic("ikonen-toivanen-low")
    assert per_hundred(jh.price(*inputs, jh.ADI(early_exercise="projection")), rows).max() < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "strike", "maturity", "volatility", "market", "expected"),
    [
        ("call", 80, 3, 0.03, jh.Market(spot=100, rate=-0.05), 20.0),
        ("put", 100, 0.5, 0.001, jh.Market(spot=80, rate=0.05, dividend_yield=0.02), 20.0),
        # The rest are from QuantLib's Black-Scholes finite differences on 4000 × 4000. The first is the limit of its
        # 6.95553, 6.95616 and 6.95647 on 2000, 4000 and 8000 squared, which converge at first order.
        ("put", 76, 600 / 365, 0.21, jh.Market(spot=70, rate=0.13, dividend_yield=0.013), 6.9568),
        (
            "call",
            280,
            28 / 365,
            0.2,
            jh.Market(spot=290, dividends=jh.Dividends(times=[27 / 365], amounts=[4])),
            12.430,
        ),
        ("call", 280, 28 / 365, 0.2, jh.Market(spot=290, dividends=jh.Dividends(times=[2 / 365], amounts=[4])), 10.470),
    ],
)
def test_hard_cases(kind, strike, maturity, volatility, market, expected):
    price = jh.price(option(kind, strike, maturity, exercise="american"), flat(volatility), market)
    assert price == approx(expected, abs={20: 1e-9}.get(expected, 1e-3))


@pytest.mark.slow
def test_gamma_is_never_negative_across_the_exercise_boundary():
    market = jh.Market(spot=np.linspace(55, 85, 601), rate=0.13, dividend_yield=0.013)
    greeks = jh.greeks(option("put", 76, 600 / 365, exercise="american"), flat(0.21), market)
    assert greeks.gamma.min() >= -1e-10
    assert greeks.delta[300] == approx(-0.6335, abs=2e-4)
    assert greeks.gamma[300] == approx(0.0589, abs=1e-4)


def test_more_exercise_dates_are_worth_more():
    styles = [
        "european",
        *(jh.Bermudan(times=np.repeat(np.arange(1, n + 1) / n, 12 // n)) for n in (2, 12)),
        "american",
    ]
    prices = [jh.price(option(exercise=style), MODEL, THREE_SPOTS) for style in styles]
    assert (np.diff(prices, axis=0) > 0.005).all()


def test_put_call_symmetry():
    """With the share as numeraire, κ′ = κ − ρσ, θ′ = κθ/κ′ and ρ′ = −ρ."""
    kappa = MODEL.kappa - MODEL.rho * MODEL.sigma
    dual = dataclasses.replace(MODEL, kappa=kappa, theta=MODEL.kappa * MODEL.theta / kappa, rho=-MODEL.rho)
    call = jh.price(option("call", 95, exercise="american"), MODEL, jh.Market(spot=100, rate=0.02, dividend_yield=0.07))
    assert call == approx(jh.price(AMERICAN, dual, jh.Market(spot=95, rate=0.07, dividend_yield=0.02)), abs=5e-4)


@pytest.mark.slow
def test_dividends_and_curves_against_quantlib():
    market = jh.Market(
        spot=100,
        rate=jh.Curve(times=[0.25, 1.0], zero_rates=[0.02, 0.05]),
        dividends=jh.Dividends(times=[0.2, 0.7], amounts=[2.0, 3.0]),
    )
    for contract in (
        AMERICAN,
        option("call", exercise="american"),
        option(exercise=jh.Bermudan(times=[0.25, 0.5, 1.0])),
    ):
        assert jh.price(contract, flat(0.25), market) == approx(
            peer.black_scholes(contract, 0.25, market, 3000), abs=2e-3
        )
    assert jh.price(AMERICAN, MODEL, market) == approx(
        peer.finite_differences(AMERICAN, MODEL, market, (400, 300, 60))[0], abs=5e-3
    )


@pytest.mark.slow
def test_negative_rates_give_two_boundaries():
    market, contract = (
        jh.Market(spot=[20, 60, 100], rate=-0.01, dividend_yield=-0.04),
        option(maturity=2, exercise="american"),
    )
    solution = jh.solve(contract, flat(0.1), market)
    expected = [peer.black_scholes(contract, 0.1, dataclasses.replace(market, spot=spot), 2000) for spot in market.spot]
    np.testing.assert_allclose(solution.price, expected, atol=2e-3)
    boundary = jax.tree.map(lambda leaf: np.asarray(leaf[0]), solution.exercise_boundary)
    line = np.argmin(np.abs(boundary.variances - 0.01))
    # At expiry the band is rK/q to K, and it narrows with time.
    assert (boundary.far_spot[-2, line], boundary.spot[-2, line]) == pytest.approx((25, 100), abs=2)
    assert 25 < boundary.far_spot[0, line] < 60 < boundary.spot[0, line] < 95


@pytest.mark.slow
def test_the_boundary_of_a_long_put_nears_the_perpetual_one():
    boundary = jh.solve(
        option(maturity=40, exercise="american"), flat(0.2), jh.Market(spot=100, rate=0.1), HIGH
    ).exercise_boundary
    assert boundary.times[0] == 0
    assert np.interp(0.04, boundary.variances, boundary.spot[0]) == approx(100 * 0.2 / 0.24, abs=0.15)
    assert (boundary.far_spot[0, :10] == 0).all()


@pytest.mark.slow
def test_the_bermudan_boundary_is_where_holding_equals_exercise():
    solution = jh.solve(option(exercise=jh.Bermudan(times=[0.5, 1.0])), MODEL, MARKET)
    boundary, line = solution.exercise_boundary, 12
    spot, model = float(boundary.spot[0, line]), dataclasses.replace(MODEL, v0=boundary.variances[line])
    assert peer.analytic(option(maturity=0.5), model, dataclasses.replace(MARKET, spot=spot)) == approx(
        100 - spot, abs=2e-3
    )
    assert (boundary.spot[1] == 100).all()


def test_one_touch_against_the_closed_form():
    contract = option("call", 110, exercise="american", payoff=jh.Digital(cash=100))
    assert jh.price(contract, flat(0.2), MARKET) == approx(peer.black_scholes(contract, 0.2, MARKET), abs=2e-3)


@pytest.mark.slow
def test_a_payoff_function_matches_its_replication():
    def capped(spot, strike):
        return jax.numpy.clip(spot - strike, 0, 15)

    expected = peer.analytic(option("call", 95), MODEL, MARKET) - peer.analytic(option("call", 110), MODEL, MARKET)
    assert jh.price(option(None, 95, payoff=capped), MODEL, MARKET) == approx(expected, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "sigma"), [(10.5, 3.0), (70.0, 10.0)])
def test_gradients_stay_sound_at_a_large_volatility_of_variance(kappa, sigma):
    def price(sigma, method):
        model = jh.Heston(v0=0.1, kappa=kappa, theta=0.08, sigma=sigma, rho=-0.5)
        return jh.price(option(maturity=2, exercise="american"), model, MARKET, method)

    bump = (price(1.02 * sigma, HIGH) - price(0.98 * sigma, HIGH)) / (0.04 * sigma)
    assert jax.grad(price)(sigma, jh.ADI()) == approx(bump, rel=0.03)


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_number_of_dates():
    def size(count):
        times = np.arange(1, count + 1) / count
        contract = option(exercise=jh.Bermudan(times=times), barrier=jh.Barrier(lower=80, monitoring=times))
        market = dataclasses.replace(MARKET, dividends=jh.Dividends(times=times, amounts=times / count))
        return jax.jit(jh.price).lower(contract, MODEL, market).as_text().count("\n")

    assert size(500) < 1.05 * size(50)
