"""The outcome of a calibration."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxheston._calibration.problem.parameters import Box
from jaxheston._calibration.problem.penalties import Penalties, Regulariser
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._contracts.option import Option, is_vanilla
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.summary import Section, Summarised
from jaxheston._models.heston import Heston
from jaxheston._models.interface import FactorModel
from jaxheston._models.leverage import Leverage
from jaxheston._models.parameters import named_values

QUOTE_COLUMNS = ("kind", "strike", "maturity", "forward", "price", "model_price", "bid", "ask", "vol", "model_vol")


class LocalRecipe(NamedTuple):
    """What a local volatility was fitted to, with an entry for each quote."""

    heston: Heston
    vols: np.ndarray  # European ones
    weights: np.ndarray


class Recipe(NamedTuple):
    """The problem of which a fit is the optimum, for `quote_risk`."""

    options: tuple[Option, ...]  # of each group of quotes
    markets: tuple[Market, ...]
    weights: np.ndarray
    loss: str
    box: Box
    feller: float
    regulariser: Regulariser
    local: LocalRecipe | None = None  # if so, the rest is about its Heston fit

    @classmethod
    def of(
        cls, groups: Sequence[Quotes], weights: Sequence[np.ndarray], loss: str, box: Box, penalties: Penalties
    ) -> "Recipe":
        options, markets = zip(*((group.option, group.market) for group in groups), strict=True)
        return cls(options, markets, np.concatenate(weights), loss, box, float(penalties.feller), penalties.regulariser)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Summarised):
    """A calibrated `model`, with the `market` to price in.

    Attributes:
        converged: whether a further Gauss-Newton step could not lower the loss materially.
        standard_errors: by parameter, or by piece as in "theta[2]"; 0 if it was fixed, and infinite if the quotes
            leave it open.
        history: the lowest loss after each step.
        quotes: arrays with an entry per quote: kind (+1 or −1), strike, maturity, forward, price,
            model_price, bid, ask, vol and model_vol. NaN marks what a quote does not have.
        notes: what was inferred while reading the quotes, and what to try if the fit is poor.
        mixing: for model="slv", the share of the Heston fit's σ that was kept.
        local_vol: for model="slv", the local volatility as a table. Such a fit has converged if the model
            reproduces that, and `price` reproduces the model's volatilities.
    """

    model: FactorModel
    market: Market
    converged: bool
    standard_errors: Mapping[str, float]
    warnings: tuple[str, ...]
    history: np.ndarray = dataclasses.field(repr=False)
    quotes: Mapping[str, np.ndarray] = dataclasses.field(repr=False)
    quotes_dropped: Mapping[str, int]
    date: datetime.date | None
    notes: tuple[str, ...]
    mixing: float | None = None
    local_vol: Leverage | None = dataclasses.field(default=None, repr=False)
    _recipe: Recipe | None = dataclasses.field(default=None, repr=False)

    def to_quotes(self) -> Quotes | list[Quotes]:
        """The quotes that it was fitted to, so that they can be moved and fitted again. Several groups give a list."""
        groups = self._groups()
        return groups[0] if len(groups) == 1 else groups

    def _groups(self) -> list[Quotes]:
        if self._recipe is None:
            raise ValueError(
                "This fit does not record its contracts, weights, bounds and penalties, as those saved in format "
                "version 1 do not. To get its quotes or the risk to them, fit again with calibrate."
            )
        groups, first = [], 0
        for option, market in zip(self._recipe.options, self._recipe.markets, strict=True):
            own = {name: column[first : first + len(option.strike)] for name, column in self.quotes.items()}
            fields = {name: None if np.isnan(own[name]).all() else own[name] for name in ("price", "bid", "ask")}
            vols = own["vol"] if is_vanilla(option) else None
            first += len(option.strike)
            groups.append(Quotes._as_given(option=option, market=market, implied_vol=vols, date=self.date, **fields))
        return groups

    @property
    def quotes_used(self) -> int:
        return len(self.quotes["price"])

    @property
    def residuals(self) -> np.ndarray:
        """Model minus market implied volatility, per quote."""
        return self.quotes["model_vol"] - self.quotes["vol"]

    @property
    def rmse_vol(self) -> float:
        """The unweighted root mean square of `residuals`: 0.01 is one volatility point."""
        return rms(self.residuals)

    @property
    def rmse_by_expiry(self) -> dict[float, float]:
        maturities = self.quotes["maturity"]
        return {float(time): rms(self.residuals[maturities == time]) for time in np.unique(maturities)}

    @property
    def inside_spread(self) -> float | None:
        """The share of model prices between bid and ask, or None without spreads."""
        price, bid, ask = (self.quotes[name] for name in ("model_price", "bid", "ask"))
        quoted = np.isfinite(bid)
        return float(np.mean(((bid <= price) & (price <= ask))[quoted])) if quoted.any() else None

    @property
    def feller_ratio(self) -> float:
        """2κθ/σ², or its lowest over the pieces."""
        return float(np.nan_to_num(getattr(self.model, "feller_ratio", np.nan), nan=np.inf, posinf=np.inf))

    def _columns(self) -> dict[str, np.ndarray]:
        return {**self.quotes, "kind": np.where(self.quotes["kind"] > 0, "call", "put"), "residual": self.residuals}

    def _sections(self) -> list[Section]:
        maturities = self.quotes["maturity"]
        by_expiry = [
            (f"{365 * time:.5g}", str((maturities == time).sum()), f"{100 * rmse:.3f}")
            for time, rmse in self.rmse_by_expiry.items()
        ]
        quality = [
            ("converged", "yes" if self.converged else "no"),
            ("RMSE, vol points", f"{100 * self.rmse_vol:.4f}"),
            *([("Feller ratio", f"{self.feller_ratio:.3g}")] if hasattr(self.model, "feller_ratio") else []),
            *([] if self.inside_spread is None else [("inside the spread", f"{self.inside_spread:.0%}")]),
            *([] if self.mixing is None else [("mixing", f"{self.mixing:g}")]),
            ("quotes used", str(self.quotes_used)),
            *((f"dropped: {reason}", str(count)) for reason, count in self.quotes_dropped.items()),
        ]
        return [
            Section((f"{type(self.model).__name__} parameter", "value", "standard error"), self._parameter_rows()),
            Section(("days to expiry", "quotes", "RMSE, vol points"), by_expiry),
            Section(("Fit", ""), quality, [f"Warning: {warning}" for warning in self.warnings]),
        ]

    def _parameter_rows(self) -> list[tuple[str, str, str]]:
        errors = {name: f"{error:.2g}" if error else "fixed" for name, error in self.standard_errors.items()}
        ends = {
            f"{name}[{index}]": f" to day {365 * time:.0f}"
            for name, pieces in self.model._pieces().items()
            for index, time in enumerate(pieces.times)
        }
        values = named_values(self.model)
        return [(name + ends.get(name, ""), f"{value:.6g}", errors.get(name, "")) for name, value in values.items()]


def rms(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
