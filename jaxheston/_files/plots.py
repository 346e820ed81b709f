"""Pictures of quotes and of a fit."""

import math
import os
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure

from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.report.fit import Fit
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers
from jaxheston._files.tables.output import replacing
from jaxheston._models.interface import FactorModel
from jaxheston._models.parameters import parameters_of

_MAX_SMILES = 12
_DAY_TICKS = [1, 3, 7, 14, 30, 90, 180, 365, 730, 1825]


def expiry_label(maturity: float) -> str:
    return f"{maturity * 365:.0f} days" if maturity < 1 else f"{maturity:.2f} years"


def _parameters(model: FactorModel) -> str:
    def spelled(value: Numbers) -> str:
        return (
            f"{np.min(value.values):.3g} to {np.max(value.values):.3g}"
            if isinstance(value, Piecewise)
            else f"{value:.4g}"
        )

    return "   ".join(f"{name} {spelled(getattr(model, name))}" for name in parameters_of(type(model)))


def plot_fit(fit: Fit, path: str | os.PathLike[str] | None = None) -> Figure:
    """Market against model smiles for up to 12 expiries, and all residuals. Saved to `path` if given.

    A stochastic-local fit also shows its local volatility and its leverage.
    """
    quotes = fit.quotes
    maturities = np.unique(quotes["maturity"][np.isfinite(quotes["vol"])])
    if not len(maturities):
        raise ValueError("This fit has no implied volatilities to plot.")
    shown = maturities[np.unique(np.linspace(0, len(maturities) - 1, _MAX_SMILES).round().astype(int))]
    across = min(4, len(shown))
    down = math.ceil(len(shown) / across)
    heights = [2.5 * down, 3.0, *[3.2] * (fit.local_vol is not None)]
    figure = Figure(figsize=(12, sum(heights) + 0.6), layout="constrained")
    upper, lower, *local = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).ravel()
    for panel in local:
        _draw_local(panel, fit, shown)
    moneyness = quotes["strike"] / quotes["forward"]
    for number, maturity in enumerate(shown):
        axes = upper.add_subplot(down, across, number + 1)
        here = np.flatnonzero((quotes["maturity"] == maturity) & np.isfinite(quotes["vol"]))
        here = here[np.argsort(moneyness[here])]
        axes.plot(moneyness[here], 100 * quotes["vol"][here], "o", color="0.25", markersize=3, label="market")
        axes.plot(moneyness[here], 100 * quotes["model_vol"][here], color="tab:red", label="model")
        axes.set_title(expiry_label(maturity), fontsize=10)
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
    return saved(figure, path)


def _draw_local(panel: SubFigure, fit: Fit, maturities: np.ndarray) -> None:
    """Each just before an expiry, over the strikes quoted until then."""
    tables = {"local volatility (%)": (fit.local_vol, 100), "leverage": (getattr(fit.model, "leverage", None), 1)}
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(maturities)))
    for axes, (name, (table, scale)) in zip(panel.subplots(1, 2), tables.items(), strict=True):
        assert table is not None
        for maturity, colour in list(zip(maturities, colours, strict=True))[:: -(-len(maturities) // 6)]:
            strikes = fit.quotes["strike"][fit.quotes["maturity"] <= maturity]
            within = (table.spots > 0.98 * strikes.min()) & (table.spots < 1.02 * strikes.max())
            row = table.values[np.argmin(np.abs(table.times - maturity * (1 - 1e-6)))]
            axes.plot(table.spots[within], scale * row[within], color=colour, label=expiry_label(maturity))
        axes.set(xlabel="spot", ylabel=name)
    axes.legend(frameon=False, fontsize=8)


def plot_quotes(quotes: Quotes, path: str | os.PathLike[str] | None = None) -> Figure:
    """The smile of each expiry. It is saved to `path` if that is given."""
    table = quotes.to_frame().sort_values("strike")
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.add_subplot(xlabel="strike / forward", ylabel="implied volatility (%)")
    smiles = list(table.groupby("maturity"))
    for number, (_, smile) in enumerate(smiles):
        label = None if number % math.ceil(len(smiles) / _MAX_SMILES) else expiry_label(smile.maturity.iloc[0])
        colour = colormaps["viridis"](0.9 * number / len(smiles))
        axes.plot(smile.strike / smile.forward, 100 * smile.implied_vol, ".-", color=colour, label=label)
    axes.legend(frameon=False, fontsize=8)
    return saved(figure, path)


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        with replacing(path) as temporary:
            figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=110)
    return figure
