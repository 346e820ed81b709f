"""Fit an American chain through the PDE: python american_chain.py [QUOTES]"""

import sys

import jax
import numpy as np

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

if len(sys.argv) > 1:
    # Known cash dividends go here too: dividends=jh.Dividends(times=[0.2, 0.45], amounts=[0.26, 0.26])
    quotes = jh.read_quotes(sys.argv[1], exercise="american")
else:
    truth = jh.Heston(v0=0.05, kappa=2.0, theta=0.06, sigma=0.6, rho=-0.6)
    market, strikes = jh.Market(spot=100, rate=0.05), np.arange(75, 130, 5)
    kinds = np.where(strikes > 100, "call", "put")
    options = jh.Option(kind=kinds, strike=strikes, maturity=[[0.25], [1], [2]], exercise="american")
    quotes = jh.Quotes(option=options, market=market, price=jh.price(options, truth, market))
    print("Synthetic quotes from", truth)

fit = jh.calibrate(quotes, progress=lambda step, loss: print(f"step {step}: loss {loss:.3g}"))
print(*fit.notes, fit.model, f"RMSE {100 * fit.rmse_vol:.4f} vol points", *fit.warnings, sep="\n")
