"""Every contract with a closed form, on seeded random inputs, against QuantLib's analytic engines."""

import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import flat, log_uniform, option

COUNT = 60


def cases(seed):
    random = np.random.default_rng(seed)
    for _ in range(COUNT):
        volatility, maturity = log_uniform(random, 0.06, 0.7, None), round(log_uniform(random, 3, 1000, None)) / 360
        market = jh.Market(spot=100.0, rate=random.uniform(0, 0.1), dividend_yield=random.uniform(0, 0.08))
        lower, upper, strike = 100 * np.exp(
            volatility * np.sqrt(maturity) * random.uniform([-2, 0.05, -1.5], [-0.05, 2, 1.5])
        )
        levels = {"lower": float(lower), "upper": float(upper)}
        yield (
            random,
            volatility,
            market,
            maturity,
            levels,
            {"kind": str(random.choice(["call", "put"])), "strike": strike},
        )


def worst(contracts, reference):
    return np.max([abs(jh.price(c, flat(vol), market) - reference(c, vol, market)) for c, vol, market in contracts])


@pytest.mark.slow
def test_american_digitals():
    contracts = (
        (option(kind, levels[side], maturity, exercise="american", payoff=jh.Digital(cash=100)), volatility, market)
        for _, volatility, market, maturity, levels, _ in cases(1)
        for kind, side in (("call", "upper"), ("put", "lower"))
    )
    assert worst(contracts, peer.black_scholes) < 2e-3


@pytest.mark.slow
def test_european_digitals():
    contracts = (
        (option(**terms, maturity=maturity, payoff=jh.Digital(cash=100)), volatility, market)
        for _, volatility, market, maturity, _, terms in cases(2)
    )
    assert worst(contracts, peer.black_scholes) < 1e-3


@pytest.mark.parametrize("knock", ["out", "in"])
@pytest.mark.parametrize("sides", ["lower", "upper", "lower upper"])
@pytest.mark.slow
def test_barriers(sides, knock):
    def contract(random, maturity, levels, terms):
        if " " in sides:  # the closed form needs a strike inside, and has no rebate
            terms = terms | {"strike": random.uniform(levels["lower"], levels["upper"])}
        rebate = 0.0 if " " in sides else random.choice([0.0, 3.0])
        barrier = jh.Barrier(**{side: levels[side] for side in sides.split()}, knock=knock, rebate=rebate)
        return option(**terms, maturity=maturity, barrier=barrier)

    contracts = ((contract(random, *rest), volatility, market) for random, volatility, market, *rest in cases(3))
    assert worst(contracts, peer.black_scholes) < 1e-3


@pytest.mark.parametrize(
    ("name", "sides", "terms"),
    [
        ("one_touch", "upper", {}),
        ("one_touch", "lower", {"pay": "maturity"}),
        ("one_touch", "lower upper", {"pay": "maturity"}),
        ("no_touch", "upper", {}),
        ("double_no_touch", "lower upper", {}),
    ],
)
@pytest.mark.slow
def test_touches(name, sides, terms):
    build = getattr(jh.Option, name)
    contracts = (
        (
            build(**{side: levels[side] for side in sides.split()}, maturity=maturity, cash=100, **terms),
            volatility,
            market,
        )
        for _, volatility, market, maturity, levels, _ in cases(4)
    )
    assert worst(contracts, peer.touch) < 2e-3
