"""One solve, as the tasks see it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxheston._contracts.interface import rules_of
from jaxheston._contracts.rules import Rules
from jaxheston._contracts.underlying import Spots
from jaxheston._descriptions.fields import batch_shape, map_fields
from jaxheston._descriptions.market import Market, discount
from jaxheston._execution.inputs import Inputs
from jaxheston._methods.method import Method
from jaxheston._methods.today import expiry_value
from jaxheston._models.assets import assets_of, spot_of, spots_of
from jaxheston._models.interface import FactorModel

T = TypeVar("T")


class Solve(NamedTuple):
    """The shared fields of `inputs` are vectors, with an entry for each price."""

    inputs: Inputs
    method: Method
    direct: bool = False  # whether the inputs were concrete, so that nothing will differentiate the program
    used: jax.Array | None = None  # if given, only so many entries count, and they are read `piece` at a time
    piece: int = 0
    solved: Any = None  # what an earlier task kept

    def each(self, read: Callable[..., T], inputs: Inputs, *columns: jax.Array) -> T:
        """`read(inputs, *columns)`, for the entries that count."""
        if self.used is None:
            return read(inputs, *columns)

        def part(start: jax.Array) -> T:
            def cut(vector: jax.Array) -> jax.Array:
                return lax.dynamic_slice(vector, (start,), (self.piece,))

            own = map_fields(lambda f: f.value if f.is_list or not f.value.ndim else cut(f.value), inputs)
            return read(own, *map(cut, columns))

        return in_pieces(part, self.piece, self.used, math.prod(batch_shape(inputs)))


# Named results with an entry per price along their first axis, and what the next task can use.
Results: TypeAlias = dict[str, Any]
Task: TypeAlias = Callable[[Solve], tuple[Results, Any]]


class Job(NamedTuple):
    """What to compute for each solve."""

    tasks: tuple[Task, ...]
    directions: Callable[[Inputs], int] | None = None  # in how many it differentiates the solve
    interpolates: bool = True  # whether strikes may share solves by interpolation
    only_prices: bool = False  # which the forward equation gives too
    alone: bool = False  # whether each price needs a solve of its own
    shares: tuple[str, ...] = ()  # fields that its tasks let vary within a row, beside the method's


def with_entries(results: Results, width: int) -> Results:
    """Equal contracts share a solve even where none of their fields can vary within one."""
    return jax.tree.map(lambda own: jnp.broadcast_to(own, (width, *own.shape[1:])), results)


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


def rules_in_market(inputs: Inputs) -> Rules:
    """With what each late payment is worth on the date that fixes it."""
    market, spots = inputs.market, Spots(spots_of(inputs.market))
    rules = rules_of(inputs.contract, assets_of(*inputs[1:])[0].market.dividends)
    if rules.underlying is not None:
        rules = rules._replace(underlying=rules.underlying._replace(names=tuple(spots)))
    if rules.is_users:
        rules = rules.seeing(spots)

    def worth(times: jax.Array, pay_times: jax.Array | None) -> jax.Array | None:
        return None if pay_times is None else discount(market, pay_times) / discount(market, times)

    def valued(part: Any) -> Any:
        return part and part._replace(worth=worth(part.times, part.pay_times))

    events, right = tuple(map(valued, rules.events)), valued(rules.right)
    return rules._replace(events=events, right=right, worth=worth(rules.maturity, rules.pay_time))


def described(inputs: Inputs) -> tuple[Rules, FactorModel, Market]:
    """What a method solves."""
    return _with_time_left(rules_in_market(inputs)), inputs.model, inputs.market


def _with_time_left(rules: Rules) -> Rules:
    """A contract at maturity gets a stand-in, since its own solve would divide by zero."""
    return rules._replace(maturity=jnp.where(rules.maturity > 0, rules.maturity, 1.0))


def read_price(solved: Any, inputs: Inputs, method: Method) -> jax.Array:
    rules = rules_in_market(inputs)
    live = method._read(solved, _with_time_left(rules), inputs.model, inputs.market)
    price = jnp.where(rules.maturity > 0, live, expiry_value(rules, spot_of(rules, inputs.market)))
    if rules.receivable is None:
        return price
    times, amounts = rules.receivable
    return price + jnp.sum(amounts * discount(inputs.market, times))


def bare_price(inputs: Inputs, method: Method) -> jax.Array:
    return read_price(method._solve(*described(inputs)), inputs, method)
