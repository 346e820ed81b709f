"""The risk to each quote, as a table and as a heat map."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxheston._calibration.report.fit import Fit
from jaxheston._contracts.option import Option
from jaxheston._descriptions.pytree import AnyNumbers, NumbersLike
from jaxheston._descriptions.validation import check_type
from jaxheston._files.plots import expiry_label, saved
from jaxheston._files.tables.output import replacing
from jaxheston._pricing.black_scholes import black_vega

_MOST_COLUMNS, _MOST_LABELS = 25, 20


def risk_table(fit: Fit, risk: NumbersLike) -> pd.DataFrame:
    """The result of `quote_risk` for one contract, beside the quotes that it belongs to.

    `risk_per_point` is the change in value if that quote rises by one volatility point. `options` is how many of that
    option to buy, or if negative to sell, so that their Black vega offsets it.
    """
    quotes, risk = fit.quotes, _of_one_contract(fit, risk)
    terms = Option(kind=quotes["kind"], strike=quotes["strike"], maturity=quotes["maturity"])
    vegas = black_vega(quotes["vol"], terms, fit.market, np)
    columns = {name: quotes[name] for name in ("maturity", "strike")} | {
        "kind": np.where(quotes["kind"] > 0, "call", "put")
    }
    table = pd.DataFrame(
        {**columns, "vol": quotes["vol"], "risk": risk, "risk_per_point": risk / 100, "options": -risk / vegas}
    )
    if fit.date is not None:
        table.insert(
            0, "expiry", pd.Timestamp(fit.date) + pd.to_timedelta(np.round(365 * quotes["maturity"]), unit="D")
        )
    return table.sort_values(["maturity", "strike"], kind="stable")


def _of_one_contract(fit: Fit, risk: AnyNumbers) -> np.ndarray:
    check_type("fit", fit, Fit)
    if np.shape(risk) != (fit.quotes_used,):
        raise ValueError(
            f"risk must have one number for each of the fit's {fit.quotes_used} quotes, got shape {np.shape(risk)}. "
            "For a batch, choose one contract or add them up."
        )
    return np.asarray(risk, float)


def write_risk(fit: Fit, risk: np.ndarray, path: Path) -> None:
    with replacing(path) as temporary:
        risk_table(fit, risk).to_csv(temporary, index=False, sep="\t" if path.suffix.lower() == ".tsv" else ",")


def plot_risk(fit: Fit, risk: NumbersLike, path: str | os.PathLike[str] | None = None) -> Figure:
    """The result of `quote_risk` as a heat map over expiries and strikes. It is saved to `path` if that is given.

    Where there are many strikes, neighbouring ones are added up into bands.
    """
    risk = _of_one_contract(fit, risk)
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
    return saved(figure, path)
