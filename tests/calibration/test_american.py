import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.support import HIGH, MODEL, option, parameters

MARKET = jh.Market(spot=100.0, rate=0.05, dividend_yield=0.01)


def chain(market):
    kind, days, strike = (
        np.array(["call", "put"])[:, None, None],
        np.array([60, 180, 365, 730])[:, None],
        np.arange(75.0, 131, 5),
    )
    price = np.asarray(
        jh.price(
            option(kind, strike, days / 365, exercise="american"), MODEL, market, HIGH if market is MARKET else jh.ADI()
        )
    )
    columns = {"type": kind, "dte": days, "strike": strike, "price": price}
    return pd.DataFrame({name: np.broadcast_to(column, price.shape).ravel() for name, column in columns.items()})


@pytest.fixture(scope="module")
def table():
    return chain(MARKET)


def worst_miss(fit):
    return np.abs(parameters(fit.model) / parameters(MODEL) - 1).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    "known", [{"rate": 0.05, "dividend_yield": 0.01}, {"rate": 0.05}, {}], ids=["both", "rate", "neither"]
)
def test_an_american_chain_recovers_the_parameters(table, known):
    fit = jh.calibrate(jh.read_quotes(table, spot=100, exercise="american", **known))
    assert fit.converged
    assert worst_miss(fit) < 0.01
    assert fit.rmse_vol < 2e-4
    np.testing.assert_allclose(fit.market.rate.zero_rates, 0.05, atol=5e-4)


@pytest.mark.slow
def test_treating_it_as_european_does_not(table):
    assert (
        worst_miss(jh.calibrate(jh.read_quotes(table, spot=100, rate=0.05, dividend_yield=0.01, exercise="european")))
        > 0.05
    )


@pytest.mark.slow
def test_cash_dividends():
    dividends = jh.Dividends(times=[0.1, 0.6], amounts=[1.5, 1.5])
    table = chain(dataclasses.replace(MARKET, dividend_yield=0.0, dividends=dividends))
    fit = jh.calibrate(
        jh.read_quotes(table, spot=100, rate=0.05, dividend_yield=0.0, dividends=dividends, exercise="american")
    )
    assert fit.converged
    assert worst_miss(fit) < 0.01


@pytest.mark.slow
def test_the_shortcut_ends_at_the_optimum_of_the_true_loss(table):
    """The misses are those of a real fit, large and smooth. Given an optimizer, it differentiates the PDE itself."""
    quotes = jh.read_quotes(table, spot=100, rate=0.05, dividend_yield=0.01, exercise="american")
    bent = quotes.implied_vol + 0.01 * np.sin(quotes.option.strike / 8 + 3 * quotes.option.maturity)
    quotes = dataclasses.replace(quotes, price=None, implied_vol=bent)
    quick = jh.calibrate(quotes)
    exact = jh.calibrate(quotes, initial=quick.model, optimizer=jh.levenberg_marquardt())
    errors = np.array(list(exact.standard_errors.values()))
    np.testing.assert_array_less(np.abs(parameters(quick.model) - parameters(exact.model)), 0.05 * errors)
    np.testing.assert_allclose(
        quick.quotes["model_price"], jh.price(quotes.option, quick.model, quick.market), atol=1e-10
    )
