"""Eleven ordinary calls, as a new user would make them. It prints the seconds of each as JSON.

It uses only what the first release has, so that it can run on that too.
"""

import json
import sys
import time

import jax
import numpy as np

import jaxheston as jh

jax.config.update("jax_enable_x64", True)
if "--cache" in sys.argv:
    jh.enable_cache()

model, market = jh.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7), jh.Market(spot=100.0, rate=0.03)


def puts(count: int = 0, exercise: str = "american") -> jh.Option:
    return jh.Option(
        kind="put", strike=np.linspace(90, 110, count) if count else 100.0, maturity=1.0, exercise=exercise
    )


def with_curve(count: int) -> jh.Market:
    curve = jh.Curve(times=np.linspace(0.5, 2, count), zero_rates=np.linspace(0.03, 0.04, count))
    return jh.Market(spot=100.0, rate=curve)


CALLS = {
    "an American price": lambda: jh.price(puts(), model, market),
    "5 strikes": lambda: jh.price(puts(5), model, market),
    "6 strikes": lambda: jh.price(puts(6), model, market),
    "greeks": lambda: jh.greeks(puts(), model, market),
    "jax.grad": lambda: jax.grad(jh.price, 1)(puts(), model, market),
    "a curve of 2 points": lambda: jh.price(puts(), model, with_curve(2)),
    "a curve of 3 points": lambda: jh.price(puts(), model, with_curve(3)),
    "solve": lambda: jh.solve(puts(), model, market).error,
    "a Fourier price": lambda: jh.price(puts(0, "european"), model, market, jh.Fourier()),
    "7 Fourier prices": lambda: jh.price(puts(7, "european"), model, market, jh.Fourier()),
    "an American implied volatility": lambda: jh.implied_vol(7.0, puts(), market),
}
seconds = {}
for name, call in CALLS.items():
    start = time.perf_counter()
    jax.block_until_ready(call())
    seconds[name] = time.perf_counter() - start
print(json.dumps(seconds))
