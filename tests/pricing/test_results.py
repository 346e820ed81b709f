"""Results as text, as tables and as pictures."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from jaxheston._descriptions.summary import Section
from tests.support import FAST, MARKET, MODEL, approx, option


@pytest.fixture(scope="module")
def fit():
    return jh.calibrate(jh.sample_quotes())


def test_greeks_and_solutions_have_a_row_for_each_price():
    contracts = option(strike=np.array([90.0, 100.0, 110.0]), maturity=np.array([[0.5], [1.0]]))
    greeks, solution = (function(contracts, MODEL, MARKET, jh.Fourier()) for function in (jh.greeks, jh.solve))
    table = greeks.to_frame()
    assert table.loc[1, 2].delta == greeks.delta[1, 2] and table.loc[0, 1].d_sigma == greeks.model.sigma[0, 1]
    np.testing.assert_array_equal(pd.DataFrame(greeks), table)
    np.testing.assert_array_equal(solution.to_frame().price, np.ravel(solution.price))
    assert f"{np.max(solution.price):.6g}" in repr(solution) and "_inputs" not in repr(solution)
    assert "vega (by √v0)" in greeks._repr_html_() and "delta" in repr(jax.tree.map(np.shape, greeks))


def test_quotes_and_fits_are_short_and_have_a_row_for_each_quote(fit):
    quotes = jh.sample_quotes()
    assert len(repr(quotes)) < 1200 and "4468.17" in repr(quotes) and "1.3054" in repr(fit)
    np.testing.assert_array_equal(quotes.to_frame().implied_vol, fit.to_frame().vol)
    assert np.sum((100 * fit.to_frame().residual) ** 2) == approx(177.233, abs=1e-3)


def test_a_files_text_stays_text():
    assert "<b>" not in Section(("<b>",), [("<b>",)], ["<b>"]).as_html()


@pytest.mark.slow
def test_the_hedge_offsets_the_vega_of_each_quote(fit):
    risk = jh.quote_risk(option("put", 4000.0), fit, jh.Fourier())
    table = jh.risk_table(fit, risk).sort_index()
    quotes = jh.sample_quotes()
    up, down = (
        jh.Quotes(option=quotes.option, market=quotes.market, implied_vol=quotes.implied_vol + h) for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(table.options * (up.price - down.price) / 2e-5, -np.asarray(risk), rtol=1e-4)
    assert np.nansum(jh.plot_risk(fit, risk).axes[0].images[0].get_array()) == approx(np.sum(risk) / 100)


@pytest.mark.slow
def test_the_plots_show_the_solution():
    solution = jh.solve(option(exercise="american"), MODEL, MARKET, FAST)
    spots, prices = jh.plot_solution(solution).axes[0].lines[0].get_data()
    assert np.interp(100, spots, prices) == approx(solution.price, abs=0.02)
    low, _, high = (line.get_ydata()[0] for line in jh.plot_exercise_boundary(solution).axes[0].lines)
    assert 40 < high < low < 100
