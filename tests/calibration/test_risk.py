"""`quote_risk` against bumping a quote and fitting again."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.support import MARKET, MODEL, ROOT, option

PUTS = option("put", [3900.0, 4700.0], 0.8)


def bumped(value, quotes, index, step=1e-3, **options):
    def refitted(side):
        vols = quotes.implied_vol + side * step * (np.arange(len(quotes)) == index)
        return np.asarray(value(jh.calibrate(dataclasses.replace(quotes, price=None, implied_vol=vols), **options)))

    return (refitted(1) - refitted(-1)) / (2 * step)


def assert_agrees(contract, quotes, method, tolerance, folder, **options):
    jh.save_fit(jh.calibrate(quotes, **options), folder / "fit.json")
    risk = np.asarray(jh.quote_risk(contract, jh.load_fit(folder / "fit.json"), method))
    largest = np.argsort(-np.abs(risk).reshape(-1, len(quotes))[0])[:3]
    expected = [
        bumped(lambda fit: jh.price(contract, fit.model, fit.market, method), quotes, at, **options) for at in largest
    ]
    np.testing.assert_allclose(risk[..., largest].T, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "price", "weights": np.linspace(0.2, 2, 104), "bounds": {"sigma": (0.1, 2)}},
        {"fixed": {"kappa": 5.0}, "prior": MODEL, "feller_penalty": 1e-5},
        pytest.param({"model": "bates"}, marks=pytest.mark.exhaustive),
        pytest.param({"breaks": [0.2, 0.7]}, marks=pytest.mark.exhaustive),
    ],
    ids=["plain", "bounded", "regularised", "bates", "pieces"],
)
def test_parametric_fits(options, tmp_path):
    assert_agrees(PUTS, jh.sample_quotes(), jh.Fourier(), 0.015, tmp_path, **options)


@pytest.mark.slow
def test_a_fit_to_american_quotes(tmp_path):
    strikes, maturities = np.linspace(80, 120, 9), np.array([[0.2], [0.6], [1.5]])
    contracts = option(np.where(strikes > 100, "call", "put"), strikes, maturities, exercise="american")
    vols = 0.22 - 0.2 * np.log(strikes / 100) / np.sqrt(1 + 4 * maturities) + 0.004 * np.sin(strikes + maturities)
    assert_agrees(option(), jh.Quotes(option=contracts, market=MARKET, implied_vol=vols), jh.Fourier(), 0.02, tmp_path)


@pytest.mark.exhaustive
def test_a_barrier_under_stochastic_local_volatility(tmp_path):
    knock_out = option("call", 4500, 0.8, barrier=jh.Barrier(upper=5600))
    assert_agrees(knock_out, jh.sample_quotes(), jh.ADI(), 0.03, tmp_path, model="slv", mixing=0.6)


@pytest.mark.slow
def test_a_quoted_vanilla_has_its_vega_on_and_next_to_its_own_quote():
    quotes, at = jh.sample_quotes(), 46
    vanilla = option(quotes.option.kind[at], quotes.option.strike[at], quotes.option.maturity[at])
    risk = np.asarray(jh.quote_risk(vanilla, jh.calibrate(quotes, model="slv", mixing=0.6)))
    up, down = (
        dataclasses.replace(quotes, price=None, implied_vol=quotes.implied_vol + h).price[at] for h in (1e-4, -1e-4)
    )
    assert risk.sum() == pytest.approx((up - down) / 2e-4, rel=0.01)
    assert risk.argmax() == at and risk[at - 1 : at + 2].sum() > 0.85 * risk.sum()


@pytest.mark.slow
def test_a_risk_that_the_fit_leaves_open_is_refused():
    one_year = pd.read_csv(ROOT / "calibration/eurusd.csv").iloc[[4]]
    fit = jh.calibrate(jh.read_quotes(one_year, spot=1.3465, rate=0.0294, dividend_yield=0.0346), model="bates")
    with pytest.raises(ValueError, match="does not determine"):
        jh.quote_risk(option("put", 1.25, 0.5), fit, jh.Fourier())
