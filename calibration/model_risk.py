"""One five-year note under each model, all fitted to the same quotes. The spread of its prices is its model risk."""

import sys

import jax
import numpy as np

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

# Equity options say little about the rate's dynamics. Take them from caps, swaptions and history.
RATES = {"rate_kappa": 0.05, "rate_sigma": 0.01, "rho_spot_rate": 0.3}
MODELS = ("black-scholes", "local", "heston", "bates", "double-heston", "heston-hull-white", "slv")

quotes = jh.read_quotes(sys.argv[1]) if sys.argv[1:] else jh.sample_quotes()
note = jh.Autocallable(
    initial=quotes.market.spot,
    times=np.arange(1, 6.0),
    autocall=1.0,
    coupon=0.08,
    coupon_barrier=0.7,
    knock_in=0.6,
    monitoring=[5.0],
)

prices = []
print(f"{'model':<20}{'RMSE, points':>14}{'price':>10}")
for name in MODELS:
    fit = jh.calibrate(quotes, model=name, fixed=RATES if name == "heston-hull-white" else None)
    prices.append(float(jh.price(note, fit.model, fit.market)))
    print(f"{name:<20}{100 * fit.rmse_vol:>14.2f}{prices[-1]:>10.2f}")
print(f"The models with a smile differ by {np.ptp(prices[1:]):.1f} per 100.")
