"""Options: payoff, exercise and barriers."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import Numbers, pytree, unchecked
from jaxheston._descriptions.validation import (
    NON_NEGATIVE,
    POSITIVE,
    YEARS,
    check_choice,
    check_dated,
    check_fields,
    check_not_a_count,
    check_type,
    common_shape,
    is_traced,
)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Bermudan:
    """Exercise at `times` and at maturity. Times after maturity are ignored."""

    times: Numbers

    _ranges: ClassVar = {"times": YEARS}
    _dated: ClassVar = ("times",)

    def __post_init__(self) -> None:
        check_not_a_count("Bermudan.times", self.times)
        check_fields(self)
        check_dated(self, "times")


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Digital:
    """A cash-or-nothing payoff: `cash` if the option is in the money."""

    cash: Numbers = 1.0

    _ranges: ClassVar = {"cash": POSITIVE}

    def __post_init__(self) -> None:
        check_fields(self)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cash(Digital):
    """The payoff of a touch option, which the spot at maturity does not decide: `paid` is "always" or "never"."""

    paid: str = "always"


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Barrier:
    """A lower barrier, an upper barrier or both, watched continuously or at the `monitoring` times.

    A knock-out pays `rebate` at the hit. A knock-in pays it at maturity if there was no hit.
    """

    lower: Numbers | None = None
    upper: Numbers | None = None
    knock: str = "out"
    rebate: Numbers = 0.0
    monitoring: Numbers | None = None

    _ranges: ClassVar = {"lower": POSITIVE, "upper": POSITIVE, "rebate": NON_NEGATIVE, "monitoring": YEARS}
    _dated: ClassVar = ("monitoring",)

    def __post_init__(self) -> None:
        check_not_a_count("Barrier.monitoring", self.monitoring)
        check_fields(self)
        check_choice("Barrier.knock", self.knock, ("out", "in"))
        if self.monitoring is not None:
            check_dated(self, "monitoring")
        if self.lower is None and self.upper is None:
            raise ValueError("Barrier needs a lower level, an upper level or both.")
        common_shape({name: getattr(vars(self)[name], "shape", ()) for name in ("lower", "upper")})
        if not (is_traced(self.lower) or is_traced(self.upper) or np.all(self._consistent())):
            raise ValueError(f"Barrier.lower must be below Barrier.upper, got {self.lower} and {self.upper}.")

    def _consistent(self) -> Numbers:
        return self.lower is None or self.upper is None or self.lower < self.upper


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Option:
    """A call or a put, or an array of them.

    `kind` is "call", "put", or an array of those or of +1 (call) and −1 (put).
    `exercise` is "european", "american" or a `Bermudan`.
    `payoff` is a `Digital`, or a JAX function `(spot, strike) -> value` that takes the place of `kind`.

    Examples:
        >>> Option(kind=["call", "put"], strike=100, maturity=1).strike
        100.0
    """

    kind: Any = None
    strike: Numbers
    maturity: Numbers
    exercise: str | Bermudan = "european"
    barrier: Barrier | None = None
    payoff: Digital | Callable[[jax.Array, jax.Array], jax.Array] | None = None

    _ranges: ClassVar = {"strike": POSITIVE, "maturity": YEARS}

    def __post_init__(self) -> None:
        check_fields(self)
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
        vars(self)["kind"] = _checked_kind(self.kind)

    @classmethod
    def one_touch(
        cls,
        *,
        maturity: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        cash: Numbers = 1.0,
        pay: str = "hit",
        monitoring: Numbers | None = None,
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
        maturity: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        cash: Numbers = 1.0,
        monitoring: Numbers | None = None,
    ) -> "Option":
        """`cash` at maturity if the spot has touched no level."""
        return cls._touch(maturity, Barrier(lower=lower, upper=upper, monitoring=monitoring), Cash(cash=cash))

    @classmethod
    def double_no_touch(
        cls,
        *,
        maturity: Numbers,
        lower: Numbers,
        upper: Numbers,
        cash: Numbers = 1.0,
        monitoring: Numbers | None = None,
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
    def _touch(cls, maturity: Numbers, barrier: Barrier, payoff: Cash) -> "Option":
        levels: list[Numbers] = [level for level in (barrier.lower, barrier.upper) if level is not None]
        centre = (levels[0] * levels[-1]) ** 0.5  # it has no strike, but the grid is built around one
        return cls(kind="call", strike=centre, maturity=maturity, barrier=barrier, payoff=payoff)

    def _as_children(self) -> dict[str, Any]:
        # An array of kinds travels as signs, so that it can be mapped and does not force a compilation.
        named = isinstance(self.kind, np.ndarray) and self.kind.dtype.kind == "U"
        return {**vars(self), "kind": sign(self)} if named else vars(self)

    def _consistent(self) -> Numbers:
        return abs(sign(self)) == 1


def _checked_kind(kind: Any) -> Any:
    if is_traced(kind):
        return kind.astype(float)
    if type(kind) is str and kind in ("call", "put"):
        return kind
    array = np.asarray(kind)
    numeric = array.dtype.kind in "fi"
    array = array.astype(float if numeric else str)
    bad = ~np.isin(array, (1, -1) if numeric else ("call", "put"))
    if bad.any():
        raise ValueError(f"Option.kind must be 'call' or 'put' (or +1 or -1), got {array[bad][0].item()!r}.")
    return array.item() if array.ndim == 0 else array


def sign(option: Option) -> Numbers:
    """+1 for a call and −1 for a put."""
    kind = option.kind
    if kind is None or isinstance(kind, str):
        return -1.0 if kind == "put" else 1.0
    if isinstance(kind, np.ndarray) and kind.dtype.kind == "U":
        return np.where(kind == "call", 1.0, -1.0)
    return kind


def intrinsic(option: Option, spot: Numbers) -> jax.Array:
    """What exercise pays at `spot`, barriers aside."""
    if callable(option.payoff):
        try:
            return option.payoff(spot, option.strike) + jnp.zeros_like(spot)
        except (jax.errors.JAXTypeError, ValueError) as error:
            advice = "It must use jax.numpy, as in jnp.maximum and jnp.where, not NumPy, max or if."
            raise TypeError(f"Option.payoff failed on an array of spots. {advice}") from error
    gain = sign(option) * (spot - option.strike)
    if isinstance(option.payoff, Cash):
        return option.payoff.cash * (option.payoff.paid == "always") + jnp.zeros_like(gain)
    if option.payoff is None:
        return jnp.maximum(gain, 0.0)
    return jnp.where(gain >= 0, option.payoff.cash, 0.0)


def breached(barrier: Barrier, spot: Numbers) -> jax.Array:
    """Whether `spot` is on or beyond a barrier."""
    below = False if barrier.lower is None else spot <= barrier.lower
    above = False if barrier.upper is None else spot >= barrier.upper
    return jnp.logical_or(below, above)


def is_american(option: Option) -> bool:
    return option.exercise == "american"


def is_european(option: Option) -> bool:
    return option.exercise == "european"


def knocks_in(option: Option) -> bool:
    return option.barrier is not None and option.barrier.knock == "in"


def exercise_times(option: Option) -> Numbers | None:
    return option.exercise.times if isinstance(option.exercise, Bermudan) else None


def monitoring_times(option: Option) -> Numbers | None:
    return None if option.barrier is None else option.barrier.monitoring


def is_one_touch(option: Option) -> bool:
    """An American digital, whose strike acts as a barrier."""
    return is_american(option) and option.payoff is not None and not callable(option.payoff)


def is_vanilla(option: Option) -> bool:
    return option.barrier is None and option.payoff is None
