"""Downloads that were once misread in silence: their right readings, and the warnings that a wrong one earns."""

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.support import ROOT, approx

FILES = ROOT / "tests/data/quotes"
DATED = {"date": "2025-03-03"}
TAIFEX = {"columns": {"expiry": "LTD", "kind": "c_or_p"}}
KRX = {"date": "BAS_DD", "kind": "RGHT_TP_NM", "price": "TDD_CLSPRC"}
NIFTY = (22_000, [24, 52], 0.14, "european")
KOSPI = (340, [38, 101], 0.2, "european")


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("schwab_deliverables.json", {}, (100, [45, 109], 0.25, "american")),
        ("bhavcopy_theoretical_old.csv", {}, NIFTY),
        ("bhavcopy_theoretical_old.csv", {"columns": {"traded": "CONTRACTS"}}, NIFTY),
        ("bhavcopy_theoretical_udiff.csv", {}, NIFTY),
        ("fidelity_american.csv", {}, (100, [46.07, 200.07, 382.07, 683.12], 0.4, "american")),
        ("taifex_contract_month.csv", TAIFEX, (20_000, [44, 107], 0.18, "european")),
        ("jpx_month_and_day.csv", DATED, (38_000, [18, 39, 102], 0.22, "european")),
        ("barchart_strike_suffix.csv", DATED | {"expiry": "2025-05-14"}, (70, [72], 0.3, "european")),
        ("krx_strike_in_name.csv", {"columns": KRX | {"symbol": "ISU_NM"}}, KOSPI),
        ("krx_strike_in_name.csv", {"columns": KRX | {"strike": "ISU_NM"}}, KOSPI),
        ("krx_strike_in_name.csv", {"columns": KRX | {"strike": "ISU_NM", "expiry": "ISU_NM"}}, KOSPI),
        ("keyed_by_strike.json", DATED | {"columns": {"bid": "b", "ask": "a"}}, (100, [46, 109], 0.2, "european")),
        ("etf50_under_titles.csv", DATED | {"spot": 3}, (3, [23, 51], 0.2, "european")),
    ],
)
def test_the_right_reading_has_no_warning(name, options, right):
    quotes, (spot, days, vol, style) = jh.read_quotes(FILES / name, **options), right
    assert (quotes.market.spot, quotes.option.exercise) == (approx(spot, rel=5e-4), style)
    np.testing.assert_allclose(365 * np.unique(quotes.option.maturity), days, atol=0.1)
    np.testing.assert_allclose(quotes.implied_vol, vol, atol=4e-3)
    assert not quotes.warnings


def warnings(source, **options):
    return " ".join(jh.read_quotes(source, **options).warnings)


def test_overlooked_early_exercise_shows_as_a_negative_yield():
    assert "--exercise" in warnings(FILES / "fidelity_american.csv", exercise="european")


def test_a_wrong_spot_shows_in_the_exercise_values():
    options = DATED | {"kind": "call"}
    assert "below their exercise value" in warnings(FILES / "nordic_underlying_100.csv", **options)
    right = jh.read_quotes(FILES / "nordic_underlying_100.csv", spot=98, rate=0, **options)
    assert not right.warnings and np.median(right.implied_vol) == approx(0.25, abs=5e-3)


def test_an_expiry_on_another_underlying_shows_in_its_forward():
    table = pd.read_csv(FILES / "jpx_month_and_day.csv")
    table.loc[table.ContractMonth == 202506, ["StrikePrice", "CallPrice", "PutPrice"]] *= 1.2
    assert "The forward at 102 days" in warnings(table, **DATED)


def test_theoretical_prices_are_suspected_without_volumes():
    table = pd.read_csv(FILES / "bhavcopy_theoretical_udiff.csv").drop(columns=["HghPric", "TtlTradgVol"])
    assert "theoretical prices" in warnings(table)


def test_a_lost_expiry_is_shown_with_a_cell():
    table = pd.read_csv(FILES / "jpx_month_and_day.csv", dtype=str).replace("202506", "6th series")
    assert "has '6th series' under 'ContractMonth'" in warnings(table, **DATED)


def test_an_expiry_never_merges_months():
    april = jh.read_quotes(FILES / "taifex_contract_month.csv", expiry="2025-04-16", **TAIFEX)
    assert len(april) == 9 and np.median(april.implied_vol) == approx(0.18, abs=1e-3)
    with pytest.raises(ValueError, match=r"would merge them.*LTD"):
        jh.read_quotes(FILES / "taifex_contract_month.csv", expiry="2025-06-18", columns={"kind": "c_or_p"})


@pytest.mark.parametrize("spelling", ["%Y%m", "%Y/%m", "%b %Y", "%b-%y", "%m/%Y"])
def test_the_day_of_an_unknown_exchange_is_a_guess_until_it_is_given(spelling):
    table = pd.read_csv(FILES / "taifex_contract_month.csv").drop(columns="Final_p")
    table["LTD"] = pd.to_datetime(table.LTD).dt.strftime(spelling)
    assert "--expiry-day" in warnings(table, **TAIFEX)
    quotes = jh.read_quotes(table, expiry_day="third Wednesday", **TAIFEX)
    assert not quotes.warnings and list(np.round(365 * np.unique(quotes.option.maturity))) == [44, 107]


@pytest.mark.parametrize(
    "form",
    [
        "NIFTY {0:%d%b%Y} {1} {2}E",
        "NIFTY {0:%d %b %y} {1} {2}",
        "NIFTY {0:%m/%d/%Y} {2} {1}",
        "NIFTY_{0:%Y%m%d}_{2}{1}",
    ],
)
def test_contracts_named_in_words(form):
    table = pd.read_csv(FILES / "bhavcopy_theoretical_udiff.csv", parse_dates=["XpryDt"]).query("TtlTradgVol > 0")
    names = [form.format(row.XpryDt, int(row.StrkPric), row.OptnTp[0]) for row in table.itertuples()]
    quotes = jh.read_quotes(pd.DataFrame({"contract": names, "price": table.SttlmPric}), **DATED)
    np.testing.assert_allclose(quotes.implied_vol, 0.14, atol=1e-3)
    assert len(quotes) == 14


def test_an_unknown_time_zone_is_noted():
    table = pd.read_csv(FILES / "bhavcopy_theoretical_udiff.csv").assign(TradDt="2025-03-03 11:00 IST")
    assert any("IST is not known" in note for note in jh.read_quotes(table).notes)
