"""Tasks that the last release can run too. The one that is named prints its seconds as JSON."""

import json
import sys
import time

import jax
import numpy as np

import jaxheston as jh

jax.config.update("jax_enable_x64", True)
MODEL, MARKET = jh.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7), jh.Market(spot=100.0, rate=0.03)
SECONDS = {}


def timed(name, task, repeats=0):
    """Its first call, and the best of so many more."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(task())
        times.append(time.perf_counter() - start)
    SECONDS.update({f"{name}, first call": times[0]} | ({name: min(times[1:])} if repeats else {}))
    return result


def compiled_calls():
    put, american = (
        jh.Option(kind="put", strike=100, maturity=1, exercise=style) for style in ("european", "american")
    )
    barrier = jh.Option(kind="call", strike=100, maturity=1, barrier=jh.Barrier(upper=130))
    chain = jh.Option(
        kind="put", strike=np.linspace(70, 130, 200), maturity=np.linspace(0.1, 2, 20)[:, None], exercise="american"
    )
    gradient = jax.jit(jax.value_and_grad(jh.price, (0, 1, 2)))
    timed("a Fourier price", lambda: jh.price(put, MODEL, MARKET, jh.Fourier()), 500)
    for name, option in (("a European", put), ("an American", american), ("a barrier", barrier)):
        timed(f"{name} price", lambda option=option: jh.price(option, MODEL, MARKET), 40)
    timed("4,000 American prices", lambda: jh.price(chain, MODEL, MARKET), 4)
    timed("all first derivatives of an American price", lambda: gradient(american, MODEL, MARKET), 15)
    timed("American Greeks", lambda: jh.greeks(american, MODEL, MARKET), 15)
    quotes = jh.sample_quotes()
    for model in ("heston", "bates"):
        timed(f"the DAX fit, {model}", lambda model=model: jh.calibrate(quotes, model=model), 15)


def stochastic_local_day():
    fit = timed("a stochastic-local fit", lambda: jh.calibrate(jh.sample_quotes(), model="slv"))
    barrier = jh.Option(kind="call", strike=4500, maturity=0.8, barrier=jh.Barrier(upper=5600))
    timed(
        "a barrier's Greeks and risk", lambda: (jh.greeks(barrier, fit.model, fit.market), jh.quote_risk(barrier, fit))
    )


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print(json.dumps(SECONDS))
