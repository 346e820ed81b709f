"""Pictures of one contract's solution."""

import os

import numpy as np
from matplotlib.figure import Figure

from jaxheston._descriptions.validation import check_type
from jaxheston._files.plots import saved
from jaxheston._models.layout import first_variance
from jaxheston._pricing.solve import Solution

_DEVIATIONS = 2.5  # of the log-spot, shown on each side of today's
_VARIANCE_MULTIPLES = (0.25, 1.0, 4.0)  # of v0


def plot_solution(solution: Solution, path: str | os.PathLike[str] | None = None) -> Figure:
    """The price, delta and gamma over the spot, at today's variance. It is saved to `path` if that is given."""
    spot, v0, maturity = _today(solution)
    spots, variances = np.asarray(solution.spots), np.asarray(solution.variances)
    shown = np.abs(np.log(spots / spot)) <= _DEVIATIONS * np.sqrt(max(v0, 0.01) * max(maturity, 0.01))
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    tables = {"price": solution.values, "delta": solution.delta, "gamma": solution.gamma}
    for axes, (name, table) in zip(figure.subplots(1, 3), tables.items(), strict=True):
        axes.plot(spots[shown], [np.interp(v0, variances, row) for row in np.asarray(table)[shown]])
        axes.axvline(spot, color="0.6", linewidth=0.8)
        axes.set(xlabel="spot", ylabel=name)
    return saved(figure, path)


def plot_exercise_boundary(solution: Solution, path: str | os.PathLike[str] | None = None) -> Figure:
    """The spot at which to exercise over time, at three volatilities. It is saved to `path` if that is given."""
    _, v0, _ = _today(solution)
    if (boundary := solution.exercise_boundary) is None:
        raise ValueError("This contract has no exercise boundary. It needs American or Bermudan exercise.")
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes, variances = figure.add_subplot(xlabel="years from today", ylabel="spot"), np.asarray(boundary.variances)
    for line in np.unique([np.argmin(np.abs(variances - multiple * v0)) for multiple in _VARIANCE_MULTIPLES]):
        label = f"volatility {100 * np.sqrt(variances[line]):.0f}%"
        axes.plot(boundary.times, np.asarray(boundary.spot)[:, line], ".-", markersize=3, label=label)
    axes.legend(frameon=False, title="exercise boundary")
    return saved(figure, path)


def _today(solution: Solution) -> tuple[float, float, float]:
    check_type("solution, the result of solve,", solution, Solution)
    if solution.price.shape:
        raise ValueError(f"A plot shows one contract, but this solution has the shape {solution.price.shape}.")
    contract, model, market = solution._inputs
    return float(market.spot), float(first_variance(model) or solution.variances[0]), float(contract.maturity)
