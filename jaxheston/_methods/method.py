"""What `price`, `greeks` and `solve` ask of a method."""

import abc
import enum
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxheston._descriptions.contract import (
    Option,
    exercise_times,
    is_american,
    is_european,
    knocks_in,
    monitoring_times,
)
from jaxheston._descriptions.market import Market
from jaxheston._models.heston import Heston

# Prices at given spots and initial variances. Calling it again does not repeat the solve.
Reader: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]


class Feature(enum.Enum):
    """A part of a contract that some method cannot price."""

    AMERICAN = "American exercise"
    BERMUDAN = "Bermudan exercise"
    BARRIER = "barriers"
    DISCRETE = "discretely monitored barriers"
    KNOCK_IN = "knock-in barriers"
    DIVIDENDS = "cash dividends"
    DIGITAL = "digital payoffs"
    FUNCTION = "payoff functions"


def features(option: Option, market: Market) -> list[Feature]:
    present = {
        Feature.AMERICAN: is_american(option),
        Feature.BERMUDAN: exercise_times(option) is not None,
        Feature.BARRIER: option.barrier is not None,
        Feature.DISCRETE: monitoring_times(option) is not None,
        Feature.KNOCK_IN: knocks_in(option),
        Feature.DIVIDENDS: market.dividends is not None,
        Feature.DIGITAL: option.payoff is not None and not callable(option.payoff),
        Feature.FUNCTION: callable(option.payoff),
    }
    return [feature for feature, found in present.items() if found]


def scales_with_strike(option: Option, market: Market) -> bool:
    """Whether the price depends on spot and strike through their ratio, up to a factor."""
    return option.barrier is None and market.dividends is None and not callable(option.payoff)


def obeys_parity(option: Option, market: Market) -> bool:
    """Whether a call follows from the put of the same strike."""
    return is_european(option) and scales_with_strike(option, market)


class Method(abc.ABC):
    """A way to price. Instances are immutable pytrees, static unless they hold a random key.

    The underscored methods see one solve. The fields named by `_shared` are vectors with an
    entry for each contract that shares it, and all other numbers are scalars or lists of dates.
    """

    _supports: frozenset[Feature] = frozenset(Feature)
    _gives_greeks = True

    def _check(self, option: Option, model: Heston, market: Market) -> None:
        """Raise if this method cannot price the contract."""
        for feature in features(option, market):
            if feature not in self._supports:
                raise ValueError(f"{type(self).__name__} cannot price {feature.value}. Use method=ADI().")

    def _can_fail(self) -> bool:
        """Whether valid inputs can give NaN, so that a concrete result is worth waiting for and checking."""
        return True

    def _diagnose(self, option: Option, model: Heston, market: Market) -> jax.Array:
        """After a failure, a number about this solve. `_explain_failure` gets the largest."""
        return jnp.zeros(())

    def _explain_failure(self, diagnosis: float) -> str:
        return f"{type(self).__name__} failed on these inputs. Use method=ADI()."

    def _shared(self, option: Option, market: Market) -> tuple[str, ...]:
        """The fields that can vary within one solve."""
        strike = ("strike",) if scales_with_strike(option, market) else ()
        kind = ("kind",) if obeys_parity(option, market) else ()
        return ("spot", "v0", *strike, *kind)

    @abc.abstractmethod
    def _solve(self, option: Option, model: Heston, market: Market) -> Reader: ...

    @abc.abstractmethod
    def _estimate(self, option: Option, model: Heston, market: Market) -> tuple[jax.Array, jax.Array]:
        """The price and its estimated error."""

    def _refined(self, option: Option, market: Market) -> "Method | None":
        """The same method at a higher resolution, or None at the limit."""
        return None


def check_method(method: object, for_greeks: bool = False) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as ADI() or Fourier(), got {method!r}.")
    if for_greeks and not method._gives_greeks:
        raise ValueError(f"{type(method).__name__} gives no second-order Greeks. Use method=ADI().")
