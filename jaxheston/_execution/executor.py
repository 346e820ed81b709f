"""The one loop over rows, for direct calls, traced calls and calibration alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from jaxheston._execution.devices import over_devices
from jaxheston._execution.task import in_pieces
from jaxheston._numerics.batches import filled, map_in_groups, take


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

        whole = take((rows, in_use), filled(count, spread.mesh.size))
        return take(over_devices(on_device, spread.mesh, whole, common), slice(count))

    def solved(row: Any) -> Any:
        return solve_row(row, common)

    if count == 1:
        return take(solved(take(rows, 0)), None)
    if in_use is not None and spread.at_once is None:
        return in_pieces(lambda index: take(solved(take(rows, index)), None), 1, jnp.sum(in_use), count)
    each = jax.checkpoint(solved) if count > spread.rows_kept else solved
    return lax.map(each, rows) if spread.at_once is None else map_in_groups(each, rows, spread.at_once)
