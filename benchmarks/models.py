"""The richer models: their cost, their accuracy beside QuantLib, and how well each fits."""

import dataclasses
import os
import time

import jax
import numpy as np
import QuantLib as ql
from matplotlib.figure import Figure

import jaxheston as jh
from benchmarks import peer
from benchmarks.timing import ROOT, best, report, seconds
from jaxheston._calibration.local.surface import LocalSurface
from tests.support import MODEL_CASES, PARAMETERS, model_case

FITS = {
    "Heston": {},
    "Bates": {"model": "bates"},
    "Heston in pieces": {"breaks": "expiries"},
    "Stochastic-local": {"model": "slv"},
}


def _costs() -> None:
    for name in MODEL_CASES:
        case, (option, model, market) = model_case(name)
        heston = jh.Heston(**{key: float(np.ravel(case[key])[0]) for key in PARAMETERS})
        times = best(
            *(lambda own=own, terms=(option, market): jh.price(terms[0], own, terms[1]) for own in (model, heston)),
            budget=0.6,
        )
        error = np.abs(np.asarray(jh.price(option, model, market)) - case["prices"]).max()
        report(
            name,
            f"{1e3 * times[0]:.0f} ms, {times[0] / times[1]:.1f} x Heston, error {error:.0e}",
        )
    case, (option, model, market) = model_case("bates-rare-american")
    start = time.perf_counter()
    price = peer.finite_differences(option, model, dataclasses.replace(market, spot=100.0), (100, 200, 50))[0]
    report(
        "QuantLib on bates-rare-american, 100 x 200 x 50",
        f"{time.perf_counter() - start:.1f} s, error {abs(price - case['prices'][1]):.0e}",
    )
    for count in (2, 40):
        theta = jh.Piecewise(times=np.arange(1, count) / 4, values=np.linspace(0.04, 0.06, count))
        inputs = dataclasses.replace(option, maturity=10.0), dataclasses.replace(heston, theta=theta), market
        report(f"compiling for {count} pieces", f"{seconds(lambda inputs=inputs: jh.price(*inputs)):.1f} s")


def _leverage(sigma: float) -> None:
    """Each side finds the leverage for one skewed local volatility. All three tables are then priced alike."""
    heston, market = jh.Heston(v0=0.05, kappa=1.5, theta=0.05, sigma=sigma, rho=-0.6), jh.Market(spot=100.0)
    maturity, moves = (grid.ravel() for grid in np.meshgrid([0.1, 0.25, 0.5, 1.0, 2.0], np.linspace(-2, 1.6, 13)))
    x = 0.22 * np.sqrt(maturity) * moves
    options = jh.Option(kind=np.where(x > 0, "call", "put"), strike=100 * np.exp(x), maturity=maturity)
    surface = LocalSurface(heston, market, maturity, x, 0.22 - 0.025 * moves + 0.004 * moves**2, np.full(len(x), 500.0))
    local, process = surface.local_volatility(), peer.heston(heston, market, 100)
    theirs = ql.FixedLocalVolSurface(
        peer.TODAY, local.times.tolist(), local.spots.tolist(), ql.Matrix(local.values.T.tolist()), peer.DAY_COUNT
    )
    theirs.enableExtrapolation()
    end = peer.date(maturity.max())
    # The settings of QuantLib's own tests.
    settings = ql.HestonSLVFokkerPlanckFdmParams(
        201, 501, 200, 30, 2.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5,
        ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd(),
    )  # fmt: skip
    rivals = {
        "HestonSLVFDMModel": lambda: ql.HestonSLVFDMModel(theirs, process, end, settings),
        "HestonSLVMCModel": lambda: ql.HestonSLVMCModel(
            theirs, process, ql.MTBrownianGeneratorFactory(1), end, 365, 201, 2**15
        ),
    }
    ours = surface.leverage(1.0).leverage
    found = {"jaxheston": (best(lambda: surface.leverage(1.0).leverage.values)[0], ours)}
    for name, build in rivals.items():
        start, times = time.perf_counter(), np.linspace(0.002, 1.999, 400)
        function = build().leverageFunction()
        spent, values = (
            time.perf_counter() - start,
            [[function.localVol(t, spot, True) for spot in ours.spots] for t in times],
        )
        found[name] = spent, jh.Leverage(times=times, spots=ours.spots, values=values)
    for name, (spent, table) in found.items():
        prices = jh.price(options, jh.StochasticLocalVol(**vars(heston), leverage=table), market)
        errors = 1e4 * (np.asarray(jh.implied_vol(prices, options, market)) - surface.vols)
        label = f"leverage at a Feller ratio of {heston.feller_ratio:.2f}, {name}"
        report(
            label,
            f"{spent:.2f} s, {np.sqrt(np.nanmean(errors**2)):.1f} bp RMS, {np.nanmax(np.abs(errors)):.1f} at worst",
        )


def _fits() -> None:
    """On the DAX sample, which is also drawn, and on any files that QUOTES lists."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for path in (None, *filter(None, os.environ.get("QUOTES", "").split(os.pathsep))):
        quotes = jh.sample_quotes() if path is None else jh.read_quotes(path)
        fits = {name: jh.calibrate(quotes, **options) for name, options in FITS.items()}
        errors = (
            f"{100 * fit.rmse_vol:.2f}" + f" ({fit.inside_spread or 0:.1%})" * (quotes.bid is not None)
            for fit in fits.values()
        )
        report(f"{os.path.basename(path or 'DAX')}: {', '.join(FITS)}", ", ".join(errors))
        for axes, days in zip(figure.subplots(1, 3), (14, 77, 700), strict=True) if path is None else ():
            here = np.isclose(365 * quotes.option.maturity, days)
            axes.plot(quotes.option.strike[here], 100 * quotes.implied_vol[here], "o", color="0.2", label="market")
            for name, fit in fits.items():
                axes.plot(quotes.option.strike[here], 100 * fit.quotes["model_vol"][here], label=name)
            axes.set(title=f"DAX, {days} days", xlabel="strike")
    figure.axes[0].set_ylabel("implied volatility (%)")
    figure.axes[0].legend(frameon=False)
    figure.savefig(ROOT / "docs/models-on-dax.png", dpi=90)


def run() -> None:
    _costs()
    for sigma in (0.447, 0.866):
        _leverage(sigma)
    jax.clear_caches()
    _fits()
