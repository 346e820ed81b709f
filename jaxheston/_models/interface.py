"""What the rest of the library asks of a model. Nothing outside this folder names a parameter, but for v0."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import Declared, check_fields, map_fields
from jaxheston._descriptions.functions import fingerprint, is_users, trace
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.validation import Range, check_type, require
from jaxheston._models.jumps import Jumps


class Parameter(NamedTuple):
    valid: Range
    bounds: tuple[float, float]
    guess: float
    piecewise: bool

    @property
    def logarithmic(self) -> bool:
        """Whether calibration works on its log."""
        return self.valid.low >= 0


def parameter(
    *,
    valid: tuple[float, float],
    bounds: tuple[float, float],
    guess: float,
    piecewise: bool = False,
    hint: str = "",
) -> Any:
    """A field of a `Model` that is validated, differentiated, calibrated and saved.

    Args:
        valid: the range outside which it is refused, with `hint` added to the message.
        bounds: where a calibration searches by default.
        guess: where it starts.
        piecewise: whether a `Piecewise` may stand for it.
    """
    declared = Parameter(Range(*valid, guess, hint=hint), bounds, guess, piecewise)
    return dataclasses.field(metadata={"parameter": declared, "declared": Declared(declared.valid)})


class Coefficients(NamedTuple):
    """Of S²u_SS, S·u_Sv, u_vv and u_v in the pricing equation, at each variance."""

    spot_diffusion: jax.Array
    mixed: jax.Array
    variance_diffusion: jax.Array
    variance_drift: jax.Array


class Spread(NamedTuple):
    """How the variance moves until a given time. It only sizes the grid, so rough figures will do.

    Attributes:
        mean_variance: the expected variance, averaged over the time, in the shape of v0.
        peak_variance: the highest that the expected variance gets, in the shape of v0.
        volatility_range: twice the standard deviation of √v, at its widest.
        persistence: the variance's own volatility, times the years for which a shock to it lasts.
        correlation: with the spot.
    """

    mean_variance: jax.Array
    peak_variance: jax.Array
    volatility_range: jax.Array
    persistence: jax.Array
    correlation: jax.Array


class Smile(NamedTuple):
    """What a model guesses its parameters from: for each expiry, the volatility at the money and its slope."""

    maturities: np.ndarray
    levels: np.ndarray  # at-the-money volatilities
    skews: np.ndarray  # their slopes in the log of the strike


class Step(NamedTuple):
    """One step of simulated paths.

    Attributes:
        variance: at its end.
        integrated: the integral of the variance over it.
        log_return: of the spot, before carry, dividends, jumps and leverage.
    """

    variance: jax.Array
    integrated: jax.Array
    log_return: jax.Array


class Model(abc.ABC):
    """A spot with a stochastic variance that starts at `v0`. Subclass it, or `Heston`, to add a model.

    A subclass is a frozen, keyword-only dataclass whose fields are made by `parameter`. It is then a pytree, and
    works in pricing, Greeks, batches, calibration and saved fits. Pricing calls the methods below with one number
    for each parameter, except that `v0` may be a vector.
    """

    v0: Numbers

    _example: ClassVar = "Heston"  # for messages
    _known: ClassVar[dict[str, type["Model"]]] = {}  # by name, for saved fits

    def __init_subclass__(cls) -> None:
        pytree(cls)
        earlier = Model._known.get(cls.__name__)
        if earlier is None or is_users(earlier):
            Model._known[cls.__name__] = cls

    def __post_init__(self) -> None:
        check_fields(self, skip=list(self._pieces()))
        for name, pieces in self._pieces().items():
            label, declared = f"{type(self).__name__}.{name}", parameters_of(type(self))[name]
            if not declared.piecewise:
                raise ValueError(f"{label} must be a number or an array of numbers. It cannot be Piecewise.")
            require(f"{label}.values", pieces.values, declared.valid)

    def _pieces(self) -> dict[str, Piecewise]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Piecewise)}

    def _consistent(self) -> Numbers:
        declared = parameters_of(type(self))
        within = (declared[name].valid.contains(pieces.values).all() for name, pieces in self._pieces().items())
        return functools.reduce(lambda a, b: a & b, within, True)

    def _prepared(self) -> Self:
        """The form in which it is priced. A user's equation may read variables that have since changed."""
        if not is_users(type(self)):
            return self

        def equation(model: Model, x: jax.Array) -> Any:
            jumps = model.jumps()
            leverage = model.mean_leverage(x[None], x[:1], x[1:])
            return model.at(x[0]).coefficients(x), leverage, jumps and (jumps.intensity, jumps.transform(x + 0j))

        dtype = jnp.result_type(float)
        one = map_fields(lambda f: jax.ShapeDtypeStruct(np.shape(f.value) if f.is_list else (), dtype), self)
        traced = trace(type(self).__name__, equation, one, jax.ShapeDtypeStruct((2,), dtype))
        return unchecked(self, _code=fingerprint(traced))

    def breaks(self) -> jax.Array:
        """The times at which parameters change, in any order."""
        return jnp.concatenate([pieces.times for pieces in self._pieces().values()] or [np.zeros(0)])

    def at(self, time: jax.Array) -> Self:
        """The model with the parameters that hold at `time`."""
        return unchecked(self, **{name: pieces.at(time) for name, pieces in self._pieces().items()})

    @abc.abstractmethod
    def spread(self, maturity: jax.Array) -> Spread:
        """What the grid must cover."""

    @abc.abstractmethod
    def coefficients(self, variance: jax.Array) -> Coefficients:
        """The pricing equation, for the result of `at`."""

    def jumps(self) -> Jumps | None:
        """The spot's jumps. The drift is compensated for them."""
        return None

    def mean_leverage(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        """The means of L and L², if the spot's volatility is L·√v. `spots` has a row for each period.

        A model that overrides this has prices that do not scale with spot and strike together.
        """
        return None

    def characteristic_exponent(self, u: jax.Array, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A and B in E[(S/F)^(iu)] = exp(A + B·v0), for complex u and before jumps. `Fourier` needs it."""
        raise NotImplementedError

    def characteristic_decay(self, maturity: jax.Array) -> jax.Array:
        """The complex c for which A + B·v0 tends to −c·u at large u."""
        raise NotImplementedError

    def feller_excess(self) -> jax.Array:
        """What `feller_penalty` weighs: by how much the variance can reach zero, for each piece."""
        return jnp.zeros(1)

    def step(self, variance: jax.Array, dt: jax.Array, normals: jax.Array) -> Step:
        """Advance paths by two rows of standard normal numbers, for the result of `at`. `MonteCarlo` needs it."""
        raise NotImplementedError

    @classmethod
    def guess(cls, smile: Smile | None) -> dict[str, float]:
        """Where a calibration starts."""
        return {name: declared.guess for name, declared in parameters_of(cls).items()}

    @classmethod
    def varied_by_breaks(cls) -> list[str]:
        """The parameters that a calibration with `breaks` makes piecewise."""
        return [name for name, declared in parameters_of(cls).items() if declared.piecewise]

    @classmethod
    def special_case(cls) -> dict[str, float]:
        """Values at which it becomes a simpler model. A calibration never ends worse than the fit of that one."""
        return {}

    @classmethod
    def undetermined(cls) -> "Convention | None":
        """What to assume where the quotes say nothing of the term structure."""
        return None


class Convention(NamedTuple):
    """Parameters that only several expiries tell apart: the first of `tied` then equals the second, and `held` stay."""

    tied: tuple[str, str]
    held: dict[str, float]


@functools.cache
def parameters_of(kind: type[Model]) -> dict[str, Parameter]:
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return {field.name: field.metadata["parameter"] for field in fields if "parameter" in field.metadata}


# The methods that a method's result must agree with. A step is taken with the result of `at`, and so follows that.
_DERIVED_FROM = {"characteristic_exponent": ("coefficients", "at"), "step": ("coefficients",)}


def _depth(kind: type, method: str) -> int:
    return next(depth for depth, owner in enumerate(kind.__mro__) if method in vars(owner))


def defines(model: Model | type[Model], method: str) -> bool:
    """Whether it has that method. One that it inherits does not count if it has since changed the equation."""
    kind = model if isinstance(model, type) else type(model)
    is_current = all(_depth(kind, method) <= _depth(kind, source) for source in _DERIVED_FROM.get(method, ()))
    return is_current and getattr(kind, method) is not getattr(Model, method)


def changes_with_time(model: Model) -> bool:
    return bool(model._pieces()) or defines(model, "at")


def has_leverage(model: Model | type[Model]) -> bool:
    return defines(model, "mean_leverage")


def has_jumps(model: Model) -> bool:
    return defines(model, "jumps")


def count_breaks(model: Model) -> int:
    if defines(model, "breaks"):
        return jax.eval_shape(lambda own: jnp.ravel(jnp.asarray(own.breaks())), model).size
    return sum(pieces.times.shape[-1] for pieces in model._pieces().values())


def check_one_model(label: str, model: Model) -> None:
    check_type(label, model, Model)
    for name in parameters_of(type(model)):
        if shape := getattr(getattr(model, name), "shape", ()):
            raise ValueError(f"{label} must be one model, but its {name} has the shape {shape}.")


def named_values(model: Model) -> dict[str, Numbers]:
    """Each number that can be calibrated, as in "kappa" or, for a piece, "theta[2]"."""
    found: dict[str, Numbers] = {}
    for name in parameters_of(type(model)):
        value = getattr(model, name)
        if isinstance(value, Piecewise):
            found |= {f"{name}[{index}]": value.values[..., index] for index in range(value.values.shape[-1])}
        else:
            found[name] = value
    return found


def with_values(model: Model, values: Numbers) -> Model:
    """The inverse of `named_values`, from a vector. Nothing is validated."""
    changes, position = {}, 0
    for name in parameters_of(type(model)):
        value = getattr(model, name)
        if isinstance(value, Piecewise):
            count = value.values.shape[-1]
            changes[name], position = unchecked(value, values=values[position : position + count]), position + count
        else:
            changes[name], position = values[position], position + 1
    return unchecked(model, **changes)
