"""Residuals of a list of quotes, as rows of a fixed shape, so that another chain runs the same compiled program.

A CPU never visits the rows that are not in use, so its arrays can be far larger than the quotes need. An accelerator
takes all rows at once, and gets fewer to spare.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._contracts.option import Digital, Option, is_vanilla
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._descriptions.validation import is_traced
from jaxheston._execution.batch import Batch
from jaxheston._execution.executor import Spread, map_rows
from jaxheston._execution.few_strikes import across_a_row
from jaxheston._execution.inputs import Inputs, prepared_inputs
from jaxheston._execution.plan import Plan, rows_within_budget
from jaxheston._execution.rows import RowFormat, rows_in_use
from jaxheston._execution.task import Job, Solve
from jaxheston._methods import black
from jaxheston._methods.across_strikes import can_interpolate
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method, lead_path
from jaxheston._models.heston import Heston
from jaxheston._models.interface import FactorModel
from jaxheston._models.layout import first_variance, with_first_variance
from jaxheston._models.parameters import with_values
from jaxheston._numerics.platforms import is_accelerator
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.black_scholes import at_expiry, black_terms, has_closed_form
from jaxheston._pricing.price import price_task

_ROWS, _ROWS_AT_ONCE, _WIDTH, _PIECE = 192, 16, 128, 16
_SLOPES = Job((), directions=lambda _: 16)  # for the memory that a row takes
_PLAIN = Heston(v0=0.04, kappa=1.0, theta=0.04, sigma=0.5, rho=0.0)  # rows are laid out alike for every model


class Targets(NamedTuple):
    """What each quote is compared with.

    In volatility, the model's error is scaled by `slope` and added to the quote's normalised Black
    price `black`, which is then inverted. For a European quote that is exactly the model's implied
    volatility. For an American one it is so to first order, without a second PDE in the loop.
    """

    price: AnyNumbers
    weight: jax.Array  # the root of the share in the loss; zero for padding
    slope: AnyNumbers
    black: AnyNumbers  # zero if the residual is simply slope times the error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    contracts: AnyNumbers  # (rows, numbers), in `layout`
    targets: AnyNumbers  # (rows, 4, width)
    method: Method
    layout: RowFormat = dataclasses.field(metadata={"static": True})
    at_once: int | None = dataclasses.field(metadata={"static": True})  # how many rows an accelerator can hold


def european_targets(quotes: Quotes, weights: np.ndarray, kind: str) -> tuple[Targets, Numbers | None]:
    """The targets if the quotes were European, and how much more an error counts because they are not."""
    option, market, zero = quotes.option, quotes.market, np.zeros(len(quotes))
    xp = volatilities.arrays_for(option, market, quotes.price, quotes.implied_vol, weights)
    if kind == "price":
        return Targets(quotes.price, xp.sqrt(weights), 1 / market.spot + zero, zero), 1.0
    forwards, discounts = volatilities.forwards(option, market), volatilities.discounts(option, market)
    size = option.payoff.cash if isinstance(option.payoff, Digital) else forwards
    slope = 1 / (0.4 * discounts * size * xp.sqrt(option.maturity))  # one over the at-the-money vega
    known = quoted_vols(quotes) > 0
    if not (is_traced(known) or known.any()):
        return Targets(quotes.price, xp.sqrt(weights), slope, zero), 1.0
    vols, unit = xp.where(known, quotes.implied_vol, 0.2), discounts * xp.sqrt(forwards * option.strike)
    out_of_the_money = unchecked(option, kind=xp.where(option.strike >= forwards, 1.0, -1.0))
    level = volatilities.black_prices(vols, out_of_the_money, market)
    ratio: Numbers = 1.0
    if not has_closed_form(option, market):
        european = volatilities.black_prices(vols * 1.01, out_of_the_money, market) - level
        actual = volatilities.flat_prices(vols * 1.01, option, market) - quotes.price
        ratio = xp.where(known, xp.clip(european / xp.maximum(actual, 1e-30), 0.5, 10.0), 1.0)
    level = xp.maximum(level / unit, 1e-30)
    return Targets(quotes.price, xp.sqrt(weights), xp.where(known, 1 / unit, slope), known * level), ratio


def build_block(quotes: Quotes, weights: np.ndarray, kind: str, method: Method) -> tuple[Block, np.ndarray]:
    targets, ratio = european_targets(quotes, weights, kind)
    return lay_out(quotes.option, quotes.market, targets._replace(slope=ratio * targets.slope), method)


def lay_out(option: Option, market: Market, targets: Targets, method: Method) -> tuple[Block, np.ndarray]:
    """The rows, and the place of each quote in them once flattened."""
    inputs = prepared_inputs(option, _PLAIN, market)
    method._check(*inputs.outlined)
    shared = (*method._shared(*inputs.outlined), *[Known.STRIKE] * interpolates_strikes(inputs, method))
    if has_closed_form(option, market) and option.barrier is None:  # curves matter only at expiry
        market = at_expiry(option, market)
    batch, _ = Batch.of(Inputs(inputs.contract, None, market._prepared()))  # type: ignore[arg-type]
    hints, plan = method._hints(*inputs.outlined), Plan.of(batch.labels(shared), _WIDTH)
    has_tiles, at_once = hints.tile is not None, None
    piece, capacity, growth = _PIECE * has_tiles, _ROWS, 8
    if is_accelerator():
        piece, capacity, growth, at_once = 0, _ROWS_AT_ONCE, 2, rows_within_budget(_SLOPES, inputs, hints, _WIDTH)
    layout = RowFormat.of(batch, shared, _WIDTH, piece, has_tiles)
    (index, used), rows = plan.table(_WIDTH), len(plan.sizes)
    while capacity < rows:
        capacity *= growth
    columns = np.stack(targets)[:, index].swapaxes(0, 1)
    columns[:, 1] *= used
    contracts = layout.pack(batch, index, plan.sizes, rows if at_once is None else capacity)
    block = Block(_extended(contracts, capacity), _extended(columns, capacity), method, layout, at_once)
    return block, plan.places(_WIDTH)


def _extended(table: np.ndarray, rows: int) -> np.ndarray:
    """With zeros below, and aligned in memory so that JAX takes it without a copy."""
    size, dtype = rows * table[0].size, jnp.result_type(float)
    room = np.zeros(size + 16, dtype)
    result = room[-room.ctypes.data % 64 // dtype.itemsize :][:size].reshape(rows, *table.shape[1:])
    result[: len(table)] = table
    return result


def interpolates_strikes(inputs: Inputs, method: Method) -> bool:
    outlined = inputs.outlined
    return can_interpolate(*outlined) and Known.STRIKE not in method._shared(*outlined)


def row_prices(solve: Solve) -> jax.Array:
    if interpolates_strikes(solve.inputs, solve.method):
        return across_a_row(price_task, solve)
    return price_task(solve)[0]["price"]


def quote_errors(
    inputs: Inputs, prices: jax.Array, targets: Targets, method: Method, maybe_sharded: bool = False
) -> jax.Array:
    option, _, market = inputs
    error, inverted = targets.slope * (prices - targets.price), targets.black > 0
    if not is_vanilla(option):
        return error
    x = black_terms(option, market)[0]
    # Both sides are lifted by the pricer's noise, so a model price of zero still has a volatility.
    lift = max(1e-10 if isinstance(method, Fourier) else 1e-7, 2 * float(jnp.finfo(x.dtype).eps))

    def deviation(b: jax.Array) -> jax.Array:
        return black.total_deviation(
            jnp.clip(jnp.where(inverted, b, 0.1), 0.0, 0.9999 * jnp.exp(x / 2)) + lift, x, maybe_sharded
        )

    model, quoted = jax.vmap(deviation)(jnp.stack([targets.black + error, targets.black]))
    return jnp.where(inverted, (model - quoted) / jnp.sqrt(option.maturity), error)


class Linearised(NamedTuple):
    prices: jax.Array
    errors: jax.Array  # weighted residuals
    jacobian: AnyNumbers  # if asked for, of the errors, with the parameters along one more axis


def _linearised_row(
    block: Block, row: jax.Array, targets: jax.Array, template: FactorModel, parameters: jax.Array, slopes: bool
) -> Linearised:
    layout, method = block.layout, block.method
    option, _, market = layout.unpack(row)

    def solve_at(parameters: jax.Array) -> Solve:
        model = with_values(template, parameters)
        if lead_path(_PLAIN)[0] in layout.shared and lead_path(model):
            model = with_first_variance(model, jnp.broadcast_to(first_variance(model), layout.width))
        return Solve(Inputs(option, model, market), method, False, layout.used(row), layout.piece)

    def priced(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (row_prices(solve_at(parameters)),) * 2

    def weighted(inputs: Inputs, prices: jax.Array, *columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        targets = Targets(*columns)
        return jax.jvp(
            lambda p: targets.weight * quote_errors(inputs, p, targets, method), (prices,), (1 + 0 * prices,)
        )

    jacobian, prices = jax.jacfwd(priced, has_aux=True)(parameters) if slopes else (None, priced(parameters)[0])
    solve = solve_at(parameters)
    errors, scale = solve.each(weighted, solve.inputs, prices, *targets)
    return Linearised(prices, errors, None if jacobian is None else scale[:, None] * jacobian)


@with_default_promotion
def linearise(
    block: Block,
    template: FactorModel,
    parameters: jax.Array,
    slopes: bool = True,
    summary: Callable[[Linearised], Any] = lambda row: row,
) -> Any:
    """The `summary` of each row, where those that are not in use have no errors."""

    def solve_row(row: tuple[jax.Array, jax.Array], parameters: jax.Array) -> Any:
        return summary(_linearised_row(block, *row, template, parameters, slopes))

    rows, spread = (block.contracts, block.targets), Spread(at_once=block.at_once)
    return map_rows(solve_row, rows, parameters, spread, rows_in_use(block.contracts))
