"""A loop over entries, of which several run at once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax


def filled(count: int, multiple: int) -> np.ndarray:
    """So many indices, with the last repeated up to a multiple."""
    return np.minimum(np.arange(count + -count % multiple), count - 1)


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def map_in_groups(function: Callable[[Any], Any], entries: Any, at_once: int) -> Any:
    """As `lax.map` with a batch size. That compiles a short last group apart, and fails on a result of no entries."""
    count = len(jax.tree.leaves(entries)[0])
    groups = filled(count, min(at_once, count)).reshape(-1, min(at_once, count))
    results = lax.map(jax.vmap(function), take(entries, groups))
    return jax.tree.map(lambda leaf: leaf.reshape(groups.size, *leaf.shape[2:])[:count], results)
