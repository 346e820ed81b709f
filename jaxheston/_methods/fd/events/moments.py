"""Times in a solve, with what the rates make of them."""

import dataclasses
from typing import NamedTuple

import jax

from jaxheston._descriptions.pytree import AnyNumbers
from jaxheston._methods.schedule import Schedule


class Moment(NamedTuple):
    """A point in time, and what the rates make of it."""

    remaining: AnyNumbers  # the share of the contract's life
    carry: jax.Array  # the integral of r − q from then to maturity
    bend: AnyNumbers  # how much of that is beyond its mean rate's share
    growth: jax.Array  # what one unit of money paid then is worth in grid units


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RatedSchedule(Schedule):
    """One step or all, with their two moments, their mean drift, and the means of any leverage at each node."""

    opening: Moment
    closing: Moment
    drift: jax.Array
    leverage: tuple[jax.Array, jax.Array] | None = None
