"""A price with its error, and the solution that it was read from."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.dates import falls_due
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.pytree import AnyNumbers, NumbersLike, pytree, unchecked
from jaxheston._descriptions.summary import Section, Summarised, of_batch
from jaxheston._descriptions.validation import POSITIVE, common_shape, is_traced, require
from jaxheston._execution.inputs import Inputs, prepared_inputs
from jaxheston._execution.run import as_batch, chosen_method, for_inputs, run, run_in_trace
from jaxheston._execution.task import Job, Results, Solve, Task, described
from jaxheston._methods.fd.backward import Watching
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.grid.lines import line_window
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.representative import representative, strike_scale
from jaxheston._methods.fd.solver import frame_of
from jaxheston._methods.method import Feature, Method, contract_features
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import layout_of, starts, with_first_variance
from jaxheston._numerics.interpolation import bracket
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.differentiation import state_derivatives
from jaxheston._pricing.price import price_task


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
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Solution(Summarised):
    """`price` and its estimated `error`, in the batch's shape, and the `method` that gave them.

    For Monte Carlo, `bias` is the estimated bias of its steps. `error` is then the standard error, with as much of that
    bias as stands out from the noise.

    The other attributes need a finite-difference method, and are computed on first use.
    """

    price: jax.Array
    error: jax.Array
    tolerance_met: jax.Array | None
    method: Method
    bias: jax.Array | None = None
    _inputs: Inputs

    def _columns(self) -> dict[str, Any]:
        met = {} if self.tolerance_met is None else {"tolerance_met": self.tolerance_met}
        return {"price": self.price, "error": self.error} | met

    def _sections(self) -> list[Section]:
        missed = isinstance(self.tolerance_met, jax.Array) and not self.tolerance_met.all()
        columns = {"price": self.price, "estimated error": self.error}
        columns |= {} if self.bias is None else {"estimated bias": self.bias}
        return [of_batch(f"Solution by {type(self.method).__name__}", columns, ["The tolerance was not met."] * missed)]

    def _on_grid(self, task: Task) -> AnyNumbers:
        if self.method._grid_method is None:
            raise ValueError(f"{type(self.method).__name__} has no grid. Use method=ADI().")
        if isinstance(self._inputs.market, Markets):
            raise ValueError("The values on the grid are given only for a Market. For Markets, use scenarios.")
        inputs, method = prepared_inputs(*self._inputs), self.method
        if as_batch(inputs, method) is not None:
            method = method._sized_for(*inputs.outlined)
        return run_in_trace(Job((task,)), inputs, method)["grid"]

    @functools.cached_property
    def _profiles(self) -> tuple[jax.Array, ...]:
        return self._on_grid(_profiles)

    @property
    def spots(self) -> jax.Array:
        """The grid's spots today, (..., spots)."""
        return self._profiles[0]

    @property
    def variances(self) -> jax.Array:
        """The nodes of the first variance, (..., variances). Any other factors are at their starts."""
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
        """None unless it is an option with early exercise. For a knock-in, the boundary after it has knocked in."""
        rules = prepared_inputs(*self._inputs).outlined[0]
        return (
            None
            if rules.right is None or Feature.EVENTS in contract_features(rules, self._inputs.market)
            else self._on_grid(_exercise_boundary)
        )


@with_default_promotion
def solve(
    option: Contract,
    model: FactorModel,
    market: Market | Markets,
    method: Method | None = None,
    *,
    tolerance: NumbersLike | None = None,
) -> Solution:
    """The price with an estimate of its error, the values on the grid and the exercise boundary.

    With an absolute `tolerance`, the method is refined until the estimate is within it. If it
    cannot be, there is a warning, and `tolerance_met` is false for those elements.

    Examples:
        >>> from jaxheston import Heston, Option
        >>> model = Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.9)
        >>> call = Option(kind="call", strike=100, maturity=1)
        >>> bool(solve(call, model, Market(spot=100, rate=0.025)).error < 1e-3)
        True
    """
    inputs, met = Inputs(option, model, market), None
    method = chosen_method(method, inputs)
    tolerance = None if tolerance is None else require("tolerance", tolerance, POSITIVE)
    # A tolerance is for each price, so then no strike is interpolated.
    job = ERRORS._replace(interpolates=tolerance is None)
    results = run(job, inputs, method)
    price, error = results["price"], results["error"]
    if tolerance is not None:
        common_shape({"the prices": price.shape, "tolerance": np.shape(tolerance)})
        if is_traced(error):
            raise ValueError("A tolerance changes the grid's size, so it cannot be used under jit, vmap or grad.")
        excess = np.asarray(error) / tolerance
        outlined = prepared_inputs(*inputs).outlined
        while (excess > 1).any() and (finer := for_inputs(method, inputs)._refined(*outlined)) is not None:
            found = run(job, inputs, finer)
            if np.nanmax(np.asarray(found["error"]) / tolerance) >= np.nanmax(excess):  # rounding has taken over
                break
            method, results, price, error = finer, found, found["price"], found["error"]
            excess = np.asarray(error) / tolerance
        met = jax.device_put(excess <= 1)
        if not (excess <= 1).all():
            message = f"The tolerance was not met: the estimated error is up to {np.nanmax(error):.2g}."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    return Solution(
        price=price, error=error, tolerance_met=met, method=method, bias=results.get("bias"), _inputs=inputs
    )


def error_task(solve: Solve) -> tuple[Results, None]:
    """It follows `price_task`, whose solve it does not repeat."""
    estimate = solve.method._errors(solve.solved, *described(solve.inputs))
    found = solve.each(lambda part: estimate(*described(part)), solve.inputs)
    return {name: jnp.where(solve.inputs.contract.maturity > 0, own, 0.0) for name, own in found.items()}, None


ERRORS = Job((price_task, error_task))


def _spots_to_show(frame: Frame) -> jax.Array:
    """Today's nodes. One that lies beyond a knock-out gives way to one in the middle of the cell before it."""
    spots, (first, last) = frame.spots(frame.today), frame.mesh.span
    index = jnp.arange(spots.size, dtype=spots.dtype)
    return jnp.interp(jnp.clip(index, first + index / 2, last - index[::-1] / 2), index, spots)


def _variances(mesh: Mesh) -> jax.Array:
    """The nodes of the first variance, or else one typical value."""
    return mesh.factors[0] if mesh.kinds[:1] == ("variance",) else mesh.typical_variance[None]


def _profiles(solve: Solve) -> tuple[Results, None]:
    (rules, model, market), method = described(solve.inputs), solve.method
    solved = method._solve(rules, model, market)
    frame, each = frame_of(solved[0], rules, model, market), jnp.ones_like(market.spot)
    spots = _spots_to_show(frame)[:, None] * strike_scale(rules, model, market) * each

    def at_node(spot: jax.Array, variance: jax.Array) -> tuple[jax.Array, ...]:
        node = Inputs(solve.inputs.contract, with_first_variance(model, variance * each), unchecked(market, spot=spot))
        return state_derivatives(solved, node, method)[:3]

    variances = _variances(frame.mesh)
    tables = lax.map(lambda variance: jax.vmap(at_node, (0, None))(spots, variance), variances)
    return {"grid": (spots.T, each[:, None] * variances, *(table.T for table in tables))}, None


def _exercise_boundary(solve: Solve) -> tuple[Results, None]:
    (rules, model, market), method = described(solve.inputs), solve.method._grid_method
    maturity, call = solve.inputs.contract.maturity, rules.side >= 0
    assert method is not None
    level = method._levels(rules, model, market)[0]
    watching = Watching(lambda frame, state, step: (step.end, method._exercise_region(frame, state, step)))
    surface, (remaining, region) = method._march(rules, model, market, level, lambda _: watching)
    times, region = maturity * jnp.maximum(1 - remaining[::-1], 0.0), region[::-1]
    variances, point = _variances(surface.mesh), list(starts(model).values())
    point = [variances, *point[1:]] if layout_of(model).has_variance else point
    lines, weights = line_window(surface.mesh.factors, point, variances.shape, bracket)
    region = region[..., jnp.take_along_axis(lines, jnp.argmax(weights, axis=1)[:, None], axis=1)[:, 0]]
    dates = rules.stop_times
    if dates is not None:
        dates = jnp.sort(dates)
        region = region[jnp.argmin(jnp.abs(times - dates[:, None]), axis=1)]
        # At maturity, whatever is in the money is exercised.
        strike = representative(rules, model, market).centre
        final = jnp.stack([strike, jnp.where(call, jnp.inf, 0.0)]).sort()
        before = dates < (times[-1] + maturity) / 2
        region = jnp.where(before[:, None, None], region, final[:, None])
        times, region = dates, jnp.where(falls_due(dates, maturity)[:, None, None], region, jnp.nan)
    each, scale = jnp.ones_like(market.spot)[:, None], strike_scale(rules, model, market)
    lowest, highest = (region[:, k] * (each[:, 0] * scale)[:, None, None] for k in (0, 1))
    boundary = ExerciseBoundary(
        times=each * times,
        variances=each * variances,
        spot=jnp.where(call, lowest, highest),
        far_spot=jnp.where(call, highest, lowest),
    )
    return {"grid": boundary}, None
