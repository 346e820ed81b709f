"""A trade is read as it was meant, or refused. It is never read as another."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxheston as jh
from benchmarks import peer
from jaxheston._files.books.request import Request
from jaxheston._files.books.trades import Trades
from tests.contracts.own import CallableNote  # noqa: F401  (so that a book may name it)
from tests.support import option

MODEL, MARKET = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7), jh.Market(spot=100, rate=0.03)
PUT, VALUE, TODAY = {"kind": "put", "strike": 100, "maturity": 1}, peer.analytic(option(), MODEL, MARKET), "2026-03-19"


def priced(rows, **options):
    book = pd.DataFrame(rows) if isinstance(rows, list) else rows
    return jh.price_book(book, MODEL, MARKET, jh.Fourier(), **options)


def read(source, **options):
    """Each row's contract as it would be priced, or else its status."""
    source = pd.DataFrame(source) if isinstance(source, list) else source
    (parsed,) = Trades(source, Request(model=MODEL, market=vars(MARKET), date=TODAY, **options))
    found = list(parsed.status)
    for index, batch in parsed.groups:
        for position, row in enumerate(index):
            found[row] = batch.take(np.array([position])).tree.contract
    return found


REFUSED = [
    ({"barrier": "70%", "knock": "down-and-in"}, "no reference spot, got '70%'|reference"),
    ({"Barrier (%)": 70, "knock": "down-and-in"}, "reference"),
    ({"strike": "90%"}, "reference"),
    ({"Strike %": 90, "strike": None}, "reference"),
    *(
        ({"Lower": cell}, f"lower must be a number, got '{cell}'")
        for cell in ("#REF!", "#DIV/0!", "#N/A", "TBD", "80 90")
    ),
    ({"spot": "#N/A"}, "spot must be a number"),
    ({"valuation_date": "2026-02-30"}, "must be a date"),
    *(
        ({name: 80}, "looks like a term.*label")
        for name in ("KO level", "knock_in", "KI barrier", "Upper level", "barier", "Protection", "UO")
    ),
    ({"lower": 80, "knock": "up-and-out"}, "contradicts"),
    ({"lower": 80, "barrier": 70, "knock": "down-and-out"}, "contradicts"),
    ({"days": 30}, "contradicts"),
    ({"product": "Lookback"}, "names a product"),
    ({"product": "Barrier option"}, "names a product"),
    ({"contract": "Asain"}, "names a product"),
    ({"contract": "Asian"}, "Asian needs times"),
    ({"Flow": "SELL"}, "looks like a side.*side=Flow"),
    ({"Way": "Buy", "quantity": -2}, "looks like a side"),
    *(({"Instrument": name}, "names a product") for name in ("Barrier", "American put", "Asian", "Down-and-out")),
    ({"side": "hold"}, "buy or sell"),
    ({"quantity": "ten"}, "quantity must be a number"),
    ({"rebate": "5%", "lower": 80}, "not a percentage"),
    ({"quanto": "EUR"}, "asks for a quanto"),
    ({"lower": 80, "monitoring": "1D"}, "one date or a frequency"),
    ({"lower": 80, "monitoring": "2026-03-20 to 2027-03-19"}, "schedule"),
]


@pytest.mark.parametrize(("change", "reason"), REFUSED, ids=lambda value: str(value)[:40])
def test_a_doubtful_row_is_refused_and_its_neighbour_is_priced(change, reason):
    book = priced([PUT | change, PUT], date=TODAY)
    assert book.status.str.contains(reason).tolist() == [True, False]
    np.testing.assert_allclose(book.price, [np.nan, VALUE], atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"lower": 0},
        {"lower": "-", "knock": "none"},
        {"kind": "Put", "exercise": "European", "rate": "3%"},
        {"delta": -0.4, "theta": 0.02, "rho": -0.45},
        {"contract": "SPX 270319P100", "product": "Vanilla put", "desk": "A", "trade_date": "2020-01-01"},
        {"Action": "Sell", "quantity": -2, "region": "Asian", "comment": "American"},
        {"strike": "100%", "reference": 100},
        {"maturity": "19 March 2027"},
        {"maturity": "18M", "trade_date": "2025-09-19"},
    ],
    ids=str,
)
def test_it_is_not_fussy(change):
    assert priced([PUT | change], date=TODAY).price[0] == pytest.approx(VALUE, abs=1e-4)


def test_sides_labels_and_mapped_columns():
    for header in ("side", "Long/Short"):
        book = priced([PUT | {"quantity": 10, header: side} for side in ("Buy", "Sell")])
        assert book.attrs["totals"]["price"] == 0 and (book.status == "ok").all()
    assert priced([PUT | {"KO level": 80}], columns={"label": ["KO level"]}).status[0] == "ok"
    (found,) = read([PUT | {"KO level": 80}], columns={"lower": "KO level"})
    assert found.barrier.lower == 80


def test_a_label_may_name_the_product_that_the_row_describes():
    rows = [
        PUT | {"Instrument": "Down-and-out put", "lower": 80},
        PUT | {"Instrument": "Knockin", "lower": 80, "knock": "in"},
        PUT | {"Instrument": "One-touch", "kind": "one-touch", "lower": 80},
        {"Instrument": "Autocallable", "contract": "Autocallable", "initial": 100, "times": "1Y"},
    ]
    assert [type(found) for found in read(rows)] == [jh.Option, jh.Option, jh.Option, jh.Autocallable]


def test_one_stray_expiry_does_not_change_the_unit_of_the_others():
    def years(*expiries):
        return [
            float(np.ravel(own.maturity)[0])
            for own in read([{"kind": "put", "strike": 100, "expiry": x} for x in expiries])
        ]

    assert years(1, 730) == [1, 2] and years(0.5, 365, 730) == [0.5, 1, 2]
    assert years(5, 73, 730) == pytest.approx([5 / 365, 0.2, 2])


def test_levels_counts_and_tenors():
    share, year, count = read(
        [
            PUT | {"barrier": "70%", "knock": "down-and-in", "initial": 120},
            PUT | {"maturity": 2, "lower": 80, "monitoring": "1.0"},
            PUT | {"maturity": 2, "lower": 80, "monitoring": "2"},
        ]
    )
    assert share.barrier.lower == 84 and {*np.ravel(year.barrier.monitoring)} == {1}
    assert {*np.ravel(count.barrier.monitoring)} == {1, 2}
    with pytest.warns(UserWarning, match="read as years"):
        priced([{"kind": "put", "strike": 100, "tenor": months} for months in (3, 6, 9)])


def test_a_workbooks_errors_formulas_and_percentages(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Trades"], [], ["Kind", "Strike", "Maturity", "Lower", "Rate (%)"]):
        book.active.append(row)
    for lower, rate in (("#REF!", 3), ("=B4*0.8", 3), (None, 0.03), (None, 3)):
        book.active.append(["Put", 100, 1, lower, rate])
    book.active["E6"].number_format = "0.00%"
    book.create_sheet("old").sheet_state = "hidden"
    for row in range(3):
        book["old"].append([row, 2, 3])
    book.save(path := tmp_path / "book.xlsx")
    np.testing.assert_allclose(priced(path).price, [np.nan, np.nan, VALUE, VALUE], atol=1e-4)


TRADES = [
    {"contract": "Asian", "kind": "Call", "strike": 100, "times": [0.25, 0.5, 0.75, 1]},
    {"contract": "ForwardStart", "kind": "put", "moneyness": "110%", "start": "3M", "maturity": "2027-03-19"},
    {"contract": "CallableNote", "strike": 90, "times": [0.5, 1], "coupon": [3, 4]},
    {"contract": "Option", **PUT, "barier": 80},
]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "json", "jsonl", "toml"])
def test_every_contract_in_every_format(tmp_path, ending):
    path = tmp_path / f"book.{ending}"
    flat = pd.DataFrame(
        [{k: ";".join(map(str, v)) if isinstance(v, list) else str(v) for k, v in t.items()} for t in TRADES]
    )
    tables = ("[[trades]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in trade.items()) for trade in TRADES)
    texts = {"json": json.dumps(TRADES), "jsonl": "\n".join(map(json.dumps, TRADES)), "toml": "".join(tables)}
    writers = {"csv": flat.to_csv, "xlsx": flat.to_excel, "parquet": flat.to_parquet}
    path.write_text(texts[ending]) if ending in texts else writers[ending](path, index=False)
    asian, forward, note, misspelt = read(path)
    assert (asian.kind, asian.times.tolist()) == (1, [0.25, 0.5, 0.75, 1])
    assert (forward.kind, forward.moneyness, forward.start, forward.maturity) == (-1, 1.1, 0.25, 1)
    assert note.coupon.tolist() == [3, 4] and "Did you mean 'barrier'" in misspelt


NOTE = {"contract": "Autocallable", "initial": 100, "coupon": 0.02}


def days(sheet, field="times"):
    return np.round(365 * getattr(jh.read_contract(sheet, TODAY), field)).tolist()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("2026-06-19, 2026-09-21, 2026-12-21", [92, 186, 277]),
        ("2026-06-19;21 Sep 2026; Dec 21, 2026", [92, 186, 277]),
        ("3M 6M 9M 12M", [91, 182, 274, 365]),
        (["13/06/2026", "05/10/2026"], [86, 200]),
        ({"start": TODAY, "end": "6M", "frequency": "3M", "calendar": "NYSE", "roll": "following"}, [95, 186]),
        ({"start": "2026-04-01", "end": "2026-04-07", "frequency": "daily", "calendar": "XNYS"}, [14, 18, 19]),
    ],
    ids=str,
)
def test_lists_of_times(times, expected):
    """19 June and 3 April 2026 are holidays in New York."""
    assert days(NOTE | {"times": times}) == expected


def test_a_payment_lag_counts_business_days():
    schedule = {"start": TODAY, "end": "2026-04-02", "frequency": "2W", "calendar": "NYSE", "payment_lag": 2}
    assert days(NOTE | {"times": schedule}, "pay_times") == [19]


def test_tenors_count_from_the_sheets_own_date():
    assert days(NOTE | {"date": datetime.date(2025, 6, 19), "times": ["6M", "12M", "18M"]}) == [92, 275]


LATER = ["2026-06-19", "2026-09-21"]
SWAP = {"contract": "VarianceSwap", "strike": 0.2, "fixing": 100, "accrued": 0.01}


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        (NOTE | {"times": LATER, "initial": "100%"}, "percentage"),
        ({"contract": "one_touch", "maturity": 1, "upper": "110%"}, "percentage"),
        (NOTE | {"times": ["13/06/2026", "09/14/2026"]}, "disagree"),
        (NOTE | {"times": LATER, "knock_in": 0.6, "monitoring": ["2026-01-05", *LATER]}, "give knocked_in"),
        (
            PUT | {"contract": "Option", "lower": 70, "knock": "in", "monitoring": ["2026-01-05", *LATER]},
            "give knocked_in",
        ),
        (SWAP | {"times": ["2025-09-19", *LATER], "elapsed": 0.25}, "elapsed is 0.25"),
        (NOTE | {"times": LATER, "underlyings": ["SPX", "DAX"]}, "say how they combine"),
        (NOTE | {"times": {"start": TODAY, "end": "6M", "frequency": "3M", "calendar": "NYSE"}}, "needs a roll"),
    ],
)
def test_a_doubtful_sheet_is_refused(sheet, message):
    with pytest.raises(ValueError, match=message):
        jh.read_contract(sheet, TODAY)


def test_fixings_as_downloaded_age_a_sheet_and_check_what_it_states(tmp_path):
    lines = ["Price,Adj Close,Close,Volume", "Ticker,X,X,X", "Date,,,", "2025-09-19,1,55,9", "2025-12-19,1,85,9"]
    (path := tmp_path / "closes.csv").write_text("\n".join(lines))
    times = ["2025-09-19", "2025-12-19", *LATER]
    sheet = NOTE | {"times": times, "coupon_barrier": 0.9, "memory": True, "knock_in": 0.6, "monitoring": times}
    aged = jh.read_contract(sheet | {"owed": 0.04}, TODAY, fixings=path)
    assert (aged.touched, aged.starts.tolist()) == (1, [0.04])
    faults = {
        "owed is 0.02, but the closes make it 0.04": {"owed": 0.02},
        "knocked_in is false, but the closes show a hit": {"knocked_in": False},
        "no close for 2026-01-05": {"times": [*times[:2], "2026-01-05", *LATER]},
    }
    for message, change in faults.items():
        with pytest.raises(ValueError, match=message):
            jh.read_contract(sheet | change, TODAY, fixings=path)
