"""The four ADI schemes for u' = Au + b with A = A₀ + A₁ + A₂, in increments d = Y − u.

Each starts with the Douglas predictor d = solve(Δt(Au + b)), where solve inverts
(I − θΔtA₁)(I − θΔtA₂), and then corrects it.

Reference: K. in 't Hout, ADI finite difference schemes for the Heston model with correlation, 2010.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxheston._methods.fd.operator.assembly import Operator, Solve


class Stage(NamedTuple):
    """What a corrector works from."""

    solve: Solve
    explicit: jax.Array  # Δt(Au + b)
    predicted: jax.Array  # d
    mixed: jax.Array  # ΔtA₀d
    whole: jax.Array  # ΔtAd
    weight: float  # θ


def predict(
    operator: Operator,
    solves: tuple[Solve, Solve],
    weight: float,
    dt: jax.Array,
    u: jax.Array,
    source: jax.Array,
    damped: jax.Array,
) -> Stage:
    """The Douglas step, or if `damped`, an implicit Euler step in each direction in turn.

    Only the latter removes modes that are stiff in both directions. `source` is Δtb.
    """
    solve_spot, solve_variance = solves
    rest, along_variance = operator.split(u)
    explicit, deferred = dt * (rest + along_variance) + source, damped * dt * along_variance
    halfway = solve_spot(explicit - deferred) + deferred
    predicted = solve_variance(halfway)
    mixed, spot = (dt * term for term in operator.mixed_and_spot(predicted))
    variance = (predicted - halfway) / weight  # ΔtA₂d, by the equation just solved
    whole = mixed + spot + variance
    return Stage(lambda rhs: solve_variance(solve_spot(rhs)), explicit, predicted, mixed, whole, weight)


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
    steps: int = 1  # how many it takes to match one of MCS in accuracy


SCHEMES = {
    "douglas": Scheme(douglas, 1 / 2, lambda _: 1),
    "cs": Scheme(craig_sneyd, 1 / 2, lambda weight: 2 if weight == 1 / 2 else 1, steps=2),
    "mcs": Scheme(modified_craig_sneyd, 1 / 3, lambda _: 2),
    "hv": Scheme(hundsdorfer_verwer, 1 / 2 + math.sqrt(3) / 6, lambda _: 2, steps=3),
}
