"""The commands, run as users run them."""

import json
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxheston as jh
from benchmarks import peer
from jaxheston._execution.cache_folder import processor_key
from tests.support import MARKET, MODEL, ROOT, option

HESTON = "--v0 0.04 --kappa 1.5 --theta 0.05 --sigma 0.5 --rho -0.6 --spot 100 --rate 0.04 --dividend-yield 0.01"
PUT = f"price --kind put --strike 100 --maturity 1 {HESTON}"


@pytest.fixture
def run(tmp_path):
    def run(command, *paths, status=0, cache=tmp_path / "cache"):
        arguments = [sys.executable, "-m", "jaxheston", *command.split(), *map(str, paths)]
        environment = os.environ | {"XDG_CACHE_HOME": str(cache), "HOME": str(tmp_path)}
        done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


def test_help_does_not_load_jax():
    program = (
        "import sys; from jaxheston._cli.app import run; run(['price', '--help']); assert 'jax' not in sys.modules"
    )
    shown = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    assert "--monitoring" in shown and "bool" not in shown.lower()


@pytest.mark.slow
def test_the_cache_serves_other_numbers_and_survives_damage(run, tmp_path):
    def price(command, **settings):
        return json.loads(run(f"{command} --method fourier --json", **settings).stdout)["price"]

    put, call = (pytest.approx(peer.analytic(contract, MODEL, MARKET)) for contract in (option(), option("call", 90)))
    assert price(PUT) == put
    assert price(f"{PUT} --kind call --strike 90") == call
    stored = list((tmp_path / "cache/jaxheston").glob("*/program-*"))
    assert len(stored) == 2  # the price, and its error
    for path in stored:
        path.write_bytes(b"damaged")
    assert price(PUT) == put
    assert price(PUT, cache=stored[0] / "not-a-folder") == put


@pytest.mark.slow
def test_a_program_that_only_jax_has_cached_is_stored_whole(run, tmp_path):
    """As when a script shares the cache folder: the command must not keep a copy without its code."""
    folder = tmp_path / "cache/jaxheston" / f"cpu-{processor_key()}"
    program = (
        f"import jax; jax.config.update('jax_compilation_cache_dir', r'{folder}');"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0); jax.config.update('jax_enable_x64', True);"
        "import jaxheston; jaxheston.sample_quotes()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    for _ in range(2):
        assert json.loads(run("calibrate --sample --json").stdout)["rmse_vol"] == pytest.approx(0.013054, abs=1e-6)


@pytest.mark.slow
def test_payoffs_do_not_share_a_cached_program(run):
    command = f"price --strike 100 --maturity 1 --accuracy fast --json {HESTON} --payoff"
    for cash in (1, 2):
        found = json.loads(run(f"{command} 1:{cash},2:{cash}").stdout)
        assert found["price"] == pytest.approx(cash * math.exp(-0.04))


@pytest.mark.slow
def test_an_exotic_contract(run):
    command = "price --kind call --strike 100 --maturity 0.5 --exercise american --upper 130"
    command += " --monitoring 2 --spot 100 --rate 0.03"
    found = json.loads(
        run(f"{command} --dividend-yield 0.05 --v0 0.1 --kappa 2 --theta 0.1 --sigma 0.1 --rho -0.5 --json").stdout
    )
    assert found["price"] == pytest.approx(8.3160127, abs=2e-4)  # ckm-2-dates-american
    assert 0 < found["error"] < 5e-3


@pytest.mark.slow
def test_calibrate_save_plot_and_price(run, tmp_path):
    fit = json.loads(
        run(
            "calibrate --json --out fit.json --plot fit.png --rows rows.csv", ROOT / "calibration/dax_2002-07-05.csv"
        ).stdout
    )
    assert (fit["converged"], fit["quotes_used"], fit["quotes_dropped"]) == (True, 104, {})
    assert fit["rmse_vol"] == pytest.approx(0.013054, abs=1e-6)
    assert (tmp_path / "fit.png").stat().st_size > 10_000 and len(pd.read_csv(tmp_path / "rows.csv")) == 104
    table = run("price --model fit.json --kind call --strike 4500 --maturity 1 --method fourier --greeks").stdout
    saved = jh.load_fit(tmp_path / "fit.json")
    assert repr(jh.greeks(option("call", 4500), saved.model, saved.market, jh.Fourier())) in table


@pytest.mark.slow
def test_a_book_with_a_bad_row(run, tmp_path):
    (tmp_path / "book.csv").write_text("id,kind,strike,maturity\na,put,100,1\nb,put,-1,1\n")
    for _ in ("compiled", "cached"):
        done = run(f"book book.csv --out out.csv --method fourier --json {HESTON}", status=1)
        assert json.loads(done.stdout)["failed"] == 1 and "row 2: strike must be" in done.stderr
        assert pd.read_csv(tmp_path / "out.csv").price[0] == pytest.approx(peer.analytic(option(), MODEL, MARKET))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{PUT} --rho 2", "Heston.rho must be in [-1, 1], got 2"),
        (f"{PUT} --dividend 3", "--dividend must be written like"),
        ("price --kind put", "Missing option '--strike'"),
        ("calibrate absent.csv", "No such file or directory: absent.csv"),
        ("book book.csv --out book.csv", "already an input"),
        ("calibrate --sample --prior p.json --rows p.json", "already an input"),
        (f"{PUT} --jump-mean -0.1", "The model lacks --jump-intensity, --jump-std"),
        (f"{PUT} --risk risk.csv", "needs --model FIT"),
    ],
)
def test_errors_are_one_line(run, command, message):
    done = run(command, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


@pytest.mark.slow
def test_an_output_never_replaces_an_input_under_another_name(run, tmp_path):
    (tmp_path / "q.csv").write_text("quotes")
    (tmp_path / "link.csv").hardlink_to(tmp_path / "q.csv")
    for output in (tmp_path / "q.csv", "link.csv"):
        assert "already an input" in run("calibrate ~/q.csv --out", output, status=2).stderr
    assert (tmp_path / "q.csv").read_text() == "quotes"


@pytest.mark.slow
def test_jumps_pieces_dates_and_single_precision(run):
    flags = (
        "--jump-intensity 0.5 --jump-mean -0.2 --jump-std 0.1 --theta 0.05,2:0.3 --date 2026-01-02 --expiry 2027-01-02"
    )
    done = run(f"price --kind put --strike 100 {HESTON} {flags} --method fourier --float32 --json")
    bates = jh.Bates(**vars(MODEL), jump_intensity=0.5, jump_mean=-0.2, jump_std=0.1)
    price = json.loads(done.stdout)["price"]
    assert (
        price == pytest.approx(peer.analytic(option(), bates, MARKET), abs=1e-4) and price == np.float32(price).item()
    )


@pytest.mark.exhaustive
def test_from_currency_quotes_to_a_book_and_its_risk(run, tmp_path):
    market = "--spot 1.3465 --rate 0.0294 --dividend-yield 0.0346"
    done = run(
        f"calibrate --model slv --mixing 0.6 {market} --no-premium-adjusted --out=~/fit.json --plot fit.png",
        ROOT / "calibration/eurusd.csv",
    )
    assert "Conventions for EURUSD" in done.stdout
    contract = "--kind double-no-touch --lower 1.15 --upper 1.55 --expiry 1Y"
    single = json.loads(run(f"price --model fit.json {contract} --risk one.csv --json").stdout)
    (tmp_path / "book.csv").write_text("kind,lower,upper,expiry,quantity\nDNT,1.15,1.55,1Y,5\nDNT,1.15,1.55,1Y,-2\n")
    run("book book.csv --model fit.json --out priced.parquet --risk all.csv --risk-plot risk.png")
    assert pd.read_parquet(tmp_path / "priced.parquet").price.tolist() == pytest.approx([single["price"]] * 2)
    one, summed = (pd.read_csv(tmp_path / name) for name in ("one.csv", "all.csv"))
    np.testing.assert_allclose(summed.risk, 3 * one.risk, atol=1e-6)
    assert len(one) == 30 and one.risk.sum() < 0 and (tmp_path / "risk.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_book_and_leaves_the_earlier_output(request, tmp_path, number):
    # A background job ignores SIGINT, and the command would inherit that. A handler is not inherited.
    handler = signal.signal(number, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(number, handler))
    (out := tmp_path / "priced.csv").write_text("earlier")
    flags = ["--date=2002-07-05", "--spot=4468", "--set=volatility=0.3", "--greeks", "--out"]
    command = [sys.executable, "-m", "jaxheston", "book", ROOT / "benchmarks/book_of_notes.jsonl", *flags, out]
    with subprocess.Popen(
        command, env=os.environ | {"JAXHESTON_PROGRESS": "1", "JAXHESTON_CACHE": "0"}, stderr=subprocess.PIPE
    ) as process:
        while (said := process.stderr.read1()) and b"compiling" not in said:
            pass
        process.send_signal(number)
        process.communicate()
    assert process.returncode == 128 + number
    assert list(tmp_path.iterdir()) == [out] and out.read_text() == "earlier"
