"""Prices at a flat volatility: Black's formula on the forward, and finite differences for the rest."""

import dataclasses
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.kinds import sign
from jaxheston._contracts.option import Option, is_european
from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market, accrued, discount, forward
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.pytree import AnyNumbers, Numbers, unchecked
from jaxheston._execution.batch import Batch
from jaxheston._execution.direct import Placement, run_direct
from jaxheston._execution.inputs import prepared_inputs
from jaxheston._execution.run import run_batch
from jaxheston._execution.task import Job, Results, Solve
from jaxheston._methods import black
from jaxheston._methods.fd.flat_volatility import SideBySide
from jaxheston._methods.method import Hints
from jaxheston._models.black_scholes import BlackScholes
from jaxheston._models.interface import FactorModel
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston._pricing.price import PRICES, price

FLAT = BlackScholes(volatility=0.2)


def black_terms(option: Option, market: Market) -> tuple[jax.Array, jax.Array, jax.Array]:
    """x, the unit D√(FK), and the discounted intrinsic value on the forward."""
    level, factor = forward(market, option.maturity), discount(market, option.maturity)
    gain = level - option.strike
    # Through the difference, x keeps its relative accuracy near the money.
    x = -jnp.log1p(jnp.where(gain >= 0, gain / option.strike, -gain / level))
    in_the_money = (gain >= 0) == (sign(option) > 0)
    return (
        x,
        factor * jnp.sqrt(level) * jnp.sqrt(option.strike),
        jnp.where(in_the_money, factor * sign(option) * gain, 0.0),
    )


def black_price(volatility: jax.Array, option: Option, market: Market) -> jax.Array:
    x, unit, floor = black_terms(option, market)
    return floor + unit * black.normalised_price(x, volatility * jnp.sqrt(option.maturity))


def black_vega(volatility: Numbers, option: Option, market: Market, xp: ModuleType = jnp) -> AnyNumbers:
    level, deviation = forward(market, option.maturity, xp), volatility * xp.sqrt(option.maturity)
    exponent = (xp.log(level / option.strike) / deviation) ** 2 / 2 + deviation**2 / 8
    return (
        discount(market, option.maturity, xp)
        * xp.sqrt(level * option.strike * option.maturity / math.tau)
        * xp.exp(-exponent)
    )


def black_volatility(price: jax.Array, option: Option, market: Market, maybe_sharded: bool = True) -> jax.Array:
    x, unit, floor = black_terms(option, market)
    b, live = (price - floor) / unit, option.maturity > 0
    solvable = (b > 0) & (b < jnp.exp(x / 2)) & live
    # Stand-ins keep a NaN element out of the others' iteration and gradients.
    b_safe, x_safe = jnp.where(solvable, b, 0.1), jnp.where(solvable, x, 0.0)
    volatility = black.total_deviation(b_safe, x_safe, maybe_sharded) / jnp.sqrt(jnp.where(live, option.maturity, 1.0))
    return jnp.where(solvable, volatility, jnp.where((b == 0) & live, 0.0, jnp.nan))


def flat_price(volatility: Numbers, option: Option, market: Market) -> jax.Array:
    """The Black-Scholes price of any contract."""
    return price(option, unchecked(FLAT, volatility=volatility), market, SideBySide())


def flat_prices(volatilities: np.ndarray, contracts: Batch) -> np.ndarray:
    """`flat_price` of a list."""
    listed = contracts.replaced({Known.VOLATILITY: volatilities})
    return run_batch(PRICES, listed, SideBySide(), Placement())["price"].astype(float)


def listed_with(values: Numbers, option: Option, market: Market) -> tuple[Batch, tuple[int, ...]]:
    """Concrete contracts as a list. A price for each may ride in the volatility's place."""
    return Batch.of(prepared_inputs(option, unchecked(FLAT, volatility=values), market))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Formula(SideBySide):
    """Tiles for a closed form, in which any number can vary within a row."""

    def _hints(self, rules: Rules, model: FactorModel, market: Market) -> Hints:
        return Hints(tile=(1, 1024, 32), suits_threads=True)

    def _shared(self, rules: Rules, model: FactorModel, market: Market) -> tuple[str, ...]:
        return (*super()._shared(rules, model, market), Known.MATURITY, Known.RATE, Known.DIVIDEND_YIELD)


def _pricing_task(solve: Solve) -> tuple[Results, None]:
    return {
        "value": solve.each(lambda part: black_price(part.model.volatility, part.contract, part.market), solve.inputs)
    }, None


def _inverting_task(solve: Solve) -> tuple[Results, None]:
    found = solve.each(
        lambda part: black_volatility(part.model.volatility, part.contract, part.market, False), solve.inputs
    )
    return {"value": found}, None


@with_default_promotion
def black_of_list(contracts: Batch, inverse: bool) -> np.ndarray:
    """Black's price at each volatility of `listed_with`, or the volatility of each price."""
    return run_direct(Job((_inverting_task if inverse else _pricing_task,)), contracts, _Formula(), Placement())[
        "value"
    ]


def has_closed_form(option: Option, market: Market) -> bool:
    return is_european(option) and market.dividends is None


def as_european(option: Option) -> Option:
    return unchecked(option, exercise="european", barrier=None, payoff=None)


def at_expiry(option: Option, market: Market, xp: ModuleType = np) -> Market:
    """A market without curves or dividends that gives each option the same forward and discount factor."""
    market = market._prepared()
    rate = accrued(market.rate, option.maturity, xp) / option.maturity
    return unchecked(market, spot=forward(market, option.maturity, xp), rate=rate, dividend_yield=rate, dividends=None)
