"""The same contracts in QuantLib. The tests use it as a reference too."""

import numpy as np
import QuantLib as ql

import jaxheston as jh

TODAY = ql.Date(2, 1, 2026)
# A 360-day year puts quarters and halves on whole days.
DAY_COUNT = ql.Actual360()


def date(years: float) -> ql.Date:
    days = 360 * float(years)
    assert abs(days - round(days)) < 1e-6, f"{years} years is not a whole number of days"
    return TODAY + round(days)


def curve(rate: float | jh.Curve) -> ql.YieldTermStructureHandle:
    if isinstance(rate, jh.Curve):
        rates = [rate.zero_rates[0], *rate.zero_rates, rate.zero_rates[-1]]
        return ql.YieldTermStructureHandle(ql.ZeroCurve([date(t) for t in (0, *rate.times, 99)], rates, DAY_COUNT))
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAY_COUNT))


def heston(model: jh.Heston, market: jh.Market, spot: float) -> ql.HestonModel:
    ql.Settings.instance().evaluationDate = TODAY
    parameters = (float(value) for value in (model.v0, model.kappa, model.theta, model.sigma, model.rho))
    quote = ql.QuoteHandle(ql.SimpleQuote(float(spot)))
    terms = curve(market.rate), curve(market.dividend_yield), quote, *parameters
    if isinstance(model, jh.Bates):
        return ql.BatesModel(ql.BatesProcess(*terms, model.jump_intensity, model.jump_mean, model.jump_std))
    return ql.HestonModel(ql.HestonProcess(*terms))


def instrument(option: jh.Option) -> ql.Instrument:
    side, strike, expiry = (
        ql.Option.Call if option.kind == "call" else ql.Option.Put,
        float(option.strike),
        date(option.maturity),
    )
    payoff = (
        ql.PlainVanillaPayoff(side, strike)
        if option.payoff is None
        else ql.CashOrNothingPayoff(side, strike, option.payoff.cash)
    )
    if isinstance(option.exercise, jh.Bermudan):
        exercise = ql.BermudanExercise([date(time) for time in option.exercise.times])
    else:
        exercise = ql.AmericanExercise(TODAY, expiry) if option.exercise == "american" else ql.EuropeanExercise(expiry)
    barrier = option.barrier
    if barrier is None:
        return ql.VanillaOption(payoff, exercise)
    if barrier.lower is not None and barrier.upper is not None:
        return ql.DoubleBarrierOption(
            getattr(ql.DoubleBarrier, f"Knock{barrier.knock.capitalize()}"),
            barrier.lower,
            barrier.upper,
            barrier.rebate,
            payoff,
            exercise,
        )
    kind = getattr(ql.Barrier, ("Up" if barrier.lower is None else "Down") + barrier.knock.capitalize())
    return ql.BarrierOption(kind, barrier.lower or barrier.upper, barrier.rebate, payoff, exercise)


def dividends(market: jh.Market) -> list[ql.DividendSchedule]:
    if market.dividends is None:
        return []
    return [ql.DividendVector([date(time) for time in market.dividends.times], list(market.dividends.amounts))]


def finite_differences(
    option: jh.Option, model: jh.Heston, market: jh.Market, grid: tuple[int, int, int], damping: int = 0
) -> np.ndarray:
    """A price at each of the market's spots. `grid` is time × spot × variance."""
    engine = ql.FdHestonVanillaEngine if option.barrier is None else ql.FdHestonBarrierEngine
    engine, prices = ql.FdBatesVanillaEngine if isinstance(model, jh.Bates) else engine, []
    for spot in np.atleast_1d(market.spot):
        process, contract = heston(model, market, spot), instrument(option)
        contract.setPricingEngine(engine(process, *dividends(market), *grid, damping))
        prices.append(contract.NPV())
    return np.array(prices)


def analytic(option: jh.Option, model: jh.Heston, market: jh.Market, *settings: float) -> float:
    process, contract = heston(model, market, market.spot), instrument(option)
    engine = ql.BatesEngine if isinstance(model, jh.Bates) else ql.AnalyticHestonEngine
    contract.setPricingEngine(engine(process, *(settings or (1e-12, 1_000_000))))
    return contract.NPV()


def _lognormal(volatility: float, market: jh.Market) -> ql.BlackScholesMertonProcess:
    ql.Settings.instance().evaluationDate = TODAY
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAY_COUNT))
    quote = ql.QuoteHandle(ql.SimpleQuote(float(market.spot)))
    return ql.BlackScholesMertonProcess(quote, curve(market.dividend_yield), curve(market.rate), surface)


def black_scholes(option: jh.Option, volatility: float, market: jh.Market, size: int | None = None) -> float:
    """A closed form, or with `size` finite differences on a square grid."""
    process = _lognormal(volatility, market)
    if size is not None:
        engine = ql.FdBlackScholesVanillaEngine(process, *dividends(market), size, size, 2)
    elif option.barrier is not None and None not in (option.barrier.lower, option.barrier.upper):
        engine = ql.AnalyticDoubleBarrierEngine(process, 30)
    elif option.barrier is not None:
        engine = ql.AnalyticBarrierEngine(process)
    elif option.exercise == "american":
        engine = ql.AnalyticDigitalAmericanEngine(process)
    else:
        engine = ql.AnalyticEuropeanEngine(process)
    contract = instrument(option)
    contract.setPricingEngine(engine)
    return contract.NPV()


def precise_american(option: jh.Option, volatility: float, market: jh.Market) -> float:
    """Under Black-Scholes, by Andersen, Lake and Offengenden's integral equation for the exercise boundary."""
    contract, scheme = instrument(option), ql.QdFpAmericanEngine.highPrecisionScheme()
    contract.setPricingEngine(ql.QdFpAmericanEngine(_lognormal(volatility, market), scheme))
    return contract.NPV()


def touch(option: jh.Option, volatility: float, market: jh.Market) -> float:
    """A closed form for what `Option.one_touch` and `Option.no_touch` make."""
    barrier, cash, expiry = option.barrier, float(option.payoff.cash), date(option.maturity)
    process, at_hit = _lognormal(volatility, market), option.payoff.paid == "never"
    if barrier.lower is not None and barrier.upper is not None:
        kind = ql.DoubleBarrier.KnockIn if barrier.knock == "in" else ql.DoubleBarrier.KnockOut
        payoff = ql.CashOrNothingPayoff(ql.Option.Call, 0.0, cash)
        contract = ql.DoubleBarrierOption(kind, barrier.lower, barrier.upper, 0.0, payoff, ql.EuropeanExercise(expiry))
        contract.setPricingEngine(ql.AnalyticDoubleBarrierBinaryEngine(process))
        return contract.NPV()
    side = ql.Option.Call if barrier.lower is None else ql.Option.Put
    payoff = ql.CashOrNothingPayoff(side, barrier.lower or barrier.upper, cash)
    contract = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, expiry, not at_hit))
    contract.setPricingEngine(ql.AnalyticDigitalAmericanEngine(process))
    touched = contract.NPV()
    return touched if at_hit or barrier.knock == "in" else cash * curve(market.rate).discount(expiry) - touched
