"""A model that contains a simpler one must fit at least as well as that does."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxheston._calibration.optimisers.minimise import Stages
from jaxheston._calibration.parametric import parametric_fit
from jaxheston._calibration.problem.parameters import base_name
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.report.fit import Fit
from jaxheston._calibration.settings import Settings

_FAINT = 0.01  # of the usual first guess: where a parameter that the special case sets to zero starts again


def no_worse_than_nested(settings: Settings, groups: tuple[Quotes, ...]) -> Stages[Fit]:
    """The search can end in a local minimum, and an American chain's forwards depend on the model."""
    fit, special = (yield from parametric_fit(settings, groups)), settings.kind.special_case()
    steered = (
        settings.max_steps or settings.optimizer or settings.prior or not isinstance(settings.fixed or {}, Mapping)
    )
    if not special or steered or special.keys() & map(base_name, [*(settings.fixed or ()), *(settings.bounds or ())]):
        return fit
    quiet = dataclasses.replace(settings, progress=None)
    simple = yield from parametric_fit(dataclasses.replace(quiet, fixed={**(settings.fixed or {}), **special}), groups)  # type: ignore[dict-item]
    if _error(fit) <= _error(simple):
        return fit
    nearby = {name: _FAINT * settings.kind.guess(None)[name] for name, value in special.items() if value == 0}
    start = dataclasses.replace(simple.model, **nearby)  # type: ignore[type-var]
    again = yield from parametric_fit(dataclasses.replace(quiet, initial=start, starts=1), groups)
    note = f"No value of {' or '.join(nearby)} above 0 was found to improve the fit."
    return min(again, dataclasses.replace(simple, notes=(*simple.notes, note)), key=_error)


def _error(fit: Fit) -> float:
    """The weighted squared error of the quotes, without any penalty."""
    assert fit._recipe is not None
    by_price = (fit.quotes["model_price"] - fit.quotes["price"]) / fit.quotes["forward"]
    errors = by_price if fit._recipe.loss == "price" or np.isnan(fit.quotes["vol"]).all() else fit.residuals
    return float(np.nansum(fit._recipe.weights * errors**2))
