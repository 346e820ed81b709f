"""Calibration from quotes to a `Fit`."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxheston._batch.sharding import device_mesh
from jaxheston._batch.tiles import row_at
from jaxheston._calibration import driver, starting
from jaxheston._calibration.bounds import Box, build_box
from jaxheston._calibration.loss import DEFAULT_PRIOR_WEIGHT, Loss
from jaxheston._calibration.optimizer import levenberg_marquardt
from jaxheston._calibration.quotes import Quotes, as_groups
from jaxheston._calibration.result import Fit
from jaxheston._calibration.summary import summarise
from jaxheston._calibration.weights import resolve_weights
from jaxheston._descriptions.model import PARAMETERS, Heston
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import check_choice, check_count, check_type
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method

_DEFAULT_OPTIMIZER = levenberg_marquardt()
_DEFAULT_STEPS, _OTHER_STEPS = 200, 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Plan:
    """The arguments of `calibrate` that are the same for every surface."""

    initial: Heston | None
    method: Method | None
    optimizer: optax.GradientTransformation
    box: Box
    loss_options: dict[str, Any]
    weights: Numbers | str | None
    starts: int
    max_steps: int
    progress: Callable[[int, float], None] | None

    def rules(self, loss: Loss) -> driver.Rules:
        exact = _is_analytic(loss) and jnp.result_type(float) == np.float64
        target, acceptable, noise = (5e-8, 1e-5, 1e-14) if exact else (1e-5, 1e-3, 4e-10)
        patience = 2 if self.optimizer is _DEFAULT_OPTIMIZER else 100
        return driver.Rules(target, acceptable, noise, patience + 2 * exact, self.max_steps)

    def run(self, loss: Loss, parameters: np.ndarray) -> driver.Progress:
        objective, rules = loss._objective, self.rules(loss)
        state = driver.start(self.optimizer, self.max_steps, objective, self.box.coordinates(parameters))
        while not state.done:
            state = driver.advance(
                self.optimizer, objective, self.box, rules, state, 1 if self.progress else self.max_steps
            )
            if self.progress:
                self.progress(int(state.steps), float(state.best.value))
        return state

    def best_run(self, loss: Loss, points: list[np.ndarray]) -> driver.Progress:
        return min((self.run(loss, point) for point in points), key=lambda state: float(state.best.value))

    def european_fit(self, groups: tuple[Quotes, ...], points: list[np.ndarray]) -> np.ndarray:
        """The Fourier fit to the same implied volatilities, which is near the answer and far cheaper."""
        shares = resolve_weights(groups, self.weights, self.loss_options["loss"])
        proxies = [
            (proxy[0], share[proxy[1]])
            for q, share in zip(groups, shares, strict=True)
            if (proxy := starting.european_proxy(q))
        ]
        if not any(share.any() for _, share in proxies):
            return points[0]
        loss = Loss(
            [q for q, _ in proxies], weights=np.concatenate([share for _, share in proxies]), **self.loss_options
        )
        quick = dataclasses.replace(self, optimizer=_DEFAULT_OPTIMIZER, max_steps=_DEFAULT_STEPS, progress=None)
        return np.asarray(quick.best_run(loss, points).best.parameters)

    def prepare(self, quotes: Quotes | Sequence[Quotes]) -> tuple[tuple[Quotes, ...], Loss, list[np.ndarray]]:
        """The quotes as they will be fitted, their loss and the starting points."""
        groups = as_groups(quotes)
        centre = starting.from_the_smiles(groups)
        if self.initial is not None:
            centre = np.array([float(getattr(self.initial, name)) for name in PARAMETERS])
        points = starting.scattered(centre, self.starts)

        def fit_first(first: Quotes) -> np.ndarray:
            return self.european_fit((first, *groups[1:]), points)

        groups = (starting.with_model_carry(groups[0], fit_first), *groups[1:])
        loss = Loss(groups, method=self.method, weights=self.weights, **self.loss_options)
        if not _is_analytic(loss) and (self.initial is None or self.starts > 1):
            points = [self.european_fit(groups, points)]
        return groups, loss, points


def _is_analytic(loss: Loss) -> bool:
    return all(isinstance(block.method, Fourier) for block in loss._objective.blocks)


def _plan(
    *,
    initial: Heston | None = None,
    method: Method | None = None,
    optimizer: optax.GradientTransformation | None = None,
    loss: str = "vol",
    weights: Numbers | str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    fixed: Mapping[str, float] | Collection[str] | None = None,
    starts: int = 1,
    max_steps: int | None = None,
    progress: Callable[[int, float], None] | None = None,
    **penalties: Any,
) -> _Plan:
    check_choice("loss", loss, ("vol", "price"))
    check_count("starts", starts, 1, 1000)
    if initial is not None:
        check_type("initial", initial, Heston)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax optimizer such as optax.lbfgs(), got {optimizer!r}.")
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if optimizer is None else _OTHER_STEPS
    check_count("max_steps", max_steps, 1, 1_000_000)
    return _Plan(
        initial=initial,
        method=method,
        optimizer=optimizer or _DEFAULT_OPTIMIZER,
        box=build_box(bounds, fixed, initial),
        loss_options={"loss": loss, **penalties},
        weights=weights,
        starts=starts,
        max_steps=max_steps,
        progress=progress,
    )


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
    plan = _plan(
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
    groups, objective, points = plan.prepare(quotes)
    return summarise(groups, objective, loss, plan.box, plan.best_run(objective, points))


def calibrate_many(surfaces: Sequence[Quotes | Sequence[Quotes]], **options: Any) -> list[Fit]:
    """A separate fit to each surface, run as one batch over all devices. `options` are `calibrate`'s."""
    plan, mesh = _plan(**options), device_mesh()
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
