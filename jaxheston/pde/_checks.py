"""What would make a solution wrong. Each fault is an error where its values are known, and otherwise gives NaN."""

import collections
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._numerics.dependence import depends_on
from jaxheston.pde._axes import Chain, Slope, Value
from jaxheston.pde._grid import Grid
from jaxheston.pde._marching import Problem, reads_the_time
from jaxheston.pde._stencils import unevenness
from jaxheston.pde._steps import ROUNDING
from jaxheston.pde._terms import Nonlinear


class Fault(NamedTuple):
    applies: jax.Array
    figure: jax.Array | float = 0.0  # for its message


Faults = dict[str, Fault]  # by message

_SLACK = 2e-4  # rounding must not make a matrix of perfect correlations invalid
_POWERS = 12  # of an integral, from which its size follows
_RIPPLE = 0.25  # of the largest value: one that is higher is taken for instability
_OUTGROWN = 2.0  # times the bound on the exact solution
_UNEVEN = 0.3  # beyond this, five-point differences go unstable; the cubes of the index have 0.25
_NEGLIGIBLE, _DOMINANT = 1e-2, 0.25  # shares of the largest value, on an edge


def refuse(faults: Faults) -> None:
    for message, (applies, figure) in faults.items():
        if not isinstance(applies, jax.core.Tracer) and applies:
            raise ValueError(message.format(float(figure)))


def _without_figures(masks: dict[str, Any]) -> Faults:
    return {message: Fault(jnp.asarray(applies)) for message, applies in masks.items()}


def outside(x: jax.Array, nodes: jax.Array) -> jax.Array:
    slack = ROUNDING * (nodes[-1] - nodes[0])
    return ~((x >= nodes[0] - slack) & (x <= nodes[-1] + slack))


def faults_of_problem(problem: Problem, stride: int) -> Faults:
    """The result will also rest on steps that are `stride` times as long."""
    grid, times = problem.grid, lax.stop_gradient(problem.times)
    lists = (times, *(grid.nodes[axis] for axis in grid.continuous))
    faults = {
        "The times and the nodes must increase.": jnp.stack([~jnp.all(jnp.diff(own) > 0) for own in lists]).any(),
        "The times of an Event must lie between the first and the last time.": outside(problem.events, times).any(),
        "The initial values must be finite.": ~jnp.isfinite(problem.initial).all(),
    }
    for axis, own in enumerate(grid.axes):
        if isinstance(own, Chain):
            faults[f"Axis {axis} has an invalid generator."] = ~own.is_valid()
        elif own.order == 4:
            message = f"Axis {axis} has order=4, so its nodes must be smoothly spaced. Use sinh_nodes, or order=2."
            faults[message] = unevenness(lax.stop_gradient(grid.nodes[axis])) > _UNEVEN
        for edge in (edge for edge in (own.lower, own.upper) if edge is not None and problem.forward):
            given = lax.stop_gradient(grid.on_edges(axis, type(edge), times[-1]))
            faults[f"With forward=True, a {type(edge).__name__} on axis {axis} must be 0."] = jnp.any(given != 0)

    values = lax.stop_gradient(jnp.broadcast_to(problem.initial, grid.shape))
    middles = (times[:-1] + times[1:]) / 2
    varies = not isinstance(problem.equation, Nonlinear) and reads_the_time(problem.equation, grid, times[0])
    by_time = lax.map(
        lambda t: _ill_posed(grid, grid.terms(problem.equation, t, values)), middles[: None if varies else 1]
    )
    posed = {
        f"{message} somewhere on the grid at the time {{:g}}, so the equation is ill-posed.": Fault(
            applies.any(), middles[jnp.argmax(applies)]
        )
        for message, applies in by_time.items()
    }
    longest = stride * jnp.max(jnp.diff(times))
    return _without_figures(faults) | posed | _too_long_for_the_integral(problem, values, longest)


def _ill_posed(grid: Grid, terms: Any) -> dict[str, jax.Array]:
    diffusion, mixed = lax.stop_gradient((terms.diffusion, terms.mixed))
    found = {f"Terms.diffusion[{i}] is negative or not a number": ~(d >= 0) for i, d in enumerate(diffusion)}
    correlations = {}
    for (i, j), value in mixed.items():
        most = 2 * jnp.sqrt(diffusion[i]) * jnp.sqrt(diffusion[j])
        found[f"Terms.mixed[{i}, {j}] means a correlation beyond ±1"] = jnp.abs(value) > most * 1.0001 + 1e-30
        correlations[i, j] = value / (most + 1e-30)
    if len(mixed) > 1:
        found["Terms.mixed means correlations that form no valid matrix"] = _is_indefinite(
            correlations, grid.continuous
        )
    return collections.OrderedDict((message, mask.any()) for message, mask in found.items())


def _is_indefinite(correlations: dict[tuple[int, int], Any], axes: list[int]) -> jax.Array:
    """By elimination, whose pivots are all positive for a valid matrix."""
    entries = {pair: correlations.get(pair, 0.0) for pair in itertools.combinations(axes, 2)}
    entries |= {(axis, axis): 1 + _SLACK for axis in axes}
    wrong = jnp.array(False)
    for done, k in enumerate(axes, 1):
        wrong |= entries[k, k] <= 0
        for i, j in itertools.combinations_with_replacement(axes[done:], 2):
            entries[i, j] = entries[i, j] - entries[k, i] * entries[k, j] / entries[k, k]
    return wrong


def _too_long_for_the_integral(problem: Problem, values: jax.Array, longest: jax.Array) -> Faults:
    """It is stepped explicitly, which is stable while the step times its largest eigenvalue stays below 1."""
    grid = problem.grid
    if grid.terms(problem.equation, problem.times[0], values).integral is None:
        return {}

    def size_at(time: jax.Array) -> jax.Array:
        integral = grid.terms(problem.equation, time, values).integral

        def power(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            result = lax.stop_gradient(integral(u) - integral(0 * u))
            result = jnp.broadcast_to(grid.fitted("The result of Terms.integral", result), grid.shape)
            size = jnp.sqrt(jnp.mean(result**2))
            return result / (size + 1e-30), size

        noise = jnp.asarray(np.random.default_rng(0).normal(size=grid.shape), grid.dtype)
        return jnp.exp(jnp.mean(jnp.log(lax.scan(power, noise, length=_POWERS)[1][_POWERS // 2 :] + 1e-30)))

    size = jnp.max(lax.map(size_at, lax.stop_gradient(problem.times)[np.array([0, problem.times.size // 2, -1])]))
    message = "The time step is too long for Terms.integral, which is explicit. Take {:.0f} times as many steps."
    return {message: Fault(size * longest > 1, jnp.ceil(size * longest))}


def faults_of_solution(problem: Problem, values: jax.Array) -> Faults:
    """`values` are those at one time."""
    grid, (initial, values) = problem.grid, lax.stop_gradient((problem.initial, values))
    initial, largest = jnp.broadcast_to(initial, grid.shape), jnp.max(jnp.abs(values))
    if isinstance(problem.equation, Nonlinear):
        not_finite = (
            "A step of the nonlinear equation did not converge, or its terms are not finite. Take shorter steps."
        )
    else:
        not_finite = "The solution is not finite. If the terms and the conditions are, the solve went unstable."
    faults = {not_finite: ~jnp.isfinite(largest)}
    least = _RIPPLE * jnp.maximum(largest, jnp.max(jnp.abs(initial)))
    for axis in grid.continuous:
        faults[
            f"The solve went unstable: its values ripple along axis {axis}. Take shorter steps, or use more damping or "
            "a scheme with a higher weight."
        ] = _ripple(values, axis) > jnp.maximum(least, 2 * _ripple(initial, axis))
    if problem.conditions:
        return _without_figures(faults)
    terms = lax.stop_gradient(grid.terms(problem.equation, problem.times[-1], values)._replace(integral=None))
    if not problem.forward:
        faults |= _made_by_an_edge(grid, terms, initial, values)
    if _is_bounded_by_its_data(problem):
        faults[
            "The solve went unstable: its values grew far beyond its data. Take shorter steps, or use a scheme with a "
            "higher weight."
        ] = _has_outgrown(problem, terms, initial, values)
    return _without_figures(faults)


def _is_bounded_by_its_data(problem: Problem) -> bool:
    """Whether the terms and the edges at the last time stand for all times."""
    equation, grid, time = problem.equation, problem.grid, problem.times[-1]
    if isinstance(equation, Nonlinear) or grid.terms(equation, time).integral is not None:
        return False

    def data(time: jax.Array) -> Any:
        terms = grid.terms(equation, time)
        edges = [grid.on_edges(axis, kind, time) for axis in grid.continuous for kind in (Value, Slope)]
        return terms.rate, terms.source, edges

    return not depends_on(data, time)


def _has_outgrown(problem: Problem, terms: Any, initial: jax.Array, values: jax.Array) -> jax.Array:
    """By the maximum principle, or for a density by its mass."""
    grid, span = problem.grid, lax.stop_gradient(problem.times[-1] - problem.times[0])

    def size(u: jax.Array) -> jax.Array:
        return jnp.sum(grid.volumes() * jnp.abs(u)) if problem.forward else jnp.max(jnp.abs(u))

    def largest_from_edges(axis: int) -> jax.Array:
        """An open edge brings values in only with the drift. One that changes may have done so earlier."""
        index, drift = grid.along(axis, np.arange(grid.shape[axis])), terms.drift[axis]
        changes = depends_on(lambda time: grid.terms(problem.equation, time).drift[axis], problem.times[-1])
        from_beyond = grid.ends(axis, type(None)) & (changes | jnp.where(index == 0, drift < 0, drift > 0))
        counts = grid.ends(axis, Value) | grid.ends(axis, Slope) | from_beyond
        return jnp.max(counts * jnp.abs(values))

    edges = [largest_from_edges(axis) for axis in grid.continuous]
    brought_in = sum(edges) * (jnp.sum(grid.volumes()) if problem.forward else 1)
    data = size(initial) + span * size(terms.source + jnp.zeros_like(values)) + brought_in
    growth = 0.0 if terms.rate is None else jnp.maximum(-jnp.min(terms.rate), 0.0)
    return size(values) > _OUTGROWN * data * jnp.exp(span * growth)


def _made_by_an_edge(grid: Grid, terms: Any, initial: jax.Array, values: jax.Array) -> dict[str, Any]:
    """Beyond an open edge the solution is straight. If the drift brings that in, a faint tail can take over."""
    cannot_be_negative, faults = (jnp.min(initial) >= 0) & jnp.all(terms.source == 0), {}
    for axis, (end, inward, side) in itertools.product(grid.continuous, ((0, 1, "lower"), (-1, -1, "upper"))):
        if getattr(grid.axes[axis], side) is not None:
            continue
        drift, first, last = (jnp.moveaxis(own, axis, 0) for own in (terms.drift[axis], initial, values))
        was_empty = jnp.max(first[np.array([end, end + inward])]) < _NEGLIGIBLE * jnp.max(first)
        dominates = (inward * drift[end] < 0) & (-last[end] > _DOMINANT * jnp.max(jnp.abs(last)))
        message = (
            f"The solution is made by the {side} edge of axis {axis}, which is open though the drift brings values in "
            "from beyond it. Give that edge a Value or a Slope. For a density, use forward=True."
        )
        faults[message] = cannot_be_negative & was_empty & dominates.any()
    return faults


def _ripple(values: jax.Array, axis: int) -> jax.Array:
    """The height of the largest zigzag, from node to node or over every second."""
    heights = [jnp.zeros((), values.dtype)]
    for stride in (stride for stride in (1, 2) if values.shape[axis] > 8 * stride):
        rises = jnp.diff(jnp.moveaxis(values, axis, 0)[::stride], axis=0)
        signs = jnp.sign(rises[1:-1])
        heights.append(jnp.max(jnp.minimum(signs * rises[1:-1], jnp.minimum(-signs * rises[:-2], -signs * rises[2:]))))
    return jnp.max(jnp.stack(heights))
