"""Terms that make no sense, term sheets, and books of them."""

import dataclasses
import datetime
import json

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.support import FAST, MARKET, MODEL, approx, option

NOTE = {"initial": 100, "times": [0.5, 1.0], "autocall": 1.0, "coupon": 0.04, "knock_in": 0.6}
SHEET = """
contract = "Autocallable"
id = "A-1"
initial = 100
times = [2026-09-19, 2027-03-19, "2027-09-19"]
autocall = [inf, "100%", 0.9]
coupon = 0.04
knock_in = 0.6
"""


@pytest.mark.parametrize(
    ("kind", "terms", "message"),
    [
        (jh.Autocallable, NOTE | {"knock_in": 70}, r"Autocallable\.knock_in .* 70% is 0\.7"),
        (jh.Autocallable, NOTE | {"coupon": 4}, r"Autocallable\.coupon .* 4% is 0\.04"),
        (jh.Autocallable, NOTE | {"autocall": [1, 1, 1]}, r"Autocallable\.autocall .* each of the 2 times"),
        (jh.Autocallable, NOTE | {"times": [1, 0.5]}, r"Autocallable\.times must be strictly increasing"),
        (jh.Autocallable, NOTE | {"times": ["6M", "1Y"]}, r"jaxheston\.years"),
        (jh.Asian, {"kind": "call", "strike": 100, "times": [1], "average": "harmonic"}, r"Asian\.average"),
        (jh.ForwardStart, {"kind": "put", "moneyness": 1, "start": 2, "maturity": 1}, r"ForwardStart\.start"),
        (jh.Cliquet, {"times": [0, 1], "local_floor": 0.1, "local_cap": 0.05}, r"Cliquet\.local_floor"),
        (jh.VarianceSwap, {"times": [0, 1], "strike": 20}, r"VarianceSwap\.strike"),
    ],
)
def test_the_error_names_the_field(kind, terms, message):
    with pytest.raises(ValueError, match=message):
        kind(**terms)


def test_a_level_for_each_date_is_a_batch_and_warns():
    with pytest.warns(UserWarning, match="Piecewise"):
        jh.Barrier(upper=[130, 125, 120, 115], monitoring=[0.25, 0.5, 0.75, 1])


def test_what_a_method_cannot_price_is_refused_at_once():
    cliquet = jh.Cliquet(times=[0, 0.5, 1], local_cap=0.05, global_floor=0)
    leveraged = jh.StochasticLocalVol(**vars(MODEL), leverage=lambda spot, time: 100 / spot)
    with pytest.raises(ValueError, match="MonteCarlo"):
        jh.price(cliquet, leveraged, MARKET, jh.ADI(accuracy="high"))
    with pytest.raises(ValueError, match="Fourier cannot price"):
        jh.price(cliquet, MODEL, MARKET, jh.Fourier())


def test_years():
    today = datetime.date(2026, 3, 19)
    assert jh.years("2027-03-19", today) == 1 and jh.years("6M") == 0.5
    days = pd.date_range("2026-03-20", periods=3)
    for dates in (days, days.to_numpy(), pd.Series(days), list(days.date)):
        np.testing.assert_allclose(365 * jh.years(dates, today), [1, 2, 3])
    assert jh.years(["19.03.2027", "20270319", "19 March 2027"], today).tolist() == [1, 1, 1]
    refused = {"soon": "neither", 45_000: "neither", "2027-03-19": "valuation date", "3/4/2027": "Write it as"}
    for wrong, message in refused.items():
        with pytest.raises(ValueError, match=message):
            jh.years(wrong)


def test_a_term_sheet_and_the_same_note_a_year_on(tmp_path):
    (path := tmp_path / "note.toml").write_text(SHEET)
    note = jh.read_contract(path, "2026-03-19")
    np.testing.assert_allclose(365 * note.times, [184, 365, 549])
    assert note.autocall.tolist() == [np.inf, 1.0, 0.9]
    with pytest.raises(ValueError, match="give knocked_in"):
        jh.read_contract(path, "2027-03-20")
    path.write_text(SHEET + "knocked_in = true")
    note = jh.read_contract(path, "2027-03-20")
    assert (note.times.tolist(), note.autocall.tolist(), note.knocked_in) == ([183 / 365], [0.9], True)


def test_an_option_with_a_window_as_a_sheet():
    barrier = {"upper": {"times": ["6M"], "values": [120, "inf"]}}
    found = jh.read_contract(
        {"contract": "option", "kind": "call", "strike": 100, "maturity": "1Y", "barrier": barrier}
    )
    assert (found.maturity, found.barrier.upper.times.tolist(), found.barrier.upper.values.tolist()) == (
        1,
        [0.5],
        [120, np.inf],
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"knockin": 0.6}, "Did you mean 'knock_in'"),
        ({"contract": "Phoenix"}, "must be one of .*Autocallable"),
        ({"initial": None}, "needs initial"),
        ({"knock_in": [0.6, 0.5]}, "knock_in is a list"),
        ({"times": ["2027-01-01"]}, "valuation date"),
    ],
)
def test_a_faulty_sheet(change, message):
    with pytest.raises(ValueError, match=message):
        jh.read_contract({"contract": "Autocallable", **NOTE, **change})


@pytest.mark.slow
def test_a_book_of_term_sheets(tmp_path):
    asian = {"kind": "call", "strike": 100, "times": [0.5, 1.0]}
    started = {"kind": "put", "strike": 95, "times": [0.1, 0.2, 0.3], "past": [90]}
    sheets = [
        {"contract": "Asian", **asian, "quantity": 2},
        {"contract": "Asian", "terms": started, "desk": "rates", "spot": 90, "quantity": -1},
        {"contract": "Option", "kind": "put", "strike": 100, "maturity": 1},
        {"contract": "Asian", **asian, "strike": -1},
    ]
    (path := tmp_path / "book.jsonl").write_text("\n".join(map(json.dumps, sheets)) + "\n{broken\n")
    book = jh.price_book(path, MODEL, MARKET, FAST)
    contracts = [(jh.Asian(**asian), 100.0), (jh.Asian(**started), 90.0), (option(), 100.0)]
    expected = [jh.price(contract, MODEL, dataclasses.replace(MARKET, spot=spot), FAST) for contract, spot in contracts]
    np.testing.assert_allclose(book.price[:3], expected, rtol=1e-12)
    assert book.attrs["totals"]["price"] == approx(np.dot([2, -1, 1], expected))
    assert book.desk[1] == "rates" and "Asian.strike" in book.status[3] and "not a JSON object" in book.status[4]
