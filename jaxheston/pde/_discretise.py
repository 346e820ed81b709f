"""From an equation's terms and axes to an operator, by central differences of second order."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde._axes import Axis, Slope, Value
from jaxheston.pde._lines import Solve, Tridiagonal
from jaxheston.pde._operator import Operator


class Terms(NamedTuple):
    """The coefficients of an equation. Each is a number, or an array that broadcasts over the grid.

    Attributes:
        diffusion: of ∂²u/∂xᵢ², one for each axis. None may be negative.
        drift: of ∂u/∂xᵢ, one for each axis.
        mixed: of ∂²u/∂xᵢ∂xⱼ, by the pair of axes (i, j). Give each pair once.
        rate: of −u.
        source: what is added to ∂u/∂t.
    """

    diffusion: Sequence[ArrayLike]
    drift: Sequence[ArrayLike] | None = None
    mixed: Mapping[tuple[int, int], ArrayLike] | None = None
    rate: ArrayLike | None = None
    source: ArrayLike | None = None


Equation = Terms | Callable[..., Terms]


class Grid:
    """The axes together, in one precision."""

    def __init__(self, axes: Sequence[Axis], dtype: Any = None) -> None:
        self.axes, self.dtype = tuple(axes), dtype or jnp.result_type(float, *(axis.nodes for axis in axes))
        self.nodes = tuple(jnp.asarray(axis.nodes, self.dtype) for axis in axes)
        self.shape = tuple(nodes.size for nodes in self.nodes)
        self.coordinates = [self.along(axis, nodes) for axis, nodes in enumerate(self.nodes)]

    def along(self, axis: int, vector: Any) -> Any:
        return vector.reshape([-1 if own == axis else 1 for own in range(len(self.shape))])

    def fitted(self, label: str, value: Any) -> jax.Array:
        """With an axis for each of the grid's."""
        array = jnp.asarray(0.0 if value is None else value, self.dtype)
        shape = (1,) * (len(self.shape) - array.ndim) + array.shape
        if len(shape) > len(self.shape) or any(a not in (1, b) for a, b in zip(shape, self.shape, strict=True)):
            raise ValueError(f"{label} has the shape {array.shape}, which does not fit the grid's {self.shape}.")
        return array.reshape(shape)

    def ends(self, axis: int, kind: type) -> np.ndarray:
        """The mask of the nodes on those of its edges that are of that kind."""
        mask = np.zeros(self.shape[axis], bool)
        mask[[0, -1]] = isinstance(self.axes[axis].lower, kind), isinstance(self.axes[axis].upper, kind)
        return self.along(axis, mask)

    def on_edges(self, axis: int, kind: type, time: jax.Array) -> jax.Array:
        """What its edges of that kind prescribe, and zero elsewhere."""
        total = self.fitted("", 0.0)
        for end, edge in ((0, self.axes[axis].lower), (self.shape[axis] - 1, self.axes[axis].upper)):
            if isinstance(edge, kind):
                face = [x.take(np.array([end]), axis) if own == axis else x for own, x in enumerate(self.coordinates)]
                given: Any = edge.g  # type: ignore[union-attr]
                values = self.fitted(f"An edge of axis {axis}", given(time, *face) if callable(given) else given)
                total = jnp.where(self.along(axis, np.arange(self.shape[axis]) == end), values, total)
        return total

    def terms(self, equation: Equation, time: jax.Array) -> Any:
        """Its `Terms` at that time, with arrays that fit the grid."""
        terms, count = equation(time, *self.coordinates) if callable(equation) else equation, len(self.shape)
        if not isinstance(terms, Terms):
            raise TypeError(f"terms must be a Terms, or a function that returns one, got {type(terms).__name__}.")

        def by_axis(name: str, given: Any) -> list[jax.Array]:
            entries = given if isinstance(given, tuple | list) else [None] * count if given is None else [given]
            if len(entries) != count:
                raise ValueError(f"Terms.{name} needs one entry for each of the {count} axes, got {len(entries)}.")
            return [self.fitted(f"Terms.{name}[{axis}]", entry) for axis, entry in enumerate(entries)]

        mixed = {}
        for pair, value in (terms.mixed or {}).items():
            axes = tuple(sorted(pair)) if isinstance(pair, tuple) else ()
            if len(axes) != 2 or not 0 <= axes[0] < axes[1] < count or axes in mixed:
                raise ValueError(f"Terms.mixed takes each pair of different axes below {count} once, got {pair!r}.")
            mixed[axes] = self.fitted(f"Terms.mixed[{pair}]", value)
        rate = None if terms.rate is None else self.fitted("Terms.rate", terms.rate)
        source = self.fitted("Terms.source", terms.source)
        return Terms(by_axis("diffusion", terms.diffusion), by_axis("drift", terms.drift), mixed, rate, source)


def _across(axis: int, function: Callable[[jax.Array], jax.Array], u: jax.Array) -> jax.Array:
    """A function along the first axis, applied along another."""
    return jnp.moveaxis(function(jnp.moveaxis(u, axis, 0)), 0, axis)


class _Line:
    """The terms along one axis, which is the first here.

    Where the drift leaves an open edge for the inside, a difference over two nodes would be of first order. The third
    node enters as a multiple `lean` of the neighbour's row, which keeps the solve tridiagonal.
    """

    def __init__(self, grid: Grid, axis: int, terms: Any) -> None:
        def first_axis(array: Any) -> jax.Array:
            return jnp.moveaxis(array, axis, 0)

        nodes, own = grid.nodes[axis], grid.axes[axis]
        first, second = jax.tree.map(lambda band: first_axis(grid.along(axis, band)), Tridiagonal.derivatives(nodes))
        diffusion, drift = first_axis(terms.diffusion[axis]), first_axis(terms.drift[axis])
        shape = np.broadcast_shapes(first.lower.shape, diffusion.shape, drift.shape)
        diffusion, drift = jnp.broadcast_to(diffusion, shape), jnp.broadcast_to(drift, shape)
        bands = [diffusion * bend + drift * slope for slope, bend in zip(first, second, strict=True)]
        self.leans: dict[int, jax.Array] = {}
        for end, inward, edge in ((0, 1, own.lower), (-1, -1, own.upper)):
            ahead, inner = int(inward > 0), end + inward
            near, far = jnp.abs(nodes[inner] - nodes[end]), jnp.abs(nodes[inner + inward] - nodes[inner])
            if edge is not None:
                entry = 2 * diffusion[end] / near**2 * isinstance(edge, Slope)
            else:
                speed, onward, back = inward * drift[end], bands[ahead][inner], bands[1 - ahead][inner]
                usable = (speed > 0) & (onward > 0.1 * speed / (near + far))
                self.leans[end] = usable * -speed * near / (far * (near + far)) / jnp.where(usable, onward, 1.0)
                entry = speed / near + usable * speed / (near + far) + self.leans[end] * back
            bands[ahead] = bands[ahead].at[end].set(entry)
        self.bands = Tridiagonal(*bands)
        self.rate = None
        if terms.rate is not None:
            self.rate = first_axis(terms.rate * ~grid.ends(axis, Value)) / len(grid.shape)

    def _leaned(self, rows: jax.Array, factors: Mapping[int, jax.Array]) -> jax.Array:
        """Each edge's row, plus its factor times the neighbour's."""
        for end, factor in factors.items():
            rows = rows.at[end].add(factor * rows[1 if end == 0 else -2])
        return rows

    def __call__(self, u: jax.Array) -> jax.Array:
        terms = self._leaned(self.bands(u), self.leans)
        return terms if self.rate is None else terms - self.rate * u

    def factor(self, step: ArrayLike) -> Solve:
        """Subtracting `lean` times the neighbour's equation from the edge's leaves two nodes in it."""
        size = len(self.bands.lower)
        diagonal = 1 + step * (0.0 if self.rate is None else self.rate) + jnp.zeros_like(self.bands.lower)
        bands = [jnp.broadcast_to(step * band, diagonal.shape) for band in self.bands]
        for end, lean in self.leans.items():
            moved = lean * diagonal[1 if end == 0 else size - 2]
            bands[end + 1] = jnp.asarray(bands[end + 1]).at[end].add(moved)
            diagonal = jnp.asarray(diagonal).at[end].add(-moved)
        solve = Tridiagonal(bands[0] / diagonal, bands[1] / diagonal).factor(jnp.ones((), diagonal.dtype))
        return lambda rhs: solve(self._leaned(rhs, {end: -lean for end, lean in self.leans.items()}) / diagonal)


class _Differences(Operator):
    """Its rows are zero on the edges whose values are given."""

    def __init__(self, grid: Grid, terms: Any) -> None:
        self.grid, self.dimensions = grid, len(grid.shape)
        axes = range(self.dimensions)
        self._lines = [_Line(grid, axis, terms) for axis in axes]
        self._fixed = [grid.ends(axis, Value) for axis in axes]
        closed = [~grid.ends(axis, type(None)) for axis in axes]
        self.mixed_terms = {(i, j): value * closed[i] * closed[j] for (i, j), value in terms.mixed.items()}

    def slope(self, axis: int, u: jax.Array, on_edges: bool = False) -> jax.Array:
        """∂u/∂x, and zero on both edges unless they are asked for."""
        grid = self.grid
        kept = on_edges | ~grid.ends(axis, object).ravel()
        shape = (-1,) + (1,) * (self.dimensions - 1)
        first = Tridiagonal(*((band * kept).reshape(shape) for band in Tridiagonal.derivatives(grid.nodes[axis])[0]))
        return _across(axis, first.__call__, u)

    def where_free(self, free: jax.Array, otherwise: ArrayLike, but: int | None = None) -> jax.Array:
        masks = [mask for axis, mask in enumerate(self._fixed) if axis != but and mask.any()]
        return jnp.where(functools.reduce(np.logical_or, masks), otherwise, free) if masks else free

    @with_default_promotion
    def mixed(self, u: jax.Array) -> jax.Array:
        terms = (value * self.slope(j, self.slope(i, u)) for (i, j), value in self.mixed_terms.items())
        return self.where_free(sum(terms, jnp.zeros_like(u)), 0.0)

    @with_default_promotion
    def along(self, axis: int, u: jax.Array) -> jax.Array:
        return self.where_free(_across(axis, self._lines[axis], u), 0.0, but=axis)

    @with_default_promotion
    def factor(self, axis: int, step: ArrayLike) -> Solve:
        solve = self._lines[axis].factor(step)
        return with_default_promotion(lambda rhs: self.where_free(_across(axis, solve, rhs), rhs, but=axis))


def _from_slopes(operator: _Differences, terms: Any, time: jax.Array) -> jax.Array:
    """What the given slopes add to ∂u/∂t on their edges."""
    grid, total = operator.grid, jnp.zeros((), operator.grid.dtype)
    for axis, nodes in enumerate(grid.nodes):
        if not grid.ends(axis, Slope).any():
            continue
        slopes = grid.on_edges(axis, Slope, time)
        outward = jnp.zeros_like(nodes).at[0].set(2 / (nodes[0] - nodes[1])).at[-1].set(2 / (nodes[-1] - nodes[-2]))
        total += slopes * (terms.drift[axis] + terms.diffusion[axis] * grid.along(axis, outward))
        for pair, value in operator.mixed_terms.items():
            if axis in pair:  # in a corner between two slopes, each gives half of the mixed derivative
                other = sum(pair) - axis
                change = operator.slope(other, jnp.broadcast_to(slopes, grid.shape), on_edges=True)
                total += value * jnp.where(grid.ends(other, Slope), change / 2, change)
    return total


def on_grid(grid: Grid, terms: Any, time: jax.Array) -> tuple[_Differences, jax.Array]:
    operator = _Differences(grid, terms)
    return operator, operator.where_free(terms.source + _from_slopes(operator, terms, time), 0.0)


@with_default_promotion
def discretise(terms: Equation, axes: Sequence[Axis], time: ArrayLike = 0.0) -> tuple[Operator, jax.Array]:
    """The operator A and the source b of u' = Au + b at one time. Both are zero on an edge whose `Value` is given."""
    grid = Grid(axes)
    now = jnp.asarray(time, grid.dtype)
    return on_grid(grid, grid.terms(terms, now), now)
