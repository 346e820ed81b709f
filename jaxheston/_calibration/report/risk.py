"""The risk to each quote and to the spot, by differentiating through the optimum of a fit."""

import weakref
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.local.fitting import surface_of
from jaxheston._calibration.local.surface import Slopes
from jaxheston._calibration.problem.parameters import as_vector
from jaxheston._calibration.report.coverage import warn_of_extrapolation
from jaxheston._calibration.report.fit import Fit, Recipe
from jaxheston._calibration.report.response import Response
from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market, accrued
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.validation import check_type, is_traced
from jaxheston._execution.cores import together
from jaxheston._execution.devices import on_host
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel
from jaxheston._models.joint import Joint
from jaxheston._models.leverage import Leverage
from jaxheston._models.local_vol import LocalVol
from jaxheston._models.parameters import named_values
from jaxheston._pricing.greeks import greeks


def quote_risk(
    option: Contract,
    fit: Fit | Mapping[str, Fit],
    method: Method | None = None,
    *,
    correlation: Any = None,
    market: Markets | None = None,
) -> Any:
    """The change in the option's price per unit of each quote's implied volatility, if the model were fitted again.

    It has the option's batch shape, plus a last axis in the order of `fit.quotes`. Forwards, rates, weights and the
    mixing stay as they are. A quote that has no volatility, such as a barrier's, gets NaN. It warns if the
    contract's levels or dates lie outside what was quoted.

    For several assets, `fit` and the result are dictionaries by name. `correlation` is then as for `Joint`. `market`
    gives the payment's rate and the quantos, and is needed unless all the fits have one rate.
    """
    return _risks(option, fit, method, correlation, market, "quote_risk")


def spot_risk(
    contract: Contract,
    fit: Fit | Mapping[str, Fit],
    method: Method | None = None,
    *,
    correlation: Any = None,
    market: Markets | None = None,
) -> Any:
    """The derivative in the spot when each quote keeps its strike and its volatility, and the model is fitted again.

    It is the delta that goes with `quote_risk`, and has the contract's batch shape. The delta of `greeks` holds the
    model instead, which moves the smile. Several assets are as for `quote_risk`.
    """
    return _risks(contract, fit, method, correlation, market, "spot_risk")


def _risks(contract: Contract, fit: Any, method: Method | None, correlation: Any, market: Any, label: str) -> Any:
    wanted, is_named = (label == "quote_risk", label == "spot_risk"), isinstance(fit, Mapping)
    for own in fit.values() if is_named else [fit]:
        _check(label, contract, own)
    if not is_named:
        if correlation is not None or market is not None:
            raise ValueError(
                f"correlation and market are for a dictionary of fits, as in {label}(contract, {{name: fit}})."
            )
        return jax.device_put(risks_in_market(contract, fit, fit.market, method, *wanted)[wanted[1]])
    model = Joint({name: own.model for name, own in fit.items()}, correlation)
    found = greeks(contract, model, markets_of(fit) if market is None else market, method)
    for name in found.delta if wanted[0] else ():
        warn_of_extrapolation(contract, fit[name], name)
    parts = ((name, vars(found.model)["models"][name], delta) for name, delta in found.delta.items())
    return {name: jax.device_put(risks_of(fit[name], own, delta, *wanted)[wanted[1]]) for name, own, delta in parts}


def markets_of(fits: Mapping[str, Fit]) -> Markets:
    """With the rate that they share."""
    rates = [fit.market.rate for fit in fits.values()]
    sampled = [accrued(rate, np.array([0.25, 1.0, 5.0]), np) for rate in rates]
    if not np.allclose(sampled, sampled[0], atol=1e-9):
        raise ValueError("The fits have different rates, so give market=Markets(assets=..., rate=...).")
    return Markets({name: fit.market for name, fit in fits.items()}, rates[0])


def _check(label: str, contract: Contract, fit: Fit) -> None:
    check_risk_is_known(fit)
    if any(map(is_traced, jax.tree.leaves(contract))):
        raise ValueError(f"{label} cannot be used under jit, vmap or grad. Give it a batch of options.")
    if batch_shape(fit.market):
        raise ValueError("The fit has a market for each quote, so it has none to price the option in.")


def check_risk_is_known(fit: Fit) -> None:
    check_type("fit", fit, Fit)
    fit._groups()


def risks_in_market(
    contract: Contract,
    fit: Fit,
    market: Market,
    method: Method | None,
    with_quotes: bool = True,
    with_spot: bool = True,
) -> tuple[Any, Any]:
    """`quote_risk` and `spot_risk`, or None for one that is not asked for."""
    if with_quotes:
        warn_of_extrapolation(contract, fit)
    found, _ = together(lambda: greeks(contract, fit.model, market, method), lambda: _refit_of(fit))
    return risks_of(fit, found.model, found.delta, with_quotes, with_spot)


def risks_of(fit: Fit, by_model: FactorModel, delta: Any, with_quotes: bool, with_spot: bool) -> tuple[Any, Any]:
    """The same, from one asset's Greeks."""
    slopes = model_slopes(jax.device_get(by_model))
    shape, rows = slopes.shape[:-1], slopes.reshape(-1, slopes.shape[-1])
    by_quote = risk_of_slopes(fit, rows).reshape(*shape, fit.quotes_used).astype(slopes.dtype) if with_quotes else None
    by_spot = (np.asarray(delta) + refit_delta(fit, rows).reshape(shape)).astype(slopes.dtype) if with_spot else None
    return by_quote, by_spot


def model_slopes(by_model: FactorModel) -> np.ndarray:
    """`Greeks.model` along a last axis: the named values, and then any table."""
    tables = (own.values for own in vars(by_model).values() if isinstance(own, Leverage))
    flat = [table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1]) for table in tables]
    return np.concatenate([*(value[..., None] for value in named_values(by_model).values()), *flat], axis=-1)


def risk_of_slopes(fit: Fit, slopes: np.ndarray) -> np.ndarray:
    """From rows of `model_slopes` to rows of risks."""
    with on_host():
        refit = _refit_of(fit)
        rows = [refit.to_quotes(row) for row in slopes.astype(float)]
    return np.where(fit.quotes["vol"] > 0, np.reshape(rows, (len(slopes), fit.quotes_used)), np.nan)


def refit_delta(fit: Fit, slopes: np.ndarray) -> np.ndarray:
    """From rows of `model_slopes` to what fitting again adds to each delta."""
    with on_host():
        refit = _refit_of(fit)
        return np.array([refit.to_spot(row) for row in slopes.astype(float)]) / np.max(fit.market.spot)


class _LocalRefit:
    """As a `Response`, through a local volatility and any leverage, and through the Heston fit that shaped them."""

    def __init__(self, fit: Fit, recipe: Recipe) -> None:
        assert recipe.local is not None
        self._surface, self._heston = (
            surface_of(recipe, fit.quotes, fit.market),
            Response(fit, recipe, recipe.local.heston),
        )
        self._table = next(own for own in vars(fit.model).values() if isinstance(own, Leverage))
        self._run, self._mixing = None, np.zeros(0)
        if not isinstance(fit.model, LocalVol):
            base, self._run = as_vector(recipe.local.heston), self._surface.leverage(fit.mixing or 0.0, coarse=True)
            self._mixing = np.divide(as_vector(fit.model), base, out=np.ones(len(base)), where=base != 0)

    def _pulled_back(self, slopes: np.ndarray) -> tuple[Slopes, np.ndarray]:
        own, by_table = slopes[: len(self._mixing)], slopes[len(self._mixing) :].reshape(self._table.values.shape)
        if self._run is None:
            return self._surface.pull_back_local(by_table), by_table
        found = self._surface.pull_back(self._run, by_table)
        return found._replace(heston=found.heston + self._mixing * own), by_table

    def to_quotes(self, slopes: np.ndarray) -> np.ndarray:
        found, _ = self._pulled_back(slopes)
        return found.vols + self._heston.to_quotes(found.heston)

    def to_spot(self, slopes: np.ndarray) -> np.ndarray:
        """A higher spot lowers each quote's moneyness, and carries the table along."""
        found, by_table = self._pulled_back(slopes)
        carried = -np.sum(by_table * np.gradient(self._table.values, np.log(self._table.spots), axis=1))
        return carried - found.moneyness + self._heston.to_spot(found.heston)


_REFITS: weakref.WeakKeyDictionary[Fit, dict[Any, Response | _LocalRefit]] = weakref.WeakKeyDictionary()


def _refit_of(fit: Fit) -> Response | _LocalRefit:
    """It depends on the fit alone and takes seconds to prepare, so it is kept for as long as the fit."""
    known, precision, recipe = _REFITS.setdefault(fit, {}), jnp.result_type(float), fit._recipe
    assert recipe is not None
    if precision not in known:
        with on_host():
            known[precision] = Response(fit, recipe, fit.model) if recipe.local is None else _LocalRefit(fit, recipe)
    return known[precision]
