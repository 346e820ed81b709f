"""Alternating direction implicit methods, the default."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import Range, check_choice, require_one
from jaxheston._methods.fd.backward import Advance, State, Stepper
from jaxheston._methods.fd.events.exercise import staged_multiplier
from jaxheston._methods.fd.events.frame import Frame, can_move_nodes
from jaxheston._methods.fd.grid.presets import ACCURACIES, STRIKE_TOLERANCES, Grid, Level, Sizes, preset_sizes
from jaxheston._methods.fd.operator.assembly import assemble
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.fd.steppers.schemes import SCHEMES, predict
from jaxheston._methods.schedule import Schedule
from jaxheston._models.interface import Model


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class ADI(FiniteDifference):
    """Finite differences with ADI time steps. Prices every contract under every model.

    Args:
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
        if not self._can_fail():
            return super()._explain_failure(diagnosis)
        return f"ADI is unstable with the weight {self._weight:g}. Raise it, or leave it out."

    def _takes_curves_freely(self, rules: Rules) -> bool:
        return can_move_nodes(rules)

    def _strike_tolerance(self) -> float | None:
        return STRIKE_TOLERANCES[ACCURACIES.index(self.accuracy)] if self.grid == Grid() else None

    def _time_order(self, rules: Rules) -> int:
        if rules.stops_any_time and self.early_exercise == "projection":
            return 1
        return SCHEMES[self.scheme].order(self._weight)

    def _default_sizes(self, rules: Rules, model: Model, market: Market, dates: int) -> Sizes:
        sizes = preset_sizes(self.accuracy, rules, model, market, dates)
        return sizes._replace(time=sizes.time * (SCHEMES[self.scheme].steps if self._time_order(rules) == 2 else 4))

    def _stepper(self, frame: Frame, model: Model, level: Level) -> Stepper:
        operator_of = assemble(model, frame)
        correct = SCHEMES[self.scheme].correct

        def prepare(first: Schedule) -> Advance:
            operator, dt, damped = operator_of(first), first.share, first.damped
            solves = operator.factor(dt * jnp.where(damped, 1.0, self._weight))

            def advance(state: State, source: jax.Array, step: Schedule) -> State:
                stage = predict(operator, solves, self._weight, dt, state.values, source, damped)

                def corrected(more_source: jax.Array | float = 0.0) -> jax.Array:
                    change = correct(stage._replace(explicit=stage.explicit + more_source))
                    return state.values + jnp.where(damped, stage.predicted, change)

                if state.multiplier is None:
                    return state._replace(values=corrected())
                predicted = state.values + stage.predicted
                values, multiplier = staged_multiplier(frame, step, state.multiplier, predicted, corrected, stage.solve)
                return state._replace(values=values, multiplier=multiplier)

            return advance

        return Stepper(prepare, "multiplier" if self.early_exercise == "splitting" else "projection")
