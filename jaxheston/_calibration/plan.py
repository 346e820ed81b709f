"""The stages of a calibration: starting points, a cheap first fit, and the runs of the optimizer."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from jaxheston._calibration import driver, starting
from jaxheston._calibration.bounds import Box, build_box
from jaxheston._calibration.loss import Loss
from jaxheston._calibration.optimizer import levenberg_marquardt
from jaxheston._calibration.quotes.quotes import Quotes, as_groups
from jaxheston._calibration.quotes.weights import resolve_weights
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import check_choice, check_count
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method
from jaxheston._models.heston import PARAMETERS, Heston, check_one_model

_DEFAULT_OPTIMIZER = levenberg_marquardt()
_DEFAULT_STEPS, _OTHER_STEPS = 200, 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """The arguments of `calibrate` that are the same for every surface, once checked."""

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
        if self.initial is None:
            centre = starting.from_the_smiles(groups)
        else:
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


def make_plan(arguments: Mapping[str, Any]) -> Plan:
    """From every keyword argument of `calibrate`."""
    initial, optimizer, max_steps = (arguments[name] for name in ("initial", "optimizer", "max_steps"))
    check_choice("loss", arguments["loss"], ("vol", "price"))
    check_count("starts", arguments["starts"], 1, 1000)
    if initial is not None:
        check_one_model("initial", initial)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax optimizer such as optax.lbfgs(), got {optimizer!r}.")
    if not (arguments["progress"] is None or callable(arguments["progress"])):
        raise TypeError("progress must be a function of the count of steps and the loss.")
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if optimizer is None else _OTHER_STEPS
    check_count("max_steps", max_steps, 1, 1_000_000)
    return Plan(
        initial=initial,
        optimizer=optimizer or _DEFAULT_OPTIMIZER,
        max_steps=max_steps,
        box=build_box(arguments["bounds"], arguments["fixed"], initial),
        loss_options={name: arguments[name] for name in ("loss", "feller_penalty", "prior", "prior_weight")},
        **{name: arguments[name] for name in ("method", "weights", "starts", "progress")},
    )
