"""Simulated paths of the spot, the discount factor and a model's factors."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market, discount
from jaxheston._descriptions.validation import YEARS, check_count, check_type, require
from jaxheston._execution.inputs import in_working_precision, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._methods.mc.monte_carlo import MonteCarlo, check_can_simulate
from jaxheston._methods.mc.noise import Draw
from jaxheston._methods.mc.periods import periods_of
from jaxheston._methods.mc.simulation import Simulation
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import starts
from jaxheston._numerics.invalid import no_slope
from jaxheston._numerics.promotion import with_default_promotion

_MOST_NUMBERS = 2**31  # in a result


class Paths(NamedTuple):
    """Each array is (paths, times). The `spot` is that after any dividend, and `discount` brings cash back to today."""

    spot: jax.Array
    discount: jax.Array
    factors: dict[str, jax.Array]


@with_default_promotion
def simulate(
    model: FactorModel,
    market: Market,
    times: ArrayLike,
    *,
    key: jax.Array,
    paths: int = 10_000,
    steps: int | None = None,
) -> Paths:
    """The paths that `MonteCarlo` uses, at `times`. It works under `jit`, `vmap` and `grad`.

    They are scrambled Sobol points, so each has the right distribution, but they are not independent. `steps` is as
    for `MonteCarlo`, and each of `times` adds more. Derivatives are pathwise, and NaN in the intensity of jumps.

    Examples:
        >>> from jaxheston import BlackScholes
        >>> simulate(BlackScholes(volatility=0.2), Market(spot=100), [0.5, 1], key=jax.random.key(0)).spot.shape
        (10000, 2)
    """
    check_type("model", model, FactorModel)
    check_type("market", market, Market)
    model, market, times = model._prepared(), market._prepared(), require("times", times, YEARS)
    if np.ndim(times) > 1 or not np.size(times):
        raise ValueError(f"times must be a list of one or more times, got the shape {np.shape(times)}.")
    if shape := batch_shape((model, market)):
        raise ValueError(f"simulate takes one model and market, got a batch of the shape {shape}. Use jax.vmap.")
    check_count("paths", paths, 1, _MOST_NUMBERS // np.size(times))
    if key is None:
        raise ValueError("simulate needs a key, such as jax.random.key(0).")
    method = MonteCarlo(steps=steps, key=key)
    check_can_simulate(model)
    return _simulate(
        int(paths), method, *in_working_precision((model, market)), jnp.atleast_1d(jnp.asarray(times, float))
    )


@functools.partial(compiled, static_argnums=(0,))
@with_default_promotion
def _simulate(count: int, method: MonteCarlo, model: FactorModel, market: Market, times: jax.Array) -> Paths:
    (model, market), valid = sanitised((model, market))
    horizon = jnp.max(times)
    rules = Rules(maturity=jnp.where(horizon > 0, horizon, 1.0), pauses=times)
    simulation = Simulation.of(rules, model, market, count, method.steps, method.key)
    ends = periods_of(rules, model, market, simulation.units).end
    # Of the periods that end at one time, the last has paid its dividend. Entry 0 is today.
    distances = jnp.abs(jnp.append(0.0, ends) - times[:, None])
    index = ends.size - jnp.argmin(distances[:, ::-1], axis=1)

    def at_times(now: jax.Array, later: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.full((1, later.shape[1]), now), later])[index].T

    def batch(draw: Draw) -> Paths:
        paths = simulation.walk(rules, model, market, draw)
        spots, factors, own = paths.points[:3]
        if (jumps := model.jumps()) is not None:  # the number of jumps does not move along a path
            spots += no_slope(jumps.intensity)
        later = Paths(spots[:, 0], jnp.ones_like(spots[:, 0]) if own is None else own, dict(factors[0]))
        return jax.tree.map(at_times, Paths(market.spot, jnp.ones(()), starts(model)), later)

    found = simulation.over_batches(batch)
    found = jax.tree.map(lambda table: table.reshape(-1, times.size)[:count] * jnp.where(valid, 1.0, jnp.nan), found)
    return found._replace(discount=found.discount * discount(market, times))
