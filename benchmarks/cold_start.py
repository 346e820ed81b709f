"""Whole processes, imports included. Each figure is the best of five."""

import tempfile
from pathlib import Path

from benchmarks.timing import in_new_process, report

_OURS = """
import jax
jax.config.update("jax_enable_x64", True)
import jaxheston as jh
model = jh.Heston(v0=0.0625, kappa=5, theta=0.16, sigma=0.9, rho=0.1)
put = jh.Option(kind="put", strike=10, maturity=0.25, exercise="american")
print(jh.{}(put, model, jh.Market(spot=10, rate=0.1)))
"""
_COLD = "import os; os.environ['JAXHESTON_CACHE'] = '0'" + _OURS
_THEIRS = """
import QuantLib as ql
today, days = ql.Settings.instance().evaluationDate, ql.Actual360()
rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.0))
model = ql.HestonModel(ql.HestonProcess(rate, none, ql.QuoteHandle(ql.SimpleQuote(10)), 0.0625, 5, 0.16, 0.9, 0.1))
put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 10), ql.AmericanExercise(today, today + 90))
put.setPricingEngine(ql.FdHestonVanillaEngine(model, 800, 400, 50))
print(put.NPV())
"""
_FLAGS = "--spot 10 --rate 0.1 --v0 0.0625 --kappa 5 --theta 0.16 --sigma 0.9 --rho 0.1"


def run() -> None:
    programs = {
        "starting JAX alone": ["-c", "import jax; jax.numpy.zeros(1).block_until_ready()"],
        "first American price": ["-c", _COLD.format("price")],
        "first American Greeks": ["-c", _COLD.format("greeks")],
        "the same in a second process": ["-c", _OURS.format("greeks")],
        "a first American price in a second process": ["-c", _OURS.format("price")],
        "QuantLib's first American price, at an error of 1e-3": ["-c", _THEIRS],
        "jaxheston --help": ["-m", "jaxheston", "--help"],
    }
    with tempfile.TemporaryDirectory() as cache:
        Path(cache, "book.csv").write_text("kind,strike,maturity,exercise\nput,10,0.25,american\ncall,11,1,european\n")
        commands = {
            "price": f"--kind put --strike 10 --maturity 0.25 --exercise american {_FLAGS}".split(),
            "calibrate": ["--sample"],
            "book": [f"{cache}/book.csv", "--out", f"{cache}/priced.csv", *_FLAGS.split()],
        }
        for command, arguments in commands.items():
            programs[f"jaxheston {command}, repeated"] = program = ["-m", "jaxheston", command, *arguments]
            report(
                f"jaxheston {command}, with an empty cache (one run)",
                f"{in_new_process(program, XDG_CACHE_HOME=cache)[0]:.2f} s",
            )
        rounds = [
            {name: in_new_process(arguments, XDG_CACHE_HOME=cache)[0] for name, arguments in programs.items()}
            for _ in range(5)
        ]
    for name in programs:
        report(name, f"{min(times[name] for times in rounds):.2f} s")
