"""Contracts at the sizes that desks book."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from tests.contracts import exact
from tests.support import FAST, MARKET, MODEL, PARAMETERS, approx, flat, option, random_cliquet, random_model


@pytest.mark.parametrize(
    ("values", "expected", "uncertainty"),
    [((0.126, 0.64, 0.043, 0.22, -0.17), 13.72, 0.03), ((0.012, 2.85, 0.022, 0.85, -0.35), 7.21, 0.01)],
)
@pytest.mark.slow
def test_three_years_of_daily_fixings(values, expected, uncertainty):
    asian = jh.Asian(kind="call", strike=100, times=np.arange(1, 757) / 252)
    model = jh.Heston(**dict(zip(PARAMETERS, values, strict=True)))
    assert jh.price(asian, model, jh.Market(spot=100, rate=0.03), FAST) == approx(expected, abs=uncertainty)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "years", "volatility", "rate", "strike"),
    [(200, 0.5, 0.0, 0.05, 100), (12, 1, 0.02, 0.3, 100), (24, 2, 0.01, 0.2, 123), (24, 2, 0.01, -0.1, 90)],
)
def test_a_geometric_average_at_a_low_volatility(count, years, volatility, rate, strike):
    times = years * np.arange(1, count + 1) / count
    asian = jh.Asian(kind="call", strike=strike, times=times, average="geometric")
    found = jh.price(asian, flat(volatility), jh.Market(spot=100, rate=rate))
    assert found == approx(exact.geometric_call(strike, times, volatility, rate), abs=1e-4)


@pytest.mark.slow
def test_geometric_averages_under_a_stochastic_rate():
    """The variance is constant, so the mean is lognormal. The strikes reach beyond both ends of the grid."""
    random = np.random.default_rng(41)
    for strike in (20, 80, 95, 100, 110, 130, 400):
        volatility, rate, years = random.uniform([0.05, -0.01, 0.5], [0.4, 0.1, 8])
        rates = dict(zip(exact.RATES, random.uniform([0.02, 0.005, -0.7], [0.5, 0.03, 0.7]), strict=True))
        model = jh.HestonHullWhite(v0=volatility**2, kappa=1, theta=volatility**2, sigma=0, rho=0, **rates)
        times = years * np.arange(1, 25) / 24
        asian = jh.Asian(kind="call", strike=strike, times=times, average="geometric")
        expected = exact.geometric_call(strike, times, volatility, rate, **rates)
        assert jh.price(asian, model, jh.Market(spot=100, rate=rate)) == approx(expected, abs=1e-3)


def random_geometric(random, count):
    draw, years = random.uniform, np.exp(random.uniform(np.log(0.1), np.log(5)))
    asian = jh.Asian(
        kind=random.choice(["call", "put"]).item(),
        strike=100 * np.exp(draw(-0.25, 0.25) * years**0.5),
        times=years * np.arange(1, count + 1) / count,
        past=100 * np.exp(draw(-0.1, 0.1) + random.normal(0, 0.03, random.choice([0, 0, 5, 30]))),
        average="geometric",
    )
    model = jh.Heston(
        v0=draw(0.01, 0.2), kappa=draw(0.5, 9), theta=draw(0.02, 0.12), sigma=draw(0.2, 3.5), rho=draw(-0.9, 0.2)
    )
    return asian, model, jh.Market(spot=100.0, rate=draw(-0.01, 0.08), dividend_yield=draw(0, 0.05))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("accuracy", "counts", "tolerance"),
    [
        ("standard", (1, 2, 4, 8, 156), 2e-3),
        pytest.param("fast", (1, 2, 4, 12, 156, 1260), 5e-2, marks=pytest.mark.exhaustive),
        pytest.param("high", (2, 4, 12), 2e-4, marks=pytest.mark.exhaustive),
    ],
)
def test_geometric_averages_against_their_transform(accuracy, counts, tolerance):
    random = np.random.default_rng(1)
    cases = [random_geometric(random, count) for count in counts * 8]
    found = [jh.price(*case, jh.ADI(accuracy=accuracy)) for case in cases]
    np.testing.assert_allclose(found, [exact.heston_geometric(*case) for case in cases], rtol=0, atol=tolerance)


@pytest.mark.slow
def test_the_greeks_of_a_geometric_average_that_has_started():
    asian = jh.Asian(kind="put", strike=104, times=np.arange(1, 7) / 12, past=[95, 97, 102], average="geometric")

    def price(spot=100.0, sigma=MODEL.sigma, elapsed=0.0):
        moved = dataclasses.replace(asian, times=asian.times - elapsed), dataclasses.replace(MODEL, sigma=sigma)
        return exact.heston_geometric(*moved, dataclasses.replace(MARKET, spot=spot))

    greeks = jh.greeks(asian, MODEL, MARKET)
    expected = [
        (price(100.1) - price(99.9)) / 0.2,
        (price(100.1) - 2 * price() + price(99.9)) / 0.01,
        (price(elapsed=1e-4) - price(elapsed=-1e-4)) / 2e-4,
        (price(sigma=MODEL.sigma + 1e-3) - price(sigma=MODEL.sigma - 1e-3)) / 2e-3,
    ]
    np.testing.assert_allclose([greeks.delta, greeks.gamma, greeks.theta, greeks.model.sigma], expected, rtol=3e-3)


def daily(kind, years):
    days = np.arange(1, 252 * years + 1) / 252
    return {
        "asian": lambda: jh.Asian(kind="put", strike=105, times=days),
        "geometric": lambda: jh.Asian(kind="call", strike=100, times=days, average="geometric"),
        "variance-swap": lambda: jh.VarianceSwap(times=np.append(0, days), strike=0.2, notional=100),
        "cliquet": lambda: jh.Cliquet(
            times=np.append(0, days[20::21]), local_floor=-0.03, local_cap=0.03, global_floor=0, notional=100
        ),
        "note": lambda: jh.Autocallable(
            initial=100, times=days[62::63], autocall=1.02, coupon=0.02, knock_in=0.7, monitoring=days
        ),
        "barrier": lambda: jh.Option(
            kind="put", strike=100, maturity=years, barrier=jh.Barrier(lower=70, knock="in", monitoring=days)
        ),
    }[kind]()


SIZES = [
    pytest.param("asian", 1, "fast", marks=pytest.mark.slow),
    *(
        pytest.param(kind, years, accuracy, marks=pytest.mark.exhaustive)
        for kind in ("asian", "geometric", "variance-swap", "cliquet", "note", "barrier")
        for years, accuracy in ((5, "fast"), (2, "standard"), (1, "high"))
        if (kind, accuracy) != ("cliquet", "high")
    ),
]


@pytest.mark.parametrize("regime", ["still", "random", "wild"])
@pytest.mark.parametrize(("kind", "years", "accuracy"), SIZES)
def test_daily_dates_against_monte_carlo(request, kind, years, accuracy, regime):
    if (kind, regime) == ("note", "still"):  # docs/performance.md states this limit
        reason = "The spot passes 0.3% above the autocall level, and without volatility the grid blurs that."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    contract, wild = daily(kind, years), jh.Heston(v0=0.06, kappa=9, theta=0.05, sigma=3.3, rho=-0.6)
    model = {"still": flat(0.0), "random": random_model("heston", np.random.default_rng(years)), "wild": wild}[regime]
    simulated = jh.solve(contract, model, MARKET, jh.MonteCarlo(paths=32_768, steps=None if kind == "cliquet" else 256))
    error = jh.price(contract, model, MARKET, jh.ADI(accuracy=accuracy)) - simulated.price
    assert abs(error) < 3.5 * simulated.error + (0.03 if accuracy == "fast" else 0.01)


@pytest.mark.slow
def test_gamma_next_to_a_daily_knock_in():
    spots, days = np.linspace(57, 64, 36), np.arange(1, 366) / 365
    note = jh.Autocallable(
        initial=100, times=days[[0, -1]], autocall=1, coupon=0.02, coupon_barrier=0.7, knock_in=0.6, monitoring=days
    )

    def price(spot):
        return jh.price(note, flat(0.2), jh.Market(spot=spot, rate=0.04, dividend_yield=0.015))

    expected = exact.daily_note_gamma(spots, 365, 0.2, 0.04, 0.015)
    gamma = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(price))))(spots)
    assert np.abs(gamma - expected).max() < 0.03 * np.abs(expected).max()


@pytest.mark.slow
def test_gamma_next_to_a_daily_knock_in_does_not_ring_at_a_large_sigma():
    """No exact value is known, so it is held against eight times the steps."""
    spots, days = np.linspace(57, 64, 36), np.arange(1, 51) / 365
    knock_in = option(maturity=days[-1], barrier=jh.Barrier(lower=60, knock="in", monitoring=days))
    model = jh.Heston(v0=0.195, kappa=15.7, theta=0.075, sigma=3.36, rho=-0.51)

    def gamma(steps):
        def price(move):
            return jh.price(knock_in, model, jh.Market(spot=spots + move), jh.ADI(grid=jh.Grid(time=steps)))

        return jax.jit(jax.jacfwd(jax.jacfwd(price)))(0.0)

    found, expected = gamma(None), gamma(3200)
    assert np.abs(found - expected).max() < 0.03 * np.abs(expected).max()


@pytest.mark.exhaustive
def test_cliquets_with_local_limits():
    random, errors = np.random.default_rng(1), []
    for _ in range(9):
        volatility, floor = random.uniform(0.08, 0.4), random.uniform(0, 0.06)
        contract = jh.Cliquet(
            times=np.linspace(0, random.integers(1, 4), random.choice([5, 7])),
            local_floor=-random.uniform(0, 0.08),
            local_cap=random.uniform(0.01, 0.08),
            global_floor=floor,
            global_cap=floor + random.uniform(0.05, 0.3),
            notional=100,
        )
        found = jh.price(contract, flat(volatility), jh.Market(spot=100, rate=0.03))
        errors.append(abs(found - exact.cliquet(contract, volatility, 0.03)))
    assert np.median(errors) < 5e-4 and np.max(errors) < 1e-2


@pytest.mark.slow
def test_cliquets_with_local_limits_under_heston():
    """The correlation leaves an error in each period's time steps, which a flat volatility does not show."""
    random, errors = np.random.default_rng(2), []
    for _ in range(24):
        contract, model = random_cliquet(random)
        errors.append(abs(jh.price(contract, model, MARKET) - exact.heston_cliquet(contract, model, MARKET)))
    assert np.median(errors) < 5e-4 and np.max(errors) < 1e-2


@pytest.mark.slow
def test_a_cliquet_with_long_periods_and_a_strong_correlation():
    model = jh.Heston(v0=0.154, kappa=2.6, theta=0.083, sigma=1.73, rho=-0.89)
    contract = jh.Cliquet(times=np.linspace(0, 2, 5), local_floor=-0.045, local_cap=0.041, notional=100)
    assert jh.price(contract, model, MARKET) == approx(exact.heston_cliquet(contract, model, MARKET), abs=1e-2)


@pytest.mark.slow
def test_monte_carlo_takes_the_steps_that_a_fast_variance_needs():
    """With 128 steps it is 15 standard errors too high."""
    model = jh.Heston(v0=0.11, kappa=7.6, theta=0.09, sigma=2, rho=-0.8)
    contract = jh.Cliquet(times=np.linspace(0, 5, 61), local_floor=-0.03, local_cap=0.03, notional=100)
    simulated = jh.solve(contract, model, MARKET, jh.MonteCarlo(paths=32_768))
    assert abs(simulated.price - exact.heston_cliquet(contract, model, MARKET)) < 3 * simulated.error


@pytest.mark.slow
def test_an_unstable_solve_gives_no_number():
    asian = jh.Asian(kind="call", strike=100, times=np.arange(1, 9) / 4)
    method = jh.ADI(accuracy="fast", scheme="cs", weight=0.1)
    with pytest.raises(ValueError, match="unstable"):
        jh.price(asian, MODEL, MARKET, method)
    assert np.isnan(jax.jit(jh.price)(asian, MODEL, MARKET, method))


@pytest.mark.slow
def test_variance_swaps_by_count_and_without_dividends():
    times, model = np.linspace(0, 1, 9), flat(0.2)
    market = jh.Market(spot=100, rate=0.02, dividends=jh.Dividends(times=[0.3], amounts=[8.0]))
    swap = jh.VarianceSwap(times=times, strike=0.0, notional=100, periods_per_year=16, dividend_adjusted=True)
    # Paid on a fixing's heels, the dividend leaves that period's return lognormal. The mean of each return is 0.
    early = jh.Market(spot=100, rate=0.02, dividends=jh.Dividends(times=[0.2501], amounts=[8.0]))
    assert jh.price(swap, model, early, FAST) == approx(100 * np.exp(-0.02) * 0.04 * 16 / 8, abs=5e-3)
    simulated = jh.solve(swap, model, market, jh.MonteCarlo(paths=65_536, steps=8))
    assert abs(jh.price(swap, model, market, FAST) - simulated.price) < 3.5 * simulated.error
