import io
import re

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from tests.files import chains


@pytest.fixture
def read(tmp_path):
    def read(content, name="chain.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return jh.read_quotes(tmp_path / name, **options)

    return read


def assert_is_the_chain(quotes, expiries=2, rate=chains.RATE, early=0.0):
    """`early` is the days by which the series settle before the hour of the quotes."""
    assert len(quotes) == 7 * expiries
    assert quotes.option.exercise == "european"
    days = np.array([98, 280][-expiries:])
    np.testing.assert_allclose(np.unique(quotes.option.maturity) * 365, days - early)
    scale = np.repeat(days / (days - early), 7)
    np.testing.assert_allclose(np.sort(quotes.implied_vol), np.sort(chains.VOL * scale**0.5), atol=2e-4)
    np.testing.assert_array_equal(np.unique(quotes.option.strike), chains.STRIKES)
    np.testing.assert_allclose(quotes.market.rate.zero_rates, rate, atol=2e-4)
    assert any(note.startswith("Exercise style: European") for note in quotes.notes)


AT_THE_OPEN = 6.5 / 24


@pytest.mark.parametrize(
    ("layout", "early"),
    [
        (chains.cboe, AT_THE_OPEN),
        # These two are quoted at 14:03 and at 15:17:29 in New York, and December is on winter time.
        (chains.old_cboe, (np.array([0, -1]) + 4 + 33 / 60) / 24),
        (chains.yfinance, (np.array([0, -1]) + 5 + 47 / 60 + 29 / 3600) / 24),
        (chains.optionsdx, 0),
        (chains.optionmetrics, 0),
    ],
)
def test_vendor_layouts(read, layout, early):
    assert_is_the_chain(read(layout()), early=early)


def test_nse_takes_its_expiry_from_the_name(read):
    assert_is_the_chain(read(chains.nse(), "option-chain-ED-NIFTY-18-Dec-2026.csv", date="2026-03-13"), expiries=1)


def test_deribit(read):
    with pytest.raises(ValueError, match=r"several underlyings \(BTC, ETH\).*--underlying"):
        read(chains.deribit())
    assert_is_the_chain(read(chains.deribit(), underlying="eth"), rate=0)


def test_dataframes_and_workbooks(tmp_path):
    assert_is_the_chain(jh.read_quotes(chains.plain()))
    assert_is_the_chain(jh.read_quotes(chains.plain().set_index(["expiry", "strike"])))
    assert_is_the_chain(
        jh.read_quotes(pd.read_csv(io.StringIO(chains.cboe()), skiprows=3), date="2026-03-13"), early=AT_THE_OPEN
    )
    chains.plain().to_excel(tmp_path / "chain.xlsx", index=False, startrow=2, startcol=1)
    assert_is_the_chain(jh.read_quotes(tmp_path / "chain.xlsx"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), ("\t", ","), (",", ",")])
def test_encodings_separators_and_decimal_marks(read, encoding, separator, decimal):
    table = (
        chains.plain()
        .rename(columns=str.upper)
        .to_csv(index=False, sep=separator, decimal=decimal, lineterminator="\r\n")
    )
    assert_is_the_chain(read("Börse, Export\r\n\r\n" + table + separator * 6 + "\r\n", encoding=encoding))


@pytest.mark.parametrize(
    "spelling", ["%m/%d/%Y", "%d/%m/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d %H:%M"]
)
def test_date_spellings(read, spelling):
    assert_is_the_chain(read(chains.plain().to_csv(index=False, date_format=spelling)))


def test_columns_of_any_name(read):
    table = chains.plain().rename(columns={"strike": "Basispreis", "bid": "Geld", "ask": "Brief"}).to_csv(index=False)
    with pytest.raises(ValueError, match=r"'Basispreis'.*--column"):
        read(table)
    assert_is_the_chain(read(table, columns={"strike": "Basispreis", "bid": "Geld", "ask": "Brief"}))


def test_a_symbol_outranks_the_expiry_column():
    table = chains.chain().assign(date=chains.TODAY, expiry=lambda rows: rows.expiry - pd.Timedelta(days=1))
    quotes = jh.read_quotes(table)
    assert_is_the_chain(quotes, early=AT_THE_OPEN)
    assert "disagrees with the contract symbol on 28 rows" in " ".join(quotes.notes)


MATRICES = {
    "strikes": "Maturity,180,200,220\n3M,24,20,18\n1Y,23,21,19\n",
    "percent": "Tenor,90%,100%,110%\n3M,24%,20%,18%\n1Y,23%,21%,19%\n",
    "bare": "Tenor,90,100,110\n3M,0.24,0.2,0.18\n12M,0.23,0.21,0.19\n",
    "forward": "Title\nExpiry,Forward,90%,ATM,110%\n3M,200,24,20,18\n1Y,200,23,21,19\n",
    "two headers": "Tenor,90.0%,100.0%,110.0%\n,180,200,220\n3M,24,20,18\n1Y,23,21,19\n",
    "transposed": "Strike,3M,1Y\n180,24,23\n200,20,21\n220,18,19\n",
}


@pytest.mark.parametrize("layout", MATRICES)
def test_matrices(read, layout):
    quotes = read(MATRICES[layout], spot=None if layout in ("forward", "two headers") else 200)
    assert quotes.market.spot == pytest.approx(200)
    np.testing.assert_allclose(quotes.option.strike, [180, 200, 220] * 2)
    np.testing.assert_allclose(quotes.option.maturity, [0.25] * 3 + [1] * 3)
    np.testing.assert_allclose(quotes.implied_vol, [0.24, 0.2, 0.18, 0.23, 0.21, 0.19])


def test_bids_and_asks_that_are_volatilities(read):
    quotes = read("Texp,Strike,Bid,Ask,Fwd\n0.5,90,0.23,0.25,101\n0.5,100,0.19,0.21,101\n0.5,110,0.17,0.19,101\n")
    np.testing.assert_allclose(quotes.implied_vol, [0.24, 0.2, 0.18])
    np.testing.assert_array_equal(quotes.option.kind, [-1, -1, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,expiry,spot,strike,iv\n01/02/2026,03/08/2026,100,100,0.2\n", "--dayfirst"),
        ("expiry,spot,strike,iv\n2026-12-18,100,100,0.2\n", "--date"),
        ("years,strike,iv\n1,100,0.2\n", "--spot"),
        ("spot,strike,iv\n100,100,0.2\n", "--expiry"),
        ("years,spot,strike,price\n1,100,100,8\n", "--kind"),
        ("maturity,spot,strike,iv\n30,100,100,0.2\n", "days, months or years"),
        ("years;spot;strike;iv\n1;4.468;4.500;20\n", "--decimal"),
        ("date,years,spot,strike,iv\n2026-03-12,1,100,100,0.2\n2026-03-13,1,100,100,0.2\n", "2 dates"),
        ("date,expiry,spot,strike,iv\n2026-03-13,2026-01-16,100,100,0.2\n", "1 expired"),
        ("years,spot,forward,strike,iv\n0.1,10,100,100,0.2\n", "does not fit the forward"),
        ("years,spot,strike,iv\n", "no quotes"),
        ("", "is empty"),
    ],
)
def test_what_is_missing_or_ambiguous_names_its_remedy(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


def test_each_bad_quote_is_dropped_for_its_reason():
    table = chains.plain().assign(last_date=chains.TODAY).astype({"strike": object})
    good = table.iloc[17].to_dict()  # an out-of-the-money put
    faults = {
        "expired": {"expiry": chains.TODAY},
        "near expiry": {"expiry": chains.TODAY + pd.Timedelta(days=2)},
        "crossed": {"strike": 4610, "bid": 200, "ask": 100},
        "zero bid": {"strike": 4620, "bid": 0},
        "stale": {"strike": 4630, "last_date": pd.Timestamp("2026-01-05")},
        "duplicate": {"bid": good["bid"] - 5},
        "arbitrage": {"strike": 4700, "bid": 20, "ask": 21},
        "far wing": {"strike": 1000, "bid": 0.05, "ask": 0.1},
        "unreadable": {"strike": "oops"},
    }
    quotes = jh.read_quotes(
        pd.concat([table, pd.DataFrame([good | fault for fault in faults.values()])], ignore_index=True)
    )
    assert_is_the_chain(quotes)
    assert quotes.dropped == dict.fromkeys(faults, 1) | {"in the money": 14}
    assert quotes.table.status[-len(faults) :].tolist() == list(faults)


def test_filters_can_be_changed():
    assert len(jh.read_quotes(chains.plain(), filters=jh.Filters(out_of_the_money=False, min_days=100))) == 14


def test_parity_shrugs_off_an_outlier():
    table = chains.plain()
    table.loc[4, ["bid", "ask"]] += 40
    market = jh.read_quotes(table).market
    np.testing.assert_allclose(
        [market.rate.zero_rates, market.dividend_yield.zero_rates], [[chains.RATE] * 2, [chains.YIELD] * 2], atol=2e-4
    )


@pytest.mark.slow
def test_weights_by_spread_discount_a_wide_quote():
    table = chains.plain()
    table.loc[17, "ask"] += 60
    quotes, fixed = jh.read_quotes(table), {"kappa": 1.0, "theta": 0.04, "sigma": 0.0, "rho": 0.0}
    weighted, equal = (jh.calibrate(quotes, weights=weights, fixed=fixed) for weights in ("spread", None))
    assert abs(weighted.model.v0 - 0.04) < 2e-5 < 4e-4 < abs(equal.model.v0 - 0.04)
    assert weighted.inside_spread == 1


@pytest.mark.parametrize(("odd", "change"), [(0.26, 0.12), (0.27, -0.1)])
def test_calendar_arbitrage_drops_the_odd_expiry(odd, change):
    years, strikes = np.meshgrid([0.1, 0.25, 0.26, 0.27, 0.3, 0.5], [90.0, 100, 110])
    table = pd.DataFrame(
        {"years": years.ravel(), "strike": strikes.ravel(), "iv": 0.2 + change * (years == odd).ravel()}
    )
    quotes = jh.read_quotes(table, spot=100)
    assert quotes.dropped == {"calendar arbitrage": 3} and odd not in quotes.option.maturity
    assert len(jh.read_quotes(table, spot=100, filters=jh.Filters(arbitrage=False))) == 18


def test_options_choose_among_what_the_file_has():
    assert_is_the_chain(jh.read_quotes(chains.plain(), expiry="2026-12-18"), expiries=1)
    assert set(jh.read_quotes(chains.plain(), kind="put", rate=0.04).option.kind) == {-1}
    with pytest.raises(ValueError, match="no expiry 2026-12-19, only 2026-06-19, 2026-12-18"):
        jh.read_quotes(chains.plain(), expiry="2026-12-19")
    with pytest.raises(ValueError, match="only to a workbook"):
        jh.read_quotes(chains.plain(), sheet="quotes")


@pytest.mark.parametrize(("ticker", "style"), [("TSLA", "american"), ("BTC", "american"), ("^NDX", "european")])
def test_the_contract_decides_the_exercise_style(ticker, style):
    table = chains.plain().assign(ticker=ticker).query("expiry < '2026-07-01' and strike < 5300")
    assert jh.read_quotes(table, rate=0.04, dividend_yield=0.015).option.exercise == style


def test_morning_and_afternoon_series_are_different_expiries():
    morning = chains.chain().assign(date=chains.TODAY)
    quotes = jh.read_quotes(pd.concat([morning, morning.assign(symbol=morning.symbol.str.replace("SPX", "SPXW"))]))
    np.testing.assert_allclose(365 * np.unique(quotes.option.maturity), [98 - AT_THE_OPEN, 98, 280 - AT_THE_OPEN, 280])


def test_adjusted_contracts_and_volatility_indices_are_named():
    table = chains.plain().assign(ss_flag=0)
    quotes = jh.read_quotes(pd.concat([table.assign(ss_flag=1, bid=table.bid * 1.5, ask=table.ask * 1.5), table]))
    assert_is_the_chain(quotes)
    assert quotes.dropped["adjusted contract"] == 28
    assert "volatility index" in jh.read_quotes(chains.plain(), underlying="VIX").warnings[0]


@pytest.mark.parametrize(
    ("header", "cell", "years"), [("Maturity (months)", 6, 0.5), ("tenor_weeks", 26, 182 / 365), ("T [days]", 73, 0.2)]
)
def test_units_in_headers(read, header, cell, years):
    quotes = read(
        f"{header},Strike (%),IV (%),Rate (bp)\n{cell},90,2.5,25\n", spot=50, filters=jh.Filters(max_deviations=None)
    )
    found = quotes.option.maturity[0], quotes.option.strike[0], quotes.implied_vol[0], quotes.market.rate.zero_rates[0]
    assert found == pytest.approx((years, 45, 0.025, 0.0025))
