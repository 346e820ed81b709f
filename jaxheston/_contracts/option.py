"""Options: payoff, exercise and barriers."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.interface import padded_dates
from jaxheston._contracts.kinds import CallOrPut, sign
from jaxheston._contracts.rules import Right, Rules, Struck, Watch, both_levels
from jaxheston._descriptions.dates import warn
from jaxheston._descriptions.fields import check_fields, declare
from jaxheston._descriptions.functions import as_it_is_now
from jaxheston._descriptions.piecewise import Piecewise, combined
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField, NumbersLike, pytree, unchecked
from jaxheston._descriptions.validation import (
    NON_NEGATIVE,
    POSITIVE,
    YEARS,
    check_choice,
    check_dated,
    check_not_a_count,
    check_type,
    common_shape,
    is_traced,
    require,
)

_LEVELS = {
    "lower": dataclasses.replace(NON_NEGATIVE, hint="A lower level that is not watched is 0."),
    "upper": dataclasses.replace(POSITIVE, or_infinity=True, hint="An upper level that is not watched is infinity."),
}


class ShapeWarning(UserWarning):
    """An array that makes a batch, and probably not by intent."""


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Bermudan:
    """Exercise at `times` and at maturity. Times after maturity are ignored."""

    times: NumbersField = padded_dates()

    def __post_init__(self) -> None:
        check_not_a_count("Bermudan.times", self.times)
        check_fields(self)
        check_dated(self, "times")


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Digital:
    """A cash-or-nothing payoff: `cash` if the option is in the money."""

    cash: NumbersField = declare(POSITIVE, 1.0)

    def __post_init__(self) -> None:
        check_fields(self)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cash(Digital):
    """The payoff of a touch option, which the spot at maturity does not decide: `paid` is "always" or "never"."""

    paid: Any = "always"

    @property
    def share(self) -> AnyNumbers:
        """Of the cash, at maturity. A prepared contract holds this number as `paid`."""
        return float(self.paid == "always") if isinstance(self.paid, str) else self.paid


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Barrier:
    """A lower barrier, an upper barrier or both, watched continuously or at the `monitoring` times.

    A knock-out pays `rebate` at the hit. A knock-in pays it at maturity if there was no hit. A level that changes with
    time is a `Piecewise`, in which 0 and infinity mean that nothing is watched.

    Examples:
        >>> window = Barrier(upper=Piecewise(times=[0.5], values=[120, np.inf]))  # watched for half a year
    """

    lower: NumbersField = declare(_LEVELS["lower"], None, tied=True, is_level=True)
    upper: NumbersField = declare(_LEVELS["upper"], None, tied=True, is_level=True)
    knock: str = "out"
    rebate: NumbersField = declare(NON_NEGATIVE, 0.0, least_step=1e-6)
    monitoring: NumbersField = padded_dates(None)

    def __post_init__(self) -> None:
        check_not_a_count("Barrier.monitoring", self.monitoring)
        check_fields(self, skip=_LEVELS)
        check_choice("Barrier.knock", self.knock, ("out", "in"))
        if self.monitoring is not None:
            check_dated(self, "monitoring")
        if self.lower is None and self.upper is None:
            raise ValueError("Barrier needs a lower level, an upper level or both.")
        for name, valid in _LEVELS.items():
            if isinstance(level := vars(self)[name], Piecewise):
                require(f"Barrier.{name}.values", level.values, valid)
            elif level is not None:
                vars(self)[name] = require(f"Barrier.{name}", level, POSITIVE)
        shapes = {name: getattr(vars(self)[name], "shape", ()) for name in ("lower", "upper")}
        common_shape(shapes)
        if not (any(map(is_traced, jax.tree.leaves(self))) or np.all(self._consistent())):
            raise ValueError(f"Barrier.lower must be below Barrier.upper, got {self.lower} and {self.upper}.")
        for name, shape in shapes.items():
            if self.monitoring is not None and shape == self.monitoring.shape != (1,):
                warn(
                    f"Barrier.{name} has as many levels as there are monitoring times. That is a batch of flat "
                    "barriers. For one barrier that changes with time, use Piecewise(times=..., values=...).",
                    ShapeWarning,
                )

    def _changing(self) -> dict[str, Piecewise]:
        return {name: level for name, level in vars(self).items() if isinstance(level, Piecewise)}

    def _consistent(self) -> jax.Array:
        valid: AnyNumbers = True
        for name, pieces in self._changing().items():
            valid = valid & _LEVELS[name].contains(pieces.values).all()
        if self.lower is None or self.upper is None:
            return valid
        if len(self._changing()) == 2:
            return (
                valid & (combined(lambda lower, upper: 1.0 * (lower < upper), self.lower, self.upper).values > 0).all()
            )
        lower = self.lower.values.max() if isinstance(self.lower, Piecewise) else self.lower
        upper = self.upper.values.min() if isinstance(self.upper, Piecewise) else self.upper
        return valid & (lower < upper)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Option(CallOrPut):
    """A call or a put, or an array of them.

    `kind` is "call", "put", or an array of those or of +1 (call) and −1 (put).
    `exercise` is "european", "american" or a `Bermudan`.
    `payoff` is a `Digital`, or a JAX function `(spot, strike) -> value` that takes the place of `kind`.

    Examples:
        >>> Option(kind=["call", "put"], strike=100, maturity=1).strike
        100.0
    """

    _takes_a_strike_of_zero: ClassVar = True  # inside a Basket

    kind: Any = None
    strike: NumbersField = declare(POSITIVE, is_level=True)
    maturity: NumbersField = declare(YEARS, is_date=True)
    exercise: str | Bermudan = "european"
    barrier: Barrier | None = None
    payoff: Digital | Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def __post_init__(self) -> None:
        check_fields(self, skip=["strike"])
        vars(self)["strike"] = require("Option.strike", self.strike, NON_NEGATIVE)
        if np.ndim(vars(self)["exercise"]):
            raise ValueError("Option.exercise is one style for the whole batch. To mix styles, use price_book.")
        if not isinstance(self.exercise, Bermudan) and self.exercise not in ("european", "american"):
            raise ValueError(
                f"Option.exercise must be 'european', 'american' or Bermudan(times=...), got {self.exercise!r}."
            )
        if self.barrier is not None:
            check_type("Option.barrier", self.barrier, Barrier)
        if callable(self.payoff):
            if self.kind is not None:
                raise ValueError("Option.kind has no meaning beside a payoff function: leave it out.")
            return
        if self.payoff is not None:
            check_type("Option.payoff, unless it is a function,", self.payoff, Digital)
        if isinstance(self.payoff, Cash) and (self.barrier is None or self.exercise != "european"):
            raise ValueError("A touch option needs its barrier, and has no early exercise.")
        self._check_kind()

    @classmethod
    def one_touch(
        cls,
        *,
        maturity: NumbersLike,
        lower: NumbersLike | Piecewise | None = None,
        upper: NumbersLike | Piecewise | None = None,
        cash: NumbersLike = 1.0,
        pay: str = "hit",
        monitoring: NumbersLike | None = None,
    ) -> "Option":
        """`cash` if the spot touches a level, paid at the "hit" or at "maturity". With two levels, either will do."""
        check_choice("pay", pay, ("hit", "maturity"))
        levels, payoff = Barrier(lower=lower, upper=upper, monitoring=monitoring), Cash(cash=cash)
        if pay == "hit":
            return cls._touch(maturity, unchecked(levels, rebate=payoff.cash), unchecked(payoff, paid="never"))
        return cls._touch(maturity, unchecked(levels, knock="in"), payoff)

    @classmethod
    def no_touch(
        cls,
        *,
        maturity: NumbersLike,
        lower: NumbersLike | Piecewise | None = None,
        upper: NumbersLike | Piecewise | None = None,
        cash: NumbersLike = 1.0,
        monitoring: NumbersLike | None = None,
    ) -> "Option":
        """`cash` at maturity if the spot has touched no level."""
        return cls._touch(maturity, Barrier(lower=lower, upper=upper, monitoring=monitoring), Cash(cash=cash))

    @classmethod
    def double_no_touch(
        cls,
        *,
        maturity: NumbersLike,
        lower: NumbersLike | Piecewise,
        upper: NumbersLike | Piecewise,
        cash: NumbersLike = 1.0,
        monitoring: NumbersLike | None = None,
    ) -> "Option":
        """`cash` at maturity if the spot has stayed between both levels.

        Examples:
            >>> Option.double_no_touch(lower=1.2, upper=1.5, maturity=1).barrier.upper
            1.5
        """
        if lower is None or upper is None:
            raise ValueError("A double-no-touch needs a lower and an upper level.")
        return cls.no_touch(maturity=maturity, lower=lower, upper=upper, cash=cash, monitoring=monitoring)

    @classmethod
    def _touch(cls, maturity: AnyNumbers, barrier: Barrier, payoff: Cash) -> "Option":
        levels = [_typical(level) for level in (barrier.lower, barrier.upper) if level is not None]
        centre = (levels[0] * levels[-1]) ** 0.5  # it has no strike, but the grid is built around one
        return cls(kind="call", strike=centre, maturity=maturity, barrier=barrier, payoff=payoff)

    def _prepared(self) -> Self:
        if not is_traced(self.strike) and np.any(np.asarray(self.strike) == 0):
            raise ValueError("Option.strike must be in (0, inf), got 0. It can be zero only inside a Basket.")
        payoff, barrier = self.payoff, self.barrier
        if callable(payoff):
            payoff = as_it_is_now("Option.payoff", payoff)
        elif isinstance(payoff, Cash):
            payoff = unchecked(payoff, paid=payoff.share)
        if barrier is not None:
            barrier = unchecked(barrier, **both_levels(barrier.lower, barrier.upper))
        return unchecked(CallOrPut._prepared(unchecked(self, payoff=payoff)), barrier=barrier)

    def rules(self) -> Rules:
        payoff: Any = self.payoff
        side, barrier, right = lax.stop_gradient(sign(self)), self.barrier, None
        if self.exercise != "european":
            right = Right(times=self.exercise.times if isinstance(self.exercise, Bermudan) else None)
        rules = Rules(right=right, centre=self.strike, size=self.strike)
        if barrier is not None:
            rules = rules._replace(
                watch=Watch(barrier.lower, barrier.upper, barrier.monitoring, barrier.knock, barrier.rebate)
            )
        if callable(payoff):
            return rules._replace(payoff=lambda date, state: payoff(date.spot, self.strike))
        if payoff is None:
            return rules._replace(payoff=Struck(side))
        share = payoff.share if isinstance(payoff, Cash) else None
        return rules._replace(payoff=Struck(side, payoff.cash, share), size=payoff.cash)


def _typical(level: Numbers) -> Numbers:
    """A flat level itself, and of a changing one the highest that is watched."""
    if not isinstance(level, Piecewise):
        return level
    xp = jnp if is_traced(level.values) else np
    highest = xp.max(xp.where(xp.isfinite(level.values), level.values, 0.0))
    return xp.where(highest > 0, highest, 1.0)


def is_european(option: Option) -> bool:
    return option.exercise == "european"


def is_vanilla(option: Option) -> bool:
    return option.barrier is None and option.payoff is None
