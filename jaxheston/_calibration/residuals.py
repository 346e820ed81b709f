"""Residuals of a list of quotes, as rows of a fixed shape.

Rows beyond `in_use` are never visited. So the arrays can be far larger than the quotes need,
and another chain, with another number of quotes, runs the same compiled program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._descriptions.contract import Digital, Option, is_vanilla
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import Numbers, unchecked
from jaxheston._methods import black
from jaxheston._methods.fd.operator.stencils import lagrange_weights
from jaxheston._methods.fourier import Fourier
from jaxheston._methods.method import Method
from jaxheston._methods.promotion import with_default_promotion
from jaxheston._models.heston import PARAMETERS, Heston
from jaxheston._pricing.black_scholes import black_terms, has_closed_form
from jaxheston._pricing.prices import price
from jaxheston._pricing.tiles import row_at, solve_groups, stack_rows, tile, with_padded_curves

_ANY_MODEL = Heston(v0=0.04, kappa=1.0, theta=0.04, sigma=0.3, rho=0.0)


def as_model(parameters: jax.Array) -> Heston:
    return unchecked(_ANY_MODEL, **dict(zip(PARAMETERS, parameters, strict=True)))


def as_vector(model: Heston) -> jax.Array:
    return jnp.stack([jnp.asarray(getattr(model, name), float) for name in PARAMETERS])


class Targets(NamedTuple):
    """What each quote is compared with.

    In volatility, the model's miss is scaled by `slope` and added to the quote's normalised Black
    price `black`, which is then inverted. For a European quote that is exactly the model's implied
    volatility. For an American one it is so to first order, without a second PDE in the loop.
    """

    price: Numbers
    weight: Numbers  # the root of the share in the loss; zero for padding
    slope: Numbers
    black: Numbers  # zero if the residual is simply slope times the miss


class Block(NamedTuple):
    rows: tuple[Option, Market, Targets]
    in_use: Numbers
    method: Method


def _targets(quotes: Quotes, weights: np.ndarray, kind: str) -> Targets:
    option, market, zero = quotes.option, quotes.market, np.zeros(len(quotes))
    if kind == "price":
        return Targets(quotes.price, np.sqrt(weights), 1 / market.spot + zero, zero)
    forwards, discounts = volatilities.forwards(option, market), volatilities.discounts(option, market)
    size = option.payoff.cash if isinstance(option.payoff, Digital) else forwards
    slope = 1 / (0.4 * discounts * size * np.sqrt(option.maturity))  # one over the at-the-money vega
    known = quoted_vols(quotes) > 0
    if not known.any():
        return Targets(quotes.price, np.sqrt(weights), slope, zero)
    vols, unit = np.where(known, quotes.implied_vol, 0.2), discounts * np.sqrt(forwards * option.strike)
    out_of_the_money = unchecked(option, kind=np.where(option.strike >= forwards, 1.0, -1.0))
    level = volatilities.black_prices(vols, out_of_the_money, market)
    ratio: Numbers = 1.0
    if not has_closed_form(option, market):
        european = volatilities.black_prices(vols * 1.01, out_of_the_money, market) - level
        actual = volatilities.flat_prices(vols * 1.01, option, market) - quotes.price
        ratio = np.clip(european / np.maximum(actual, 1e-300), 0.5, 10.0)
    level = np.maximum(level / unit, 1e-30)
    return Targets(quotes.price, np.sqrt(weights), np.where(known, ratio / unit, slope), known * level)


def build_block(quotes: Quotes, weights: np.ndarray, kind: str, method: Method) -> tuple[Block, np.ndarray]:
    return lay_out(quotes.option, quotes.market, _targets(quotes, weights, kind), method)


def lay_out(option: Option, market: Market, targets: Targets, method: Method) -> tuple[Block, np.ndarray]:
    """The rows, and the place of each quote in them once flattened."""
    method._check(option, _ANY_MODEL, market)
    count = len(option.strike)
    shared = method._shared(option, market) + (("strike",) if _interpolates_strikes(option, market) else ())
    if has_closed_form(option, market) and option.barrier is None:  # curves matter only at expiry
        market = volatilities.at_expiry(option, market)
    tree = (option, with_padded_curves(market))
    width, capacity = (16, 1024) if isinstance(method, Fourier) else (128, 256)
    index, used = tile(solve_groups(tree, shared, count), width)
    rows = len(index)
    while capacity < rows:
        capacity *= 8
    place = np.empty(count, int)
    place[index[used]] = np.flatnonzero(used)
    columns = Targets(*(np.asarray(column, jnp.result_type(float))[index] for column in targets))
    stacked = (*stack_rows(tree, index, shared), columns._replace(weight=columns.weight * used))
    padded = jax.tree.map(lambda leaf: _extended(leaf, capacity), stacked)
    return Block(padded, np.int32(rows), method), place


def _extended(leaf: np.ndarray, rows: int) -> np.ndarray:
    result = np.zeros((rows, *leaf.shape[1:]), leaf.dtype)
    result[: len(leaf)] = leaf
    return result


def _interpolates_strikes(option: Option, market: Market) -> bool:
    return market.dividends is not None and is_vanilla(option)


def _row_prices(option: Option, model: Heston, market: Market, method: Method) -> jax.Array:
    if not _interpolates_strikes(option, market):
        return price(option, model, market, method)
    # Cash dividends D tie the solve to the strike, but only through D/K, on which the price depends
    # smoothly at a fixed S/K. Three solves, at Chebyshev points of 1/K, serve the whole row.
    inverse = 1 / option.strike
    middle, half = (inverse.max() + inverse.min()) / 2, (inverse.max() - inverse.min()) / 2
    nodes = middle + jnp.maximum(half, 1e-3 * middle) * np.array([-1, 0, 1]) * np.sqrt(3) / 2
    scale = nodes[:, None] * option.strike
    prices = price(
        unchecked(option, strike=1 / nodes[:, None]), model, unchecked(market, spot=market.spot / scale), method
    )
    return jnp.sum(lagrange_weights(nodes, inverse).T * scale * prices, axis=0)


def _row_misses(prices: jax.Array, row: tuple[Option, Market, Targets], method: Method) -> jax.Array:
    option, market, targets = row
    miss, inverted = targets.slope * (prices - targets.price), targets.black > 0
    if not is_vanilla(option):
        return miss
    x = black_terms(option, market)[0]
    # Both sides are lifted by the pricer's noise, so a model price of zero still has a volatility.
    lift = max(1e-10 if isinstance(method, Fourier) else 1e-7, 2 * float(jnp.finfo(x.dtype).eps))

    def deviation(b: jax.Array) -> jax.Array:
        return black.total_deviation(jnp.clip(jnp.where(inverted, b, 0.1), 0.0, 0.9999 * jnp.exp(x / 2)) + lift, x)

    model, quoted = jax.vmap(deviation)(jnp.stack([targets.black + miss, targets.black]))
    return jnp.where(inverted, (model - quoted) / jnp.sqrt(option.maturity), miss)


class Linearised(NamedTuple):
    prices: jax.Array
    misses: jax.Array  # unweighted residuals
    jacobian: Numbers  # if asked for, of the misses, with the parameters along one more axis


def row_results(block: Block, index: jax.Array, parameters: jax.Array, with_jacobian: bool) -> Linearised:
    row = row_at(block.rows, index)

    def priced(parameters: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (_row_prices(row[0], as_model(parameters), row[1], block.method),) * 2

    slopes, prices = jax.jacfwd(priced, has_aux=True)(parameters) if with_jacobian else (None, priced(parameters)[0])
    misses, scale = jax.jvp(lambda p: _row_misses(p, row, block.method), (prices,), (jnp.ones_like(prices),))
    return Linearised(prices, misses, None if slopes is None else scale[:, None] * slopes)


@with_default_promotion
def linearise(block: Block, parameters: jax.Array, with_jacobian: bool = True) -> Linearised:
    """`row_results` for every row, and zero beyond the rows in use."""

    def visit(index: jax.Array, found: Linearised) -> Linearised:
        own = row_results(block, index, parameters, with_jacobian)
        return jax.tree.map(lambda table, value: table.at[index].set(value), found, own)

    zeros = jnp.zeros_like(block.rows[2].price)
    empty = Linearised(zeros, zeros, jnp.zeros((*zeros.shape, len(PARAMETERS))) if with_jacobian else None)
    return lax.fori_loop(0, block.in_use, visit, empty)
