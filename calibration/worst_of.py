"""A Phoenix note on the worst of three assets, under local and stochastic-local volatility, and its risks.

One chain is the DAX sample, and two are synthetic. It writes worst_of.png.
"""

import dataclasses

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

sample = jh.sample_quotes()


def synthetic(volatility, rho):
    """The sample's options, priced by a Heston model."""
    model = jh.Heston(v0=volatility**2, kappa=2, theta=volatility**2, sigma=0.6, rho=rho)
    prices = jh.price(sample.option, model, sample.market, jh.Fourier())
    return dataclasses.replace(sample, price=prices, implied_vol=None)


chains = {"DAX": sample, "A": synthetic(0.3, -0.6), "B": synthetic(0.36, -0.4)}
correlation = {("DAX", "A"): 0.7, ("DAX", "B"): 0.5, ("A", "B"): 0.6}
terms = {"autocall": 1.0, "coupon": 0.05, "coupon_barrier": 0.8, "knock_in": 0.75, "monitoring": [1.5]}
note = jh.WorstOf(jh.Autocallable(initial=1, times=[0.5, 1, 1.5], **terms), dict.fromkeys(chains, sample.market.spot))
market = jh.Markets(assets=dict.fromkeys(chains, sample.market), rate=sample.market.rate)

figure = Figure(figsize=(12, 4), layout="constrained")
panels = figure.subplots(1, 3)
titles = "Delta, per 1% of the spot", "Vega to all quotes, per point", "Per 0.01 of correlation"
for offset, (kind, method) in enumerate(
    {"local": jh.ADI(accuracy="fast"), "slv": jh.MonteCarlo(paths=16_384, steps=128)}.items()
):
    fits = {name: jh.calibrate(quotes, model=kind) for name, quotes in chains.items()}
    model = jh.Joint({name: fit.model for name, fit in fits.items()}, correlation)
    greeks = jh.greeks(note, model, market, method)
    by_quote = jh.quote_risk(note, fits, method, correlation=correlation, market=market)
    error = "" if greeks.error is None else f" ± {greeks.error.price:.2f}"
    print(f"Under {kind} volatility the note is worth {greeks.price:.2f}{error}, by {greeks.method}.")

    risks = (
        {name: delta * sample.market.spot for name, delta in greeks.delta.items()},
        {name: np.nansum(risk) for name, risk in by_quote.items()},
        {"/".join(pair): greeks.correlation[pair] for pair in correlation},
    )
    for panel, title, own in zip(panels, titles, risks, strict=True):
        panel.bar(np.arange(3) + 0.4 * offset - 0.2, np.array(list(own.values())) / 100, 0.4, label=kind)
        panel.set(title=title, xticks=range(3), xticklabels=list(own))
panels[0].legend()
figure.savefig("worst_of.png")
