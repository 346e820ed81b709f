"""The DAX fit beside QuantLib's, and large chains from a cold start."""

import dataclasses
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import QuantLib as ql

import jaxheston as jh
from benchmarks.timing import best, in_new_process, report

TODAY, DAYS = ql.Date(5, 7, 2002), ql.Actual365Fixed()


def _quantlib_curve(market: jh.Market) -> ql.YieldTermStructureHandle:
    ql.Settings.instance().evaluationDate = TODAY
    dates = [TODAY + round(365 * time) for time in (0, *market.rate.times)]
    return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [market.rate.zero_rates[0], *market.rate.zero_rates], DAYS))


def _quantlib_fit(quotes: jh.Quotes, jumps: bool = False) -> float:
    """As in QuantLib's own tests: their starts, their Levenberg-Marquardt settings and 64 nodes."""
    market = quotes.market
    rates, none = _quantlib_curve(market), ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, DAYS))
    terms = rates, none, ql.QuoteHandle(ql.SimpleQuote(market.spot))
    if jumps:
        model = ql.BatesModel(ql.BatesProcess(*terms, 0.0433, 1.0, 0.0433, 1.0, 0.0, 1.1098, -0.1285, 0.1702))
    else:
        model = ql.HestonModel(ql.HestonProcess(*terms, 0.1, 1.0, 0.1, 0.5, -0.5))
    engine, helpers = (ql.BatesEngine if jumps else ql.AnalyticHestonEngine)(model, 64), []
    for maturity, strike, vol in zip(quotes.option.maturity, quotes.option.strike, quotes.implied_vol, strict=True):
        terms = ql.Period(round(365 * maturity), ql.Days), ql.NullCalendar(), market.spot, strike
        helpers.append(
            ql.HestonModelHelper(
                *terms, ql.QuoteHandle(ql.SimpleQuote(vol)), rates, none, ql.BlackCalibrationHelper.ImpliedVolError
            )
        )
        helpers[-1].setPricingEngine(engine)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def _write_chain(path: Path, exercise: str, expiries: int, strikes: int) -> None:
    """Calls and puts in cents, with neither rates nor forwards."""
    days = np.geomspace(10, 800, expiries).round()[:, None] + np.arange(expiries)[:, None]
    strike = (1000 * np.exp(0.2 * np.sqrt(days / 365) * np.linspace(-3, 1.5, strikes))).round(2)
    kind, model = (
        np.array(["call", "put"])[:, None, None],
        jh.Heston(v0=0.04, kappa=2, theta=0.05, sigma=0.8, rho=-0.6),
    )
    option = jh.Option(kind=kind, strike=strike, maturity=days / 365, exercise=exercise)
    model = jh.Bates(**vars(model), jump_intensity=0.2, jump_mean=-0.15, jump_std=0.15)  # so that Heston misses
    price = np.asarray(jh.price(option, model, jh.Market(spot=1000, rate=0.04, dividend_yield=0.01)))
    columns = {
        "type": kind,
        "dte": days,
        "strike": strike,
        "bid": (0.99 * price).round(2),
        "ask": (1.01 * price + 0.01).round(2),
    }
    table = pd.DataFrame({name: np.broadcast_to(column, price.shape).ravel() for name, column in columns.items()})
    table.assign(spot=1000, exercise=exercise).to_csv(path, index=False)


def _beside(tasks: dict) -> None:
    times = best(*tasks.values(), budget=4.0)
    for (name, task), spent in zip(tasks.items(), times, strict=True):
        report(
            f"DAX fit, {name}",
            f"{1e3 * spent:.1f} ms, {times[0] / spent:.2f} x QuantLib's speed, squared error {task():.3f}",
        )


def run() -> None:
    quotes = jh.sample_quotes()

    def ours(**options: object) -> Callable[[], float]:
        return lambda: 104e4 * jh.calibrate(quotes, **options).rmse_vol ** 2

    _beside({"QuantLib": lambda: _quantlib_fit(quotes), "Fourier": ours(), "ADI": ours(method=jh.ADI())})
    _beside({"Bates in QuantLib": lambda: _quantlib_fit(quotes, jumps=True), "Bates": ours(model="bates")})
    for options in ({"breaks": "expiries"}, {"model": "slv"}):
        report(f"DAX fit, {options}", f"{best(ours(**options))[0]:.2f} s, squared error {ours(**options)():.1f}")

    with tempfile.TemporaryDirectory() as folder:
        for exercise, expiries, strikes in (("american", 34, 86), ("european", 50, 120)):
            _write_chain(path := Path(folder, f"{exercise}.csv"), exercise, expiries, strikes)
            elapsed, peak, output = in_new_process(
                ["-m", "jaxheston", "calibrate", str(path), "--json"], XDG_CACHE_HOME=f"{folder}/{exercise}"
            )
            report(
                f"cold calibration, {json.loads(output)['quotes_used']} {exercise} quotes",
                f"{elapsed:.1f} s, {peak:.2f} GB",
            )
        chain = jh.read_quotes(path)
    report(
        f"stochastic-local fit of {len(chain)} quotes",
        f"{best(lambda: jh.calibrate(chain, model='slv').rmse_vol)[0]:.1f} s",
    )

    knock_out = jh.Option(kind="call", strike=4500, maturity=0.8, barrier=jh.Barrier(upper=5600))
    for model in ("heston", "slv"):
        fit = jh.calibrate(quotes, model=model)
        # A copy of the fit has nothing left over from an earlier call.
        risk, fitting, price = best(
            lambda fit=fit: jh.quote_risk(knock_out, dataclasses.replace(fit)),
            ours(model=model),
            lambda fit=fit: jh.price(knock_out, fit.model, fit.market),
        )
        report(
            f"quote_risk, {model}",
            f"{1e3 * risk:.0f} ms, {risk / (fitting + 3 * price):.2f} x a calibration and three prices",
        )
