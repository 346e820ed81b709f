"""A price must not jump as a strike, a barrier or a date moves in small steps, whatever the nodes do."""

import dataclasses

import numpy as np
import pytest

import jaxheston as jh
from tests.support import option, random_cases

TOUCH = {"exercise": "american", "payoff": jh.Digital(cash=100)}
# From a maturity, a deviation and a number near 1 that moves.
CONTRACTS = {
    "a one-touch's maturity": lambda t, d, x: option("put", 100 * np.exp(-d), t * x, **TOUCH),
    "a one-touch's strike": lambda t, d, x: option("put", 100 * np.exp(-d * x), t, **TOUCH),
    "a barrier": lambda t, d, x: option("call", 100, t, barrier=jh.Barrier(upper=100 * np.exp(d * x))),
    "a barrier's strike": lambda t, d, x: option("call", 100 * x**d, t, barrier=jh.Barrier(upper=100 * np.exp(d))),
    "a discrete barrier": lambda t, d, x: option(
        "call", 100, t, barrier=jh.Barrier(upper=100 * np.exp(d * x), monitoring=[t / 2, t])
    ),
    "a monitoring date": lambda t, d, x: option(
        "call", 100, t, barrier=jh.Barrier(upper=100 * np.exp(d), monitoring=[x * t / 2, t])
    ),
    "an exercise date": lambda t, d, x: option("put", 100, t, exercise=jh.Bermudan(times=[x * t / 2])),
    "an American maturity": lambda t, d, x: option("put", 100, t * x, exercise="american"),
    "a dividend date": lambda t, d, x: option("put", 100, t, exercise="american"),
}


@pytest.mark.parametrize(
    "kind", ["heston", *(pytest.param(kind, marks=pytest.mark.exhaustive) for kind in ("bates", "piecewise", "slv"))]
)
@pytest.mark.slow
def test_prices_are_smooth(kind):
    moves, jumps = np.linspace(0.96, 1.04, 9), {}
    for _, model, market, maturity, deviation in random_cases(kind, 3, 7):
        for name, contract in CONTRACTS.items():
            prices = []
            for x in moves:
                paying = dataclasses.replace(market, dividends=jh.Dividends(times=[x * maturity / 2], amounts=[1.0]))
                prices.append(
                    jh.price(contract(maturity, deviation, x), model, paying if "dividend" in name else market)
                )
            off_curve = np.abs(np.polyval(np.polyfit(moves - 1, prices, 4), moves - 1) - prices).max()
            jumps[name] = np.maximum(jumps.get(name, 0.0), off_curve)
    assert {name: size for name, size in jumps.items() if not size < 5e-4} == {}
