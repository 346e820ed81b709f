"""What the rest of the library asks of a model. Only a model names its parameters and its factors."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import check_fields, map_fields
from jaxheston._descriptions.functions import fingerprint, is_users, trace, with_functions_gathered
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.validation import check_type, is_traced, require
from jaxheston._models.factors import (
    SPOT,
    Correlations,
    Equation,
    Factor,
    Factors,
    Move,
    Spread,
    check_range,
    cholesky,
    correlation,
    deviation_of,
    next_value,
    outlook,
    spread_of,
)
from jaxheston._models.jumps import Jumps
from jaxheston._models.layout import first_variance, in_range, layout_of, starts
from jaxheston._models.own_code import own_code
from jaxheston._models.parameters import parameters_of
from jaxheston._models.series import root

_INSTANT, _LIFT = 1e-8, 1e-5  # a time, and a variance that does not reach 0 within it


class Smile(NamedTuple):
    """What a model guesses its parameters from: for each expiry, the volatility at the money and its slope."""

    maturities: np.ndarray
    levels: np.ndarray  # at-the-money volatilities
    skews: np.ndarray  # their slopes in the log of the strike


class FactorModel(abc.ABC):
    """A spot and its factors. Subclass it to add a model.

    A subclass is a frozen, keyword-only dataclass whose fields are made by `parameter`. It is then a pytree, and works
    in pricing, Greeks, batches, calibration and saved fits. It implements `factors` and `spot_variance`, and the other
    methods as it needs them. Pricing calls them with one number for each parameter, except that the start of the
    first variance may be a vector. Their argument `factors` maps each factor's name to an array of its values.
    """

    _example: ClassVar = "Heston"  # for messages
    _known: ClassVar[dict[str, type["FactorModel"]]] = {}  # by name, for saved fits

    def __init_subclass__(cls) -> None:
        pytree(cls)
        earlier = FactorModel._known.get(cls.__name__)
        if earlier is None or is_users(earlier):
            FactorModel._known[cls.__name__] = cls

    def __post_init__(self) -> None:
        check_fields(self, skip=list(self._pieces()))
        for name, pieces in self._pieces().items():
            label, declared = f"{type(self).__name__}.{name}", parameters_of(type(self))[name]
            if not declared.piecewise:
                raise ValueError(f"{label} must be a number or an array of numbers. It cannot be Piecewise.")
            require(f"{label}.values", pieces.values, declared.valid)
        correlations, wrong = current(self, "_wrong_correlations")()
        if not is_traced(wrong) and np.any(wrong):
            self._refuse_correlations(correlations, wrong)
        if is_users(type(self)):
            for name, factor in self.factors().items():
                check_range(name, factor)

    def _wrong_correlations(self) -> tuple[Correlations, Numbers]:
        """Today's, in the first piece in which they form no valid matrix, and the mask of such elements."""
        pieces, wrong = self._pieces(), False
        xp = jnp if any(map(is_traced, jax.tree.leaves(self))) else np
        for index in range(max((own.values.shape[-1] for own in pieces.values()), default=1)):
            values = {name: own.values[..., min(index, own.values.shape[-1] - 1)] for name, own in pieces.items()}
            model = unchecked(self, **values)
            correlations = model.correlations(starts(model))
            wrong = wrong | xp.logical_not(cholesky(correlations, [*layout_of(self).names, SPOT], xp)[1])
            if not is_traced(wrong) and np.any(wrong):
                break
        return correlations, wrong

    def _refuse_correlations(self, correlations: Correlations, wrong: Numbers) -> None:
        def described(pair: tuple[str, str], value: Numbers) -> str:
            field = next((name for name, own in vars(self).items() if own is value), " with ".join(pair))
            return f"{field} = {np.broadcast_to(value, np.shape(wrong))[np.asarray(wrong)].flat[0]:g}"

        listed = ", ".join(described(*item) for item in correlations.items())
        raise ValueError(
            f"The correlations of {type(self).__name__} do not form a valid matrix, which must be positive "
            f"semi-definite: {listed}. Make one of them smaller in size."
        )

    def _pieces(self) -> dict[str, Piecewise]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Piecewise)}

    def _consistent(self) -> jax.Array:
        declared = parameters_of(type(self))
        within = (declared[name].valid.contains(pieces.values).all() for name, pieces in self._pieces().items())
        return functools.reduce(lambda a, b: a & b, within, current(self, "_wrong_correlations")()[1] == 0)

    def _prepared(self) -> Self:
        """The form in which it is priced. A user's methods may read variables that have since changed."""
        if not is_users(type(self)):
            return self
        prepared = with_functions_gathered(self)
        vars(prepared).pop("_code", None)

        def equation(model: FactorModel, x: jax.Array) -> Any:
            """Our own hooks may read what the user's class defines, such as a property."""
            factors = dict.fromkeys(layout_of(model).names, x)
            return current(model.at(x[0]), "_equation")(factors, factors)

        dtype = jnp.result_type(float)
        one = map_fields(lambda f: jax.ShapeDtypeStruct(np.shape(f.value) if f.is_list else (), dtype), prepared)
        traced = trace(type(self).__name__, equation, one, jax.ShapeDtypeStruct((2,), dtype))
        return unchecked(prepared, _code=f"{fingerprint(traced)} {own_code(prepared, one)}")

    def breaks(self) -> jax.Array:
        """The times at which parameters change, in any order."""
        return jnp.concatenate([pieces.times for pieces in self._pieces().values()] or [np.zeros(0)])

    def at(self, time: jax.Array) -> Self:
        """The model with the parameters that hold at `time`."""
        return unchecked(self, **{name: pieces.at(time) for name, pieces in self._pieces().items()})

    @abc.abstractmethod
    def factors(self) -> Mapping[str, Factor]:
        """By name. There may be none."""

    @abc.abstractmethod
    def spot_variance(self, factors: Factors) -> jax.Array:
        """The variance of the spot's returns, per year and before any leverage."""

    def correlations(self, factors: Factors) -> Correlations:
        """By pair of names, of which one may be "spot". A pair that is left out is independent."""
        return {}

    def short_rate(self, time: jax.Array, factors: Factors) -> jax.Array | None:
        """The short rate less the market's forward rate for that time. It discounts, and adds to the spot's drift."""
        return None

    def spot_drift(self, time: jax.Array, factors: Factors) -> jax.Array | None:
        """What else adds to the spot's drift, such as the opposite of a stochastic yield."""
        return None

    def bond(self, time: jax.Array, years: jax.Array, factors: Factors) -> jax.Array:
        """At `time`, a zero bond for so many `years` over its value on the market's curve. Late payments need it.

        By default the short rate is taken to stay where it is, which serves for days and weeks.
        """
        rate = self.short_rate(time, factors)
        return jnp.ones(()) if rate is None else jnp.exp(-years * rate)

    def spread(self, maturity: jax.Array) -> Spread:
        """How the spot's variance moves, for the grid to cover. By default it follows from the factors."""
        model = self.at(maturity / 2)
        factors = {name: self.factors()[name] if own.spread else own for name, own in model.factors().items()}
        own = {name: spread_of(factor, maturity) for name, factor in factors.items() if factor.nodes == "variance"}
        means = {name: outlook(factor, maturity)[0].mean(axis=0) for name, factor in factors.items() if name not in own}
        means |= {name: spread.mean_variance for name, spread in own.items()}
        variance = model.spot_variance(means) + jnp.zeros(())
        peak = model.spot_variance(means | {name: spread.peak_variance for name, spread in own.items()})
        square, persistence, lean, interest = (jnp.zeros(()),) * 4
        for name, factor in factors.items():
            # Each factor is weighed by what a rise of two deviations does to the spot's volatility and to the rate.
            width = own[name].volatility_range if name in own else 2 * deviation_of(factor, maturity)
            raised = means | {name: (root(means[name]) + width) ** 2 if name in own else means[name] + width}
            effect = root(model.spot_variance(raised)) - root(variance)
            memory = own[name].persistence / (width + 1e-30) if name in own else jnp.sqrt(maturity)
            with_spot = correlation(model.correlations(means), SPOT, name)
            square, persistence = square + effect**2, persistence + effect**2 * memory
            lean += 0.0 if with_spot is None else with_spot * effect
            for method in (model.short_rate, model.spot_drift):
                level, higher = method(maturity / 2, means), method(maturity / 2, raised)
                if level is not None and higher is not None:
                    interest += (higher - level) ** 2 * maturity / 8
        width = jnp.sqrt(square + 1e-30)
        return Spread(
            variance + interest, jnp.maximum(peak, variance) + interest, width, persistence / width, lean / width
        )

    def _equation(self, nodes: Factors, lines: Factors) -> Equation:
        """For the result of `at`, on each factor's own `nodes` and on the `lines` of all their combinations."""
        factors, correlations, variance = self.factors(), self.correlations(lines), self.spot_variance(lines)
        volatility = {name: factors[name].volatility(lines[name]) for name in nodes} | {SPOT: root(variance)}

        def covariance(first: str, second: str) -> jax.Array | None:
            value = correlation(correlations, first, second)
            return None if value is None else value * volatility[first] * volatility[second]

        with_spot = {at: covariance(SPOT, name) for at, name in enumerate(nodes)}
        between = {(i, j): covariance(a, b) for (i, a), (j, b) in itertools.combinations(enumerate(nodes), 2)}
        return Equation(
            variance / 2,
            [factors[name].drift(x) + 0 * x for name, x in nodes.items()],
            [factors[name].volatility(x) ** 2 / 2 + 0 * x for name, x in nodes.items()],
            {at: value for at, value in with_spot.items() if value is not None},
            {pair: value for pair, value in between.items() if value is not None},
        )

    def move(self, factors: Factors, dt: jax.Array, normals: jax.Array) -> Move:
        """Advance paths by a row of standard normal numbers for each factor and one for the spot.

        It is called on the result of `at`. By default each factor's step has the mean and the deviation of its
        equation, with the drift taken as linear. A variance stays at or above 0.
        """
        declared, (names, kinds) = self.factors(), layout_of(self)[:2]
        held = in_range(self, factors)
        rows, _ = cholesky(self.correlations(held), [*names, SPOT])
        *noises, own = (sum(a * z for a, z in zip(row, normals, strict=False)) for row in rows)
        following = {
            name: next_value(declared[name], held[name], dt, z, kind == "variance")
            for name, kind, z in zip(names, kinds, noises, strict=True)
        }
        variance = self.spot_variance(held) * dt + jnp.zeros_like(own)
        return Move(following, variance, root(variance) * own - variance / 2)

    def _spot_loading(self, factors: Factors) -> jax.Array:
        """The weight of each row of `move`'s normals in the spot's Brownian motion. A very short step shows it."""
        layout = layout_of(self)
        lifted = {name: factors[name] + _LIFT * (kind == "variance") for name, kind in zip(*layout[:2], strict=True)}
        rows = 1 + len(lifted)
        zeros = jnp.zeros((rows, *next(iter(factors.values()), np.zeros(1)).shape))

        def along(direction: jax.Array) -> jax.Array:
            def log_return(size: jax.Array) -> jax.Array:
                return current(self, "move")(lifted, jnp.asarray(_INSTANT), zeros + size * direction[:, None])[2]

            return jax.jvp(log_return, (jnp.zeros(()),), (jnp.ones(()),))[1] / _INSTANT**0.5

        weights = jax.vmap(along)(jnp.eye(rows)) + 1e-9 * np.eye(rows)[-1][:, None]
        return weights / jnp.sqrt(jnp.sum(weights**2, axis=0, keepdims=True))

    def _can_simulate(self) -> bool:
        return True

    def jumps(self) -> Jumps | None:
        """The spot's jumps. The drift is compensated for them."""
        return None

    def mean_leverage(self, spots: jax.Array, start: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array] | None:
        """The means of L and L², if the spot's volatility is L·√v. `spots` has a row for each period.

        A model that overrides this has prices that do not scale with spot and strike together.
        """
        return None

    def characteristic_exponent(self, u: jax.Array, maturity: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A and B in E[(S/F)^(iu)] = exp(A + B·v), for complex u and before jumps. `Fourier` needs it.

        v is the start of the first variance, or 0 if there is none.
        """
        raise NotImplementedError

    def characteristic_decay(self, maturity: jax.Array) -> jax.Array:
        """The complex c for which A + B·v tends to −c·u at large u. The default suits a faster decay."""
        return (1e6 + 0j) * jnp.ones_like(first_variance(self))

    def _inexact_unless_zero(self) -> tuple[str, ...]:
        """The parameters that make the characteristic exponent an approximation, which serves only as a first guess."""
        return ()

    def _more_variance(self, amount: Numbers) -> Self:
        """For a scenario."""
        if (field := layout_of(self).lead) is None:
            raise ValueError(f"{type(self).__name__} has no variance to shock here. Shock a parameter instead.")
        return dataclasses.replace(self, **{field: getattr(self, field) + amount})  # type: ignore[type-var]

    @classmethod
    def _bounds_given(cls, fixed: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        """Narrower default bounds, where the `fixed` values leave less room."""
        return {}

    def feller_excess(self) -> jax.Array:
        """What `feller_penalty` weighs: by how much the variance can reach zero, for each piece."""
        return jnp.zeros(1)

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


# The methods that a method's result must agree with. A step is taken with the result of `at`, and so follows that.
_FACTORS = ("factors", "spot_variance", "correlations")
_DERIVED_FROM = {
    "characteristic_exponent": (*_FACTORS, "coefficients", "short_rate", "spot_drift", "at"),
    "_spot_loading": (*_FACTORS, "coefficients", "step", "move"),
    "bond": ("factors", "short_rate"),
    **dict.fromkeys(("step", "spread"), (*_FACTORS, "coefficients")),
    **dict.fromkeys(("move", "_equation", "_wrong_correlations", "_can_simulate"), _FACTORS),
}


def _depth(kind: type, method: str) -> int:
    return next((depth for depth, owner in enumerate(kind.__mro__) if method in vars(owner)), len(kind.__mro__))


def defines(model: FactorModel | type[FactorModel], method: str) -> bool:
    """Whether it has that method. One that it inherits does not count if it has since changed the equation."""
    kind = model if isinstance(model, type) else type(model)
    is_current = all(_depth(kind, method) <= _depth(kind, source) for source in _DERIVED_FROM.get(method, ()))
    return is_current and getattr(kind, method) is not getattr(FactorModel, method, None)


def current(model: FactorModel, method: str) -> Any:
    """That method of the model, or the general one if its own was written for another equation."""
    return getattr(model, method) if defines(model, method) else functools.partial(getattr(FactorModel, method), model)


def has_own_rates(model: FactorModel) -> bool:
    """Whether the market's curves do not settle the discounting and the spot's drift."""
    return defines(model, "short_rate") or defines(model, "spot_drift")


def has_own_discount(model: FactorModel) -> bool:
    """Whether its `short_rate` gives anything."""
    factors = dict.fromkeys(layout_of(model).names, 0.0)
    return jax.eval_shape(lambda own: model.at(jnp.zeros(())).short_rate(jnp.zeros(()), own), factors) is not None


def changes_with_time(model: FactorModel) -> bool:
    return bool(model._pieces()) or defines(model, "at")


def has_leverage(model: FactorModel | type[FactorModel]) -> bool:
    return defines(model, "mean_leverage")


def has_jumps(model: FactorModel) -> bool:
    return defines(model, "jumps")


def count_breaks(model: FactorModel) -> int:
    if defines(model, "breaks"):
        return jax.eval_shape(lambda own: jnp.ravel(jnp.asarray(own.breaks())), model).size
    return sum(pieces.times.shape[-1] for pieces in model._pieces().values())


def check_one_model(label: str, model: FactorModel) -> None:
    check_type(label, model, FactorModel)
    for name in parameters_of(type(model)):
        if shape := getattr(getattr(model, name), "shape", ()):
            raise ValueError(f"{label} must be one model, but its {name} has the shape {shape}.")
