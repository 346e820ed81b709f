"""The one loop over rows, for direct calls, traced calls and calibration alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxheston._execution.devices import over_devices
from jaxheston._execution.task import in_pieces


class Spread(NamedTuple):
    """Where and how rows run."""

    mesh: Mesh | None = None  # each of its devices takes a share
    at_once: int | None = None  # how many an accelerator solves together; None on a CPU, which takes them in turn
    rows_kept: int = 4  # beyond this, reverse mode solves each row again in place of keeping it
    one_core: bool = False  # whether a solve is too small to gain from more
    in_vectors: bool = False  # whether it gains enough from vector instructions to pay for compiling them


def map_rows(solve_row: Callable[[Any, Any], Any], rows: Any, common: Any, spread: Spread, in_use: Any = None) -> Any:
    """`solve_row(row, common)` for each of `rows`, which are a pytree's first axis.

    With a mask `in_use`, a CPU skips the rows after those, and gives zeros for them. Reverse mode cannot pass that.
    """
    count = len(jax.tree.leaves(rows)[0])
    if spread.mesh is not None:

        def on_device(part: Any, common: Any) -> Any:
            return map_rows(solve_row, part[0], common, spread._replace(mesh=None), part[1])

        filled = _take((rows, in_use), _filled(count, spread.mesh.size))
        return _take(over_devices(on_device, spread.mesh, filled, common), slice(count))

    def solved(row: Any) -> Any:
        return solve_row(row, common)

    if count == 1:
        return _take(solved(_take(rows, 0)), None)
    if in_use is not None and spread.at_once is None:
        return in_pieces(lambda index: _take(solved(_take(rows, index)), None), 1, jnp.sum(in_use), count)
    each = jax.checkpoint(solved) if count > spread.rows_kept else solved
    if spread.at_once is None:
        return lax.map(each, rows)
    # `lax.map` has a batch size of its own, which fails on a result of no entries.
    size = min(spread.at_once, count)
    groups = _filled(count, size).reshape(-1, size)
    results = lax.map(jax.vmap(each), _take(rows, groups))
    return jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[:count], results)


def _filled(count: int, multiple: int) -> np.ndarray:
    """The indices of the rows, with the last repeated up to a multiple."""
    return np.minimum(np.arange(count + -count % multiple), count - 1)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
