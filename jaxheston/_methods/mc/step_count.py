"""How many steps a simulation needs. Within one, neither the variance nor a leverage may move far."""

import jax
import numpy as np

from jaxheston._descriptions.fields import map_fields
from jaxheston._descriptions.market import Market, carry
from jaxheston._descriptions.pytree import Numbers
from jaxheston._models.factors import Spread
from jaxheston._models.interface import FactorModel, current, defines, has_leverage
from jaxheston._models.layout import layout_of

_FEWEST, _MOST = 128, 4096
_UNDER_TRACING = 1024  # for a leverage whose values are not known
_STEPS_PER_TURN = 12  # of the variance
_CHANGE_PER_STEP = 1.5e-3  # the variance of log L over one step
_PERIODS, _DEVIATIONS = 16, np.linspace(-3, 3, 121)


def _fewest(model: FactorModel) -> int:
    """Euler's step is of first order, unless there is no factor."""
    return _FEWEST if defines(model, "move") or not layout_of(model).names else 4 * _FEWEST


def steps_under_tracing(model: FactorModel) -> int:
    return _UNDER_TRACING if has_leverage(model) else _fewest(model)


def steps_for(model: FactorModel, market: Market, maturity: Numbers) -> int:
    """A power of two, so that similar inputs share a program. The longest maturity of a batch decides."""
    if not (has_leverage(model) or layout_of(model).has_variance):
        return _fewest(model)
    model, market = map_fields(lambda field: field.value if field.is_list else np.median(field.value), (model, market))
    years = float(np.max(maturity)) + 1e-9
    spread = jax.device_get(_spread(model, years))
    needed = _STEPS_PER_TURN * years * _pace(spread)
    if has_leverage(model):
        needed = max(needed, _quadratic_variation(model, market, years, float(spread.mean_variance)) / _CHANGE_PER_STEP)
    return int(np.clip(2 ** np.ceil(np.log2(np.nan_to_num(needed) + 1)), _fewest(model), _MOST))


def _pace(spread: Spread) -> float:
    """About κ + σ: how often in a year the variance reverts, or is shaken."""
    width, persistence = float(spread.volatility_range), float(spread.persistence)
    return 0.0 if min(width, persistence) < 1e-6 else (width / persistence) ** 2 + width**2 / persistence


@jax.jit
def _spread(model: FactorModel, maturity: float) -> Spread:
    return current(model, "spread")(maturity)


def _quadratic_variation(model: FactorModel, market: Market, maturity: float, variance: float) -> float:
    """Of log L along a typical path: the integral of (∂L/∂x)²·v, with x = log S roughly normal."""
    edges = np.linspace(0, maturity, _PERIODS + 1)
    logs = carry(market, edges[1:], np)[:, None] + np.sqrt(variance * edges[1:])[:, None] * _DEVIATIONS
    means = jax.jit(type(model).mean_leverage)(model, market.spot * np.exp(logs), edges[:-1], edges[1:])
    slopes = np.gradient(np.asarray(means[0]), axis=1) / np.maximum(np.gradient(logs, axis=1), 1e-12)
    weights = np.exp(-(_DEVIATIONS**2) / 2)
    return float(np.mean(slopes**2 @ weights) / weights.sum() * variance * maturity)
