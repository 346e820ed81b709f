"""The arguments of `calibrate`, checked."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import optax

from jaxheston._calibration.optimisers.minimise import DEFAULT_OPTIMIZER, DEFAULT_STEPS
from jaxheston._calibration.problem import first_guess
from jaxheston._calibration.problem.options import DEFAULT_PRIOR_WEIGHT, check_loss_options
from jaxheston._calibration.problem.parameters import Box, base_name, build_box, values_like
from jaxheston._calibration.quotes.quotes import Quotes
from jaxheston._descriptions.pytree import AnyNumbers, unchecked
from jaxheston._descriptions.validation import FUTURE_YEARS, Range, check_choice, check_count, require, require_one
from jaxheston._methods.method import Method
from jaxheston._models.catalogue import BY_SHORT_NAME
from jaxheston._models.interface import FactorModel, check_one_model
from jaxheston._models.parameters import named_values, parameters_of
from jaxheston._models.stochastic_local_vol import StochasticLocalVol

_OTHER_STEPS = 5000  # for an optimizer that does not know the curvature
_MOST_BREAKS = 100


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """What is the same for every surface. The fields are `calibrate`'s arguments."""

    model: str | type[FactorModel] = "heston"
    breaks: AnyNumbers | str | None = None
    mixing: float | None = None
    initial: FactorModel | None = None
    method: Method | None = None
    optimizer: optax.GradientTransformation | None = None
    loss: str = "vol"
    weights: AnyNumbers | str | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    fixed: Mapping[str, float] | Collection[str] | None = None
    feller_penalty: float = 0.0
    prior: FactorModel | None = None
    prior_weight: float = DEFAULT_PRIOR_WEIGHT
    starts: int = 1
    max_steps: int | None = None
    progress: Callable[[int, float], None] | None = None

    def __post_init__(self) -> None:
        check_loss_options(self.method, self.loss, self.feller_penalty, self.prior, self.prior_weight)
        check_count("starts", self.starts, 1, 1000)
        check_count("max_steps", self.steps, 1, 1_000_000)
        if not (isinstance(self.model, type) and issubclass(self.model, FactorModel)):
            check_choice("model, unless it is a subclass of Model or FactorModel,", self.model, tuple(BY_SHORT_NAME))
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
            if not issubclass(self.kind, StochasticLocalVol):
                raise ValueError("mixing applies only to model='slv' (--model slv).")
        self._check_breaks()
        self._unfitted()

    def _unfitted(self) -> dict[str, float]:
        """The values of the parameters that options say too little about, unless they are given bounds."""
        held, given = {}, self.fixed if isinstance(self.fixed, Mapping) else {}
        fields = {field.name: field.default for field in dataclasses.fields(self.kind)}  # type: ignore[arg-type]
        for name, declared in parameters_of(self.kind).items():
            if not declared.fitted and name not in (self.bounds or ()):
                held[name] = given.get(name, getattr(self.initial, name, fields[name]))
        if missing := [name for name, value in held.items() if value is dataclasses.MISSING]:
            raise ValueError(
                f"Options on the spot say too little about {', '.join(missing)} of {self.kind.__name__}. Give them in "
                f"fixed= (--fix {missing[0]}=...) or in initial=."
            )
        return held

    def _check_breaks(self) -> None:
        if isinstance(self.breaks, str):
            check_choice("breaks, unless it is a list of times,", self.breaks, ("expiries",))
        elif self.breaks is not None:
            times = np.atleast_1d(require("breaks", self.breaks, FUTURE_YEARS))
            if times.ndim > 1 or times.size > _MOST_BREAKS or (np.diff(times) <= 0).any():
                raise ValueError(f"breaks must be a list of at most {_MOST_BREAKS} strictly increasing times.")

    @property
    def kind(self) -> type[FactorModel]:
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

    def first_model(self, groups: Sequence[Quotes]) -> FactorModel:
        maturities = np.concatenate([group.option.maturity for group in groups])
        breaks: np.ndarray | None
        if isinstance(self.breaks, str):
            breaks = first_guess.breaks_at_expiries(maturities)
        else:
            breaks = None if self.breaks is None else np.atleast_1d(np.asarray(self.breaks, float))
            if breaks is not None and breaks.size and breaks[0] >= maturities.max():
                raise ValueError(f"breaks are years, and none comes before the last expiry at {maturities.max():.3g}.")
        return unchecked(first_guess.first_model(self.kind, self.initial, breaks, groups), **self._unfitted())

    def box(self, template: FactorModel) -> Box:
        fixed = self.fixed or {}
        if not isinstance(fixed, Mapping):
            assert self.initial is not None
            names, values = [fixed] if isinstance(fixed, str) else fixed, values_like(self.initial, template)
            for name in names:
                check_choice("A name in fixed", name, list({*values, *map(base_name, values)}))
            fixed = {own: values[own] for own in named_values(template) if {own, base_name(own)} & set(names)}
        fixed = self._unfitted() | dict(fixed)
        narrower = {name: pair for name, pair in self.kind._bounds_given(fixed).items() if name not in fixed}
        return build_box(template, narrower | dict(self.bounds or {}), fixed)
