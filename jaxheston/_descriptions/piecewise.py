"""A parameter or a barrier that changes with time."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.fields import check_fields, declare
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersField, pytree
from jaxheston._descriptions.validation import (
    FINITE,
    FUTURE_YEARS,
    check_dated,
    check_increasing,
    is_traced,
)


@pytree
@dataclasses.dataclass(frozen=True, kw_only=True)
class Piecewise:
    """`values[i]` holds up to and including `times[i]`, and the last value from then on.

    Examples:
        >>> float(Piecewise(times=[0.1, 0.45], values=[0.03, 0.06, 0.05]).at(0.2).round(2))
        0.06
    """

    times: NumbersField = declare(FUTURE_YEARS, axes=1, is_date=True)
    values: NumbersField = declare(dataclasses.replace(FINITE, or_infinity=True), axes=1)

    def __post_init__(self) -> None:
        check_fields(self)
        check_dated(self, "times", allow_empty=True)
        check_increasing(self, "times")
        if np.shape(self.values) != (len(self.times) + 1,):
            raise ValueError(
                f"Piecewise.values needs one more value than the {len(self.times)} times, "
                f"got shape {np.shape(self.values)}. The last value holds after the last time."
            )

    def _consistent(self) -> jax.Array:
        return (self.times[1:] > self.times[:-1]).all()

    def at(self, time: AnyNumbers) -> jax.Array:
        """The value at one time."""
        return jnp.asarray(self.values)[jnp.sum(self.times < time)]


def combined(function: Callable[..., Numbers], *parameters: Numbers) -> AnyNumbers:
    """`function` of parameters of which some may be piecewise, and then piecewise itself."""
    lists = [item.times for item in parameters if isinstance(item, Piecewise)]
    if not lists:
        return function(*parameters)
    xp = jnp if any(map(is_traced, jax.tree.leaves(parameters))) else np
    times = jnp.sort(jnp.concatenate(lists)) if any(map(is_traced, lists)) else np.unique(np.concatenate(lists))

    def by_piece(item: Piecewise) -> Numbers:
        return xp.asarray(item.values)[xp.sum(item.times[None] < xp.append(times, np.inf)[:, None], axis=1)]

    values = function(*(by_piece(item) if isinstance(item, Piecewise) else item for item in parameters))
    return Piecewise(times=times, values=values)
