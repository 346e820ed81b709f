"""Baskets and spreads on a grid, against quadrature. Their strike crosses the grid's lines at an angle."""

import functools

import numpy as np
import pytest
from scipy.stats import norm

import jaxheston as jh
from tests.several.references import NAMES

RATE = 0.03


def by_quadrature(strike, maturity, spots, vols, weights, correlation):
    """A call. Given the other assets, the last is lognormal, and Black's formula holds with a strike of its own."""
    others = len(spots) - 1
    points, masses = np.polynomial.hermite_e.hermegauss(300 if others < 3 else 128)
    shocks = np.stack([own.ravel() for own in np.meshgrid(*[points] * others)])
    mass = functools.reduce(np.multiply.outer, [masses / masses.sum()] * others).ravel()
    loadings = vols[:, None] * np.sqrt(maturity) * np.linalg.cholesky(correlation)
    known, deviation = loadings[:, :-1], loadings[-1, -1]
    growth = np.exp(RATE * maturity + known @ shocks - np.sum(known**2, axis=1, keepdims=True) / 2)
    *legs, forward = (weights * spots)[:, None] * growth
    left = strike - sum(legs)
    d1 = np.log(forward / np.maximum(left, 1e-30)) / deviation + deviation / 2
    return np.exp(-RATE * maturity) * mass @ (forward * norm.cdf(d1) - left * norm.cdf(d1 - deviation))


def random_basket(random, assets):
    """Half are spreads. The cells of long and volatile ones are wide."""
    spots, vols = random.uniform(80, 120, assets), random.uniform(0.15, 0.5, assets)
    weights = random.dirichlet(np.full(assets, 8.0))
    weights[0] *= random.choice([-1, 1])
    strike = max(weights @ spots + random.uniform(-15, 15), 0.0)
    correlation = np.where(np.eye(assets), 1.0, random.uniform(-0.2, 0.7))
    return strike, random.uniform(0.5, 5), spots, vols, weights, correlation


def on_a_grid(strike, maturity, spots, vols, weights, correlation, method):
    def by_name(values):
        return dict(zip(NAMES[: len(spots)], values, strict=True))

    basket = jh.Basket(jh.Option(kind="call", strike=strike, maturity=maturity), by_name(weights))
    model = jh.Joint(by_name(jh.BlackScholes(volatility=own) for own in vols), correlation=correlation)
    market = jh.Markets(by_name(jh.Market(spot=own, rate=RATE) for own in spots), rate=RATE)
    return jh.solve(basket, model, market, method)


@pytest.mark.parametrize(
    ("assets", "accuracy", "count", "tolerance"),
    [
        pytest.param(3, "fast", 12, 2e-3, marks=pytest.mark.slow),
        pytest.param(2, "standard", 30, 5e-4, marks=pytest.mark.exhaustive),
        pytest.param(3, "standard", 12, 5e-4, marks=pytest.mark.exhaustive),
        pytest.param(4, "standard", 12, 1e-2, marks=pytest.mark.exhaustive),
    ],
)
def test_seeded_baskets_and_spreads(assets, accuracy, count, tolerance):
    random = np.random.default_rng(assets)
    for _ in range(count):
        terms = random_basket(random, assets)
        found = on_a_grid(*terms, jh.ADI(accuracy=accuracy))
        assert abs(found.price - by_quadrature(*terms)) < np.minimum(found.error, tolerance)
