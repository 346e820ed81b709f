"""Several underlyings on the reference table, beside QuantLib's grids; and the cost of derivatives by simulation."""

import time

import jax
import numpy as np
import QuantLib as ql

import jaxheston as jh
from tests.several.references import LINES, inputs_of

FAST, STANDARD = jh.ADI(accuracy="fast"), jh.ADI()
ROWS = (
    ("phoenix-2", STANDARD),
    ("andersen-broadie-2-100", FAST),
    ("andersen-broadie-3-100", FAST),
    ("phoenix-3", STANDARD),
    ("heston-worst-put-2", STANDARD),
    ("ore-worst-note-heston", jh.MonteCarlo()),
)


def timed(function, *arguments):
    """The result, and the seconds of a first and of a second call."""
    times = [time.perf_counter()]
    for _ in range(2):
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter())
    return result, *np.diff(times)


def quantlibs_bermudan(assets):
    """Andersen and Broadie's call. With Actual/360, its dates are whole days."""
    today = ql.Settings.instance().evaluationDate = ql.Date(5, 1, 2026)
    rate, income = (ql.YieldTermStructureHandle(ql.FlatForward(today, own, ql.Actual360())) for own in (0.05, 0.1))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, ql.Actual360()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), income, rate, volatility)
    exercise = ql.BermudanExercise([today + 120 * count for count in range(1, 10)])
    option = ql.BasketOption(ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100)), exercise)
    if assets == 2:
        option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(process, process, 0.0, 400, 400, 100))
    else:
        matrix = ql.Matrix(np.eye(3).tolist())
        option.setPricingEngine(ql.FdndimBlackScholesVanillaEngine([process] * 3, matrix, 80, 45))
    return option.NPV()


def run():
    for case, method in ROWS:
        price, first, again = timed(jh.price, *inputs_of(case), method)
        label = getattr(method, "accuracy", "paths")
        print(f"{case}, {label}: {price - LINES[case]['value']:.1e} out, {first:.1f} s, then {again:.3f} s", flush=True)
    for assets in (2, 3):
        price, _, again = timed(quantlibs_bermudan, assets)
        print(
            f"QuantLib on {assets}: {price - LINES[f'andersen-broadie-{assets}-100']['value']:.1e} out, {again:.1f} s"
        )
    inputs = inputs_of("ore-worst-note-heston")
    _, first, again = timed(jax.grad(jh.price, (1, 2)), *inputs, jh.MonteCarlo())
    print(
        f"That note's error is {jh.solve(*inputs).error:.3f}. All first derivatives: {first:.1f} s, then {again:.1f} s"
    )
