"""A reading against what else its file says."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.files import chains
from tests.support import FAST, ROOT, approx, option, random_cases

FILES = ROOT / "tests/data/quotes"


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"iv": 0.2, "rate": 0.04}, None),
        ({"iv": 0.215}, None),
        ({"iv": 0.3}, "volatility of 20.0%, but the column 'iv' says 30.0%"),
        ({"rate": 0.09}, "The rate is 9.00%, but put-call parity gives 4.00%"),
        ({"dte": 30}, "The dates give 98 days to the first expiry, but the file's own column gives 30"),
        ({"funding_rate": 0.04}, "'funding_rate' was not read, though it looks like the rate"),
    ],
)
def test_a_disagreement_is_told_with_both_figures(columns, warning):
    warnings = jh.read_quotes(chains.plain().assign(**columns)).warnings
    assert (warnings == ()) if warning is None else any(warning in own for own in warnings)


def test_a_header_is_not_matched_in_spite_of_one_of_its_words():
    table = chains.plain()
    table.insert(0, "Bid (size)", 7)
    np.testing.assert_allclose(jh.read_quotes(table).implied_vol, chains.VOL, atol=1e-4)


def test_one_wild_quote_is_a_misreading():
    table = pd.DataFrame({"kind": "call", "strike": np.arange(100, 108), "years": 0.5, "price": [65, *[500] * 7]})
    with pytest.raises(ValueError, match=r"probably misread.* 1 of 8 quotes, at a volatility of 264%"):
        jh.read_quotes(table, spot=100)


def test_a_forward_inside_the_spreads_stands():
    quotes = jh.read_quotes(FILES / "wide_pairs_forward.csv")
    np.testing.assert_allclose(quotes.to_frame().forward.unique(), [50_500, 55_000], rtol=1e-4)
    assert not jh.read_quotes(FILES / "spx_with_vix_in_title.csv").warnings


def test_a_vendor_is_mapped_once(tmp_path):
    (path := tmp_path / "vendor.toml").write_text(
        'rate = 0.1\n[columns]\nstrike = "Basis"\n[filters]\nmax_years = 0.5\n'
    )
    quotes = jh.read_quotes(chains.plain().rename(columns={"strike": "Basis"}), options=path, rate=chains.RATE)
    np.testing.assert_allclose(quotes.implied_vol, [chains.VOL] * 7, atol=1e-4)
    path.write_text("daysfirst = true")
    with pytest.raises(ValueError, match="got 'daysfirst'"):
        jh.read_quotes(chains.plain(), options=path)


def american_chains(pays, count):
    """Random markets, each with the reading of its prices."""
    for random, model, market, *_ in random_cases("heston", count, 5):
        times = random.uniform(0.05, 0.22) + np.arange(4) / 4
        cash = jh.Dividends(times=times, amounts=[1.0] * 4) if pays == "cash" else None
        market = dataclasses.replace(market, dividend_yield=market.dividend_yield * (pays == "a yield"), dividends=cash)
        grid = [["call", "put"], np.arange(85, 116, 3.0), np.array([14, 30, 60, 90, 150, 240, 365]) / 365]
        table = pd.MultiIndex.from_product(grid, names=["kind", "strike", "years"]).to_frame(index=False)
        puts_and_calls = option(table.kind, table.strike, table.years, exercise="american")
        prices = np.asarray(jh.price(puts_and_calls, model, market, FAST))
        yield market, jh.read_quotes(table.assign(bid=prices - 0.02, ask=prices + 0.02), spot=100, exercise="american")


@pytest.mark.first_in_ci
@pytest.mark.parametrize("pays", ["nothing", "a yield"])
def test_no_dividends_are_invented(pays):
    assert [quotes.market.dividends for _, quotes in american_chains(pays, 8)] == [None] * 8


@pytest.mark.slow
@pytest.mark.exhaustive
def test_dividends_are_estimated_together_with_the_rate():
    """The reader allows for early exercise at a flat volatility, and the fit then corrects for the skew."""
    read = list(american_chains("cash", 12))
    for market, quotes in read:
        np.testing.assert_allclose(quotes.market.dividends.times, market.dividends.times, atol=0.05)
        np.testing.assert_allclose(quotes.market.rate.zero_rates, market.rate, atol=0.02)
    market, quotes = max(read, key=lambda pair: abs(pair[1].market.rate.zero_rates[-1] - pair[0].rate))
    found = jh.calibrate(quotes).market
    assert found.dividends.amounts.sum() == approx(4, rel=0.3)
    np.testing.assert_allclose(found.rate.zero_rates, market.rate, atol=0.01)
