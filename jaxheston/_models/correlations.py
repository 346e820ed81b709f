"""The correlations between assets, in whichever form they are given."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._descriptions.validation import Range, as_numbers, check_names, is_traced, require

Pairs: TypeAlias = dict[tuple[str, str], Numbers]  # each once, with its names in order

CORRELATION = Range(-1, 1, 0.0, hint="Correlations are decimals: 60% is 0.6.")
_ROUNDING = 1e-6


def by_pair(label: str, given: Any, names: Sequence[str]) -> Pairs:
    """From a dictionary by pair, a labelled DataFrame, or a matrix in the order of `names`."""
    if hasattr(given, "columns"):
        for axis in (given.index, given.columns):
            check_names("Joint.models", names, f"the labels of {label}", [str(own) for own in axis])
        given = given.loc[list(names), list(names)].to_numpy()
    pairs = _of_dictionary(label, given, names) if isinstance(given, Mapping) else _of_matrix(label, given, names)
    for pair in itertools.combinations(sorted(names), 2):
        if pair not in pairs:
            raise ValueError(f"{label} has no entry for {pair[0]!r} and {pair[1]!r}. Give 0 if they are independent.")
    return pairs


def _of_dictionary(label: str, given: Mapping, names: Sequence[str]) -> Pairs:
    pairs: Pairs = {}
    for key, value in given.items():
        pair = key.split("/") if isinstance(key, str) else key
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{label} must have pairs of names as its keys, such as ('SPX', 'RTY'), got {key!r}.")
        check_names(label, pair, "Joint.models", names)
        value, (first, second) = require(f"{label}[{key!r}]", value, CORRELATION), sorted(pair)
        if np.ndim(value):
            raise ValueError(f"{label}[{key!r}] must be one number. For a batch of correlations, use jax.vmap.")
        earlier = 1.0 if first == second else pairs.setdefault((first, second), value)
        if not (is_traced(value) or is_traced(earlier)) and abs(earlier - value) > _ROUNDING:
            raise ValueError(f"{label} of {first!r} with {second!r} cannot be both {earlier:g} and {value:g}.")
    return pairs


def _of_matrix(label: str, given: Any, names: Sequence[str]) -> Pairs:
    matrix = as_numbers(label, given)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"{label} must be one number, a dictionary by pair or a matrix of the shape {(len(names),) * 2}, got the "
            f"shape {matrix.shape}. For a batch of correlations, use jax.vmap."
        )
    if not is_traced(matrix):
        matrix = np.asarray(matrix)
        matrix = require(label, np.where(np.abs(matrix) <= 1 + _ROUNDING, np.clip(matrix, -1, 1), matrix), CORRELATION)
        if np.abs(matrix - matrix.T).max() > _ROUNDING or np.abs(np.diag(matrix) - 1).max() > _ROUNDING:
            raise ValueError(f"{label} must be symmetric, with ones on its diagonal.")
    matrix, number = (matrix + matrix.T) / 2, (lambda own: own) if is_traced(matrix) else float
    places = itertools.combinations(sorted(range(len(names)), key=names.__getitem__), 2)
    return {(names[i], names[j]): number(matrix[i, j]) for i, j in places}


def as_matrix(correlation: Any, names: Sequence[str]) -> Numbers:
    """From one number or `Pairs`, for `names` that are in order."""
    pairs = list(itertools.combinations(names, 2))
    values = [correlation[pair] if isinstance(correlation, dict) else correlation for pair in pairs]
    xp = jnp if any(map(is_traced, values)) else np
    index = np.zeros((len(names),) * 2, int)
    index[np.triu_indices(len(names), 1)] = 1 + np.arange(len(pairs))
    return xp.asarray([1.0, *values], float)[index + index.T]


def least_eigenvalue(matrix: AnyNumbers) -> Numbers:
    """Less what rounding can explain, so that it is negative only for a matrix that is not valid."""
    xp = jnp if is_traced(matrix) else np
    return xp.linalg.eigvalsh(matrix)[..., 0] + _ROUNDING * matrix.shape[-1]


def nearest_valid(matrix: np.ndarray) -> np.ndarray:
    """By alternating projections.

    Reference: N. Higham, Computing the nearest correlation matrix, IMA Journal of Numerical Analysis 22(3), 2002.
    """
    if np.linalg.eigvalsh(matrix)[0] >= 0:
        return matrix
    correction = np.zeros_like(matrix)
    for _ in range(200):
        sizes, directions = np.linalg.eigh(matrix - correction)
        valid = (directions * np.maximum(sizes, 0)) @ directions.T
        correction += valid - matrix
        matrix = np.where(np.eye(len(matrix)), 1.0, valid)
    scales = np.sqrt(np.diag(valid))
    return np.clip((valid + valid.T) / 2 / np.outer(scales, scales), -1, 1)
