"""Greeks next to an exercise boundary, from the continuation side alone.

Gamma jumps at the boundary, so interpolation across it rings. But by smooth pasting the time value grows as the square
of the distance, and its root W passes smoothly through zero. A local polynomial fitted to W on the side of holding
gives both the boundary and the derivatives, right up to it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.exercise_boundary import at_floor
from jaxheston._models.series import root
from jaxheston._numerics.dense import inverse, times
from jaxheston._numerics.interpolation import cell_of

# A larger window averages away more of the grid's noise, and fits the polynomial less well.
_CELLS, _LINES = 12, 5.5
# In cells from the boundary. The nodes next to it are noisy, as the grid cannot place it between them.
_TRUSTED = (2.0, 8.0)
_HANDED_OVER = (7.0, 11.0)  # to plain interpolation, which is better further out
_MISFIT = (0.06, 0.12)  # in cells; beyond this the time value is no square, as next to a barrier or a date
_POWERS = np.array([(i, j) for i in range(4) for j in range(4 - i)])  # of the spot and of the volatility


def _ramp(value: jax.Array, limits: tuple[float, float]) -> jax.Array:
    share = jnp.clip((value - limits[0]) / (limits[1] - limits[0]), 0.0, 1.0)
    return share * share * (3 - 2 * share)


def pasted_derivatives(frame: Frame, values: jax.Array, spot: jax.Array, v0: jax.Array) -> tuple[jax.Array, jax.Array]:
    """u_S, u_SS, u_v, u_Sv and u_vv along the first axis, and the weight that they deserve, from 0 to 1.

    It is for one variance or none. A single line counts as a few equal ones.
    """
    side, spots, lines = frame.rules.side, frame.spots(frame.today), frame.mesh.v
    if lines.size == 1:
        lines, v0, values = jnp.linspace(0.5, 1.5, 6), jnp.ones_like(spot), values * jnp.ones(6)
    floor, free = frame.floor(frame.today)[:, 0], frame.free[:, :1]
    exercised = at_floor(values[:, 0] - floor, floor) & free
    roots = root((values[:, 0] / frame.today.growth - side * (spots[:, None] - frame.rules.centre)) * ~exercised)
    distances = lax.stop_gradient(roots / (jnp.abs(jnp.asarray(jnp.gradient(roots, axis=0))) + 1e-20))
    tables = jnp.stack([roots, _ramp(distances, _TRUSTED) * free, exercised])

    def window(nodes: jax.Array, point: jax.Array, reach: float) -> tuple[jax.Array, ...]:
        """The first index, the nodes around `point`, their weights, and the width of the point's cell."""
        size, cell = min(2 * int(np.ceil(reach)), nodes.size), jnp.clip(cell_of(nodes, point), 0, nodes.size - 2)
        width = nodes[cell + 1] - nodes[cell]
        first = jnp.clip(cell + 1 - size // 2, 0, nodes.size - size)
        away = (first - cell + np.arange(size) - (point - nodes[cell]) / width) / reach
        weights = jnp.maximum(1 - away**2, 0.0) ** 2
        return first, lax.dynamic_slice(nodes, (first,), (size,)), *lax.stop_gradient((weights, width))

    def fit(spot: jax.Array, v0: jax.Array) -> tuple[jax.Array, jax.Array]:
        (row, near, along, cell), (line, levels, across, gap) = window(spots, spot, _CELLS), window(lines, v0, _LINES)
        target, usable, on_floor = lax.dynamic_slice(tables, (0 * row, row, line), (3, near.size, levels.size))
        # The boundary moves about as the volatility does, so the root of the variance is the better coordinate.
        offset = lax.stop_gradient(v0 / 4 + gap / 16)
        per_spot, per_variance = 1 / (_CELLS * cell), 1 / (_LINES * gap)
        x = (near - spot) * per_spot
        y = 2 * jnp.sqrt(v0 + offset) * (jnp.sqrt(levels + offset) - jnp.sqrt(v0 + offset)) * per_variance
        x, y = (jnp.stack([jnp.ones_like(z), z, z * z, z * z * z]) for z in (x, y))
        basis = (x[_POWERS[:, 0], :, None] * y[_POWERS[:, 1], None, :]).reshape(len(_POWERS), -1)
        bell = along[:, None] * across
        weight, size = (bell * usable).ravel(), lax.stop_gradient(jnp.max(target)) + 1e-20
        target = target.ravel() / size
        both = jnp.stack([target, 1 / (target + 1e-3)], axis=1)
        gram = times(basis * weight, basis.T)
        ridge = (4 * jnp.finfo(gram.dtype).eps * jnp.trace(gram) + 1e-12) * np.eye(len(_POWERS))
        solution = times(inverse(gram + ridge), times(basis * weight, both))
        residuals = both - times(basis.T, solution)
        moments = times(residuals.T * weight, residuals)
        # The grid also shifts the time value by a small δ, and so W by δ/2W. The polynomial's own error passes for
        # about as much of a shift, so half of the fitted one is taken off.
        w = size * (solution[:, 0] - solution[:, 1] * moments[0, 1] / (moments[1, 1] + 1e-20) / 2)
        level, by_v, by_v_twice, _, by_s, by_both, _, by_s_twice, *_ = w
        by_s, by_v, by_both = by_s * per_spot, by_v * per_variance, by_both * per_spot * per_variance
        by_s_twice, by_v_twice = (
            2 * by_s_twice * per_spot**2,
            2 * by_v_twice * per_variance**2 - by_v / (v0 + offset) / 2,
        )
        terms = [level * by_s, by_s**2 + level * by_s_twice, level * by_v, by_s * by_v + level * by_both]
        derivatives = 2 * (level > 0) * jnp.stack([*terms, by_v**2 + level * by_v_twice]) + side * np.eye(5)[0]

        per_cell, total = jnp.abs(by_s) * cell + 1e-20, jnp.sum(weight)
        misfit = size * jnp.sqrt(jnp.abs(moments[0, 0]) / (total + 1e-20)) / per_cell
        trust = (1 - _ramp(level / per_cell, _HANDED_OVER)) * (1 - _ramp(misfit, _MISFIT)) * _ramp(total, (0.5, 1.5))
        return derivatives, lax.stop_gradient(trust * jnp.any(bell * on_floor > 0))

    derivatives, trust = jax.vmap(fit)(spot, v0)
    return derivatives.T, trust
