"""One solve, as the tasks see it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.option import Option
from jaxheston._descriptions.pytree import unchecked
from jaxheston._execution.inputs import Inputs, batch_fields, map_fields
from jaxheston._methods.method import Method
from jaxheston._methods.today import expiry_value

T = TypeVar("T")


class Solve(NamedTuple):
    """The shared fields of `inputs` are vectors, with an entry for each price."""

    inputs: Inputs
    method: Method
    direct: bool = False  # whether the inputs were concrete, so that nothing will differentiate the program
    used: jax.Array | None = None  # if given, only so many entries count, and they are read `piece` at a time
    piece: int = 0
    solved: Any = None  # what an earlier task kept

    @property
    def size(self) -> int:
        return max(field.value.size for field in batch_fields(self.inputs))

    def each(self, read: Callable[..., T], inputs: Inputs, *columns: jax.Array) -> T:
        """`read(inputs, *columns)`, for the entries that count."""
        if self.used is None:
            return read(inputs, *columns)

        def part(start: jax.Array) -> T:
            def cut(vector: jax.Array) -> jax.Array:
                return lax.dynamic_slice(vector, (start,), (self.piece,))

            own = map_fields(lambda f: f.value if f.is_dated or not f.value.ndim else cut(f.value), inputs)
            return read(own, *map(cut, columns))

        return in_pieces(part, self.piece, self.used, self.size)


# Named results with an entry per price along their first axis, and what the next task can use.
Results: TypeAlias = dict[str, Any]
Task: TypeAlias = Callable[[Solve], tuple[Results, Any]]


def in_pieces(function: Callable[[jax.Array], T], piece: int, count: jax.Array, total: int) -> T:
    """Arrays of length `total`, whose first `count` entries are filled from `function(start)`, `piece` at a time."""
    first = jnp.zeros((), count.dtype)
    traced = jax.jit(function)  # so that finding its shapes does not trace it twice
    empty = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), traced.eval_shape(first))

    def fill(number: jax.Array, tables: T) -> T:
        start = number * piece
        return jax.tree.map(
            lambda table, new: lax.dynamic_update_slice_in_dim(table, new, start, 0), tables, traced(start)
        )

    return lax.fori_loop(first, (count + piece - 1) // piece, fill, empty)


def unexpired(inputs: Inputs) -> Inputs:
    """A stand-in for an option at maturity, whose solve would divide by zero."""
    option: Option = inputs.option
    return inputs._replace(option=unchecked(option, maturity=jnp.where(option.maturity > 0, option.maturity, 1.0)))


def read_price(solved: Any, inputs: Inputs, method: Method) -> jax.Array:
    option, live = inputs.option, method._read(solved, *unexpired(inputs))
    return jnp.where(option.maturity > 0, live, expiry_value(option, inputs.market.spot))


def bare_price(inputs: Inputs, method: Method) -> jax.Array:
    return read_price(method._solve(*unexpired(inputs)), inputs, method)
