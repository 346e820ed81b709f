"""The four ADI schemes for u' = Au + b with A = A₀ + A₁ + A₂, in increments d = Y − u.

Each starts with the Douglas predictor d = solve(Δt(Au + b)), where solve inverts
(I − θΔtA₁)(I − θΔtA₂), and then corrects it.

Reference: K. in 't Hout, ADI finite difference schemes for the Heston model with correlation, 2010.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxheston._methods.fd.operator import Operator, Solve


class Stage(NamedTuple):
    """What a corrector works from."""

    solve: Solve
    explicit: jax.Array  # Δt(Au + b)
    predicted: jax.Array  # d
    mixed: jax.Array  # ΔtA₀d
    whole: jax.Array  # ΔtAd
    weight: float  # θ


def predict(
    operator: Operator, solves: tuple[Solve, Solve], dt: jax.Array, weight: float, rate: jax.Array
) -> Stage:
    """The Douglas step from `rate` = Au + b."""
    solve_spot, solve_variance = solves
    halfway = solve_spot(dt * rate)
    predicted = solve_variance(halfway)
    mixed = dt * operator.mixed(predicted)
    variance = (predicted - halfway) / weight  # ΔtA₂d, by the equation just solved
    whole = mixed + dt * operator.spot(predicted) + variance
    return Stage(lambda rhs: solve_variance(solve_spot(rhs)), dt * rate, predicted, mixed, whole, weight)


def douglas(stage: Stage) -> jax.Array:
    return stage.predicted


def craig_sneyd(stage: Stage) -> jax.Array:
    return stage.solve(stage.explicit + stage.mixed / 2)


def modified_craig_sneyd(stage: Stage) -> jax.Array:
    return stage.solve(stage.explicit + stage.weight * stage.mixed + (1 / 2 - stage.weight) * stage.whole)


def hundsdorfer_verwer(stage: Stage) -> jax.Array:
    return stage.predicted + stage.solve(stage.explicit + stage.whole / 2 - stage.predicted)


class Scheme(NamedTuple):
    correct: Callable[[Stage], jax.Array]
    recommended_weight: float
    order: Callable[[float], int]  # in time, for a given weight


SCHEMES = {
    "douglas": Scheme(douglas, 1 / 2, lambda _: 1),
    "cs": Scheme(craig_sneyd, 1 / 2, lambda weight: 2 if weight == 1 / 2 else 1),
    "mcs": Scheme(modified_craig_sneyd, 1 / 3, lambda _: 2),
    "hv": Scheme(hundsdorfer_verwer, 1 / 2 + math.sqrt(3) / 6, lambda _: 2),
}
