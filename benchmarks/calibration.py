"""The DAX fit beside QuantLib's, and large chains from a cold start."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import QuantLib as ql

import jaxheston as jh
from benchmarks.timing import best, in_new_process, report


def _quantlib_fit(quotes: jh.Quotes) -> float:
    """As in QuantLib's own test: its start, its Levenberg-Marquardt settings and 64 nodes."""
    today, day_count, market = ql.Date(5, 7, 2002), ql.Actual365Fixed(), quotes.market
    ql.Settings.instance().evaluationDate = today
    dates = [today + round(365 * time) for time in (0, *market.rate.times)]
    rates = ql.YieldTermStructureHandle(
        ql.ZeroCurve(dates, [market.rate.zero_rates[0], *market.rate.zero_rates], day_count)
    )
    none = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, day_count))
    model = ql.HestonModel(
        ql.HestonProcess(rates, none, ql.QuoteHandle(ql.SimpleQuote(market.spot)), 0.1, 1.0, 0.1, 0.5, -0.5)
    )
    engine, helpers = ql.AnalyticHestonEngine(model, 64), []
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
    strike = (1000 * np.exp(0.2 * np.sqrt(days / 365) * np.linspace(-3, 1.8, strikes))).round(2)
    kind, model = (
        np.array(["call", "put"])[:, None, None],
        jh.Heston(v0=0.04, kappa=2, theta=0.05, sigma=0.8, rho=-0.6),
    )
    option = jh.Option(kind=kind, strike=strike, maturity=days / 365, exercise=exercise)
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


def run() -> None:
    quotes = jh.sample_quotes()
    tasks = {
        "QuantLib": lambda: _quantlib_fit(quotes),
        "Fourier": lambda: 104e4 * jh.calibrate(quotes).rmse_vol ** 2,
        "ADI": lambda: 104e4 * jh.calibrate(quotes, method=jh.ADI()).rmse_vol ** 2,
    }
    times = best(*tasks.values(), budget=4.0)
    for (name, task), spent in zip(tasks.items(), times, strict=True):
        report(
            f"DAX fit, {name}",
            f"{1e3 * spent:.1f} ms, {times[0] / spent:.2f} x QuantLib's speed, squared error {task():.3f}",
        )
    for exercise, expiries, strikes in (("european", 50, 140), ("american", 20, 40)):
        with tempfile.TemporaryDirectory() as folder:
            _write_chain(Path(folder, "chain.csv"), exercise, expiries, strikes)
            elapsed, peak, _ = in_new_process(
                ["-m", "jaxheston", "calibrate", f"{folder}/chain.csv"], XDG_CACHE_HOME=folder
            )
        report(f"cold calibration, {exercise}, {expiries * strikes} call-put pairs", f"{elapsed:.0f} s, {peak:.2f} GB")
