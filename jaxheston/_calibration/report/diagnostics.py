"""From the state of a finished optimisation to a `Fit`, with standard errors and warnings."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxheston._calibration.optimisers.minimise import Outcome
from jaxheston._calibration.problem.parameters import Box, base_name
from jaxheston._calibration.problem.penalties import Regulariser
from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._calibration.report.fit import Fit, Recipe
from jaxheston._contracts.option import Option, is_vanilla
from jaxheston._descriptions.market import Market
from jaxheston._models.interface import FactorModel, has_jumps
from jaxheston._models.parameters import named_values, with_values

_QUOTE_NOISE = {"vol": 1e-3, "price": 2e-4}  # the least that real quotes have, for judging what they identify
_LONG_SPAN = 2.0  # years between the first expiry and the last
_POOR = 0.003  # a root mean square error in volatility


class Held(NamedTuple):
    """The parameters that were regularised toward the model's convention."""

    names: list[str]
    firmly: bool


def summarise(
    groups: Sequence[Quotes],
    template: FactorModel,
    outcome: Outcome,
    recipe: Recipe,
    regularisers: Sequence[Regulariser],
    held: Held,
) -> Fit:
    """`outcome.prices` are in the quotes' order."""
    if not np.isfinite(outcome.value):
        raise ValueError("The loss is not finite at the starting point. Try another initial= or method=.")
    box, parameters, names = recipe.box, outcome.parameters, list(named_values(template))
    table, noise = _joined_table(groups, outcome.prices), float(np.sqrt(outcome.data.value))
    errors = standard_errors(outcome, box, regularisers, len(recipe.weights))
    assumed = np.isin([base_name(name) for name in names], held.names)

    warnings = [warning for quotes in groups for warning in quotes.warnings]
    warnings[:0] = [] if outcome.converged else [f"The fit did not converge in {len(outcome.history)} steps."]
    warnings += [
        f"{name} sits on its bound, at {value:.4g}."
        for name, value, stuck in zip(names, parameters, box.on_bound(parameters), strict=True)
        if stuck
    ]
    warnings += _assumed(template, held, table["maturity"])
    vague = errors * max(noise, _QUOTE_NOISE[recipe.loss]) > 0.5 * np.where(box.logs, parameters, 0.5)
    warnings += _unidentified(table, np.array(names)[vague & box.free & ~assumed])
    errors = np.where(assumed & held.firmly, np.inf, errors * max(noise, 1e-300))
    model = with_values(template, parameters)
    fit = Fit(
        model=dataclasses.replace(jax.tree.map(np.array, model)),
        market=groups[0].market,
        converged=outcome.converged,
        standard_errors=dict(zip(names, errors.tolist(), strict=True)),
        warnings=tuple(warnings),
        history=outcome.history,
        quotes=table,
        quotes_dropped=dict(sum((Counter(quotes.dropped) for quotes in groups), Counter())),
        date=groups[0].date,
        notes=tuple(note for quotes in groups for note in quotes.notes),
        _recipe=recipe,
    )
    return dataclasses.replace(fit, notes=(*fit.notes, *_advice(fit)))


def _advice(fit: Fit) -> list[str]:
    if not fit.rmse_vol > _POOR or (fit.inside_spread or 0) > 0.8:
        return []
    richer = {
        "model='bates' (--model bates) for steep short smiles": not has_jumps(fit.model),
        "breaks='expiries' (--breaks expiries) for the term structure": (
            not fit.model._pieces() and np.ptp(fit.quotes["maturity"]) > 0
        ),
        "model='slv' (--model slv) to match every quote": True,
    }
    ways = "; ".join(way for way, applies in richer.items() if applies)
    return [f"The RMSE is {100 * fit.rmse_vol:.2f} volatility points. Try {ways}."]


def model_vols(prices: np.ndarray, quoted: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """A model price too low to have a volatility is a large error, and must not vanish from the RMSE."""
    vols = volatilities.implied_vols(prices, option, market)
    return np.where(np.isnan(vols) & (prices < quoted), 0.0, vols)


def _joined_table(groups: Sequence[Quotes], prices: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    tables = list(map(_quote_table, groups, prices))
    return {name: np.concatenate([part[name] for part in tables]).astype(float) for name in tables[0]}


def _quote_table(quotes: Quotes, model_prices: np.ndarray) -> dict[str, np.ndarray]:
    option, market, missing = quotes.option, quotes.market, np.full(len(quotes), np.nan)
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
        "model_vol": model_vols(model_prices, quotes.price, option, market) if is_vanilla(option) else missing,
    }


def standard_errors(outcome: Outcome, box: Box, regularisers: Sequence[Regulariser], count: int) -> np.ndarray:
    """Per unit of the quotes' root mean square error: the root of the diagonal of (JᵀJ)⁻¹ over the free parameters."""
    free, errors = box.free, np.zeros(len(box.free))
    rows = np.concatenate([regulariser.matrix for regulariser in regularisers]) / np.where(
        box.logs, outcome.parameters + 1e-12, 1.0
    )
    gram = np.asarray(outcome.data.curvature, float) / 2 + rows.T @ rows
    scale = np.sqrt(np.diag(gram)[free]) + 1e-150
    values, vectors = np.linalg.eigh(gram[np.ix_(free, free)] / np.outer(scale, scale))
    inflation = np.sum(vectors**2 / np.maximum(values, 1e-16), axis=1)
    errors[free] = np.where(inflation < 1e13, np.sqrt(inflation) / scale, np.inf)
    return errors / np.sqrt(max(count - free.sum(), 1))


def _assumed(template: FactorModel, held: Held, maturities: np.ndarray) -> list[str]:
    convention = template.undetermined()
    if convention is None or not held.names:
        return []
    values = {convention.tied[0]: convention.tied[1]} | {name: f"{value:g}" for name, value in convention.held.items()}
    cause = "the term structure is too short"
    if held.firmly:
        cause = "there is only one expiry, or a few close together"
    elif np.ptp(maturities) > _LONG_SPAN:
        cause = "their term structure shows no reversion to a long-run level"
    return [
        f"The quotes cannot identify {', '.join(sorted(held.names))}: {cause}. The fit "
        f"{'holds' if held.firmly else 'leans to'} {' and '.join(f'{name} = {values[name]}' for name in held.names)}, "
        "so other maturities rest on that assumption. Add expiries, fix a parameter or give a prior."
    ]


def _unidentified(table: dict[str, np.ndarray], vague: np.ndarray) -> list[str]:
    deviations = np.abs(np.log(table["strike"] / table["forward"])) / (table["vol"] * np.sqrt(table["maturity"]))
    remedy = "Add quotes, fix a parameter or give a prior."
    if (deviations < 0.5).all():
        return [
            f"The quotes cannot identify {', '.join(vague) or 'the smile'}: there are no quotes in the wings. {remedy}"
        ]
    cause = "the standard error is large" if np.ptp(table["maturity"]) else "there is only one expiry"
    return [f"The quotes cannot identify {', '.join(vague)}: {cause}. {remedy}"] if len(vague) else []
