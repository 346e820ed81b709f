"""From a table of EURUSD volatilities to a double-no-touch's price against the mixing, and its risk to each quote."""

from pathlib import Path

import jax
import numpy as np

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

quotes = jh.read_quotes(Path(__file__).with_name("eurusd.csv"), spot=1.3465, rate=0.0294, dividend_yield=0.0346)
print(*quotes.notes, sep="\n")

range_bet = jh.Option.double_no_touch(lower=1.15, upper=1.55, maturity=1.0)
for mixing in (0.0, 1.0, 0.6):
    fit = jh.calibrate(quotes, model="slv", mixing=mixing)
    price = jh.price(range_bet, fit.model, fit.market)
    print(f"mixing {mixing}: price {price:.4f}, RMSE {100 * fit.rmse_vol:.3f} vol points", *fit.warnings)

print("Change per volatility point, at the last mixing")
print("days   10D put  25D put      ATM 25D call 10D call")
risk = np.asarray(jh.quote_risk(range_bet, fit)).reshape(-1, 5) / 100
for maturity, row in zip(np.unique(fit.quotes["maturity"]), risk, strict=True):
    print(f"{365 * maturity:4.0f} ", *(f"{value:8.4f}" for value in row))
