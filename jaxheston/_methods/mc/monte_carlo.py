"""The Monte Carlo method."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxheston._contracts.rules import Rules
from jaxheston._contracts.underlying import Spots
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import check_count
from jaxheston._methods.mc.control_variate import by_repeat, error_of
from jaxheston._methods.mc.simulation import Simulation
from jaxheston._methods.method import Estimate, Hints, Method
from jaxheston._methods.schedule import count_dates
from jaxheston._methods.today import settle
from jaxheston._models.assets import UNNAMED, assets_of, spot_of
from jaxheston._models.interface import FactorModel, current
from jaxheston._numerics.batches import map_in_groups, take
from jaxheston._numerics.invalid import no_curvature

_MAX_PATHS = 2**27
_MAX_STEPS = 10_000
_PRICES_AT_ONCE = 16  # they share the work on the factors


class Simulated(NamedTuple):
    """The value of holding on in each repeat, shaped (repeats, prices); and the rule for stopping, if any."""

    repeats: jax.Array
    fitted: Any = None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class MonteCarlo(Method):
    """Simulation on scrambled Sobol points, for any contract, model and number of assets.

    The `paths` are shared among 16 independent repeats, whose scatter gives the standard error. `solve` and `greeks`
    add the bias that a second run with other steps shows. Early exercise follows Longstaff-Schwartz rules fitted to
    separate paths, so those prices are biased low.

    Args:
        paths: a power of two suits Sobol's points best.
        steps: over the whole life, and each of the contract's dates adds more. By default the model decides.
        key: by default `jax.random.key(0)`. The same key gives the same price.
    """

    paths: int = 131_072
    steps: int | None = None
    key: jax.Array | None = None
    _mesh: Mesh | None = dataclasses.field(default=None, repr=False)  # whose devices divide the paths
    _is_direct: bool = dataclasses.field(default=False, repr=False)  # whether nothing will differentiate its prices

    _takes_probes = _is_random = True

    def __post_init__(self) -> None:
        check_count("MonteCarlo.paths", self.paths, 100, _MAX_PATHS)
        if self.steps is not None:
            check_count("MonteCarlo.steps", self.steps, 1, _MAX_STEPS)
        if self.key is not None and not _is_key(self.key):
            raise ValueError(f"MonteCarlo.key must be a JAX key such as jax.random.key(0), got {self.key!r}.")

    def tree_flatten(self) -> tuple[tuple[jax.Array | None], tuple[Any, ...]]:
        return (self.key,), (self.paths, self.steps, self._mesh, self._is_direct)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: tuple[jax.Array | None]) -> "MonteCarlo":
        return unchecked(cls(paths=static[0], steps=static[1], _mesh=static[2], _is_direct=static[3]), key=children[0])

    def _check(self, rules: Rules, model: FactorModel, market: Market) -> None:
        for asset in assets_of(model, market):
            check_can_simulate(asset.model)
        if (steps := (self.steps or 0) + count_dates(rules, model, market)) > _MAX_STEPS:
            raise ValueError(f"MonteCarlo takes at most {_MAX_STEPS} steps and dates, got {steps}. Use method=ADI().")

    def _shared(self, rules: Rules, model: FactorModel, market: Market) -> tuple[str, ...]:
        if isinstance(market, Markets):
            return ()
        return (Known.SPOT,) if rules.struck is None else (Known.SPOT, Known.STRIKE, Known.KIND)

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        """One simulation takes all the memory that an accelerator's budget has."""
        return Hints(tile=None, nodes=2**31, is_arithmetic=True)

    def _refined(self, rules: Rules, model: FactorModel, market: Market) -> "MonteCarlo | None":
        return dataclasses.replace(self, paths=4 * self.paths) if self.paths <= 2**21 else None

    def _sized_for(self, rules: Rules, model: FactorModel, market: Market) -> "MonteCarlo":
        return unchecked(self, _is_direct=True)

    def _within(self, mesh: Mesh) -> "MonteCarlo":
        return unchecked(self, _mesh=mesh)

    def _simulation(self, rules: Rules, model: FactorModel, market: Market) -> Simulation:
        key = jax.random.key(0) if self.key is None else self.key
        return Simulation.of(rules, model, market, self.paths, self.steps, key, self._mesh)

    def _solve(self, rules: Rules, model: FactorModel, market: Market) -> Simulated:
        simulation = self._simulation(rules, model, market)._replace(blur=None if self._is_direct else 1.0)

        def of_one(rules: Rules, market: Market, _: None) -> Simulated:
            trained = simulation.trained(rules, model, market)
            return Simulated(_repeats(trained, rules, model, market), trained.fitted)

        found = _for_each_price(of_one, rules, market, None)
        return found._replace(repeats=found.repeats.T + no_curvature(found.repeats.T))

    def _read(self, solved: Simulated, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
        return settle(rules, spot_of(rules, market), solved.repeats.mean(axis=0))

    def _errors(self, solved: Simulated, rules: Rules, model: FactorModel, market: Market) -> Estimate:
        simulation = self._simulation(rules, model, market)._replace(blur=None)

        def of_one(rules: Rules, market: Market, fitted: Any) -> jax.Array:
            return _repeats(simulation._replace(fitted=fitted).checking(True), rules, model, market)

        checked = _for_each_price(of_one, rules, market, solved.fitted).T
        biases = lax.stop_gradient(simulation.bias(solved.repeats, checked))
        return lambda *_: {"error": error_of(solved.repeats, biases), "bias": biases.mean(axis=0)}


def _repeats(simulation: Simulation, rules: Rules, model: FactorModel, market: Market) -> jax.Array:
    return by_repeat(simulation.over_batches(lambda draw: simulation.moments(rules, model, market, draw)))


def _for_each_price(function: Callable[..., Any], rules: Rules, market: Market, column: Any) -> Any:
    """`function(rules, market, entry)` for each price that shares the solve, and its entry of the `column`."""
    if isinstance(market, Markets):
        return take(function(rules, market, take(column, 0)), None)
    spot = jnp.atleast_1d(market.spot)
    struck = (rules.centre, rules.side) if rules.struck is not None and jnp.ndim(rules.centre) else ()

    def of_one(point: tuple[Any, ...]) -> Any:
        spot, struck, entry = point
        own = rules.restruck(*struck) if struck else rules
        return function(own.seeing(Spots({UNNAMED: spot})), unchecked(market, spot=spot), entry)

    points = spot, struck, column
    if spot.size == 1:
        return take(of_one(take(points, 0)), None)
    at_once = math.ceil(spot.size / math.ceil(spot.size / (2 if rules.right else _PRICES_AT_ONCE)))
    return map_in_groups(of_one, points, at_once)


def check_can_simulate(model: FactorModel) -> None:
    if not current(model, "_can_simulate")():
        raise ValueError(
            f"MonteCarlo cannot simulate {type(model).__name__}, which has no step for its own equation. "
            "Use method=ADI()."
        )


def _is_key(key: object) -> bool:
    return isinstance(key, jax.Array) and (jnp.issubdtype(key.dtype, jax.dtypes.prng_key) or key.dtype == jnp.uint32)
