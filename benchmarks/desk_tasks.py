"""Tasks that the last release can run too. For each name on standard input, it prints the task's shortest time."""

import functools
import sys
import time

import jax
import numpy as np

import jaxheston as jh

MODEL, MARKET = jh.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7), jh.Market(spot=100.0, rate=0.03)
PUT, AMERICAN = (jh.Option(kind="put", strike=100, maturity=1, exercise=style) for style in ("european", "american"))
BARRIER = jh.Option(kind="call", strike=100, maturity=1, barrier=jh.Barrier(upper=130))
NOTE = jh.Autocallable(initial=100, times=[0.5, 1, 1.5], autocall=1.0, coupon=0.05, knock_in=0.6)
CHAIN = jh.Option(
    kind="put", strike=np.linspace(70, 130, 200), maturity=np.linspace(0.1, 2, 20)[:, None], exercise="american"
)
GRADIENT, QUOTES = jax.jit(jax.value_and_grad(jh.price, (0, 1, 2))), functools.cache(jh.sample_quotes)
TURN = 0.15  # seconds for which a task is repeated


@functools.cache
def local_fit():
    return jh.calibrate(QUOTES(), model="slv")


def greeks_and_risk():
    barrier, fit = jh.Option(kind="call", strike=4500, maturity=0.8, barrier=jh.Barrier(upper=5600)), local_fit()
    return jh.greeks(barrier, fit.model, fit.market), jh.quote_risk(barrier, fit)


ORDINARY = {
    "a Fourier price": lambda: jh.price(PUT, MODEL, MARKET, jh.Fourier()),
    "a European price": lambda: jh.price(PUT, MODEL, MARKET),
    "an American price": lambda: jh.price(AMERICAN, MODEL, MARKET),
    "a barrier price": lambda: jh.price(BARRIER, MODEL, MARKET),
    "4,000 American prices": lambda: jh.price(CHAIN, MODEL, MARKET),
    "all first derivatives of an American price": lambda: GRADIENT(AMERICAN, MODEL, MARKET),
    "American Greeks": lambda: jh.greeks(AMERICAN, MODEL, MARKET),
    "a note's Greeks": lambda: jh.greeks(NOTE, MODEL, MARKET),
    "the DAX fit, heston": lambda: jh.calibrate(QUOTES()),
    "the DAX fit, bates": lambda: jh.calibrate(QUOTES(), model="bates"),
}
STOCHASTIC_LOCAL_DAY = {"a stochastic-local fit": local_fit, "a barrier's Greeks and risk": greeks_and_risk}


def shortest(task):
    times = []
    while sum(times) < TURN:
        start = time.perf_counter()
        jax.block_until_ready(task())
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    QUOTES()
    for name in sys.stdin:
        print(shortest((ORDINARY | STOCHASTIC_LOCAL_DAY)[name.strip()]), flush=True)
