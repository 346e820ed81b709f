"""A model that subclasses `Model` itself, with other dynamics of the variance, from public names alone."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxheston as jh
from tests.support import MARKET, approx, option


@dataclasses.dataclass(frozen=True, kw_only=True)
class HullWhite(jh.Model):
    """A lognormal variance that grows at `rate`, and is independent of the spot."""

    v0: float = jh.parameter(valid=(0, 4), bounds=(1e-4, 1), guess=0.04)
    rate: float = jh.parameter(valid=(-5, 5), bounds=(-2, 2), guess=0.1)
    xi: float = jh.parameter(valid=(0, 5), bounds=(0.01, 2), guess=0.5)

    def coefficients(self, variance):
        return jh.Coefficients(variance / 2, 0 * variance, (self.xi * variance) ** 2 / 2, self.rate * variance)

    def spread(self, maturity):
        peak = self.v0 * jnp.exp(jnp.maximum(self.rate, 0) * maturity)
        width = self.xi * jnp.sqrt(jnp.max(peak) * maturity)
        return jh.Spread((self.v0 + peak) / 2, peak, 1.5 * width, width * jnp.sqrt(maturity), jnp.zeros(()))

    def step(self, variance, dt, normals):
        following = variance * jnp.exp((self.rate - self.xi**2 / 2) * dt + self.xi * jnp.sqrt(dt) * normals[0])
        integrated = (variance + following) / 2 * dt
        return jh.Step(following, integrated, jnp.sqrt(integrated) * normals[1] - integrated / 2)


MODEL = HullWhite(v0=0.04, rate=0.5, xi=0.6)


def mixed_black_scholes_put():
    """Hull and White (1987): the mean of Black-Scholes prices over the paths' average variance."""
    shocks = np.random.default_rng(0).normal(size=(40_000, 100))
    logs = np.cumsum((0.5 - 0.18) / 100 + 0.06 * np.vstack([shocks, -shocks]), axis=1)
    variances = 0.04 * np.exp(np.c_[np.zeros(len(logs)), logs])
    deviation = np.sqrt((variances[:, 1:] + variances[:, :-1]).mean(axis=1) / 2)
    above = 0.03 / deviation + deviation / 2
    return np.mean(100 * np.exp(-0.04) * norm.cdf(deviation - above) - 100 * np.exp(-0.01) * norm.cdf(-above))


@pytest.mark.slow
def test_it_is_priced_alike_everywhere_though_a_parameter_is_named_rate():
    price = jh.price(option(), MODEL, MARKET)
    assert price == approx(mixed_black_scholes_put(), abs=3e-3)
    simulated = jh.solve(option(), MODEL, MARKET, jh.MonteCarlo(paths=32_768, steps=32))
    assert abs(simulated.price - price) < 3 * simulated.error
    for own in ({}, {"rate": 0.04}):
        book = pd.DataFrame({"kind": ["put"], "strike": 100, "maturity": 1, **own})
        assert jh.price_book(book, MODEL, MARKET).price[0] == approx(price, abs=1e-9)
