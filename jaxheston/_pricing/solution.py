"""A price with its error, and the solution that it was read from."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._descriptions.contract import Option, exercise_times, is_european, sign
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, pytree
from jaxheston._descriptions.validation import POSITIVE, common_shape, is_traced, require
from jaxheston._methods.fd.representative import strike_scale
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.method import Method
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._methods.today import expiry_value
from jaxheston._models.heston import Heston
from jaxheston._pricing.boundary_motion import boundary_motion
from jaxheston._pricing.evaluate import evaluate, unexpired
from jaxheston._pricing.inputs import Inputs
from jaxheston._pricing.prices import DEFAULT_METHOD
from jaxheston._pricing.sensitivities import state_derivatives


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class ExerciseBoundary:
    """Exercise is optimal between `spot` and `far_spot`, both shaped (..., times, variances).

    `spot` is the edge that faces the strike. `far_spot` is 0 for an ordinary put and infinity for
    a call, unless negative rates or a barrier end the region. NaN means that no spot is exercised.
    """

    times: jax.Array
    variances: jax.Array
    spot: jax.Array
    far_spot: jax.Array


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solution:
    """`price` and its estimated `error` (the standard error, for Monte Carlo), in the batch's shape.

    The other attributes need a finite-difference method, and are computed on first use.
    """

    price: jax.Array
    error: jax.Array
    tolerance_met: jax.Array | None
    method: Method
    _inputs: Inputs

    def _on_grid(self, task: Callable[..., Any]) -> Numbers:
        if not isinstance(self.method, FiniteDifference):
            raise ValueError(f"{type(self.method).__name__} has no grid. Use method=ADI().")
        return evaluate(task, *self._inputs, self.method)

    @functools.cached_property
    def _profiles(self) -> tuple[jax.Array, ...]:
        return self._on_grid(_profiles)

    @property
    def spots(self) -> jax.Array:
        """The grid's spots today, (..., spots)."""
        return self._profiles[0]

    @property
    def variances(self) -> jax.Array:
        """The grid's variances, (..., variances)."""
        return self._profiles[1]

    @property
    def values(self) -> jax.Array:
        """Today's price at each node, (..., spots, variances)."""
        return self._profiles[2]

    @property
    def delta(self) -> jax.Array:
        """Delta at each node, (..., spots, variances)."""
        return self._profiles[3]

    @property
    def gamma(self) -> jax.Array:
        """Gamma at each node, (..., spots, variances)."""
        return self._profiles[4]

    @functools.cached_property
    def exercise_boundary(self) -> ExerciseBoundary | None:
        """None for a European option. For a knock-in, the boundary after it has knocked in."""
        return None if is_european(self._inputs.option) else self._on_grid(_exercise_boundary)


@with_default_promotion
def solve(
    option: Option, model: Heston, market: Market, method: Method = DEFAULT_METHOD, *, tolerance: Numbers | None = None
) -> Solution:
    """The price with an estimate of its error, the values on the grid and the exercise boundary.

    With an absolute `tolerance`, the method is refined until the estimate is within it. If it
    cannot be, there is a warning, and `tolerance_met` is false for those elements.

    >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
    >>> call = Option(kind="call", strike=100, maturity=1)
    >>> bool(solve(call, model, Market(spot=100, rate=0.025)).error < 1e-3)
    True
    """
    inputs, met = Inputs(option, model, market), None
    tolerance = None if tolerance is None else require("tolerance", tolerance, POSITIVE)
    price, error = evaluate(_estimate, *inputs, method)
    if tolerance is not None:
        common_shape({"the prices": price.shape, "tolerance": np.shape(tolerance)})
        if is_traced(error):
            raise ValueError("A tolerance changes the grid's size, so it cannot be used under jit, vmap or grad.")
        while jnp.any(error > tolerance) and (finer := method._refined(option, market)) is not None:
            finer_price, finer_error = evaluate(_estimate, *inputs, finer)
            if jnp.nanmax(finer_error / tolerance) >= jnp.nanmax(error / tolerance):  # rounding has taken over
                break
            method, price, error = finer, finer_price, finer_error
        met = error <= tolerance
        if not jnp.all(met):
            message = f"The tolerance was not met: the estimated error is up to {jnp.nanmax(error):.2g}."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Solution(price=price, error=error, tolerance_met=met, method=method, _inputs=inputs)


def _estimate(inputs: Inputs, method: Method) -> tuple[jax.Array, jax.Array]:
    option, model, market = inputs
    price, error = method._estimate(unexpired(option), model, market)
    live, price = option.maturity > 0, price + boundary_motion(inputs, method)
    return jnp.where(live, price, expiry_value(option, market.spot)), jnp.where(live, error, 0.0)


def _profiles(inputs: Inputs, method: FiniteDifference) -> tuple[jax.Array, ...]:
    option, model, market = inputs
    surfaces = method._surfaces(unexpired(option), model, market, 1 + method.extrapolate)
    conditions, each = surfaces[0].conditions, jnp.ones_like(market.spot)
    spots = conditions.spots(conditions.today)[:, None] * strike_scale(option, market) * each

    def read(spot: jax.Array, v0: jax.Array) -> jax.Array:
        return jnp.where(
            option.maturity > 0, method._read(option, market, surfaces, spot, v0), expiry_value(option, spot)
        )

    def on_line(variance: jax.Array) -> tuple[jax.Array, ...]:
        return jax.vmap(lambda spot: state_derivatives(read, spot, variance * each)[:3])(spots)

    return (spots.T, each[:, None] * conditions.mesh.v, *(table.T for table in lax.map(on_line, conditions.mesh.v)))


def _exercise_boundary(inputs: Inputs, method: FiniteDifference) -> ExerciseBoundary:
    option, model, market = inputs
    level = method._levels(option, market, 1)[0]
    surface, (remaining, region) = method._march(unexpired(option), model, market, level, track_exercise=True)
    times, region = option.maturity * jnp.maximum(1 - remaining[::-1], 0.0), region[::-1]
    dates = exercise_times(option)
    if dates is not None:
        dates = jnp.sort(dates)
        region = region[jnp.argmin(jnp.abs(times - dates[:, None]), axis=1)]
        # At maturity, whatever is in the money is exercised.
        final = jnp.stack([surface.conditions.option.strike, jnp.where(sign(option) > 0, jnp.inf, 0.0)]).sort()
        before = dates < (times[-1] + option.maturity) / 2
        region = jnp.where(before[:, None, None], region, final[:, None])
        times, region = dates, jnp.where(falls_due(dates, option.maturity)[:, None, None], region, jnp.nan)
    each = jnp.ones_like(market.spot)[:, None]
    lowest, highest = (region[:, k] * (each[:, 0] * strike_scale(option, market))[:, None, None] for k in (0, 1))
    call = sign(option) > 0
    return ExerciseBoundary(
        times=each * times,
        variances=each * surface.conditions.mesh.v,
        spot=jnp.where(call, lowest, highest),
        far_spot=jnp.where(call, highest, lowest),
    )
