"""Alternating direction implicit methods, the default."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston import pde
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.functions import is_users
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.validation import Range, check_choice, require_one
from jaxheston._methods.fd.backward import Stepping
from jaxheston._methods.fd.declared_states import explain_state, misdeclared
from jaxheston._methods.fd.events.exercise import Splitting
from jaxheston._methods.fd.events.frame import Frame, FramedStep, can_move_nodes
from jaxheston._methods.fd.grid.presets import ACCURACIES, STRIKE_TOLERANCES, Grid, Level, Sizes, preset_sizes
from jaxheston._methods.fd.operator.assembly import assemble, operators
from jaxheston._methods.fd.own_scheme import scheme_code
from jaxheston._methods.fd.representative import representative
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.method import Evaluate, Hints
from jaxheston._methods.schedule import Schedule
from jaxheston._models.interface import FactorModel, changes_with_time
from jaxheston._models.layout import layout_of

_SCHEMES: dict[str, type[pde.Scheme]] = {
    "douglas": pde.Douglas,
    "cs": pde.CraigSneyd,
    "mcs": pde.ModifiedCraigSneyd,
    "hv": pde.HundsdorferVerwer,
}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class ADI(FiniteDifference):
    """Finite differences with ADI time steps. Prices every contract under every model.

    Args:
        scheme: "douglas", "cs" (Craig-Sneyd), "mcs" (Modified Craig-Sneyd), "hv" (Hundsdorfer-Verwer) or any
            `pde.Scheme`.
        accuracy: "fast", "standard" or "high". Sets the grid, unless `grid` is given.
        weight: the scheme's θ. By default it is the least that is stable for the model's number of factors.
        damping: how many steps after maturity and after each date become two implicit half steps. The default scheme
            needs none after the later dates of a note's daily watch.
        extrapolate: whether to combine the grid with a coarser one by Richardson extrapolation.
        early_exercise: "splitting" (Ikonen and Toivanen's multiplier) or "projection".
    """

    scheme: str | pde.Scheme = "mcs"
    accuracy: str = "standard"
    weight: float | None = None
    early_exercise: str = "splitting"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.scheme, pde.Scheme):
            check_choice("ADI.scheme, unless it is an instance of a pde.Scheme,", self.scheme, tuple(_SCHEMES))
        elif self.weight is not None:
            raise ValueError("ADI.weight goes with a scheme's name. Give a pde.Scheme its own weight.")
        check_choice("ADI.accuracy", self.accuracy, ACCURACIES)
        check_choice("ADI.early_exercise", self.early_exercise, ("splitting", "projection"))
        if self.weight is not None:
            vars(self)["weight"] = float(require_one("ADI.weight", self.weight, Range(0, 2, 0.5, open_low=True)))

    def tree_flatten(self) -> tuple[tuple[()], tuple["ADI", str]]:
        """It is static, and known also by what a user's scheme computes now."""
        return (), (self, scheme_code(self._scheme))

    @classmethod
    def tree_unflatten(cls, static: tuple["ADI", str], _: tuple[()]) -> "ADI":
        return static[0]

    @property
    def _scheme(self) -> pde.Scheme:
        return self.scheme if isinstance(self.scheme, pde.Scheme) else _SCHEMES[self.scheme](self.weight)

    def _explain_failure(self, rules: Rules, evaluate: Evaluate) -> str:
        if rules.is_users and rules.states and (wrong := evaluate(ADI._misdeclared) > 0).any():
            return explain_state(rules, int(np.nonzero(wrong)[-1].min()))
        if self._scheme.weight is not None:
            return f"ADI is unstable with the weight {self._scheme.weight:g}. Raise it, or leave it out."
        if is_users(type(self._scheme)):
            return f"ADI is unstable with the scheme {type(self._scheme).__name__}. Raise Grid.time, or use another."
        return (
            "The price is not a number. A payoff or a leverage must be finite, and a leverage not negative. If they "
            "are, the solve went unstable: use a higher accuracy, or method=MonteCarlo()."
        )

    def _misdeclared(self, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        rules = representative(rules, model, market)
        return 1.0 * misdeclared(rules, rules.centre)

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        tolerance = STRIKE_TOLERANCES[ACCURACIES.index(self.accuracy)] if self.grid == Grid() else None
        hints = super()._hints(rules, model, market)
        return hints._replace(takes_curves=can_move_nodes(rules), strike_tolerance=tolerance)

    def _time_order(self, rules: Rules, model: FactorModel) -> int:
        if rules.stops_any_time and self.early_exercise == "projection":
            return 1
        return self._scheme.order(self._scheme.weight_in(self._count_directions(model)))

    def _damps_itself(self, model: FactorModel) -> bool:
        """At its weight for up to two directions, this scheme halves the stiffest ripples in each step."""
        is_default = self._scheme == pde.ModifiedCraigSneyd()
        return is_default and self._count_directions(model) <= 2

    def _count_directions(self, model: FactorModel) -> int:
        return 1 + len(layout_of(model).names)

    def _preset(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        return preset_sizes(self.accuracy, rules, model, market, dates)

    def _default_sizes(self, rules: Rules, model: FactorModel, market: Market, dates: int) -> Sizes:
        sizes = self._preset(rules, model, market, dates)
        return sizes._replace(
            time=sizes.time * (self._scheme.steps_needed if self._time_order(rules, model) == 2 else 4)
        )

    def _operators(self, frame: Frame, model: FactorModel) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
        """The operator of a step, given its inverses; and what finds those for all steps ahead."""
        operator_of = assemble(model, frame)

        def ahead(steps: Schedule) -> dict[int, jax.Array]:
            if changes_with_time(model):
                return {}
            any_step = operators(model, frame.mesh, frame.rules.maturity)(0.0, 0.0)
            return any_step.inverses(self._scheme, steps.share, steps.damped)

        return lambda step, inverses: operator_of(step).knowing(inverses), ahead

    def _stepping(self, frame: Frame, model: FactorModel, level: Level) -> Stepping:
        (operator_of, ahead), scheme, mesh = self._operators(frame, model), self._scheme, frame.mesh
        has_multiplier = frame.rules.stops_any_time and self.early_exercise == "splitting"

        def prepare(first: FramedStep, inverses: Any = None) -> Callable[..., tuple[jax.Array, Any]]:
            stage_of = scheme.prepare(operator_of(first, inverses), first.share, first.damped)

            def advance(u: jax.Array, source: jax.Array, step: FramedStep, multiplier: Any) -> tuple[jax.Array, Any]:
                if not has_multiplier:
                    return scheme.finish(stage_of(u, source), step.damped), None
                return Splitting().staged(step, scheme, stage_of, u, source, multiplier)

            return advance

        if not has_multiplier:
            return Stepping(pde.Stepper(prepare, ahead=ahead), "projection")
        return Stepping(pde.Stepper(prepare, jnp.zeros((mesh.x.size, mesh.layers, mesh.v.size)), ahead), "multiplier")
