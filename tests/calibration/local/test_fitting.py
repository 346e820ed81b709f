import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.support import MARKET, MODEL, ROOT, approx, note_errors, option

FILES = ROOT / "tests/data/quotes"
pytestmark = pytest.mark.slow


def one_by_one(quotes, fit, every):
    """The root mean square by which `price` misses the report's volatilities."""
    misses = []
    for at in range(0, len(quotes), every):
        own = quotes.option
        contract = option(own.kind[at], own.strike[at], own.maturity[at], exercise=own.exercise)
        misses.append(
            jh.implied_vol(jh.price(contract, fit.model, fit.market), contract, fit.market)
            - fit.quotes["model_vol"][at]
        )
    return np.sqrt(np.mean(np.square(misses)))


def noisy_chain(model, seed=0, exercise="european"):
    """Bids and asks around the prices of a model with jumps, each off by up to 80% of its half spread."""
    maturities, moves = np.array([9, 16, 30, 60, 120, 250, 500])[:, None] / 365, np.linspace(-2.5, 1.2, 30)
    strikes = 100 * np.exp(np.sqrt(model.theta * maturities + model.v0 * np.minimum(maturities, 0.1)) * moves)
    contracts = option(np.where(moves > 0, "call", "put"), strikes, maturities, exercise=exercise)
    prices = np.asarray(jh.price(contracts, model, MARKET, jh.Fourier() if exercise == "european" else jh.ADI()))
    margin = 0.015 * prices
    prices = prices + margin * np.random.default_rng(seed).uniform(-0.8, 0.8, prices.shape)
    return jh.Quotes(option=contracts, market=MARKET, bid=prices - margin, ask=prices + margin)


JUMPS = {"jump_intensity": 0.4, "jump_mean": -0.15, "jump_std": 0.15}
CALM, CRASH = jh.Bates(**vars(MODEL), **JUMPS), jh.Bates(v0=0.6, kappa=9, theta=0.09, sigma=5.4, rho=-0.85, **JUMPS)


def test_dax_is_fitted_saved_drawn_and_priced(tmp_path):
    quotes = jh.sample_quotes()
    jh.save_fit(jh.calibrate(quotes, model="slv"), tmp_path / "fit.json")
    fit = jh.load_fit(tmp_path / "fit.json")
    assert fit.converged and fit.rmse_vol < 0.0025 and one_by_one(quotes, fit, 3) < 2e-4
    heston = jh.calibrate(quotes, weights=1.0 * (quotes.option.maturity > 0.08)).model
    assert fit.model.sigma == approx(fit.mixing * heston.sigma, rel=1e-3) and f"is {fit.mixing:g}" in fit.notes[-1]
    assert {"leverage", "local volatility (%)"} <= {axes.get_ylabel() for axes in jh.plot_fit(fit).axes}
    contract = option("call", 4400, quotes.option.maturity[43])
    book = jh.price_book(
        pd.DataFrame({"kind": ["call"], "strike": 4400, "maturity": contract.maturity}), fit.model, fit.market
    )
    shocked = jh.scenarios(contract, fit.model, fit.market, spot=[0, -0.002, 0.002]).ravel()
    assert book.price[0] == approx(shocked[0], abs=1e-6)
    assert jh.greeks(contract, fit.model, fit.market).delta == approx(
        (shocked[2] - shocked[1]) / (0.004 * 4468.17), rel=2e-3
    )
    estimates, errors = note_errors(fit.model, fit.market, 10, 46, ("fast", "standard"))
    assert np.mean(errors < estimates) >= 0.95 and np.median(estimates / errors) < 10


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    ("model", "exercise"),
    [(CALM, "european"), (CRASH, "european"), (CALM, "american")],
    ids=["calm", "crash", "american"],
)
def test_prices_are_inside_the_spread(model, exercise):
    quotes = noisy_chain(model, exercise=exercise)
    fit = jh.calibrate(quotes, model="slv")
    assert fit.converged and fit.inside_spread > 0.95 and one_by_one(quotes, fit, 7) < 5e-4


def test_the_mixing_moves_barriers_and_leaves_vanillas():
    quotes, no_touch = noisy_chain(CALM), jh.Option.double_no_touch(lower=85, upper=115, maturity=1)
    fits = [jh.calibrate(quotes, model="slv", mixing=mixing) for mixing in (0, 0.5, 1)]
    assert np.ptp([fit.quotes["model_vol"] for fit in fits], axis=0).max() < 5e-4
    assert (np.diff(np.log([jh.price(no_touch, fit.model, fit.market) for fit in fits])) > 0.1).all()


@pytest.mark.exhaustive
def test_barrier_greeks_hardly_depend_on_the_noise():
    contract, market = (
        option("call", 100, 0.5, barrier=jh.Barrier(upper=120)),
        dataclasses.replace(MARKET, spot=np.linspace(92, 112, 6)),
    )
    first, second = (
        jh.greeks(contract, jh.calibrate(noisy_chain(CALM, seed), model="slv").model, market) for seed in (0, 1)
    )
    np.testing.assert_allclose(first.delta, second.delta, atol=0.1 * np.abs(first.delta).max())
    np.testing.assert_allclose(first.gamma, second.gamma, atol=0.25 * np.abs(first.gamma).max())


@pytest.mark.slow
def test_a_mixing_out_of_reach_names_one_within_it():
    """With ρ near −1 and a large σ, no path reaches the strikes at which these calls are still bid."""
    quotes, wild = noisy_chain(CALM), {"sigma": 4.0, "rho": -0.98, "kappa": 0.5, "theta": 0.05, "v0": 0.04}
    asked, chosen = (jh.calibrate(quotes, model="slv", fixed=wild, mixing=mixing) for mixing in (1.0, None))
    assert not asked.converged and f"Mixing {chosen.mixing:g} can be reached" in asked.warnings[0]
    assert chosen.converged and chosen.mixing < 1 and one_by_one(quotes, chosen, 7) < 5e-4
    assert asked.inside_spread < 0.95 < chosen.inside_spread


@pytest.mark.slow
def test_cash_dividends_and_the_risk_under_them():
    market = jh.Market(spot=100.0, rate=0.04, dividends=jh.Dividends(times=[0.1, 0.35, 0.6], amounts=[1.5] * 3))
    maturities, moves = np.array([[0.08], [0.25], [0.5], [1.0]]), np.linspace(-2, 1.2, 7)
    contracts = option(np.where(moves > 0, "call", "put"), 100 * np.exp(0.22 * np.sqrt(maturities) * moves), maturities)
    quotes = jh.Quotes(option=contracts, market=market, price=jh.price(contracts, CALM, market))
    fit = jh.calibrate(quotes, model="slv", mixing=0.5)
    assert fit.converged and fit.rmse_vol < 5e-4 and one_by_one(quotes, fit, 2) < 2e-4

    note = jh.Autocallable(initial=100, times=[0.5, 1.0], autocall=1.0, coupon=0.04, knock_in=0.75)
    risk = np.asarray(jh.quote_risk(note, fit))
    bump = 1e-3 * (np.arange(len(quotes)) == np.abs(risk).argmax())
    moved = (dataclasses.replace(quotes, price=None, implied_vol=quotes.implied_vol + side * bump) for side in (1, -1))
    up, down = (jh.price(note, jh.calibrate(own, model="slv", mixing=0.5).model, market) for own in moved)
    assert risk @ bump == approx((up - down) / 2, rel=0.05)


@pytest.mark.exhaustive
def test_theta_does_not_depend_on_the_mixing():
    puts = option("put", 4468.17, np.array([0.05, 0.25, 1.0]))
    fits = (jh.calibrate(jh.sample_quotes(), model="slv", mixing=mixing) for mixing in (0, 1))
    np.testing.assert_allclose(*(jh.greeks(puts, fit.model, fit.market).theta for fit in fits), rtol=0.05)
    unit = jh.StochasticLocalVol(**vars(MODEL), leverage=lambda spot, time: 1.0)
    assert jh.greeks(option(), unit, MARKET).theta == approx(
        jh.greeks(option(), MODEL, MARKET, jh.Fourier()).theta, rel=1e-3
    )


@pytest.mark.exhaustive
def test_the_shortest_quotes_hardly_move_a_long_barrier():
    table, no_touch = (
        pd.read_csv(FILES / "usdjpy_from_overnight.csv"),
        jh.Option.double_no_touch(lower=138, upper=158, maturity=1),
    )
    market = {"underlying": "USDJPY", "spot": 150, "rate": 0.003, "dividend_yield": 0.05}
    fits = (jh.calibrate(jh.read_quotes(rows, **market), model="slv") for rows in (table, table[2:]))
    np.testing.assert_allclose(*(jh.price(no_touch, fit.model, fit.market) for fit in fits), rtol=0.05)


@pytest.mark.exhaustive
def test_a_carry_of_up_to_fifty_percent():
    quotes = jh.read_quotes(FILES / "usdtry_high_carry.csv", spot=40)
    fit = jh.calibrate(quotes, model="slv")
    assert fit.converged and fit.rmse_vol < 1e-3 and one_by_one(quotes, fit, 4) < 5e-4


@pytest.mark.slow
def test_monte_carlo_takes_more_steps_under_a_steep_leverage():
    quotes = jh.read_quotes(FILES / "fx_eurjpy_by_delta.csv", spot=90.72, rate=0.0171, dividend_yield=0.0294)
    fit, call = jh.calibrate(quotes, model="slv"), option("call", 105.0)
    simulated = jh.solve(call, fit.model, fit.market, jh.MonteCarlo(paths=16_384))
    assert abs(simulated.price - jh.price(call, fit.model, fit.market)) < 3 * simulated.error < 0.1
