"""Every flag changes what it says it does. The commands run in this process, beside the same call in Python."""

import json
import re
import shlex

import jax
import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from jaxheston._cli import app
from tests.contracts.own import TargetForward
from tests.files import chains
from tests.support import FAST, MARKET, MODEL, ROOT, approx, option

HESTON = "--v0 0.04 --kappa 1.5 --theta 0.05 --sigma 0.5 --rho -0.6 --spot 100 --rate 0.04 --dividend-yield 0.01"
PUT = "--kind put --strike 100 --maturity 1"
EURUSD = {"spot": 1.3465, "rate": 0.0294, "dividend_yield": 0.0346}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jh, "enable_cache", lambda: None)

    def run(command, status=0, as_json=True):
        with jax.numpy_dtype_promotion("standard"):
            found = app.run(shlex.split(command) + ["--json"] * as_json)
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status == 2 else json.loads(printed.out) if as_json else printed.out

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "contract"),
    [
        (f"{PUT} --lower 80 --knock in --rebate 2", option(barrier=jh.Barrier(lower=80, knock="in", rebate=2))),
        (f"{PUT} --exercise-times 0.3,0.6", option(exercise=jh.Bermudan(times=[0.3, 0.6]))),
        (f"{PUT} --digital 5", option(payoff=jh.Digital(cash=5))),
        (
            "--kind one-touch --upper 120 --pay maturity --cash 3 --expiry 6M",
            jh.Option.one_touch(upper=120, maturity=0.5, pay="maturity", cash=3),
        ),
    ],
)
def test_contracts(run, flags, contract):
    assert run(f"price {flags} {HESTON} --accuracy fast")["price"] == approx(
        jh.price(contract, MODEL, MARKET, FAST), rel=1e-9
    )


@pytest.mark.slow
def test_methods_and_markets(run):
    expected = jh.price(option(), MODEL, MARKET, jh.ADI(scheme="hv", accuracy="fast"))
    assert run(f"price {PUT} {HESTON} --accuracy fast --scheme hv")["price"] == approx(expected, rel=1e-9)
    refined = run(f"price {PUT} {HESTON} --accuracy fast --tolerance 5e-4")
    assert (
        refined["tolerance_met"]
        and abs(refined["price"] - jh.price(option(), MODEL, MARKET, jh.Fourier())) < refined["error"] < 5e-4
    )
    market = jh.Market(**vars(MARKET) | {"dividends": jh.Dividends(times=[0.5], amounts=[2])})
    expected = jh.price(option(), jh.Heston(**vars(MODEL) | {"kappa": 3}), market, FAST)
    assert run(f"price {PUT} {HESTON} --accuracy fast --dividend 0.5:2 --set kappa=3")["price"] == approx(
        expected, rel=1e-9
    )


def test_a_models_name_is_not_a_fit(run):
    assert "--jump-intensity" in run(f"price {PUT} --model bates", status=2)


@pytest.mark.slow
def test_a_term_sheet_and_a_book_of_ones_own_contract(run, tmp_path):
    sheet = {"contract": "TargetForward", "strike": 98, "times": ["2026-07-02", "2027-01-01"], "target": 8}
    (tmp_path / "one.json").write_text(json.dumps(sheet))
    (tmp_path / "book.jsonl").write_text("\n".join(json.dumps(sheet | {"quantity": count}) for count in (3, -1)))
    common = f"{HESTON} --accuracy fast --date 2026-01-01 --import {ROOT}/tests/contracts/own.py"
    expected = jh.solve(TargetForward(strike=98, times=[182 / 365, 1], target=8), MODEL, MARKET, FAST)
    assert run(f"price one.json {common}")["price"] == approx(expected.price, rel=1e-9)
    totals = run(f"book book.jsonl --out out.csv --errors {common}")["totals"]
    assert (totals["price"], totals["error"]) == (approx(2 * expected.price), approx(4 * expected.error))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--fix kappa=3 --bound sigma=0.1:1 --loss price",
            {"fixed": {"kappa": 3}, "bounds": {"sigma": (0.1, 1)}, "loss": "price"},
        ),
        ("--feller-penalty 1e-4 --starts 2", {"feller_penalty": 1e-4, "starts": 2}),
        (f"--prior {ROOT}/tests/data/fit_version_1.json --prior-weight 0.1", {"prior_weight": 0.1}),
        pytest.param("--breaks 0.3", {"breaks": [0.3]}, marks=pytest.mark.slow),
    ],
    ids=["bounds", "penalty", "prior", "breaks"],
)
def test_fitting(run, flags, options):
    prior = jh.load_fit(ROOT / "tests/data/fit_version_1.json").model if "--prior" in flags else None
    expected = jh.calibrate(jh.sample_quotes(), prior=prior, **options).rmse_vol
    assert run(f"calibrate --sample {flags}")["rmse_vol"] == approx(expected, rel=1e-6) != 0.013054


def test_weights_and_steps(run):
    chains.plain().to_csv("chain.csv")
    expected = jh.calibrate(jh.read_quotes("chain.csv"), weights="spread", max_steps=2)
    assert run("calibrate chain.csv --weights spread --max-steps 2", status=1)["model"]["v0"] == approx(
        expected.model.v0, rel=1e-9
    )


@pytest.mark.parametrize(
    ("flags", "used"),
    [
        ("", 14),
        ("--in-the-money", 28),
        ("--min-days 120", 7),
        ("--max-years 0.5", 7),
        ("--max-deviations 0.5", 7),
        ("--expiry 2026-06-19", 7),
        ("--kind call --rate 0.04 --dividend-yield 0.015", 6),
        ("--underlying XYZ --exercise european", 14),
        ("--stale-days 2", 7),
    ],
)
def test_choosing_quotes(run, flags, used):
    table = chains.plain()
    table.assign(lastTradeDate=np.where(table.expiry == table.expiry[0], "2026-03-09", "2026-03-13")).to_csv(
        "chain.csv"
    )
    assert run(f"quotes chain.csv {flags}")["quotes_used"] == used


def test_arbitrage_can_be_kept(run):
    table = chains.plain()
    table.loc[3, ["bid", "ask"]] += 60
    table.to_csv("chain.csv")
    assert [run(f"quotes chain.csv {flag}")["quotes_used"] for flag in ("", "--keep-arbitrage")] == [13, 14]


def test_reading_tables(run, tmp_path):
    (tmp_path / "q.csv").write_text("Basis;expiry;iv\n1,100;03/04/2026;0,2\n")
    (tmp_path / "vendor.toml").write_text('decimal = ","\n[columns]\nstrike = "Basis"')
    for flags, days in (
        ("--dayfirst --column strike=Basis --decimal ,", 92),
        ("--monthfirst --options vendor.toml", 62),
    ):
        found = run(f"quotes q.csv --spot 1.1 --date 2026-01-01 {flags}")
        assert found["columns"]["strike"] == "Basis" and 365 * found["expiries"][0]["maturity"] == approx(days)
    with pd.ExcelWriter(tmp_path / "q.xlsx") as writer:
        for name, rows in (("all", 28), ("first", 14)):
            chains.plain()[:rows].to_excel(writer, sheet_name=name)
    shown = run("quotes q.xlsx --sheet first --plot smiles.png", as_json=False)
    assert re.search(rf"98 +7 +{5000 * np.exp(0.025 * 98 / 365):.6g} +4.00 +20.00", shown)
    assert (tmp_path / "smiles.png").stat().st_size > 10_000


def test_currency_conventions(run):
    path, conventions = ROOT / "calibration/eurusd.csv", {"delta": "forward", "atm": "forward", "strangle": "smile"}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in (EURUSD | conventions).items())
    run(f"quotes {path} {flags} --premium-adjusted --rows rows.csv")
    expected = jh.read_quotes(path, **EURUSD, **conventions, premium_adjusted=True)
    np.testing.assert_allclose(pd.read_csv("rows.csv").strike, expected.option.strike)
