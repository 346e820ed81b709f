"""Notes, averages and daily dates, beside simpler contracts and beside their peers."""

import dataclasses
import functools
import importlib.util

import numpy as np
import QuantLib as ql

import jaxheston as jh
from benchmarks import peer
from benchmarks.timing import best, report, seconds
from tests.contracts.exact import heston_cliquet
from tests.support import CONTRACT_CASES, FAST, HIGH, contract_case, option, random_cliquet

DAILY_BARRIER = 1.56957  # from a COS method
SNOWBALL_GRID = (300, 135, 1764)  # on which quantark is within 2e-3


def _references() -> None:
    for name in CONTRACT_CASES:
        case, inputs = contract_case(name)
        task = functools.partial(jh.price, *inputs)
        first, error = seconds(task), np.max(np.abs(task() - np.array(case["prices"])))
        times = f"{first:.1f} s at first, then {1e3 * best(task, budget=0.3)[0]:.0f} ms"
        report(name, f"difference {error:.0e}, of an uncertain {case['uncertainty']:.0e}; {times}")


def _daily(model: jh.Heston, market: jh.Market) -> None:
    barriers = (jh.Barrier(lower=75, monitoring=times) for times in (np.arange(1, 253) / 252, None))
    daily, continuous = (functools.partial(jh.price, option(barrier=own), model, market) for own in barriers)
    ratio = np.divide(*best(daily, continuous))
    report("a daily barrier, in continuous ones", f"{ratio:.1f}, error {abs(daily() - DAILY_BARRIER):.1e}")


def _asian(asian: jh.Asian, model: jh.Heston, market: jh.Market) -> None:
    process = peer.heston(model, market, market.spot).process()

    def simulated() -> ql.Instrument:
        dates, payoff = [peer.date(time) for time in asian.times], ql.PlainVanillaPayoff(ql.Option.Call, asian.strike)
        contract = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
        )
        settings = {"requiredTolerance": 1e-3, "seed": 1, "timeSteps": 12, "controlVariate": True}
        contract.setPricingEngine(ql.MCDiscreteArithmeticAPHestonEngine(process, "pseudorandom", **settings))
        return contract.NPV()

    ours = [functools.partial(jh.price, *inputs) for inputs in ((asian, model, market, FAST), (asian, model, market))]
    fast, standard, american, theirs = best(
        *ours, lambda: jh.price(option(exercise="american"), model, market), simulated
    )
    error = abs(ours[0]() - jh.price(asian, model, market, HIGH))
    report("the monthly Asian, in American prices", f"{standard / american:.1f}")
    report(
        "the same at fast; in QuantLib's Monte Carlo", f"{1e3 * fast:.1f} ms, error {error:.0e}; {1e3 * theirs:.0f} ms"
    )
    leveraged = contract_case("asian-leverage")[1][1]
    report("the same under a leverage", f"{best(lambda: jh.price(asian, leveraged, market))[0]:.2f} s")


def _geometric(model: jh.Heston, market: jh.Market) -> None:
    arithmetic = jh.Asian(kind="call", strike=100, times=np.arange(1, 157) / 52)
    weekly = dataclasses.replace(arithmetic, average="geometric"), arithmetic
    ratio = np.divide(*best(*(functools.partial(jh.price, asian, model, market) for asian in weekly)))
    report("a geometric Asian with 156 fixings, in arithmetic ones", f"{ratio:.1f}")


def _cliquets(market: jh.Market) -> None:
    """With local limits, against their transform. The grid was not tuned on this seed."""
    random = np.random.default_rng(13)
    cases = [(*random_cliquet(random), market) for _ in range(100)]
    exact = np.array([heston_cliquet(*case) for case in cases])
    for accuracy in ("fast", "standard", "high"):
        errors = np.abs([jh.price(*case, jh.ADI(accuracy=accuracy)) for case in cases] - exact)
        report(f"100 cliquets at {accuracy}: median, worst", f"{np.median(errors):.1e}, {errors.max():.1e}")


def _snowball() -> None:
    case, (note, model, market) = contract_case("snowball")
    market, exact = dataclasses.replace(market, spot=100.0), case["prices"][1]
    for accuracy in ("fast", "standard", "high"):
        ours = functools.partial(jh.price, note, model, market, jh.ADI(accuracy=accuracy))
        report(f"the snowball at {accuracy}", f"{best(ours)[0]:.2f} s, error {abs(ours() - exact):.0e}")
    if importlib.util.find_spec("quantark") is not None:
        from benchmarks import snowball_peer

        found = []
        spent = seconds(lambda: found.append(snowball_peer.price(note, model, market, SNOWBALL_GRID)))
        report("the same in quantark", f"{spent:.0f} s, error {abs(found[0] - exact):.0e}")


def run() -> None:
    _references()
    _, (asian, model, market) = contract_case("asian")
    market = dataclasses.replace(market, spot=100.0)
    _daily(model, market)
    _asian(asian, model, market)
    _geometric(model, market)
    _cliquets(market)
    _snowball()
