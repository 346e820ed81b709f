"""What a user waits for in ordinary work, beside the last release."""

import dataclasses
import json
import tempfile

import numpy as np

import jaxheston as jh
from benchmarks import previous_release
from benchmarks.timing import ROOT, best, in_new_process, report

MODEL, MARKET = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7), jh.Market(spot=100.0, rate=0.03)


def _eleven_calls() -> None:
    script = str(ROOT / "benchmarks/eleven_calls.py")
    with previous_release.checked_out() as first, tempfile.TemporaryDirectory() as cache:
        in_new_process([script, "--cache"], XDG_CACHE_HOME=cache)
        ways = [([script], {"PYTHONPATH": first}), ([script], {}), ([script, "--cache"], {"XDG_CACHE_HOME": cache})]
        rounds = [[json.loads(in_new_process(call, **settings)[2]) for call, settings in ways] for _ in range(3)]
    seconds = np.min([[list(times.values()) for times in each] for each in rounds], axis=0)
    report("seconds: the last release; now; now in a second process", "")
    for name, column in (*zip(rounds[0][0], seconds.T, strict=True), ("all eleven", seconds.sum(axis=1))):
        report(name, "; ".join(f"{spent:.2f}" for spent in column))


def run() -> None:
    _eleven_calls()
    strikes, maturities = np.linspace(80, 120, 40), np.array([[0.1], [0.3], [0.5], [1.0], [2.0]])
    outer = jh.Option(kind="put", strike=strikes, maturity=maturities, exercise="american")
    flat = dataclasses.replace(outer, strike=np.tile(strikes, 5), maturity=np.repeat(maturities, 40))
    times = best(*(lambda option=option: jh.price(option, MODEL, MARKET) for option in (flat, outer)))
    report("200 flat rows against their outer product", f"{times[0] / times[1]:.2f} x")

    paying = dataclasses.replace(MARKET, dividends=jh.Dividends(times=[0.2, 0.45, 0.7, 0.95], amounts=[1.0] * 4))
    options = (dataclasses.replace(outer, strike=strike, maturity=1.0) for strike in (np.linspace(70, 130, 60), 100.0))
    times = best(*(lambda option=option: jh.price(option, MODEL, paying) for option in options))
    report("60 strikes under cash dividends, in single prices", f"{times[0] / times[1]:.1f}")
