"""The picture of a fit."""

import math
import os
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxheston._calibration.result import Fit
from jaxheston._descriptions.pytree import Numbers
from jaxheston._files.tables.output import replacing
from jaxheston._models.interface import Model, parameters_of
from jaxheston._models.piecewise import Piecewise

_MAX_SMILES = 12
_DAY_TICKS = [1, 3, 7, 14, 30, 90, 180, 365, 730, 1825]


def _label(maturity: float) -> str:
    return f"{maturity * 365:.0f} days" if maturity < 1 else f"{maturity:.2f} years"


def _parameters(model: Model) -> str:
    def spelled(value: Numbers) -> str:
        return (
            f"{np.min(value.values):.3g} to {np.max(value.values):.3g}"
            if isinstance(value, Piecewise)
            else f"{value:.4g}"
        )

    return "   ".join(f"{name} {spelled(getattr(model, name))}" for name in parameters_of(type(model)))


def plot_fit(fit: Fit, path: str | os.PathLike[str] | None = None) -> Figure:
    """Market against model smiles for up to 12 expiries, and all residuals. Saved to `path` if given."""
    quotes = fit.quotes
    maturities = np.unique(quotes["maturity"][np.isfinite(quotes["vol"])])
    if not len(maturities):
        raise ValueError("This fit has no implied volatilities to plot.")
    shown = maturities[np.unique(np.linspace(0, len(maturities) - 1, _MAX_SMILES).round().astype(int))]
    across = min(4, len(shown))
    down = math.ceil(len(shown) / across)
    figure = Figure(figsize=(12, 2.5 * down + 3.4), layout="constrained")
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=[2.5 * down, 3.0]).ravel()
    moneyness = quotes["strike"] / quotes["forward"]
    for number, maturity in enumerate(shown):
        axes = upper.add_subplot(down, across, number + 1)
        here = np.flatnonzero((quotes["maturity"] == maturity) & np.isfinite(quotes["vol"]))
        here = here[np.argsort(moneyness[here])]
        axes.plot(moneyness[here], 100 * quotes["vol"][here], "o", color="0.25", markersize=3, label="market")
        axes.plot(moneyness[here], 100 * quotes["model_vol"][here], color="tab:red", label="model")
        axes.set_title(_label(maturity), fontsize=10)
        axes.locator_params(nbins=5)
        if number == 0:
            axes.legend(frameon=False)
    upper.supxlabel("strike / forward", fontsize=10)
    upper.supylabel("implied volatility (%)", fontsize=10)

    axes, days = lower.add_subplot(), 365 * quotes["maturity"]
    points = axes.scatter(moneyness, 100 * fit.residuals, c=days, s=10, norm=LogNorm(days.min(), 1.01 * days.max()))
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.set(xlabel="strike / forward", ylabel="model − market (vol points)")
    lower.colorbar(points, ax=axes, label="days to expiry", pad=0.01, ticks=_DAY_TICKS, format="%d").minorticks_off()
    quality = f"RMSE {100 * fit.rmse_vol:.2f} vol points on {fit.quotes_used} quotes"
    figure.suptitle(f"{type(fit.model).__name__}: {quality}\n{_parameters(fit.model)}", fontsize=11)
    if path is not None:
        with replacing(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=110)
    return figure
