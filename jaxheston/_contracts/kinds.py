"""Calls and puts, as words and as signs."""

from typing import Any, Self

import jax
import numpy as np

from jaxheston._contracts.interface import Contract
from jaxheston._descriptions.pytree import AnyNumbers, unchecked
from jaxheston._descriptions.validation import is_traced


def sign(contract: Any) -> AnyNumbers:
    """+1 for a call and −1 for a put."""
    kind = contract.kind
    if kind is None or isinstance(kind, str):
        return -1.0 if kind == "put" else 1.0
    if isinstance(kind, np.ndarray) and kind.dtype.kind == "U":
        return np.where(kind == "call", 1.0, -1.0)
    return kind


class CallOrPut(Contract):
    """A contract whose `kind` is "call", "put", or an array of those or of +1 and −1."""

    kind: Any

    def _undeclared(self, name: str, value: Any) -> Any:
        return value if name == "kind" else super()._undeclared(name, value)

    def _check_kind(self) -> None:
        kind = self.kind
        if is_traced(kind):
            vars(self)["kind"] = kind.astype(float)
        elif not (type(kind) is str and kind in ("call", "put")):
            array = np.asarray(kind)
            numeric = array.dtype.kind in "fi"
            array = array.astype(float if numeric else str)
            if (bad := ~np.isin(array, (1, -1) if numeric else ("call", "put"))).any():
                label = f"{type(self).__name__}.kind"
                raise ValueError(f"{label} must be 'call' or 'put' (or +1 or -1), got {array[bad][0].item()!r}.")
            vars(self)["kind"] = array.item() if array.ndim == 0 else array

    def _as_children(self) -> dict[str, Any]:
        # An array of kinds travels as signs, so that it can be mapped and does not force a compilation.
        named = isinstance(self.kind, np.ndarray) and self.kind.dtype.kind == "U"
        return {**vars(self), "kind": sign(self)} if named else vars(self)

    def _consistent(self) -> jax.Array:
        return (abs(sign(self)) == 1) & super()._consistent()

    def _prepared(self) -> Self:
        return Contract._prepared(with_signs(self))


def with_signs(contract: Any) -> Any:
    """With its kinds as numbers."""
    return unchecked(contract, kind=sign(contract))
