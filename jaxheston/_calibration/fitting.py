"""Calibration from quotes to a `Fit`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxheston._batch.sharding import device_mesh
from jaxheston._calibration import driver
from jaxheston._calibration.loss import DEFAULT_PRIOR_WEIGHT
from jaxheston._calibration.plan import make_plan
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._calibration.result import Fit
from jaxheston._calibration.summary import summarise
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.method import Method
from jaxheston._models.heston import Heston
from jaxheston._pricing.tiles import row_at


def calibrate(
    quotes: Quotes | Sequence[Quotes],
    *,
    initial: Heston | None = None,
    method: Method | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: str = "vol",
    weights: Numbers | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    fixed: Mapping[str, float] | Collection[str] | None = None,
    feller_penalty: float = 0.0,
    prior: Heston | None = None,
    prior_weight: float = DEFAULT_PRIOR_WEIGHT,
    starts: int = 1,
    max_steps: int | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Fit:
    """Fit the five parameters to `quotes`, or to several `Quotes` at once, such as vanillas and barriers.

    initial: by default taken from the smiles, and for a PDE method improved by a Fourier fit.
    optimizer: any Optax optimizer; by default `levenberg_marquardt()`.
    bounds: {name: (lowest, highest)}. They hold at every step.
    fixed: {name: value}, or names to hold at `initial`.
    starts: the number of starting points, of which the best result is kept.
    progress: called after each step with the count of steps and the loss.

    `Loss` describes the other arguments.
    """
    plan = make_plan(locals())
    groups, objective, points = plan.prepare(quotes)
    return summarise(groups, objective, loss, plan.box, plan.best_run(objective, points))


def calibrate_many(surfaces: Sequence[Quotes | Sequence[Quotes]], **options: Any) -> list[Fit]:
    """A separate fit to each surface, in one batch over all devices. `options` are `calibrate`'s, less `progress`."""
    defaults = calibrate.__kwdefaults__ or {}
    if unknown := set(options) - (set(defaults) - {"progress"}):
        raise TypeError(f"calibrate_many has no option {min(unknown)!r}.")
    if isinstance(surfaces, Quotes):
        raise TypeError("calibrate_many takes a list of Quotes. For one surface, use calibrate.")
    plan, mesh = make_plan(defaults | options), device_mesh()
    prepared = [plan.prepare(quotes) for quotes in surfaces]
    batches: dict[Any, list[tuple[int, Any]]] = {}
    for number, (_, loss, points) in enumerate(prepared):
        objective = loss._objective
        structure = jax.tree.structure(objective), tuple(leaf.shape for leaf in jax.tree.leaves(objective))
        batches.setdefault(structure, []).extend((number, (objective, plan.box.coordinates(p))) for p in points)
    runs: list[list[driver.Progress]] = [[] for _ in prepared]
    for members in batches.values():
        padded = [problem for _, problem in members + members[:1] * (-len(members) % mesh.size)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
        rules = plan.rules(prepared[members[0][0]][1])
        states = jax.device_get(driver.finish_many(plan.optimizer, plan.max_steps, mesh, stacked, plan.box, rules))
        for position, (number, _) in enumerate(members):
            runs[number].append(row_at(states, position))
    return [
        summarise(groups, loss, plan.loss_options["loss"], plan.box, min(states, key=lambda state: state.best.value))
        for (groups, loss, _), states in zip(prepared, runs, strict=True)
    ]
