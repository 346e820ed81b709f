"""No column of a book that holds a position, a side or a term passes in silence."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.files.books.test_strictness import MODEL, PUT, VALUE, priced
from tests.support import FAST, approx


@pytest.mark.parametrize(
    ("header", "names"),
    [(header, ("SPX", "AAPL")) for header in ("underlying", "Ticker", "Symbol")]
    + [(header, ("USD", "EUR")) for header in ("currency", "Ccy")],
)
def test_one_market_serves_one_underlying_in_one_currency(header, names):
    rows = [PUT | {header: name} for name in names]
    assert priced(rows).status.str.contains("more than one .* but one market").all()
    assert (priced([row | {"spot": 100} for row in rows]).status == "ok").all()
    assert (priced(rows, columns={"label": header}).status == "ok").all()


def test_spellings_of_one_underlying_share_its_market():
    names = ("SPX", "^GSPC", "SPX Index", "SPXW  260320P05000000", "S&P 500", None)
    assert priced([PUT | {"Symbol": name} for name in names]).attrs["totals"]["price"] == approx(6 * VALUE)


def test_currencies_are_added_up_apart():
    totals = priced([PUT | {"ccy": name, "spot": 100} for name in ("USD", "EUR", "usd")]).attrs
    assert np.isnan(totals["totals"]["price"])
    assert totals["totals_by_currency"] == {"USD": {"price": approx(2 * VALUE)}, "EUR": {"price": approx(VALUE)}}


def test_several_underlyings_are_never_one():
    several = ["SPX;RTY;NDX", "Worst of SPX/SX5E", "AAPL, MSFT", "AAPL/MSFT", "SPX NDX"]
    assert priced([PUT | {"underlying": name} for name in several]).status.str.contains("several underlyings").all()
    for name in ("EUR/USD", "BRK/B", "AT&T", "Apple, Inc.", "EURO STOXX 50"):
        assert priced([PUT | {"underlying": name}]).status[0] == "ok"


@pytest.mark.parametrize(
    ("cells", "units"),
    [({header: 7}, 7) for header in ("Lots", "Units", "Size", "Contracts", "Shares", "Net Position")]
    + [({"qty": 2, header: 100}, 200) for header in ("Multiplier", "Contract Size")]
    + [({"qty": 2, "Action": word}, -2) for word in ("SLD", "Sell to Open")]
    + [({"qty": 2, "L/S": "S"}, -2), ({"Lots": 2, "Sign": -1}, -2), ({"qty": 2, "Action": "BOT"}, 2)],
)
def test_positions_and_sides_are_read(cells, units):
    with warnings.catch_warnings(action="error"):
        assert priced([PUT | cells]).attrs["totals"]["price"] == approx(units * VALUE)


@pytest.mark.parametrize(
    "cells",
    [
        {"Amount": 5e4},
        {"Nominal": 1e6},
        {"Vol": 0.3},
        {"borrow rate": 0.02},
        {"repo": "1%"},
        {"Pay Date": "2027-04-01"},
    ],
)
def test_terms_that_are_not_read_are_refused(cells):
    assert "mark" in priced([PUT | cells], date="2026-03-19").status[0]


def test_an_exercise_style_and_a_yield_under_short_names():
    assert "American" in priced([PUT | {"A/E": "A"}]).status[0]
    expected = priced([PUT | {"dividend_yield": 0.02}]).price[0]
    assert (
        priced([PUT | {"Div Yld": "2%", "A/E": "E", "Pay Date": "2027-03-19"}], date="2026-03-19").price[0] == expected
    )


def test_other_columns_are_named_until_they_are_marked():
    row = PUT | {"Trade ID": "A1", "Counterparty": "X", "qty": 2, "Amount": 13.5, "Size": "Large", "Haircut": 0.1}
    with pytest.warns(UserWarning, match="not read: 'Amount', 'Size', 'Haircut'. "):
        assert priced([row]).attrs["totals"]["price"] == approx(2 * VALUE)
    with warnings.catch_warnings(action="error"):
        priced([row], columns={"label": ["Amount", "Size", "Haircut"]})


@pytest.mark.slow
def test_a_fits_dividend_is_paid_once():
    market = jh.Market(spot=100, dividends=jh.Dividends(times=[3 / 365, 30 / 365], amounts=[5, 2]))
    fit = dataclasses.replace(
        jh.calibrate(jh.sample_quotes()), model=MODEL, market=market, date=pd.Timestamp("2026-03-13").date()
    )
    book = pd.DataFrame({"kind": "call", "strike": 50, "expiry": ["2026-04-09", "2026-04-14"]})
    later = dataclasses.replace(market, spot=95)
    np.testing.assert_allclose(jh.price_book(book, fit, later, FAST, date="2026-03-20").price, [45, 43], atol=1e-3)
    np.testing.assert_allclose(jh.price_book(book, fit, method=FAST).price, [45, 43], atol=1e-3)
