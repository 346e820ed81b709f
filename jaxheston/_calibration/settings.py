"""The arguments of `calibrate`, checked."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import optax

from jaxheston._calibration.optimisers.minimise import DEFAULT_OPTIMIZER, DEFAULT_STEPS
from jaxheston._calibration.problem import first_guess
from jaxheston._calibration.problem.loss import DEFAULT_PRIOR_WEIGHT, check_loss_options
from jaxheston._calibration.problem.parameters import Box, base_name, build_box, values_like
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._descriptions.pytree import Numbers
from jaxheston._descriptions.validation import FUTURE_YEARS, Range, check_choice, check_count, require, require_one
from jaxheston._methods.method import Method
from jaxheston._models.catalogue import BY_SHORT_NAME
from jaxheston._models.interface import Model, check_one_model, has_leverage, named_values

_OTHER_STEPS = 5000  # for an optimizer that does not know the curvature
_MOST_BREAKS = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What is the same for every surface. The fields are `calibrate`'s arguments."""

    model: str | type[Model] = "heston"
    breaks: Numbers | str | None = None
    mixing: float | None = None
    initial: Model | None = None
    method: Method | None = None
    optimizer: optax.GradientTransformation | None = None
    loss: str = "vol"
    weights: Numbers | str | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    fixed: Mapping[str, float] | Collection[str] | None = None
    feller_penalty: float = 0.0
    prior: Model | None = None
    prior_weight: float = DEFAULT_PRIOR_WEIGHT
    starts: int = 1
    max_steps: int | None = None
    progress: Callable[[int, float], None] | None = None

    def __post_init__(self) -> None:
        check_loss_options(self.method, self.loss, self.feller_penalty, self.prior, self.prior_weight)
        check_count("starts", self.starts, 1, 1000)
        check_count("max_steps", self.steps, 1, 1_000_000)
        if not (isinstance(self.model, type) and issubclass(self.model, Model)):
            check_choice("model, unless it is a subclass of Model,", self.model, tuple(BY_SHORT_NAME))
        if self.initial is not None:
            check_one_model("initial", self.initial)
        if not isinstance(self.optimizer, optax.GradientTransformation | optax.MultiSteps | None):
            raise TypeError(f"optimizer must be an Optax optimizer such as optax.lbfgs(), got {self.optimizer!r}.")
        if not (self.progress is None or callable(self.progress)):
            raise TypeError("progress must be a function of the count of steps and the loss.")
        if self.fixed and not isinstance(self.fixed, Mapping) and self.initial is None:
            raise ValueError("fixed lists names, so initial must give their values. Or write fixed={'kappa': 2.0}.")
        if self.mixing is not None:
            require_one("mixing", self.mixing, Range(0, 1, 1, hint="It is a share of the Heston fit's σ."))
            if not has_leverage(self.kind):
                raise ValueError("mixing applies only to model='slv' (--model slv).")
        self._check_breaks()

    def _check_breaks(self) -> None:
        if isinstance(self.breaks, str):
            check_choice("breaks, unless it is a list of times,", self.breaks, ("expiries",))
        elif self.breaks is not None:
            times = np.atleast_1d(require("breaks", self.breaks, FUTURE_YEARS))
            if times.ndim > 1 or times.size > _MOST_BREAKS or (np.diff(times) <= 0).any():
                raise ValueError(f"breaks must be a list of at most {_MOST_BREAKS} strictly increasing times.")

    @property
    def kind(self) -> type[Model]:
        if self.model == "heston" and self.initial is not None:
            return type(self.initial)
        return BY_SHORT_NAME[self.model] if isinstance(self.model, str) else self.model

    @property
    def steps(self) -> int:
        default = DEFAULT_STEPS if self.optimizer is None else _OTHER_STEPS
        return default if self.max_steps is None else self.max_steps

    @property
    def own_run(self) -> tuple[optax.GradientTransformation, int, bool]:
        """The last fields of a `Problem` that is the user's to steer and to watch."""
        return self.optimizer or DEFAULT_OPTIMIZER, self.steps, self.progress is not None

    def first_model(self, groups: Sequence[Quotes]) -> Model:
        maturities = np.concatenate([group.option.maturity for group in groups])
        breaks: np.ndarray | None
        if isinstance(self.breaks, str):
            breaks = first_guess.breaks_at_expiries(maturities)
        else:
            breaks = None if self.breaks is None else np.atleast_1d(np.asarray(self.breaks, float))
            if breaks is not None and breaks.size and breaks[0] >= maturities.max():
                raise ValueError(f"breaks are years, and none comes before the last expiry at {maturities.max():.3g}.")
        return first_guess.first_model(self.kind, self.initial, breaks, groups)

    def box(self, template: Model) -> Box:
        fixed = self.fixed or {}
        if not isinstance(fixed, Mapping):
            assert self.initial is not None
            names, values = [fixed] if isinstance(fixed, str) else fixed, values_like(self.initial, template)
            for name in names:
                check_choice("A name in fixed", name, list({*values, *map(base_name, values)}))
            fixed = {own: values[own] for own in named_values(template) if {own, base_name(own)} & set(names)}
        return build_box(template, self.bounds or {}, fixed)
