"""Solve an equation from its terms, its axes and its initial values."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxheston._numerics.interpolation import window
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde._axes import Axis, Value, check_increasing
from jaxheston.pde._conditions import Condition
from jaxheston.pde._discretise import Equation, Grid, on_grid
from jaxheston.pde._loop import Advance, Step, Stepper, march
from jaxheston.pde._schemes import ModifiedCraigSneyd, Scheme

_ROUNDING = 1e-6  # of a span of nodes or times


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The `values` on the `nodes` of each axis, at the last time. With `save`, a first axis is the `times`."""

    values: jax.Array
    nodes: tuple[jax.Array, ...]
    times: jax.Array

    @with_default_promotion
    def at(self, *point: ArrayLike) -> jax.Array:
        """The solution between the nodes, by polynomials of degree 5, so that it has good derivatives too.

        The coordinates broadcast. A point outside the grid is an error, or NaN if it is traced.
        """
        if len(point) != len(self.nodes):
            raise ValueError(
                f"Solution.at takes a coordinate for each of the {len(self.nodes)} axes, got {len(point)}."
            )
        coordinates = jnp.broadcast_arrays(*(jnp.asarray(x, self.values.dtype) for x in point))
        count, indices, weights = len(point), [], []
        for axis, (nodes, x) in enumerate(zip(self.nodes, coordinates, strict=True)):
            inside = _within(f"The coordinate on axis {axis}", x, nodes)
            index, weight = window(nodes, x)
            shape = (*x.shape, *(index.shape[-1] if own == axis else 1 for own in range(count)))
            indices.append(index.reshape(shape))
            weights.append((weight * jnp.where(inside, 1.0, jnp.nan)[..., None]).reshape(shape))
        patch = self.values[(..., *indices)] * functools.reduce(jnp.multiply, weights)
        return jnp.sum(patch, axis=tuple(range(-count, 0)))


def _within(label: str, x: jax.Array, nodes: jax.Array) -> jax.Array:
    slack = _ROUNDING * (nodes[-1] - nodes[0])
    inside = (x >= nodes[0] - slack) & (x <= nodes[-1] + slack)
    if not isinstance(inside, jax.core.Tracer) and not inside.all():
        ends, outside = lax.stop_gradient((nodes, x[~inside].ravel()[0]))
        raise ValueError(f"{label} must lie between {ends[0]} and {ends[-1]}, got {outside}.")
    return inside


class _GivenValues(Condition):
    """The edges whose values are given. Their change is a source, so that the implicit solves see it."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def apply(self, time: jax.Array, values: jax.Array) -> jax.Array:
        for axis in range(values.ndim):
            if (fixed := self.grid.ends(axis, Value)).any():
                values = jnp.where(fixed, self.grid.on_edges(axis, Value, time), values)
        return values

    def source(self, step: Step, values: jax.Array, note: None, added: jax.Array) -> tuple[jax.Array, None]:
        masks = [self.grid.ends(axis, Value) for axis in range(values.ndim)]
        if not any(mask.any() for mask in masks):
            return added, None
        return jnp.where(functools.reduce(np.logical_or, masks), self.apply(step.end, values) - values, added), None


@with_default_promotion
def solve(
    terms: Equation,
    axes: Axis | Sequence[Axis],
    initial: ArrayLike | Callable[..., ArrayLike],
    times: ArrayLike,
    *,
    scheme: Scheme = ModifiedCraigSneyd(),  # noqa: B008  (it is immutable)
    damping: int = 1,
    conditions: Sequence[Condition] = (),
    save: ArrayLike | None = None,
) -> Solution:
    """Solve the equation from `times[0]` to `times[-1]`. It works under `jit`, `vmap` and `grad`.

    Input that would be an error gives NaN if it is traced.

    Args:
        terms: a function `terms(t, *coordinates)` that returns `Terms`, or the `Terms` themselves. The coordinates
            broadcast over the grid.
        axes: one for each dimension.
        initial: the values at `times[0]`, which broadcast to the grid; or a function of the coordinates.
        times: increasing. Each gap is one step, and the terms are read in its middle.
        scheme: how a step is taken.
        damping: how many of the first steps become two implicit half steps, which smooth a kink in `initial`.
        conditions: what acts after each step, such as a `Floor`.
        save: the times to keep. One that falls within a step is interpolated in a straight line.

    Examples:
        >>> from jaxheston.pde import Terms
        >>> x = jnp.linspace(0, jnp.pi, 201)
        >>> heat = solve(Terms(diffusion=[1.0]), [Axis(x, Value(0), Value(0))], jnp.sin(x), jnp.linspace(0, 1, 101))
        >>> round(float(heat.at(jnp.pi / 2)), 3)
        0.368
    """
    axes = (axes,) if isinstance(axes, Axis) else tuple(axes)
    _check_arguments(axes, times, scheme, damping, conditions)
    arrays = (given for given in (initial, *(axis.nodes for axis in axes)) if hasattr(given, "dtype"))
    grid = Grid(axes, jnp.result_type(float, *arrays))
    times = jnp.asarray(times, grid.dtype)
    values = grid.fitted("initial", initial(*grid.coordinates) if callable(initial) else initial)
    edges = _GivenValues(grid)
    values = edges.apply(times[0], jnp.broadcast_to(values, grid.shape))

    halved = min(damping, times.size - 1)
    halves = jnp.stack([times[:halved], (times[:halved] + times[1 : halved + 1]) / 2], axis=1)
    ends = jnp.concatenate([halves.ravel(), times[halved:]])
    steps = Step(ends[:-1], ends[1:], jnp.arange(ends.size - 1) < 2 * halved)
    stepper, valid = _stepper(terms, grid, scheme, (steps.start + steps.end) / 2)
    for increasing in (times, *grid.nodes):
        valid &= jnp.all(jnp.diff(increasing) > 0)
    values = values * jnp.where(valid, 1.0, jnp.nan)

    if save is None:
        return Solution(march(stepper, values, steps, (*conditions, edges))[0].values, grid.nodes, times[-1])
    kept = jnp.atleast_1d(jnp.asarray(save, grid.dtype))
    inside = _within("The times in save", kept, times)
    step = jnp.clip(jnp.searchsorted(ends, kept) - 1, 0, ends.size - 2)
    keep = jnp.append(jnp.maximum(step - 1, 0), step)
    _, seen = march(stepper, values, steps, (*conditions, edges), observe=lambda _, now: now.values, keep=keep)
    share = jnp.where(inside, (kept - ends[step]) / (ends[step + 1] - ends[step]), jnp.nan)
    share, first = (column.reshape(-1, *(1,) * values.ndim) for column in (share, step == 0))
    before, after = jnp.split(seen, 2)
    return Solution((1 - share) * jnp.where(first, values, before) + share * after, grid.nodes, kept)


def _check_arguments(axes: Sequence[Any], times: Any, scheme: Any, damping: Any, conditions: Any) -> None:
    if not axes or not all(isinstance(axis, Axis) for axis in axes):
        raise TypeError("axes must be one or more instances of pde.Axis.")
    listed = jnp.asarray(times) if isinstance(times, list | tuple) else times
    if np.ndim(listed) != 1 or np.size(listed) < 2:
        raise ValueError(f"times must be a list of 2 or more numbers, got the shape {np.shape(listed)}.")
    check_increasing("times", listed)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be an instance of a Scheme, such as pde.Douglas(), got {scheme!r}.")
    if not isinstance(damping, int | np.integer) or damping < 0:
        raise ValueError(f"damping must be a whole number of steps, got {damping!r}.")
    if not isinstance(conditions, Sequence) or not all(isinstance(own, Condition) for own in conditions):
        raise TypeError("conditions must be a list of instances of pde.Condition, such as [pde.Floor(values)].")


def _stepper(equation: Equation, grid: Grid, scheme: Scheme, middles: jax.Array) -> tuple[Stepper, jax.Array]:
    """Also whether the equation is well posed at all those times."""

    def at(time: jax.Array) -> tuple[Any, jax.Array]:
        return on_grid(grid, grid.terms(equation, time), time)

    is_steady = not _reads_the_time(lambda time: grid.terms(equation, time)._replace(source=None), middles[0])
    steady = at(middles[0])[0] if is_steady else None

    def prepare(step: Step) -> Advance:
        dt = step.end - step.start
        operator, source = at((step.start + step.end) / 2)
        stage_of = scheme.prepare(steady or operator, dt, step.damped)
        return lambda u, added, step, _: (scheme.finish(stage_of(u, dt * source + added), step.damped), None)

    return Stepper(prepare), _is_well_posed(equation, grid, middles[:1] if is_steady else middles)


def _reads_the_time(function: Callable[[jax.Array], Any], time: jax.Array) -> bool:
    program = jax.make_jaxpr(function)(time).jaxpr
    used = [*program.outvars, *(variable for operation in program.eqns for variable in operation.invars)]
    return any(variable is program.invars[0] for variable in used)


def _is_well_posed(equation: Equation, grid: Grid, times: jax.Array) -> jax.Array:
    def faults(time: jax.Array) -> dict[str, jax.Array]:
        terms = lax.stop_gradient(grid.terms(equation, time))
        found = {f"Terms.diffusion[{i}] is negative or not a number": ~(d >= 0) for i, d in enumerate(terms.diffusion)}
        for (i, j), value in terms.mixed.items():
            most = 2 * jnp.sqrt(terms.diffusion[i]) * jnp.sqrt(terms.diffusion[j])
            found[f"Terms.mixed[{i}, {j}] means a correlation beyond ±1"] = jnp.abs(value) > most * 1.0001 + 1e-30
        return {message: mask.any() for message, mask in found.items()}

    found = lax.map(faults, times)
    for message, by_time in found.items():
        if not isinstance(by_time, jax.core.Tracer) and by_time.any():
            time = lax.stop_gradient(times[jnp.argmax(by_time)])
            raise ValueError(f"{message} somewhere on the grid at the time {time}, so the equation is ill-posed.")
    return ~jnp.stack([by_time.any() for by_time in found.values()]).any()
