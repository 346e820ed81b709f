"""Calibration from quotes to a `Fit`."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import optax

from jaxheston._calibration.local.fitting import local_fit
from jaxheston._calibration.nested import no_worse_than_nested
from jaxheston._calibration.optimisers.minimise import Stages, run_alone, run_together
from jaxheston._calibration.problem.options import DEFAULT_PRIOR_WEIGHT
from jaxheston._calibration.quotes.quotes import Quotes, as_groups
from jaxheston._calibration.report.fit import Fit
from jaxheston._calibration.settings import Settings
from jaxheston._descriptions.pytree import NumbersLike
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.devices import on_host
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel, has_leverage


def calibrate(
    quotes: Quotes | Sequence[Quotes],
    *,
    model: str | type[FactorModel] = "heston",
    breaks: NumbersLike | str | None = None,
    mixing: float | None = None,
    initial: FactorModel | None = None,
    method: Method | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: str = "vol",
    weights: NumbersLike | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    fixed: Mapping[str, float] | Collection[str] | None = None,
    feller_penalty: float = 0.0,
    prior: FactorModel | None = None,
    prior_weight: float = DEFAULT_PRIOR_WEIGHT,
    starts: int = 1,
    max_steps: int | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Fit:
    """Fit a model to `quotes`, or to several `Quotes` at once, such as vanillas and barriers.

    Args:
        model: "heston", "bates", "slv", "local", "black-scholes", "double-heston", "heston-hull-white" or a class of
            your own.
        breaks: times in years, or "expiries", at which θ, σ and ρ may change.
        mixing: for "slv", the share of the Heston fit's σ to keep. By default the highest up to 1 that fits.
        initial: where to start, by default from the smiles. It implies its own type and pieces.
        optimizer: an Optax optimizer that needs only the loss and its gradient; by default `levenberg_marquardt()`.
        bounds: {name: (lowest, highest)}. They hold at every step.
        fixed: {name: value}, or names to hold at `initial`.
        starts: the number of starting points, of which the best result is kept.
        progress: called after each step with the count of steps and the loss.

    `Loss` describes the other arguments.
    """
    settings = Settings(
        model=model,
        breaks=breaks,
        mixing=mixing,
        initial=initial,
        method=method,
        optimizer=optimizer,
        loss=loss,
        weights=weights,
        bounds=bounds,
        fixed=fixed,
        feller_penalty=feller_penalty,
        prior=prior,
        prior_weight=prior_weight,
        starts=starts,
        max_steps=max_steps,
        progress=progress,
    )
    with on_host():
        return run_alone(_stages(settings, quotes), progress)


def calibrate_many(surfaces: Sequence[Quotes | Sequence[Quotes]], **options: Any) -> list[Fit]:
    """A separate fit to each surface, in one batch over all devices. `options` are `calibrate`'s, less `progress`."""
    if unknown := set(options) - ({field.name for field in dataclasses.fields(Settings)} - {"progress"}):
        raise TypeError(f"calibrate_many has no option {min(unknown)!r}.")
    if isinstance(surfaces, Quotes):
        raise TypeError("calibrate_many takes a list of Quotes. For one surface, use calibrate.")
    settings = Settings(**options)
    with on_host():
        return run_together([_stages(settings, quotes) for quotes in surfaces])


def _stages(settings: Settings, quotes: Quotes | Sequence[Quotes]) -> Stages[Fit]:
    if any(map(is_traced, jax.tree.leaves(as_groups(quotes)))):
        raise ValueError("calibrate cannot be used under jit, vmap or grad. Use Loss(quotes).minimise(initial).")
    return (local_fit if has_leverage(settings.kind) else no_worse_than_nested)(settings, as_groups(quotes))
