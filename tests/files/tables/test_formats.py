import gzip
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxheston as jh
from jaxheston._files.books.request import Request
from jaxheston._files.books.writing import write_book
from tests.files import chains
from tests.support import MARKET, MODEL, ROOT

TABLE = chains.plain().astype({"date": str, "expiry": str})
RECORDS = TABLE.drop(columns=["date", "spot"]).to_dict("records")
AROUND = {"date": "2026-03-13", "underlyingPrice": 5000.0, "messages": [{"text": "delayed"}]}


def without(record, *names):
    return {name: value for name, value in record.items() if name not in names}


DOCUMENTS = {
    "records": TABLE.to_json(orient="records"),
    "lines": TABLE.to_json(orient="records", lines=True),
    "columns": TABLE.to_json(),
    "split": TABLE.to_json(orient="split"),
    "nested": json.dumps({"result": [AROUND | {"options": {"option": RECORDS}}]}),
    "by side": json.dumps(
        AROUND | {f"{kind}s": [without(r, "kind") for r in RECORDS if r["kind"] == kind] for kind in ("call", "put")}
    ),
    "by strike": json.dumps(AROUND | {"map": {f"{r['expiry']}:{r['strike']}{r['kind']}": [r] for r in RECORDS}}),
    "parts": json.dumps(
        [
            {
                "details": without(r, "bid", "ask"),
                "day": {"close": 1},
                "last_quote": {"bid": r["bid"], "ask": r["ask"], "date": "2026-03-13"},
                "underlying_asset": {"price": 5000},
            }
            for r in RECORDS
        ]
    ),
}


def assert_is_the_chain(quotes):
    assert (len(quotes), quotes.market.spot) == (14, 5000)
    np.testing.assert_allclose(quotes.implied_vol, chains.VOL, atol=2e-4)


@pytest.mark.parametrize("shape", DOCUMENTS)
def test_json(tmp_path, shape):
    (tmp_path / "chain").write_text(DOCUMENTS[shape])
    assert_is_the_chain(jh.read_quotes(tmp_path / "chain"))


def test_a_stray_cell_on_another_sheet_does_not_matter(tmp_path):
    TABLE.to_excel(path := tmp_path / "chain.xlsx", index=False)
    book = openpyxl.load_workbook(path)
    notes = book.create_sheet("Notes", 0)
    notes["A1"], notes["XFD1048576"] = "remark", "stray"
    book.save(path)
    assert_is_the_chain(jh.read_quotes(path))
    with pytest.raises(ValueError, match="reaches to XFD1048576"):
        jh.read_quotes(path, sheet="Notes")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"a,b,c"), "compressed"),
        (np.random.default_rng(0).bytes(3000), "not a table"),
        (b"PAR1 and no more", "not a readable Parquet"),
        (b"PK\x03\x04 and no more", "not a readable workbook"),
        (b'{"options": [', "not valid JSON"),
        (b"<!DOCTYPE html><p>Sign in", "web page"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_get_a_short_message_without_bytes(tmp_path, content, message):
    (tmp_path / "chain.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message) as error:
        jh.read_quotes(tmp_path / "chain.csv")
    assert str(error.value).isascii() and len(str(error.value)) < 100


def test_two_columns_of_one_name_matter_only_if_needed():
    assert_is_the_chain(jh.read_quotes(pd.concat([TABLE.assign(last=1), TABLE.assign(last=2)[["last"]]], axis=1)))
    with pytest.raises(ValueError, match="both called 'bid'"):
        jh.read_quotes(pd.concat([TABLE, TABLE[["bid"]] / 2], axis=1))


def test_a_book_keeps_its_text_beside_a_stray_byte_and_in_parquet(tmp_path):
    request = Request(model=MODEL, market=vars(MARKET) | {"spot": 4000}, method=jh.Fourier())
    tally = write_book(ROOT / "tests/data/quotes/book_stray_byte.csv", tmp_path / "first.parquet", request)
    write_book(tmp_path / "first.parquet", tmp_path / "second.parquet", request)
    book = pd.read_parquet(tmp_path / "second.parquet")
    assert (book.client[0], book.client[9], book.strike[0]) == ("Société Zürich", "Zoë", 3600)
    assert "Line 11 is not UTF-8" in tally.notes[0]
    np.testing.assert_array_equal(book.result_price, book.price)
    assert (book.price > 0).all()
