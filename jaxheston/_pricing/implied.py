"""Black-Scholes implied volatility."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxheston._contracts.option import Option, is_european, is_vanilla
from jaxheston._descriptions.fields import batch_shape
from jaxheston._descriptions.market import Market, discount, forward
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, NumbersLike, unchecked
from jaxheston._descriptions.validation import as_numbers, is_traced
from jaxheston._execution.batch import Batch
from jaxheston._execution.devices import on_host, without_explicit_axes
from jaxheston._execution.inputs import check_dates, in_working_precision, prepared_inputs, result_dtype, sanitised
from jaxheston._execution.programs import compiled
from jaxheston._execution.run import as_batch
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.black_scholes import (
    FLAT,
    black_of_list,
    black_vega,
    black_volatility,
    flat_price,
    flat_prices,
    has_closed_form,
)

_LOWEST, _HIGHEST = 1e-3, 2.999  # the volatilities searched by finite differences
_MOST_ROUNDS = 40


@with_default_promotion
def implied_vol(price: NumbersLike, option: Option, market: Market) -> jax.Array:
    """The flat volatility at which a call or put is worth `price`, or NaN where there is none.

    European options invert Black's formula to near machine precision. With early exercise or cash
    dividends, each element inverts a finite-difference Black-Scholes price. Derivatives come from
    the implicit function theorem.

    Examples:
        >>> round(float(implied_vol(7.965567455, Option(kind="call", strike=100, maturity=1), Market(spot=100))), 8)
        0.2
    """
    # The price rides in the volatility's place, to take part in the checks of shape and type.
    price = as_numbers("price", price)
    inputs = prepared_inputs(option, unchecked(FLAT, volatility=price), market)
    try:
        batch_shape(inputs)
    except ValueError as error:
        raise ValueError(str(error).replace("volatility", "price")) from None
    if not (isinstance(option, Option) and is_vanilla(option)):
        raise ValueError(
            "implied_vol takes calls and puts without barriers: other prices need not rise with volatility."
        )
    check_dates(inputs)
    if is_traced(price) or not np.size(price) or as_batch(inputs._replace(model=FLAT), None) is None:
        (option, carrier, market), dtype = in_working_precision(inputs), result_dtype(inputs)
        return without_explicit_axes(functools.partial(_traced, dtype), carrier.volatility, option, market)
    contracts, shape = Batch.of(inputs)
    with on_host():
        return jax.device_put(volatilities_of_list(contracts).reshape(shape).astype(result_dtype(inputs)))


class _Search(NamedTuple):
    """The secant method, which bisects whenever it would leave the bracket."""

    at: AnyNumbers
    before: AnyNumbers  # NaN at first, when Black's vega stands in for the secant
    error: AnyNumbers  # at `before`
    low: AnyNumbers
    high: AnyNumbers
    done: AnyNumbers

    @classmethod
    def starting(cls, black: Numbers, xp: ModuleType) -> "_Search":
        at = xp.clip(xp.nan_to_num(black, nan=0.3), 0.01, 2.5)
        return cls._make([at, *(xp.full_like(at, value) for value in (np.nan, np.nan, _LOWEST, _HIGHEST)), at < 0])

    def after(self, error: Numbers, vega: Numbers, tolerance: Numbers, xp: ModuleType) -> "_Search":
        at = self.at
        low, high = xp.where(error < 0, at, self.low), xp.where(error < 0, self.high, at)
        secant = at - error / xp.where(xp.isnan(self.before), vega, (error - self.error) / (at - self.before))
        following = xp.where((secant > low) & (secant < high), secant, xp.sqrt(low * high))
        done = (xp.abs(error) <= tolerance) | (high - low < 1e-6)
        return _Search(xp.where(done, at, following), at, error, low, high, done)


def _solvable(price: Numbers, option: Option, market: Market, xp: ModuleType) -> tuple[AnyNumbers, AnyNumbers]:
    """The mask, and how closely to match. At the value of exercising now, a range of volatilities fits."""
    tolerance = max(1e-9, 10 * float(jnp.finfo(jnp.result_type(float)).eps)) * option.strike
    exercised = (not is_european(option)) * xp.maximum(option.kind * (market.spot - option.strike), 0.0)
    return (price > tolerance + exercised) & (option.maturity > 0), tolerance


def _normal(z: np.ndarray) -> np.ndarray:
    """Φ, without the quarter of a second that importing SciPy's takes."""
    return np.fromiter(map(math.erfc, (-z / math.sqrt(2)).tolist()), float, len(z)) / 2


def _rough_black_volatility(prices: np.ndarray, option: Option, market: Market) -> np.ndarray:
    """By bisection in NumPy, since a first guess is not worth a compilation."""
    level, side = forward(market, option.maturity, np), option.kind
    logs, targets = np.full(len(prices), np.log(_LOWEST * _HIGHEST) / 2), prices / discount(market, option.maturity, np)
    for stride in np.log(_HIGHEST / _LOWEST) / 2 ** np.arange(2, 22):
        deviation = np.exp(logs) * np.sqrt(option.maturity)
        above = np.log(level / option.strike) / deviation + deviation / 2
        logs += stride * np.sign(
            targets - side * (level * _normal(side * above) - option.strike * _normal(side * (above - deviation)))
        )
    return np.exp(logs)


@np.errstate(all="ignore")
def volatilities_of_list(contracts: Batch, last_step: float = 0.0) -> np.ndarray:
    """For the prices of `listed_with`. A secant step shorter than `last_step` is taken on trust."""
    option, _, market = contracts.tree
    if has_closed_form(option, market):
        return black_of_list(contracts, inverse=True)
    prices, found = contracts.column(Known.VOLATILITY), np.full(contracts.size, np.nan)
    solvable, tolerance = _solvable(prices, option, market, np)
    tolerance, index = np.broadcast_to(tolerance, contracts.size), np.flatnonzero(solvable)
    if not len(index):
        return found
    option, _, market = contracts.take(index).tree
    search = _Search.starting(_rough_black_volatility(prices[index], option, market), np)
    for _ in range(_MOST_ROUNDS):
        option, _, market = (pending := contracts.take(index)).tree
        error = flat_prices(search.at, pending) - prices[index]
        search = search.after(error, black_vega(search.at, option, market, np), tolerance[index], np)
        trusted = (np.abs(search.at - search.before) < last_step) & (search.high - search.low > 4 * last_step)
        good = np.where(search.done, np.abs(error) <= 1e3 * tolerance[index], trusted)
        found[index[good]] = search.at[good]
        if not (going := ~(good | search.done)).any():
            break
        index, search = index[going], _Search(*(column[going] for column in search))
    return found


@functools.partial(compiled, static_argnums=(0,))
def _traced(dtype: np.dtype, price: jax.Array, option: Option, market: Market) -> jax.Array:
    (option, market), valid = sanitised((option, market))
    price = jnp.broadcast_to(price, np.broadcast_shapes(price.shape, batch_shape((option, market))))
    volatility = (black_volatility if has_closed_form(option, market) else _grid_volatility)(price, option, market)
    return jnp.where(valid, volatility, jnp.nan).astype(dtype)


def _grid_volatility(price: jax.Array, option: Option, market: Market) -> jax.Array:
    solvable, tolerance = _solvable(price, option, market, jnp)
    first = _Search.starting(lax.stop_gradient(black_volatility(price, option, market)), jnp)

    def search(excess: Callable[[jax.Array], jax.Array], start: jax.Array) -> tuple[jax.Array, jax.Array]:
        def refine(state: tuple[_Search, int]) -> tuple[_Search, int]:
            now, count = state
            error = jnp.where(solvable, excess(now.at), 0.0)
            return now.after(error, black_vega(now.at, option, market), tolerance, jnp), count + 1

        last, _ = lax.while_loop(lambda state: ~state[0].done.all() & (state[1] < _MOST_ROUNDS), refine, (first, 0))
        return last.at, last.error

    def divide(slope: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
        vega = slope(jnp.ones_like(y))
        return y / jnp.where(vega > 0, vega, 1.0)

    target = jnp.where(solvable, price, 0.0)
    root, error = lax.custom_root(
        lambda s: flat_price(s, option, market) - target, first.at, search, divide, has_aux=True
    )
    return jnp.where(solvable & (jnp.abs(error) <= 1e3 * tolerance), root, jnp.nan)
