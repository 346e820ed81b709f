"""Simulated paths of the spot, the discount factor and a model's factors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market, discount
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.validation import YEARS, check_count, check_type, require
from jaxheston._execution.inputs import in_working_precision, prepared_assets, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._methods.mc.monte_carlo import MonteCarlo, check_can_simulate
from jaxheston._methods.mc.noise import Draw
from jaxheston._methods.mc.periods import periods_of
from jaxheston._methods.mc.simulation import Simulation
from jaxheston._models.assets import UNNAMED, assets_of
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import starts
from jaxheston._numerics.invalid import no_slope
from jaxheston._numerics.promotion import with_default_promotion

_MOST_NUMBERS = 2**31  # in a result


class Paths(NamedTuple):
    """Each array is (paths, times). The `spot` is that after any dividend, and `discount` brings cash back to today.

    For `Markets`, `spot` and `factors` are dictionaries by the names of the assets.
    """

    spot: Any
    discount: jax.Array
    factors: dict[str, Any]


@with_default_promotion
def simulate(
    model: FactorModel,
    market: Market | Markets,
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
    (model, market), times = prepared_assets(model, market), require("times", times, YEARS)
    if np.ndim(times) > 1 or not np.size(times):
        raise ValueError(f"times must be a list of one or more times, got the shape {np.shape(times)}.")
    if shape := batch_shape((model, market)):
        raise ValueError(f"simulate takes one model and market, got a batch of the shape {shape}. Use jax.vmap.")
    check_count("paths", paths, 1, _MOST_NUMBERS // np.size(times) // len(assets_of(model, market)))
    if key is None:
        raise ValueError("simulate needs a key, such as jax.random.key(0).")
    method = MonteCarlo(steps=steps, key=key)
    for asset in assets_of(model, market):
        check_can_simulate(asset.model)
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
        points, spots, factors = simulation.walk(rules, model, market, draw).points, {}, {}
        for at, asset in enumerate(assets_of(model, market)):
            jumps = asset.model.jumps()  # their number does not move along a path
            unknown = 0.0 if jumps is None else no_slope(jumps.intensity)
            spots[asset.name] = at_times(asset.market.spot, points.spots[:, at] + unknown)
            factors[asset.name] = jax.tree.map(at_times, starts(asset.model), dict(points.factors[at]))
        own = at_times(jnp.ones(()), jnp.ones_like(points.spots[:, 0]) if points.discount is None else points.discount)
        return (
            Paths(spots, own, factors) if isinstance(market, Markets) else Paths(spots[UNNAMED], own, factors[UNNAMED])
        )

    found = simulation.over_batches(batch)
    found = jax.tree.map(lambda table: table.reshape(-1, times.size)[:count] * jnp.where(valid, 1.0, jnp.nan), found)
    return found._replace(discount=found.discount * discount(market, times)[None])
