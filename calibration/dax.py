"""Fit an index surface, then price with the result: python dax.py [QUOTES]"""

import sys

import jax

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

quotes = jh.read_quotes(sys.argv[1]) if len(sys.argv) > 1 else jh.sample_quotes()
print(*quotes.notes, sep="\n")

fit = jh.calibrate(quotes)
print(f"\n{fit.quotes_used} quotes, RMSE {100 * fit.rmse_vol:.4f} vol points, converged: {fit.converged}")
for name, error in fit.standard_errors.items():
    print(f"  {name:<6}{getattr(fit.model, name):9.4f} +- {error:.4f}")
print(*fit.warnings, sep="\n")

put = jh.Option(kind="put", strike=fit.market.spot, maturity=1.0, exercise="american")
greeks = jh.greeks(put, fit.model, fit.market)
print(f"One-year American put at the money: {greeks.price:.2f}, delta {greeks.delta:.4f}, vega {greeks.vega:.2f}")
