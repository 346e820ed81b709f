"""What `price`, `greeks` and `solve` ask of a method."""

import abc
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.paths import Known, parameter_path
from jaxheston._models.interface import FactorModel, changes_with_time, defines, has_jumps, has_leverage, has_own_rates
from jaxheston._models.layout import layout_of

if TYPE_CHECKING:
    from jaxheston._methods.fd.solver import FiniteDifference


class Feature(enum.Enum):
    """A part of a contract or of a model that some method cannot price."""

    AMERICAN = "American exercise"
    BERMUDAN = "Bermudan exercise"
    BARRIER = "barriers"
    DISCRETE = "discretely monitored barriers"
    KNOCK_IN = "knock-in barriers"
    DIVIDENDS = "cash dividends"
    DIGITAL = "digital payoffs"
    FUNCTION = "payoff functions"
    CHANGING = "barriers that change with time"
    EVENTS = "contracts with events, states or a stop of their own"
    JUMPS = "a model with jumps"
    PIECEWISE = "piecewise parameters, or others that change with time"
    LEVERAGE = "a model with a leverage function"
    FACTORS = "a model whose factors are not just one variance"


# What a method can price if it prices options in general, but only under plain models.
OPTION_FEATURES = frozenset(Feature) - {
    Feature.CHANGING,
    Feature.EVENTS,
    Feature.JUMPS,
    Feature.PIECEWISE,
    Feature.LEVERAGE,
    Feature.FACTORS,
}


class StateDerivatives(NamedTuple):
    """A price, and its derivatives in the two numbers that are read off a solution: the spot and the first variance."""

    price: jax.Array
    by_spot: jax.Array
    by_spot_twice: jax.Array
    by_variance: jax.Array
    by_both: jax.Array
    by_variance_twice: jax.Array


def contract_features(rules: Rules, market: Market) -> list[Feature]:
    own_right = rules.right is not None and (rules.right.value is not None or rules.right.issuer)
    present = {
        Feature.EVENTS: bool(rules.events or rules.states or own_right),
        Feature.CHANGING: rules.watch_changes,
        Feature.AMERICAN: rules.stops_any_time,
        Feature.BERMUDAN: rules.stop_times is not None,
        Feature.BARRIER: rules.watch is not None,
        Feature.DISCRETE: rules.watch_times is not None,
        Feature.KNOCK_IN: rules.remembers_touch,
        Feature.DIVIDENDS: market.dividends is not None,
        Feature.DIGITAL: rules.struck is not None and not rules.is_call_or_put,
        Feature.FUNCTION: rules.struck is None,
    }
    return [feature for feature, found in present.items() if found]


def model_features(model: FactorModel) -> list[Feature]:
    present = {
        Feature.JUMPS: has_jumps(model),
        Feature.PIECEWISE: changes_with_time(model),
        Feature.LEVERAGE: has_leverage(model),
        Feature.FACTORS: not (defines(model, "_equation") and hasattr(model, "coefficients")) or has_own_rates(model),
    }
    return [feature for feature, found in present.items() if found]


def lead_path(model: FactorModel) -> tuple[str, ...]:
    """The path of the model's field that can share a solve, if it has one."""
    lead = layout_of(model).lead
    return () if lead is None else (parameter_path(lead),)


def scales_with_spot(model: FactorModel, market: Market) -> bool:
    """Whether returns are the same from every spot."""
    return market.dividends is None and not has_leverage(model)


def scales_with_strike(rules: Rules, model: FactorModel, market: Market) -> bool:
    """Whether the price depends on spot and strike through their ratio, up to a factor."""
    return rules.struck is not None and rules.watch is None and rules.pauses is None and scales_with_spot(model, market)


def obeys_parity(rules: Rules, model: FactorModel, market: Market) -> bool:
    """Whether a call follows from the put of the same strike."""
    return rules.right is None and scales_with_strike(rules, model, market) and not has_own_rates(model)


class Hints(NamedTuple):
    """What the executor needs to know, to run a method's solves well."""

    # For direct calls on a CPU: solves to a call, prices to a solve, and how many of those are read at a time.
    # None for a method whose solve does the work of each price, and so needs their exact number.
    tile: tuple[int, int, int] | None
    nodes: int = 4096  # about how many numbers a solve holds in one array
    steps: int = 1
    suits_threads: bool = False  # a call is long enough to be worth a thread, and several fit in memory
    is_arithmetic: bool = False  # it spends its time on long formulas, which gain from vector instructions
    takes_curves: bool = False  # a curve costs no more than a flat rate, so one program may serve both
    strike_tolerance: float | None = None  # the share of the strike by which interpolating may be out; None to not


# From the contracts that share a solve, the "error" of each price; and its "bias", if the method tells that apart.
Estimate: TypeAlias = Callable[[Rules, FactorModel, Market], dict[str, jax.Array]]
# `evaluate(function)` runs `function(method, rules, model, market)` on each solve of a batch, and stacks the results.
Evaluate: TypeAlias = Callable[[Callable[..., jax.Array]], np.ndarray]


class Method(abc.ABC):
    """A way to price. Instances are immutable pytrees, static unless they hold a random key.

    `_solve`, `_read` and `_errors` see one solve. The fields named by `_shared` are vectors with an entry for each
    contract that shares it, and all other numbers are scalars or lists of dates. A solve may depend on those vectors
    only through their lowest and highest spot and variance. The other methods get an outline of the rules, which has
    their structure but not their numbers.
    """

    _supports: frozenset[Feature] = frozenset(Feature)
    _is_random = False  # whether its results have a sampling error, which Greeks then report
    _takes_probes = False  # whether it heeds `Rules.probe`

    @abc.abstractmethod
    def _solve(self, rules: Rules, model: FactorModel, market: Market) -> Any:
        """The arrays from which `_read` takes prices."""

    @abc.abstractmethod
    def _read(self, solved: Any, rules: Rules, model: FactorModel, market: Market) -> jax.Array: ...

    @abc.abstractmethod
    def _errors(self, solved: Any, rules: Rules, model: FactorModel, market: Market) -> Estimate:
        """Do any further solve that it takes, and return the function that estimates the error of prices."""

    @abc.abstractmethod
    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints: ...

    def _check(self, rules: Rules, model: FactorModel, market: Market) -> None:
        """Raise if this method cannot price the contract."""
        if rules.reads:
            raise ValueError("Rules that read date.spots need Markets, which names the assets. On one, read date.spot.")
        for feature in contract_features(rules, market) + model_features(model):
            if feature not in self._supports:
                raise ValueError(f"{type(self).__name__} cannot price {feature.value}. Use method=ADI().")

    def _shared(self, rules: Rules, model: FactorModel, market: Market) -> tuple[str, ...]:
        """The paths of the fields that can vary within one solve."""
        strike = (Known.STRIKE,) if scales_with_strike(rules, model, market) else ()
        kind = (Known.KIND,) if obeys_parity(rules, model, market) else ()
        return (Known.SPOT, *lead_path(model), *strike, *kind)

    def _sharpened(
        self, solved: Any, plain: StateDerivatives, rules: Rules, model: FactorModel, market: Market
    ) -> StateDerivatives:
        """Better derivatives than the `plain` ones, which come from differentiating `_read`."""
        return plain

    def _sized_for(self, rules: Rules, model: FactorModel, market: Market) -> "Method":
        """The method for a batch of concrete inputs: the same results, from a program as large as they need."""
        return self

    @property
    def _grid_method(self) -> "FiniteDifference | None":
        """Itself, if its solve can be read at any spot, factors and time."""
        return None

    def _within(self, mesh: Mesh) -> "Method | None":
        """The same method with each solve divided among those devices, if it can do that."""
        return None

    def _refined(self, rules: Rules, model: FactorModel, market: Market) -> "Method | None":
        """The same method at a higher resolution, or None at the limit."""
        return None

    def _explain_failure(self, rules: Rules, evaluate: Evaluate) -> str:
        """Why valid inputs gave NaN."""
        return f"{type(self).__name__} failed on these inputs. Use method=ADI()."


def check_method(method: object) -> None:
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as ADI() or Fourier(), got {method!r}.")
