"""Alternating direction implicit methods, the default."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxheston._descriptions.contract import Option, is_american
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import Range, check_choice, require_one
from jaxheston._methods.fd.backward import Advance, State, Stepper
from jaxheston._methods.fd.events.conditions import Conditions
from jaxheston._methods.fd.grid.nodes import Level
from jaxheston._methods.fd.grid.presets import ACCURACIES, Sizes, preset_sizes
from jaxheston._methods.fd.operator.assembly import assemble
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.fd.steppers.schemes import SCHEMES, Stage, predict
from jaxheston._methods.schedule import Schedule, per_time
from jaxheston._models.heston import Heston

# The first update of the multiplier in a step is blunted by the implicit solves, so it is amplified.
_OVER_RELAXATION = 2.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class ADI(FiniteDifference):
    """Finite differences with ADI time steps. Prices every contract.

    scheme: "douglas", "cs" (Craig-Sneyd), "mcs" (Modified Craig-Sneyd) or "hv" (Hundsdorfer-Verwer).
    accuracy: "fast", "standard" or "high". Sets the grid, unless `grid` is given.
    weight: the scheme's θ. By default ½, ½, ⅓ and ½ + √3/6.
    damping: how many steps after maturity and after each date become two implicit half steps.
    extrapolate: whether to combine the grid with a coarser one by Richardson extrapolation.
    early_exercise: "splitting" (Ikonen and Toivanen's multiplier) or "projection".
    """

    scheme: str = "mcs"
    accuracy: str = "standard"
    weight: float | None = None
    early_exercise: str = "splitting"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("ADI.scheme", self.scheme, tuple(SCHEMES))
        check_choice("ADI.accuracy", self.accuracy, ACCURACIES)
        check_choice("ADI.early_exercise", self.early_exercise, ("splitting", "projection"))
        if self.weight is not None:
            vars(self)["weight"] = float(require_one("ADI.weight", self.weight, Range(0, 2, 0.5, open_low=True)))

    @property
    def _weight(self) -> float:
        return SCHEMES[self.scheme].recommended_weight if self.weight is None else self.weight

    def _can_fail(self) -> bool:
        return self._weight < SCHEMES[self.scheme].recommended_weight

    def _explain_failure(self, diagnosis: float) -> str:
        return f"ADI is unstable with the weight {self._weight:g}. Raise it, or leave it out."

    def _time_order(self, option: Option) -> int:
        if is_american(option) and self.early_exercise == "projection":
            return 1
        return SCHEMES[self.scheme].order(self._weight)

    def _default_sizes(self, option: Option, market: Market) -> Sizes:
        sizes = preset_sizes(self.accuracy, option, market)
        return sizes._replace(time=sizes.time * (SCHEMES[self.scheme].steps if self._time_order(option) == 2 else 4))

    def _stepper(self, conditions: Conditions, model: Heston, level: Level) -> Stepper:
        operator_of = assemble(model, conditions)
        correct, free = SCHEMES[self.scheme].correct, conditions.free[:, :, None]

        def prepare(first: Schedule) -> Advance:
            operator, dt, damped = operator_of(first), first.share, first.damped
            solves = operator.factor(dt * jnp.where(damped, 1.0, self._weight))

            def advance(state: State, source: jax.Array, step: Schedule) -> State:
                stage = predict(operator, solves, self._weight, dt, state.values, source, damped)

                def corrected(stage: Stage) -> jax.Array:
                    return state.values + jnp.where(damped, stage.predicted, correct(stage))

                if state.multiplier is None:
                    return state._replace(values=corrected(stage))

                # Ikonen and Toivanen's update λ ← max(λ + (payoff − u)/Δt, 0), once after each stage, which
                # makes it second order in time. Its effect on u goes through the solves: added node by node,
                # it leaves u rough in the variance, and ADI steps amplify that when σ²Δt is large.
                def updated(multiplier: jax.Array, u: jax.Array, gain: jax.Array | float) -> jax.Array:
                    raised = multiplier + per_time(gain * free[:, :1], dt) * (floor - u[:, :1])
                    return jnp.where(raised < 0, 0.0, raised)  # a maximum's derivative costs a division

                floor = conditions.floor(step.closing)
                midway = updated(state.multiplier, state.values + stage.predicted, ~damped * _OVER_RELAXATION)
                u = corrected(stage._replace(explicit=stage.explicit + dt * (midway - state.multiplier) * free))
                final = updated(midway, u, 1.0)
                return State(u + stage.solve(dt * (final - midway) * free), final, None)

            return advance

        return Stepper(prepare, "multiplier" if self.early_exercise == "splitting" else "projection")
