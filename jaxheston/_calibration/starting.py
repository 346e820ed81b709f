"""Where a calibration starts."""

from collections.abc import Callable

import jax
import numpy as np

from jaxheston._calibration.loss import FOURIER
from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.parity import settled_premium
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._calibration.residuals import Block, Targets, lay_out, linearise
from jaxheston._descriptions.contract import Option
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.pytree import unchecked
from jaxheston._methods.fd.steppers.adi import ADI
from jaxheston._methods.method import Method
from jaxheston._pricing.compilation import compiled
from jaxheston._pricing.inputs import map_fields
from jaxheston._pricing.tiles import take


@compiled
def _table_of_prices(block: Block, parameters: jax.Array) -> jax.Array:
    return linearise(block, parameters, with_jacobian=False).prices


def from_the_smiles(groups: tuple[Quotes, ...]) -> np.ndarray:
    """v0 and θ from the first and last at-the-money volatilities, and ρσ from the skew."""
    smiles = []
    for quotes in groups:
        vols, option = quoted_vols(quotes), quotes.option
        moneyness = np.log(option.strike / volatilities.forwards(option, quotes.market))
        for maturity in np.unique(option.maturity[vols > 0]):
            here = np.flatnonzero((option.maturity == maturity) & (vols > 0))
            near = here[np.argsort(np.abs(moneyness[here]))[: max(3, len(here) // 2)]]
            x = moneyness[near] - moneyness[near].mean()
            smiles.append((maturity, vols[near[0]], x @ vols[near] / (x @ x + 1e-12)))
    if not smiles:
        return np.array([0.04, 2.0, 0.04, 0.5, -0.5])
    maturities, levels, skews = np.array(sorted(smiles)).T
    kappa = float(np.clip(1 / np.median(maturities), 1.0, 6.0))
    # To first order in σ the skew is ρσ/(4√v), fading as mean reversion sets in.
    product = float(np.median(4 * levels * skews * (1 + kappa * maturities / 3)))
    sigma = float(np.clip(abs(product) / 0.6, 0.3, 3.0))
    return np.array([levels[0] ** 2, kappa, levels[-1] ** 2, sigma, np.clip(product / sigma, -0.8, 0.8)])


def scattered(centre: np.ndarray, count: int) -> list[np.ndarray]:
    """`centre` and `count` − 1 points around it, the same on every run."""
    draws = np.random.default_rng(0).uniform(-1, 1, (count - 1, 5))
    others = centre * np.exp(draws * [0.5, 2.0, 1.0, 1.2, 0.0])
    others[:, 4] = 0.85 * draws[:, 4]
    return [centre, *others]


def european_proxy(quotes: Quotes) -> tuple[Quotes, np.ndarray] | None:
    """European quotes with the same volatilities and forwards, and the index of each."""
    vols = quoted_vols(quotes)
    index = np.flatnonzero(vols > 0)
    if not len(index):
        return None
    option, market = take((quotes.option, volatilities.at_expiry(quotes.option, quotes.market)), index)
    return Quotes(option=volatilities.as_european(option), market=market, implied_vol=vols[index]), index


def _model_prices(option: Option, market: Market, parameters: np.ndarray, method: Method) -> np.ndarray:
    zero = np.zeros(len(option.strike))
    block, places = lay_out(option, market, Targets(zero, zero, zero, zero), method)
    return np.asarray(_table_of_prices(block, parameters)).ravel()[places]


def with_model_carry(quotes: Quotes, fit_european: Callable[[Quotes], np.ndarray]) -> Quotes:
    """American quotes, with parity's forwards and rates found again under the Heston model.

    The reader allowed for early exercise at a flat volatility. The Heston premium differs by enough
    to bias a fit, so alternate: take the premium off, solve parity, fit European volatilities.
    """
    carry, option, count = quotes._carry, quotes.option, len(quotes)
    if carry is None or carry.premium is None:
        return quotes
    pairs = carry.pairs.options("american")
    both = map_fields(lambda field: np.append(field.value, getattr(pairs, field.name)), option)

    def model_premium(premium: np.ndarray) -> np.ndarray:
        market = carry.market(premium[count:])
        vols = volatilities.black_vols(quotes.price - premium[:count], option, market)
        parameters = fit_european(unchecked(quotes, market=market, implied_vol=vols))
        european = volatilities.as_european(both), volatilities.at_expiry(both, market)
        return _model_prices(both, market, parameters, ADI()) - _model_prices(*european, parameters, FOURIER)

    flat = quotes.price - volatilities.black_prices(quotes.implied_vol, option, quotes.market)
    market = carry.market(settled_premium(model_premium, np.append(flat, carry.premium), 2e-5 * both.strike)[count:])
    return unchecked(quotes, market=market, implied_vol=volatilities.implied_vols(quotes.price, option, market))
