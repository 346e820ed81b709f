"""The one operator. Each of its directions is long, with bands that may vary everywhere, or short and dense."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxheston._numerics.dense import implicit_inverses, times
from jaxheston._numerics.interpolation import slopes_at_nodes
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde._lines import Dense, Solve, Tridiagonal
from jaxheston.pde._operator import Operator
from jaxheston.pde._schemes import Scheme
from jaxheston.pde._stencils import five_point, five_point_upwinding, matched_slope

_MOST_INVERTED = 4_000_000  # numbers, for all steps together


class Long(NamedTuple):
    """The terms along an axis of second order. Its arrays have that axis first, and broadcast over the others.

    Attributes:
        bands: of its diffusion and drift.
        slope: for mixed terms, the weights on the differences to the two nodes on either side.
        rate: its share of the term in −u.
        axis: where it lies in the values.
        leans: for the row of each end, 0 or −1, the multiple of its neighbour's row that is added to it.
        cells: for mixed terms with another long axis, the weights that give the slopes of the cells on either side.
    """

    bands: Tridiagonal
    slope: jax.Array
    rate: jax.Array | None = None
    axis: int = 0
    leans: Mapping[int, jax.Array] | None = None
    cells: Tridiagonal | None = None

    @staticmethod
    def upwinded(
        first: Tridiagonal, second: Tridiagonal, diffusion: ArrayLike, drift: jax.Array, typical: ArrayLike = 0.0
    ) -> jax.Array:
        """The diffusion, raised where the drift would make a band negative, and so the solution oscillate.

        Where a line is soon left for others, the drift may be judged against the `typical` diffusion of those.
        """
        inside = second.lower > 0
        pairs = zip(first, second, strict=True)
        behind, ahead = (lax.stop_gradient(inside * -slope / jnp.where(inside, bend, 1.0)) for slope, bend in pairs)
        needed = jnp.maximum(drift * behind, drift * ahead)
        total = diffusion + jnp.maximum(needed - jnp.maximum(diffusion, typical), 0.0)
        # Where cells widen along the drift, central differences take away diffusion, which a line may not have.
        return jnp.maximum(total, jnp.minimum(2 * drift * (behind + ahead), needed))

    @staticmethod
    def matched(first: Tridiagonal, smooth: ArrayLike) -> jax.Array:
        """The `slope`, from the first derivative. Its outer weights keep to the nodes that are `smooth`."""
        return matched_slope(first, jnp.asarray(smooth, first.lower.dtype))

    def _rises(self, u: jax.Array) -> list[jax.Array]:
        padded = jnp.pad(u, [(2, 2) if axis == self.axis else (0, 0) for axis in range(u.ndim)])
        return [lax.slice_in_dim(padded, k, k + u.shape[self.axis], axis=self.axis) - u for k in (0, 1, 3, 4)]

    def _placed(self, weights: jax.Array) -> jax.Array:
        """Moving them costs far less than moving the values."""
        return jnp.moveaxis(weights, 0, self.axis) if self.axis else weights

    def __call__(self, u: jax.Array) -> jax.Array:
        _, behind, ahead, _ = self._rises(u)
        terms = self._placed(self.bands.lower) * behind + self._placed(self.bands.upper) * ahead
        terms = _leaned(terms, self.leans or {}, self.axis)
        return terms if self.rate is None else terms - self._placed(self.rate) * u

    def derivative(self, u: jax.Array) -> jax.Array:
        return functools.reduce(jnp.add, map(jnp.multiply, map(self._placed, self.slope), self._rises(u)))

    def one_sided(self, u: jax.Array, side: int) -> jax.Array:
        """The slope of the cell ahead (1) or behind (−1)."""
        assert self.cells is not None
        return self._placed(self.cells[side > 0]) * self._rises(u)[1 + (side > 0)]

    def factor(self, step: ArrayLike) -> Solve:
        solve = self._factor_leaning(step) if self.leans else self.bands.factor(step, self.rate)
        return lambda rhs: jnp.moveaxis(solve(jnp.moveaxis(rhs, self.axis, 0)), 0, self.axis)

    def _factor_leaning(self, step: ArrayLike) -> Solve:
        """Subtracting the lean times the neighbour's equation from an end's leaves two nodes in it."""
        leans = self.leans or {}
        diagonal = jnp.ones_like(self.bands.lower) + step * (0.0 if self.rate is None else self.rate)
        lower, upper = (jnp.broadcast_to(step * band, diagonal.shape) for band in self.bands)
        for end, lean in leans.items():
            moved = lean * diagonal[1 if end == 0 else -2]
            lower, upper = (lower, upper.at[0].add(moved)) if end == 0 else (lower.at[-1].add(moved), upper)
            diagonal = diagonal.at[end].add(-moved)
        solve = Tridiagonal(lower / diagonal, upper / diagonal).factor(jnp.ones((), diagonal.dtype))
        return lambda rhs: solve(_leaned(rhs, {end: -lean for end, lean in leans.items()}) / diagonal)


def _leaned(rows: jax.Array, factors: Mapping[int, jax.Array], axis: int = 0) -> jax.Array:
    """Each end's row, plus its factor times the neighbour's."""
    before = (slice(None),) * axis
    for end, factor in factors.items():
        rows = rows.at[*before, end].add(factor * rows[*before, 1 if end == 0 else -2])
    return rows


class Short(NamedTuple):
    """The terms along an axis of few nodes, as matrices that are the same on every line. Their rows add up to zero.

    Attributes:
        matrix: of its diffusion and drift.
        slope: of the first derivative, for mixed terms.
        stride: how many entries apart its neighbours are in the flattened values.
        rate: its share of the term in −u, at each of its nodes.
        inverse: that of its implicit step, if it takes only one and that is known.
    """

    matrix: jax.Array
    slope: jax.Array
    stride: int = 1
    rate: jax.Array | None = None
    inverse: jax.Array | None = None

    @classmethod
    def fourth_order(cls, nodes: jax.Array, diffusion: jax.Array, drift: jax.Array) -> Self:
        """By five-point differences, which are upwinded where the drift dominates."""
        first, second, cells = five_point(nodes)
        central = diffusion[:, None] * second + drift[:, None] * first
        return cls(central - five_point_upwinding(cells, diffusion, drift), first)

    @classmethod
    def spectral(cls, nodes: jax.Array, diffusion: jax.Array, drift: jax.Array) -> Self:
        """By one polynomial through all nodes, which needs no edge conditions. They must be Gauss-Hermite nodes."""
        unit = np.polynomial.hermite_e.hermegauss(nodes.size)[0]
        first = slopes_at_nodes(jnp.asarray(unit)) * (unit[-1] - unit[0]) / (nodes[-1] - nodes[0])
        return cls(diffusion[:, None] * times(first, first) + drift[:, None] * first, first)

    @property
    def whole(self) -> jax.Array:
        return self.matrix if self.rate is None else self.matrix - jnp.diag(self.rate)

    def _differences(self, matrix: jax.Array, u: jax.Array) -> jax.Array:
        """In single precision, the rounding of the rows' sums would scale with u."""
        if u.dtype == jnp.float64:
            return Dense(matrix)(u, self.stride)
        lines = u.reshape(-1, len(matrix), self.stride)
        return Dense(matrix)((lines - lines[:, :1]).reshape(u.shape), self.stride)

    def __call__(self, u: jax.Array) -> jax.Array:
        terms = self._differences(self.matrix, u)
        if self.rate is None:
            return terms
        return terms - (u.reshape(-1, self.rate.size, self.stride) * self.rate[:, None]).reshape(u.shape)

    def derivative(self, u: jax.Array) -> jax.Array:
        # Without the barrier a GPU fuses the step's length into the product, and fetches it with two more kernels.
        return lax.optimization_barrier(self._differences(self.slope, u))

    def factor(self, step: ArrayLike) -> Solve:
        return Dense(self.whole).factor(step, self.stride, self.inverse)


@dataclasses.dataclass(frozen=True)
class Split(Operator):
    """An operator made of any number of `Long` and `Short` directions.

    Args:
        directions: one for each axis along which the equation acts.
        mixed_terms: the coefficients of the mixed derivatives, by the pair of directions.
        fixed: by direction, the mask of the nodes on its ends whose values are given. The others leave those alone.
    """

    directions: Sequence[Long | Short]
    mixed_terms: Mapping[tuple[int, int], jax.Array]
    fixed: Mapping[int, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self)["dimensions"] = len(self.directions)

    def where_free(self, free: jax.Array, otherwise: ArrayLike, but: int | None = None) -> jax.Array:
        masks = [mask for axis, mask in self.fixed.items() if axis != but]
        return jnp.where(functools.reduce(np.logical_or, masks), otherwise, free) if masks else free

    @with_default_promotion
    def mixed(self, u: jax.Array) -> jax.Array:
        slope = functools.cache(lambda axis: self.directions[axis].derivative(u))
        terms = []
        for pair, value in self.mixed_terms.items():
            i, j = sorted(pair, key=lambda axis: isinstance(self.directions[axis], Short))
            first, second = self.directions[i], self.directions[j]
            if isinstance(first, Long) and isinstance(second, Long):
                terms.append(_along_the_diagonal(first, second, value, u))
            else:
                terms.append(value * second.derivative(slope(i)))
        return self.where_free(functools.reduce(jnp.add, terms), 0.0) if terms else jnp.zeros_like(u)

    @with_default_promotion
    def along(self, axis: int, u: jax.Array) -> jax.Array:
        return self.where_free(self.directions[axis](u), 0.0, but=axis)

    @with_default_promotion
    def factor(self, axis: int, step: ArrayLike) -> Solve:
        solve = self.directions[axis].factor(step)
        return with_default_promotion(lambda rhs: self.where_free(solve(rhs), rhs, but=axis))

    def inverses(self, scheme: Scheme, dt: jax.Array, damped: jax.Array) -> dict[int, jax.Array]:
        """Those that the scheme needs in the short directions, for all these steps. It is a `Stepper`'s `ahead`.

        An accelerator finds them all in the time of one. A user's scheme may ask for any step, so it gets none.
        """
        short = {axis: own.whole for axis, own in enumerate(self.directions) if isinstance(own, Short)}
        is_ours = type(scheme).__module__ == Scheme.__module__
        if not is_ours or dt.size * sum(matrix.size for matrix in short.values()) > _MOST_INVERTED:
            return {}
        steps = scheme.implicit_step(self.dimensions, dt, damped)
        return {axis: implicit_inverses(matrix, steps) for axis, matrix in short.items()}

    def knowing(self, inverses: Mapping[int, jax.Array] | None) -> "Split":
        """For one step, with its entry of `inverses`."""
        directions = list(self.directions)
        for axis, inverse in (inverses or {}).items():
            directions[axis] = directions[axis]._replace(inverse=inverse)  # type: ignore[call-arg]
        return dataclasses.replace(self, directions=directions)


def _along_the_diagonal(first: Long, second: Long, value: jax.Array, u: jax.Array) -> jax.Array:
    """The seven-point mixed derivative that leans with the correlation. It is exact on a ridge along the diagonal."""
    ahead, behind = first.one_sided(u, 1), first.one_sided(u, -1)
    with_it = second.one_sided(ahead, 1) + second.one_sided(behind, -1)
    against_it = second.one_sided(ahead, -1) + second.one_sided(behind, 1)
    return value / 2 * jnp.where(value > 0, with_it, against_it)
