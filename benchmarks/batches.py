"""Large batches and books."""

import dataclasses
import os
import tempfile

import jax
import numpy as np
import pandas as pd

import jaxheston as jh
from benchmarks import peer
from benchmarks.timing import best, in_new_process, report, seconds

MODEL = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
MARKET = jh.Market(spot=100, rate=0.04, dividend_yield=0.02)
MATURITIES = np.arange(1, 51) * 15 / 360


def _surface() -> None:
    kinds, strikes = np.tile(["call", "put"], 100), np.linspace(70, 130, 200)
    options = jh.Option(kind=kinds, strike=strikes, maturity=MATURITIES[:, None], exercise="american")
    (spent,) = best(lambda: jh.price(options, MODEL, MARKET), budget=4.0)
    report("10,000 American options", f"{spent:.2f} s")
    prices, ours, theirs, times = jh.price(options, MODEL, MARKET), [], [], []
    for row, column in ((5, 101), (23, 81), (23, 120), (47, 111)):
        one = jh.Option(kind=kinds[column], strike=strikes[column], maturity=MATURITIES[row], exercise="american")
        exact = jh.price(one, MODEL, MARKET, jh.ADI(accuracy="high"))
        ours.append(abs(prices[row, column] - exact))

        def quantlib(one: jh.Option = one, exact: float = exact) -> None:
            theirs.append(abs(peer.finite_differences(one, MODEL, MARKET, (1600, 600, 80))[0] - exact))

        times.append(seconds(quantlib))
    report("  worst error on a sample of four: ours, QuantLib's", f"{max(ours):.1e}, {max(theirs):.1e}")
    report(
        "  QuantLib on 1600 x 600 x 80, one option at a time",
        f"{min(times):.1f} s each, {1e4 * min(times) / spent:,.0f} x",
    )


def _own_models() -> None:
    """Prints milliseconds per option: alone, and in a batch over every core that this process may use."""
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    put = jh.Option(kind="put", strike=100, maturity=1, exercise="american")
    models = dataclasses.replace(MODEL, sigma=np.linspace(0.2, 0.9, 1000), rho=np.linspace(-0.9, 0, 1000))
    batch = jh.shard(jh.price)
    seconds(lambda: batch(put, models, MARKET))
    seconds(lambda: jh.price(put, MODEL, MARKET))
    alone = np.mean([seconds(lambda: jh.price(put, MODEL, MARKET)) for _ in range(300)])
    print(f"{1e3 * alone:.1f} {seconds(lambda: batch(put, models, MARKET)):.1f}")


def _books() -> None:
    flags = [f"--{name}={value}" for name, value in (vars(MODEL) | {"spot": 100, "rate": 0.04}).items()]
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 100_000, 1_000_000):  # the first fills the compilation cache
            columns = {"kind": ["call", "put"], "maturity": MATURITIES, "exercise": ["european", "american"]}
            book = pd.DataFrame({name: random.choice(values, rows) for name, values in columns.items()})
            book.assign(strike=random.uniform(70, 130, rows).round(2)).to_csv(f"{folder}/book.csv", index_label="id")
            command = ["-m", "jaxheston", "book", f"{folder}/book.csv", "--out", f"{folder}/out.csv", *flags]
            elapsed, peak, _ = in_new_process(command, XDG_CACHE_HOME=folder)
            report(f"jaxheston book, {rows:,} rows", f"{elapsed:.1f} s, {peak:.2f} GB")


def run() -> None:
    _surface()
    (alone, one), (_, two) = (in_new_process(["-m", __name__], cores=cores)[2].split() for cores in (1, 2))
    report(
        "1,000 models, ms per option: alone, one core, two cores",
        f"{alone}, {one}, {two} ({float(one) / float(two):.2f} x)",
    )
    _books()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _own_models()
