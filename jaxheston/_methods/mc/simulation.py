"""One simulation: its periods, its steps and its batches, and the mean of anything over those."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.mc.control_variate import Moments, moments_of
from jaxheston._methods.mc.crossings import slope_only
from jaxheston._methods.mc.noise import Draw
from jaxheston._methods.mc.paths import Batches, Walk, walk
from jaxheston._methods.mc.periods import periods_of
from jaxheston._methods.mc.regression import Regression
from jaxheston._methods.mc.step_count import Pace, count_periods, pace_of
from jaxheston._methods.mc.valuation import Valuation, needs_regression
from jaxheston._models.assets import assets_of
from jaxheston._models.interface import FactorModel
from jaxheston._numerics.platforms import is_accelerator, memory_budget

T = TypeVar("T")

REPEATS = 16
_NUMBERS = 2**20  # the most paths in a batch, times their periods and assets
_BATCH, _TRAINING_PATHS = 2048, 32_768
_ARRAYS = 64  # of that size, for a batch and its derivatives


def _batches_at_once(count: int, numbers: int) -> int:
    """A CPU takes one, which fills its cache. The paths are the same however many run together."""
    if not is_accelerator():
        return 1
    most = max(memory_budget() // (_ARRAYS * numbers * jnp.result_type(float).itemsize), 1)
    return math.ceil(count / math.ceil(count / most))


class Simulation(NamedTuple):
    """Its numbers have no derivatives. The inputs that it is run on may differ a little from those it was made for."""

    units: int  # periods, beside those of the dates
    pace: Pace
    batches: Batches
    key: jax.Array
    mesh: Mesh | None
    breadth: int  # periods times assets
    blur: AnyNumbers = 1.0
    fitted: Regression | None = None

    @classmethod
    def of(
        cls, rules: Rules, model: FactorModel, market: Market, paths: int, steps: int | None, key: Any, mesh: Any = None
    ) -> "Simulation":
        units = count_periods(rules, steps)
        periods = periods_of(rules, model, market, units)
        breadth = periods.end.size * len(assets_of(model, market))
        count = math.ceil(paths / REPEATS / max(min(_BATCH, _NUMBERS // breadth), 16))
        batches = Batches(math.ceil(paths / REPEATS / count), count)
        return cls(units, pace_of(rules, model, market, periods, steps), batches, key, mesh, breadth)

    def trained(self, rules: Rules, model: FactorModel, market: Market) -> "Simulation":
        """With the rule for stopping, fitted to paths of its own."""
        if not needs_regression(rules):
            return self
        size = min(_TRAINING_PATHS, self.batches.size * REPEATS * self.batches.many, 32 * self.batches.size)
        alone = self._replace(batches=Batches(size, 1), blur=None)
        draw = Draw(jax.random.fold_in(self.key, REPEATS), jnp.zeros((), int))
        return self._replace(fitted=lax.stop_gradient(alone._values(rules, model, market, draw)[2]))

    def checking(self, is_check: Any) -> "Simulation":
        """If `is_check`, the same paths with other steps, other smoothing and a rougher rule for stopping."""
        rounds, fitted = jnp.where(is_check, self.pace.for_checking, self.pace.rounds), self.fitted
        if fitted is not None:
            fitted = fitted._replace(coefficients=jnp.where(is_check, fitted.rough, fitted.coefficients))
        blur = None if self.blur is None else jnp.sqrt(self.pace.rounds / rounds).astype(float)
        return self._replace(pace=self.pace._replace(rounds=rounds), blur=blur, fitted=fitted)

    def bias(self, found: jax.Array, checked: jax.Array) -> jax.Array:
        """That of `found`. It is in proportion to the step, and so to the square of the `blur`."""
        return (checked - found) / (self.pace.rounds / self.pace.for_checking - 1).astype(found.dtype)

    def walk(self, rules: Rules, model: FactorModel, market: Market, draw: Draw) -> Walk:
        return walk(rules, model, market, periods_of(rules, model, market, self.units), self.pace, self.batches, draw)

    def _values(self, rules: Rules, model: FactorModel, market: Market, draw: Draw) -> tuple[Walk, jax.Array, Any]:
        periods = periods_of(rules, model, market, self.units)
        paths = walk(rules, model, market, periods, self.pace, self.batches, draw)
        key = jax.random.fold_in(draw.key, self.batches.many + draw.number)
        return paths, *Valuation(rules, model, market, periods, paths.points, self.blur).values(key, self.fitted)

    def moments(self, rules: Rules, model: FactorModel, market: Market, draw: Draw) -> Moments:
        """Of one batch's values of holding on."""
        paths, values, _ = self._values(rules, model, market, draw)
        if paths.likelihood is not None:  # the others' mean is a baseline, which takes out noise
            scale = len(values) / max(len(values) - 1, 1)
            values += lax.stop_gradient(scale * (values - values.mean())) * slope_only(paths.likelihood)
        return moments_of(values, paths.control)

    def over_batches(self, function: Callable[[Draw], T]) -> T:
        """Its results, shaped (repeats, batches, ...). Reverse mode works each out again in place of keeping it."""
        count, devices = self.batches.many, 1 if self.mesh is None else self.mesh.size
        numbers = jnp.arange(REPEATS * count + -REPEATS * count % devices)

        @jax.checkpoint
        def of_one(number: jax.Array) -> T:
            return function(Draw(jax.random.fold_in(self.key, number // count), number % count))

        def of_many(numbers: jax.Array) -> T:
            at_once = _batches_at_once(len(numbers), self.batches.size * self.breadth)
            return lax.map(of_one, numbers, batch_size=at_once if at_once > 1 else None)

        if self.mesh is None:
            found = of_many(numbers)
        else:
            split = PartitionSpec(*self.mesh.axis_names)
            found = jax.shard_map(of_many, mesh=self.mesh, in_specs=split, out_specs=split, check_vma=False)(numbers)
            found = lax.with_sharding_constraint(found, jax.NamedSharding(self.mesh, PartitionSpec()))
        return jax.tree.map(lambda table: table[: REPEATS * count].reshape(REPEATS, count, *table.shape[1:]), found)
