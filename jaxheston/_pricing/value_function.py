"""A contract's value at later times, as a function of the spot, the factors and its states."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxheston._contracts.interface import Contract
from jaxheston._contracts.rules import TOUCHED, Rules
from jaxheston._descriptions.dates import SAME_DATE, maturity_rounding
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import unchecked
from jaxheston._descriptions.validation import YEARS, check_choice, check_type, is_traced, require
from jaxheston._execution.inputs import Inputs, in_working_precision, one_contract, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._execution.run import as_batch, explain_failure
from jaxheston._execution.task import described
from jaxheston._methods.fd.backward import Watching
from jaxheston._methods.fd.events.frame import Frame
from jaxheston._methods.fd.events.moments import Moment
from jaxheston._methods.fd.grid.nodes import Mesh
from jaxheston._methods.fd.readout import value_at
from jaxheston._methods.fd.solver import FiniteDifference
from jaxheston._methods.method import Method, check_method
from jaxheston._methods.schedule import Schedule
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import starts
from jaxheston._numerics.extrapolation import extrapolated
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.price import DEFAULT_METHOD

_NUMBERS_AT_ONCE = 2**21  # that the points which are read together gather from the grid


class _Level(NamedTuple):
    """One grid of the extrapolation. All but the centre has a first axis for the times."""

    centre: jax.Array
    values: jax.Array
    mesh: Mesh
    when: Moment


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ValueFunction:
    """What `value_function` returns. It is a pytree, and `times` are those that it was made for."""

    times: jax.Array
    _inputs: Inputs
    _levels: list[_Level]

    @with_default_promotion
    def __call__(
        self, spot: ArrayLike, state: Mapping[str, ArrayLike] | None = None, **factors: ArrayLike
    ) -> jax.Array:
        """The values. All arguments broadcast, and their last axis runs over the times.

        A factor or a state that is left out has today's value. The state of a barrier that knocks in is "touched".
        A factor beyond the grid is an error, or gives NaN under a trace.
        """
        rules, model, _ = self._inputs.outlined
        for label, given, known in (
            ("factor", factors, starts(model)),
            ("state", state or {}, rules.amounts | dict(rules.states)),
        ):
            for name in given:
                check_choice(f"The name of a {label}", name, list(known))
        points = jax.tree.map(
            lambda value: jnp.asarray(value, float),
            (spot, dict(state or {}), factors),
            is_leaf=lambda x: isinstance(x, list),
        )
        shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
        try:
            np.broadcast_shapes(self.times.shape, *shapes)
        except ValueError:
            raise ValueError(
                f"The shapes {shapes} must broadcast, with a last axis for the {self.times.size} times."
            ) from None
        mesh = self._levels[0].mesh
        for name, nodes, kind in zip(starts(model), mesh.factors, mesh.kinds, strict=True):
            value = points[2].get(name)
            if value is not None and not is_traced(value) and not is_traced(nodes):
                _check_covered(name, np.asarray(value), *_covered(np.asarray(nodes)[0], kind))
        return _read(self, points)


def _covered(nodes: Any, kind: str) -> tuple[Any, Any]:
    """A solution is smooth in a normal factor, and holds some way beyond its nodes."""
    margin = (nodes[-1] - nodes[0]) * (0.5 if kind == "normal" else 1e-3)
    return nodes[0] - margin, nodes[-1] + margin


def _check_covered(name: str, values: np.ndarray, low: float, high: float) -> None:
    if (outside := values[(values < low) | (values > high)]).size:
        raise ValueError(
            f"The factor {name!r} is {outside[0]:g}, but the grid only covers what it may reach from today's value, "
            f"which is {low:.2g} to {high:.2g}. Make the function for a model that starts nearer to that."
        )


@with_default_promotion
def value_function(
    contract: Contract, model: FactorModel, market: Market, times: ArrayLike, method: Method = DEFAULT_METHOD
) -> ValueFunction:
    """The contract's value at each of `times`, from one solve, as a smooth function.

    A value is that of the payments which later dates fix, in the money of its time, for a contract that has not ended.
    So it is 0 at maturity. Its derivative in the spot is the hedge. It works under `jit`, `vmap` and `grad`.

    Examples:
        >>> from jaxheston import BlackScholes, Option
        >>> call = Option(kind="call", strike=100, maturity=1)
        >>> values = value_function(call, BlackScholes(volatility=0.2), Market(spot=100), [0, 0.75])
        >>> [round(float(value), 2) for value in values(100)]
        [7.97, 3.99]
    """
    check_method(method)
    if method._grid_method is None:
        raise ValueError(f"value_function needs a grid, and {type(method).__name__} has none. Use method=ADI().")
    check_type("For value_function, market", market, Market)
    inputs, times = one_contract("value_function", contract, model, market), require("times", times, YEARS)
    if np.ndim(times) > 1 or not np.size(times):
        raise ValueError(f"times must be a list of one or more times, got the shape {np.shape(times)}.")
    method._check(*inputs.outlined)
    if is_concrete := as_batch(inputs, method) is not None:
        method = method._sized_for(*inputs.outlined)
    found, failed = _solve(method, in_working_precision(inputs), jnp.atleast_1d(jnp.asarray(times, float)))
    if is_concrete and not is_traced(failed) and failed:
        explain_failure(inputs, method)
    return found


@compiled
@with_default_promotion
def _solve(method: FiniteDifference, inputs: Inputs, times: jax.Array) -> tuple[ValueFunction, jax.Array]:
    inputs, valid = sanitised(inputs)
    rules, model, market = described(inputs)
    rules, market, levels = rules._replace(pauses=times), unchecked(market, spot=market.spot[None]), []

    def watching(steps: Schedule) -> Watching:
        nearest = jnp.argmin(jnp.abs(rules.maturity * (1 - steps.end) - times[:, None]), axis=1)
        return Watching(lambda frame, state, step: (state.values, frame.mesh, step.closing), nearest)

    for level in method._levels(rules, model, market)[: 1 + method.extrapolate]:
        today, (values, mesh, when) = method._march(rules, model, market, level, watching)
        valid &= ~jnp.isnan(today.values).any()
        levels.append(_Level(today.centre, values * jnp.where(valid, 1.0, jnp.nan), mesh, when))
    return ValueFunction(times, inputs, levels), ~valid


def _value(
    rules: Rules, model: FactorModel, market: Market, levels: list[_Level], spot: jax.Array, state: dict, factors: list
) -> jax.Array:
    """At one time."""
    fine, *coarse = (
        value_at(Frame(rules._replace(centre=centre), market, mesh), model, when, values, spot, factors, state)
        for centre, values, mesh, when in levels
    )
    value = extrapolated(fine, coarse[0]) if coarse else fine
    for factor, nodes, kind in zip(factors, levels[0].mesh.factors, levels[0].mesh.kinds, strict=True):
        low, high = _covered(nodes, kind)
        value *= jnp.where((factor < low) | (factor > high), jnp.nan, 1.0)
    if rules.stops_any_time:
        stop = rules.stop_value(spot, state)
        allowed = state[TOUCHED] > 0 if rules.knocks_in else True
        value = jnp.where(allowed & (rules.stop_sign * (stop - value) > 0), stop, value)
    if rules.watch is not None and rules.ends_on_a_level:
        value = jnp.where(rules.watch.breached(spot), 0.0, value)
    return value if rules.struck is None else jnp.where(value < 0, 0.0, value)


@compiled
@with_default_promotion
def _read(function: ValueFunction, given: tuple[jax.Array, dict, dict]) -> jax.Array:
    (rules, model, market), (spot, state, factors), times = described(function._inputs), given, function.times
    today = {
        name: spot if own.start is None else own.start for name, own in (rules.amounts | dict(rules.states)).items()
    }
    points = spot, today | state, list((starts(model) | factors).values())
    shape = np.broadcast_shapes(times.shape, *map(np.shape, jax.tree.leaves(points)))
    if times.size == 1:
        shape, whole = (*shape, 1), shape
        points = jax.tree.map(lambda leaf: jnp.asarray(leaf, float)[..., None], points)
    else:
        whole = shape
    count, mesh = math.prod(shape[:-1]), function._levels[0].mesh
    gathered = 6 ** (1 + len(mesh.factors)) * function._levels[0].values.shape[2] + mesh.x.shape[1]
    size = max(min(count, _NUMBERS_AT_ONCE // gathered), 1)

    def in_pieces(leaf: jax.Array) -> jax.Array:
        table = jnp.broadcast_to(leaf, shape).astype(float).reshape(count, times.size).T
        return jnp.pad(table, ((0, 0), (0, -count % size)), mode="edge").reshape(times.size, -1, size)

    def at_time(entries: tuple) -> jax.Array:
        time, recorded, pieces = entries
        now = rules._replace(watch=rules.watch and rules.watch.at(time + 2 * SAME_DATE * rules.maturity))
        levels = [_Level(level.centre, *own) for level, own in zip(function._levels, recorded, strict=True)]
        return lax.map(jax.checkpoint(lambda piece: _value(now, model, market, levels, *piece)), pieces).ravel()[:count]

    values = lax.map(at_time, (times, [level[1:] for level in function._levels], jax.tree.map(in_pieces, points)))
    maturity = function._inputs.contract.maturity
    return jnp.where(times < maturity - maturity_rounding(maturity), values.T, 0.0).reshape(whole)
