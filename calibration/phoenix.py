"""From quotes to the coupon at which a Phoenix note is worth par, and to its hedge in listed options."""

import dataclasses
import sys

import jax

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

quotes = jh.read_quotes(sys.argv[1]) if sys.argv[1:] else jh.sample_quotes()
fit = jh.calibrate(quotes, model="slv")
print(f"Mixing {fit.mixing:g}, RMSE {100 * fit.rmse_vol:.2f} volatility points.", *fit.warnings)

times = [0.5, 1.0, 1.5]
note = jh.Autocallable(
    initial=fit.market.spot,
    times=times,
    autocall=1.0,
    coupon_barrier=0.8,
    memory=True,
    knock_in=0.6,
    monitoring=times[-1:],
)
note = dataclasses.replace(note, coupon=float(jh.solve_for("coupon", note, fit.model, fit.market, price=100)))
greeks = jh.greeks(note, fit.model, fit.market)
print(f"With a coupon of {note.coupon:.3%} each half year it is worth {greeks.price:.2f}.")

hedge = jh.risk_table(fit, jh.quote_risk(note, fit))
print(f"If all volatilities rise by a point, it changes by {hedge.risk_per_point.sum():.3f}.")
print(f"Its delta is {greeks.delta:.5f}, before that of the options. The ten largest positions in its hedge:")
largest = hedge.loc[hedge.risk_per_point.abs().nlargest(10).index].sort_values(["maturity", "strike"])
print(largest[["maturity", "strike", "kind", "risk_per_point", "options"]].round(4).to_string(index=False))
