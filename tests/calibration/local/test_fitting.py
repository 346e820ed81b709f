import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from jaxheston._calibration.local import fitting
from tests.support import MARKET, MODEL, approx, option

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
    assert fit.model.sigma == approx(fit.mixing * 3.362, rel=1e-3) and f"Mixing {fit.mixing:g}" in fit.notes[-1]
    assert {"leverage", "local volatility (%)"} <= {axes.get_ylabel() for axes in jh.plot_fit(fit).axes}
    contract = option("call", 4400, quotes.option.maturity[43])
    book = jh.price_book(
        pd.DataFrame({"kind": ["call"], "strike": 4400, "maturity": contract.maturity}), fit.model, fit.market
    )
    shocked = jh.scenarios(contract, fit.model, fit.market, spot=[0, 0.01]).ravel()
    assert book.price[0] == approx(shocked[0], abs=1e-6) and 0.4 < (shocked[1] - shocked[0]) / 44.68 < 0.8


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


def test_a_mixing_out_of_reach_names_one_within_it(monkeypatch):
    trial = fitting._trial
    monkeypatch.setattr(fitting, "_trial", lambda *given: trial(*given)._replace(excess=2 * (given[-1] > 0.65)))
    asked, chosen = (jh.calibrate(noisy_chain(CALM), model="slv", mixing=mixing) for mixing in (0.9, None))
    assert not asked.converged and asked.mixing == 0.9 and "Mixing 0.6 can be reached" in asked.warnings[0]
    assert chosen.converged and chosen.mixing == 0.6


def test_cash_dividends_are_refused_with_the_way_round():
    market = dataclasses.replace(MARKET, dividends=jh.Dividends(times=[0.5], amounts=[1.0]))
    with pytest.raises(ValueError, match="Leave out dividends="):
        jh.calibrate(jh.Quotes(option=option(), market=market, price=8.0, implied_vol=0.2), model="slv")
