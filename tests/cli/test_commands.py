"""The commands, run as users run them."""

import json
import math
import os
import subprocess
import sys

import pandas as pd
import pytest

from benchmarks import peer
from jaxheston._files.cache import processor_key
from tests.support import MARKET, MODEL, ROOT, option

HESTON = "--v0 0.04 --kappa 1.5 --theta 0.05 --sigma 0.5 --rho -0.6 --spot 100 --rate 0.04 --dividend-yield 0.01"
PUT = f"price --kind put --strike 100 --maturity 1 {HESTON}"


@pytest.fixture
def run(tmp_path):
    def run(command, *paths, status=0, cache=tmp_path / "cache"):
        arguments = [sys.executable, "-m", "jaxheston", *command.split(), *map(str, paths)]
        environment = os.environ | {"XDG_CACHE_HOME": str(cache)}
        done = subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


def test_help_does_not_load_jax():
    program = (
        "import sys; from jaxheston._cli.app import run; run(['price', '--help']); assert 'jax' not in sys.modules"
    )
    assert (
        "--monitoring"
        in subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    )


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


def test_payoffs_do_not_share_a_cached_program(run):
    command = f"price --strike 100 --maturity 1 --accuracy fast --json {HESTON} --payoff"
    for cash in (1, 2):
        found = json.loads(run(f"{command} 1:{cash},2:{cash}").stdout)
        assert found["price"] == pytest.approx(cash * math.exp(-0.04))


def test_an_exotic_contract(run):
    command = "price --kind call --strike 100 --maturity 0.5 --exercise american --upper 130"
    command += " --monitoring 2 --spot 100 --rate 0.03"
    found = json.loads(
        run(f"{command} --dividend-yield 0.05 --v0 0.1 --kappa 2 --theta 0.1 --sigma 0.1 --rho -0.5 --json").stdout
    )
    assert found["price"] == pytest.approx(8.3160127, abs=2e-4)  # ckm-2-dates-american
    assert 0 < found["error"] < 5e-3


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
    assert all(name in table for name in ("estimated error", "vanna", "d price / d kappa"))


def test_a_book_with_a_bad_row(run, tmp_path):
    (tmp_path / "book.csv").write_text("id,kind,strike,maturity\na,put,100,1\nb,put,-1,1\n")
    for _ in ("compiled", "cached"):
        done = run(f"book book.csv --out out.csv --method fourier --json {HESTON}", status=1)
        assert json.loads(done.stdout)["failed"] == 1 and "row 2: strike must be" in done.stderr
        assert pd.read_csv(tmp_path / "out.csv").price[0] == pytest.approx(peer.analytic(option(), MODEL, MARKET))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{PUT} --rho 2", "Heston.rho must be in [-1, 1], got 2"),
        (f"{PUT} --dividend 3", "--dividend must be written like"),
        ("price --kind put", "Missing option '--strike'"),
        ("calibrate absent.csv", "No such file or directory: absent.csv"),
        ("book book.csv --out book.csv", "already an input"),
    ],
)
def test_errors_are_one_line(run, command, message):
    done = run(command, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout
