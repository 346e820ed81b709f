"""The risk to each quote, as a table and as a heat map."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxheston._calibration.report.fit import Fit
from jaxheston._files.plots import expiry_label, save_figure
from jaxheston._files.tables.output import replacing

_MOST_COLUMNS, _MOST_LABELS = 25, 20


def write_risk(fit: Fit, risk: np.ndarray, path: Path) -> None:
    quotes = fit.quotes
    columns = {name: quotes[name] for name in ("maturity", "strike")} | {
        "kind": np.where(quotes["kind"] > 0, "call", "put")
    }
    table = pd.DataFrame({**columns, "vol": quotes["vol"], "risk": risk, "risk_per_point": risk / 100})
    if fit.date is not None:
        table.insert(
            0, "expiry", pd.Timestamp(fit.date) + pd.to_timedelta(np.round(365 * quotes["maturity"]), unit="D")
        )
    with replacing(path) as temporary:
        table.sort_values(["maturity", "strike"], kind="stable").to_csv(
            temporary, index=False, sep="\t" if path.suffix.lower() == ".tsv" else ","
        )


def plot_risk(fit: Fit, risk: np.ndarray, path: Path) -> None:
    """A cell for each expiry and strike. Many strikes are summed into bands, each with as many of them."""
    expiries, rows = np.unique(fit.quotes["maturity"], return_inverse=True)
    strikes = np.unique(fit.quotes["strike"])
    lowest = strikes[np.unique(np.linspace(0, len(strikes), _MOST_COLUMNS, endpoint=False).astype(int))]
    place = rows, np.searchsorted(lowest, fit.quotes["strike"], side="right") - 1
    sums, quoted = np.zeros((len(expiries), len(lowest))), np.zeros((len(expiries), len(lowest)), bool)
    np.add.at(sums, place, np.nan_to_num(risk) / 100)
    quoted[place] = True
    figure, limit = Figure(figsize=(10, 6), layout="constrained"), np.abs(sums).max() or 1.0
    axes = figure.add_subplot(
        facecolor="0.85", title=f"Risk to the quotes: {np.nansum(risk) / 100:.4g} if all rise by a point"
    )
    image = axes.imshow(
        np.where(quoted, sums, np.nan), cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto", origin="lower"
    )
    shown = np.arange(0, len(expiries), -(-len(expiries) // _MOST_LABELS))
    axes.set_yticks(shown, [expiry_label(time) for time in expiries[shown]])
    axes.set_xticks(range(len(lowest)), [f"{strike:.5g}" for strike in lowest], rotation=60)
    axes.set_xlabel("strike" if len(lowest) == len(strikes) else "strikes from")
    figure.colorbar(image, label="change in value per volatility point")
    save_figure(figure, path)
