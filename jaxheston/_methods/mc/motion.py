"""One step of every asset's spot and factors. Arrays are shaped (assets, paths)."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.functions import is_users
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._methods.mc.crossings import without_slope_in_comparisons
from jaxheston._models.assets import Asset
from jaxheston._models.factors import Factors
from jaxheston._models.interface import FactorModel, current
from jaxheston._models.layout import in_range, layout_of, starts
from jaxheston._models.leverage import Leverage
from jaxheston._numerics.dense import times
from jaxheston._numerics.invalid import no_slope


class Moved(NamedTuple):
    """What a step adds to the log of a spot, apart from the market's carry; and what goes with that."""

    diffusion: jax.Array
    jump: jax.Array  # at the end of the step
    variance: jax.Array  # of the diffusion
    control: jax.Array  # the part whose exponential has the mean 1
    interest: AnyNumbers  # what the model's own rate adds to the discounting; or None
    likelihood: AnyNumbers  # the log of that of the number of jumps; or None


class _Family(NamedTuple):
    """Assets with models of one structure, which take their steps together."""

    places: list[int]
    models: list[FactorModel]

    def each(self, function: Callable[..., Any], *rows: Any) -> Any:
        """`function(model, *row)`, stacked."""
        if len(self.models) == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(self.models[0], *jax.tree.map(lambda x: x[0], rows)))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(_with_shifts, self.models))

        def of_one(parts: tuple[FactorModel, dict], *row: Any) -> Any:
            vars(parts[0]).update(parts[1])
            return function(parts[0], *row)

        return jax.vmap(of_one)(stacked, *rows)


def _with_shifts(model: FactorModel) -> tuple[FactorModel, dict]:
    """Greeks shift what is no field, and JAX would drop that."""
    return model, {name: own for name, own in vars(model).items() if name.startswith(("_volatility", "_start_of"))}


def _with_summed_tables(model: FactorModel) -> FactorModel:
    """A user's methods may read a table in other ways."""
    tables = {name: own for name, own in vars(model).items() if isinstance(own, Leverage)}
    return model if is_users(type(model)) else unchecked(model, **{name: own.summed() for name, own in tables.items()})


class Motion:
    """`correlation` is that of the spots' Brownian motions, or None for one asset."""

    def __init__(self, assets: Sequence[Asset], correlation: jax.Array | None) -> None:
        families: dict[Any, _Family] = {}
        for place, asset in enumerate(assets):
            leaves, structure = jax.tree.flatten(_with_shifts(asset.model))
            family = families.setdefault((structure, *map(np.shape, leaves)), _Family([], []))
            family.places.append(place)
            family.models.append(_with_summed_tables(asset.model))
        self._families = list(families.values())
        self._order = np.argsort([place for family in self._families for place in family.places])
        self._rows = [len(own.places) * (1 + len(layout_of(own.models[0]).names)) for own in self._families]
        self.noises = sum(self._rows)
        self._root = None if correlation is None else _root_of(correlation)
        is_quanto = any(asset.quanto is not None for asset in assets)
        self._quantos = jnp.stack([0.0 if own.quanto is None else own.quanto for own in assets]) if is_quanto else None

    def first_factors(self, size: int) -> list[Factors]:
        """By family, as `step` takes them."""

        def of(model: FactorModel) -> Factors:
            return {name: jnp.full(size, value, float) for name, value in starts(model).items()}

        return [family.each(of) for family in self._families]

    def by_asset(self, factors: list[Factors]) -> list[Factors]:
        pairs = zip(self._families, factors, strict=True)
        found = [
            in_range(model, {name: values[at] for name, values in own.items()})
            for family, own in pairs
            for at, model in enumerate(family.models)
        ]
        return [found[at] for at in self._order]

    def step(
        self, factors: list[Factors], logs: jax.Array, span: tuple[jax.Array, jax.Array], normals: jax.Array, key: Any
    ) -> tuple[list[Factors], Moved]:
        """From the logs of the spots, over the time `span`, with a row of `normals` for each of the `noises`."""
        parts = jnp.split(normals, np.cumsum(self._rows)[:-1])
        noises = [own.reshape(len(f.places), -1, logs.shape[1]) for f, own in zip(self._families, parts, strict=True)]
        if self._root is not None or self._quantos is not None:
            noises = self._correlated(factors, span, noises)
        keys, found = jax.random.split(key, len(logs)), []
        for family, own, noise in zip(self._families, factors, noises, strict=True):
            places = np.array(family.places)
            found.append(family.each(functools.partial(_step, span), own, _rows(logs, places), noise, keys[places]))
        moves = [moved for _, moved in found]
        by_asset = (self._joined(parts) for parts in zip(*(own[:4] for own in moves), strict=True))
        totals = (_total(parts) for parts in zip(*(own[4:] for own in moves), strict=True))
        return [following for following, _ in found], Moved(*by_asset, *totals)

    def _joined(self, by_family: Sequence[jax.Array]) -> jax.Array:
        return _rows(jnp.concatenate(by_family), self._order)

    def _correlated(self, factors: list[Factors], span: tuple[jax.Array, jax.Array], noises: list[Any]) -> list[Any]:
        """Each model's normals change only in the direction that drives its spot."""

        def loading(model: FactorModel, own: Factors) -> jax.Array:
            weights = current(model.at((span[0] + span[1]) / 2), "_spot_loading")(own)
            return weights.reshape(len(weights), -1)

        loadings = [family.each(loading, own) for family, own in zip(self._families, factors, strict=True)]
        drivers = [sum(a[:, at] * z[:, at] for at in range(z.shape[1])) for a, z in zip(loadings, noises, strict=True)]
        apart = self._joined(drivers)  # type: ignore[arg-type]
        together = apart if self._root is None else _combined(self._root, apart)
        if self._quantos is not None:
            together -= self._quantos[:, None] * jnp.sqrt(jnp.maximum(span[1] - span[0], 1e-30))
        changes = (_rows(together - apart, np.array(family.places)) for family in self._families)
        return [z + a * change[:, None] for z, a, change in zip(noises, loadings, changes, strict=True)]


def _rows(table: jax.Array, index: np.ndarray) -> jax.Array:
    return table if np.array_equal(index, np.arange(len(table))) else table[index]


def _combined(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """Their product. For a few assets, sums fuse with what follows."""
    if len(matrix) > 5:
        return times(matrix, rows)
    return functools.reduce(operator.add, (matrix[:, at, None] * row[None] for at, row in enumerate(rows)))


def _total(by_family: Sequence[Numbers]) -> jax.Array | None:
    given = [jnp.sum(own, axis=0) for own in by_family if own is not None]
    return functools.reduce(operator.add, given) if given else None


def _root_of(correlation: jax.Array) -> jax.Array:
    """Cholesky's, also of a singular matrix."""
    index, least = jnp.arange(len(correlation)), 100 * jnp.finfo(correlation.dtype).eps

    def eliminate(left: jax.Array, at: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = jnp.where(index >= at, left[at] * lax.rsqrt(jnp.maximum(left[at, at], least)), 0.0)
        return left - jnp.outer(column, column), column

    return lax.scan(eliminate, correlation, index)[1].T


def _step(
    span: tuple[jax.Array, jax.Array],
    model: FactorModel,
    factors: Factors,
    log: jax.Array,
    normals: jax.Array,
    key: Any,
) -> tuple[Factors, Moved]:
    (start, end), jumps = span, model.jumps()
    now, dt = model.at((start + end) / 2), end - start
    following, variance, control = current(now, "move")(factors, dt, normals)
    if (leverage := model.mean_leverage(jnp.exp(log)[None], start[None], end[None])) is not None:
        square = leverage[1][0]
        control, variance = jnp.sqrt(square) * (control + variance / 2) - square * variance / 2, square * variance
    ends = (start, in_range(model, factors)), (end, in_range(model, following))
    rate, more = (_over_step([method(*point) for point in ends], dt) for method in (now.short_rate, now.spot_drift))
    diffusion = sum((own for own in (rate, more) if own is not None), control)
    zero = jnp.zeros_like(log)
    moved = Moved(diffusion, zero, variance + zero, control, None if rate is None else rate + zero, None)
    if jumps is None:
        return dict(following), moved

    (count_key, size_key), expected, drift = jax.random.split(key), jumps.intensity * dt, jumps.compensation * dt
    counts = jax.random.poisson(count_key, lax.stop_gradient(expected), log.shape)
    jump = without_slope_in_comparisons(lambda: jumps.total(size_key, counts))
    # Paths without any jump say nothing of what the first would do.
    unknown = no_slope(jumps.intensity, where=jumps.intensity == 0)
    likelihood = counts.astype(dt.dtype) * jnp.log(jnp.where(expected > 0, expected, 1.0)) - expected
    moved = moved._replace(diffusion=diffusion + drift + unknown, control=control + drift + jump)
    return dict(following), moved._replace(jump=jump, likelihood=likelihood)


def _over_step(at_ends: list[jax.Array | None], dt: jax.Array) -> jax.Array | None:
    first, last = at_ends
    return None if first is None or last is None else dt * (first + last) / 2
