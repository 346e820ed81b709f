"""From the state of a finished optimisation to a `Fit`, with standard errors and warnings."""

from collections import Counter

import jax
import numpy as np

from jaxheston._calibration.bounds import Box
from jaxheston._calibration.driver import Progress
from jaxheston._calibration.loss import Loss
from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._calibration.result import Fit
from jaxheston._descriptions.contract import is_vanilla
from jaxheston._models.heston import PARAMETERS, Heston

_QUOTE_NOISE = {"vol": 1e-3, "price": 2e-4}  # the least that real quotes have, for judging what they identify


def summarise(groups: tuple[Quotes, ...], loss: Loss, kind: str, box: Box, progress: Progress) -> Fit:
    progress = jax.device_get(progress)
    best = progress.best
    if not np.isfinite(best.value):
        raise ValueError("The loss is not finite at the starting point. Try another initial= or method=.")
    tables = [
        _quote_table(quotes, np.ravel(prices)[places])
        for quotes, places, prices in zip(groups, loss._places, best.prices, strict=True)
    ]
    table = {name: np.concatenate([part[name] for part in tables]).astype(float) for name in tables[0]}
    parameters, free = np.asarray(best.parameters, float), box.half > 0
    spare = max(len(table["price"]) - free.sum(), 1)
    unit_errors = _unit_errors(np.asarray(best.data.curvature, float) / 2, free) / np.sqrt(spare)
    noise = float(np.sqrt(best.data.value))
    warnings = [] if progress.converged else [f"The fit did not converge in {progress.steps} steps."]
    warnings += [
        f"{name} sits on its bound, at {value:.4g}."
        for name, value, stuck in zip(PARAMETERS, parameters, box.on_bound(parameters), strict=True)
        if stuck
    ]
    warnings += _unidentified(table, parameters, unit_errors * max(noise, _QUOTE_NOISE[kind]), free)
    return Fit(
        model=Heston(**dict(zip(PARAMETERS, parameters, strict=True))),
        market=groups[0].market,
        converged=bool(progress.converged),
        standard_errors=dict(zip(PARAMETERS, (unit_errors * max(noise, 1e-300)).tolist(), strict=True)),
        warnings=tuple(warnings),
        history=np.asarray(progress.history[: progress.steps], float),
        quotes=table,
        quotes_dropped=dict(sum((Counter(quotes.dropped) for quotes in groups), Counter())),
        date=groups[0].date,
        notes=tuple(note for quotes in groups for note in quotes.notes),
    )


def _quote_table(quotes: Quotes, model_prices: np.ndarray) -> dict[str, np.ndarray]:
    option, market, missing = quotes.option, quotes.market, np.full(len(quotes), np.nan)
    model_vols = missing
    if is_vanilla(option):
        model_vols = volatilities.implied_vols(model_prices, option, market)
        # A model price too low to have a volatility is a large miss, and must not vanish from the error.
        model_vols = np.where(np.isnan(model_vols) & (model_prices < quotes.price), 0.0, model_vols)
    return {
        "kind": option.kind,
        "strike": option.strike,
        "maturity": option.maturity,
        "forward": volatilities.forwards(option, market),
        "price": quotes.price,
        "model_price": model_prices,
        "bid": missing if quotes.bid is None else quotes.bid,
        "ask": missing if quotes.ask is None else quotes.ask,
        "vol": quoted_vols(quotes),
        "model_vol": model_vols,
    }


def _unit_errors(gram: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The root of the diagonal of (JᵀJ)⁻¹ over the free parameters."""
    errors = np.zeros(len(free))
    scale = np.sqrt(np.diag(gram)[free]) + 1e-150
    values, vectors = np.linalg.eigh(gram[np.ix_(free, free)] / np.outer(scale, scale))
    inflation = np.sum(vectors**2 / np.maximum(values, 1e-16), axis=1)
    errors[free] = np.where(inflation < 1e13, np.sqrt(inflation) / scale, np.inf)
    return errors


def _unidentified(
    table: dict[str, np.ndarray], parameters: np.ndarray, errors: np.ndarray, free: np.ndarray
) -> list[str]:
    deviations = np.abs(np.log(table["strike"] / table["forward"])) / (table["vol"] * np.sqrt(table["maturity"]))
    vague = errors > 0.5 * np.append(parameters[:4], 0.5)
    causes = {
        "there is only one expiry": np.isin(PARAMETERS, ("kappa", "theta")) & (np.ptp(table["maturity"]) == 0),
        "there are no quotes in the wings": np.isin(PARAMETERS, ("sigma", "rho")) & (deviations < 0.5).all(),
    }
    causes["the standard error is large"] = vague & ~np.any(list(causes.values()), axis=0)
    return [
        f"The quotes cannot identify {', '.join(np.array(PARAMETERS)[affected & free])}: {cause}. "
        "Add quotes, fix a parameter or give a prior."
        for cause, affected in causes.items()
        if (affected & free).any()
    ]
