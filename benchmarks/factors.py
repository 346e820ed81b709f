"""The models with no factor and with two, and a loss with a leverage."""

import dataclasses
import functools

import jax
import numpy as np
import QuantLib as ql

import jaxheston as jh
from benchmarks import peer
from benchmarks.timing import best, in_new_process, report, seconds

HESTON = {"v0": 0.04, "kappa": 1.5, "theta": 0.05, "sigma": 0.35, "rho": -0.6}
HULL_WHITE = jh.HestonHullWhite(**HESTON, rate_kappa=0.05, rate_sigma=0.015, rho_spot_rate=0.4)
MARKET = jh.Market(spot=100.0, rate=0.03, dividend_yield=0.01)
PUT, EXACT = jh.Option(kind="put", strike=100, maturity=3, exercise="american"), 12.1203  # see tests/data/README.md


def _quantlib_hull_white() -> float:
    rates = ql.HullWhiteProcess(peer.curve(MARKET.rate), 0.05, 0.015)
    model, put = peer.heston(jh.Heston(**HESTON), MARKET, 100.0), peer.instrument(PUT)
    put.setPricingEngine(ql.FdHestonHullWhiteVanillaEngine(model, rates, 0.4, 800, 200, 30, 21, 0, False))
    return put.NPV()


def _hull_white() -> None:
    for accuracy in ("fast", "standard"):
        task = functools.partial(jh.price, PUT, HULL_WHITE, MARKET, jh.ADI(accuracy=accuracy))
        report(f"a Hull-White American at {accuracy}", f"{best(task)[0]:.3f} s, error {abs(task() - EXACT):.1e}")
    found = []
    spent = seconds(lambda: found.append(_quantlib_hull_white()))
    report("the same in QuantLib", f"{spent:.0f} s, error {abs(found[0] - EXACT):.1e}")
    report("its Greeks at standard", "{:.0f} s from cold, {:.2f} GB".format(*in_new_process(["-m", __name__])))


def _geometric_asian() -> None:
    arithmetic = jh.Asian(kind="call", strike=100, times=np.arange(1, 25) / 12)
    both = dataclasses.replace(arithmetic, average="geometric"), arithmetic
    ratio = np.divide(*best(*(functools.partial(jh.price, asian, HULL_WHITE, MARKET) for asian in both)))
    report("a geometric Asian under Hull-White, in arithmetic ones", f"{ratio:.1f}")


def _loss_with_a_leverage() -> None:
    quotes = jh.sample_quotes()
    table = jh.Leverage(times=[0.1, 1], spots=[3000, 4500, 6000], values=[[1.3, 1, 0.9], [1.2, 1, 0.9]])
    model = jh.StochasticLocalVol(**HESTON, leverage=table)
    gradient = jax.jit(jax.grad(jh.Loss(quotes)), compiler_options=jh.compiler_options())
    slopes, prices = best(lambda: gradient(model), lambda: jh.price(quotes.option, model, quotes.market))
    report("the gradient of a loss under a leverage, in direct prices", f"{slopes / prices:.1f}")


def run() -> None:
    put, models = dataclasses.replace(PUT, maturity=1), (jh.Heston(**HESTON), jh.BlackScholes(volatility=0.2))
    heston, flat = best(*(functools.partial(jh.price, put, model, MARKET) for model in models))
    report("an American under Heston, in those under Black-Scholes", f"{heston / flat:.1f}")
    _hull_white()
    _geometric_asian()
    _loss_with_a_leverage()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(jh.greeks(PUT, HULL_WHITE, MARKET).delta)
