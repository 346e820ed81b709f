"""Price a list of contracts of one structure, sharing solves and devices."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxheston._batch.sharding import device_mesh, over_devices
from jaxheston._descriptions.contract import Bermudan
from jaxheston._descriptions.pytree import Numbers
from jaxheston._methods.method import Method
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import Field, Inputs, map_fields
from jaxheston._pricing.results import result_names, results_of
from jaxheston._pricing.sharing import solves_at_once
from jaxheston._pricing.tiles import solve_groups, stack_rows, tile

_WIDTHS = (1, 256, 4096)
_READS_PER_SOLVE = 4000  # reading this many prices off a grid costs about one solve


def price_list(
    inputs: Inputs,
    dates: dict[str, np.ndarray],
    method: Method,
    wanted: tuple[bool, bool],
    advance: Callable[[int], None],
) -> np.ndarray:
    """The `result_names(*wanted)` of each contract, shaped (contracts, results).

    `dates` may hold "exercise" and "monitoring" times with a row per contract.
    """
    count = len(inputs.option.strike)
    # Sharing across v0 would make a row's price depend, within its error, on the other rows.
    shared = tuple(name for name in method._shared(inputs.option, inputs.market) if name != "v0")
    labels = solve_groups(inputs, shared, count, (column for times in dates.values() for column in times.T))
    sizes = np.bincount(labels)
    width = min(_WIDTHS, key=lambda width: np.sum(-(-sizes // width)) * (_READS_PER_SOLVE + width))
    index, used = tile(labels, width)
    mesh = device_mesh()
    per_call = mesh.size * (solves_at_once() or 8)
    results = np.empty((count, len(result_names(*wanted))))
    for start in range(0, len(index), per_call):
        # Dealing rows out in turn keeps every device busy in a short last call.
        rows = start + np.arange(per_call).reshape(-1, mesh.size).T.ravel()
        live, rows = rows < len(index), np.minimum(rows, len(index) - 1)

        def with_own_dates(field: Field, first: np.ndarray = index[rows, 0]) -> Numbers:
            name = "exercise" if isinstance(field.owner, Bermudan) else field.name
            return dates[name][first].astype(field.value.dtype) if name in dates else field.value

        stacked = map_fields(with_own_dates, stack_rows(inputs, index[rows], shared))
        values = np.asarray(_price_rows(mesh, wanted, stacked, live, method))
        keep = used[rows] & live[:, None]
        results[index[rows][keep]] = values[keep]
        advance(int(keep.sum()))
    return results


@functools.partial(compiled, static_argnums=(0, 1))
def _price_rows(mesh: Mesh, wanted: tuple[bool, bool], rows: Inputs, live: jax.Array, method: Method) -> jax.Array:
    names = result_names(*wanted)

    def on_device(part: tuple[Inputs, jax.Array], method: Method) -> jax.Array:
        blank = jnp.zeros((rows.market.spot.shape[1], len(names)))
        return lax.map(
            lambda row: lax.cond(row[1], lambda: results_of(row[0], method, wanted), lambda: blank),
            part,
            batch_size=solves_at_once(),
        )

    return over_devices(on_device, mesh, (rows, live), method)
