"""Derivatives of the contracts that have dates and states, against bumps of a finer price."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from tests.support import FAST, HIGH, MARKET, MODEL, approx, contract_case

pytestmark = pytest.mark.slow
DAY = 1 / 365
TERMS = {"initial": 100, "autocall": 1.0, "coupon": 0.03, "coupon_barrier": 0.8, "memory": True, "knock_in": 0.65}
NOTE = jh.Autocallable(times=[0.5, 1.0, 1.5], **TERMS)
CASES = {
    "note": (NOTE, [85.0, 100.0], 0.25),
    "a day before an observation": (jh.Autocallable(times=DAY + np.array([0, 0.5, 1]), **TERMS), [80.0, 100.0], 0.02),
    "window": (contract_case("window-late")[1][0], [85.0, 100.0], 0.25),
    "asian": (jh.Asian(kind="call", strike=100, times=[0.2, 0.4, 0.6], past=[95, 103]), [95.0, 105.0], 0.25),
    "forward start": (jh.ForwardStart(kind="put", moneyness=1, start=0, maturity=0.5, fixing=98), [95.0, 105.0], 0.25),
    "variance swap": (
        jh.VarianceSwap(times=[0.1, 0.5], strike=0.2, notional=100, fixing=90, elapsed=0.1),
        [95.0, 105.0],
        0.25,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_delta_gamma_and_vega(name):
    contract, spots, step = CASES[name]
    found = jh.greeks(contract, MODEL, dataclasses.replace(MARKET, spot=spots))
    market = dataclasses.replace(MARKET, spot=np.add.outer(spots, [-step, 0, step]))
    volatilities = 0.2 + np.array([-1e-3, 0, 1e-3])[:, None, None]
    prices = np.asarray(jh.price(contract, dataclasses.replace(MODEL, v0=volatilities**2), market, HIGH))
    np.testing.assert_allclose(found.delta, (prices[1, :, 2] - prices[1, :, 0]) / (2 * step), rtol=0.02)
    np.testing.assert_allclose(found.gamma, np.diff(prices[1], 2)[:, 0] / step**2, rtol=0.02)
    np.testing.assert_allclose(found.vega, (prices[2, :, 1] - prices[0, :, 1]) / 2e-3, rtol=0.02)


def test_theta_brings_every_date_nearer():
    later, earlier = (jh.price(dataclasses.replace(NOTE, times=NOTE.times + h), MODEL, MARKET) for h in (-DAY, DAY))
    assert jh.greeks(NOTE, MODEL, MARKET).theta == approx((later - earlier) / (2 * DAY), rel=0.01)


def test_derivatives_in_levels_and_coupons():
    slopes = jax.jit(jax.grad(jh.price))(NOTE, MODEL, MARKET)
    for name in ("autocall", "coupon", "coupon_barrier", "knock_in", "strike"):
        moved = (dataclasses.replace(NOTE, **{name: getattr(NOTE, name) + h}) for h in (2e-3, -2e-3))
        up, down = (jh.price(note, MODEL, MARKET) for note in moved)
        assert getattr(slopes, name) == approx((up - down) / 4e-3, rel=0.02), name


@pytest.mark.exhaustive
def test_vmap_shard_and_scenarios_give_the_same_prices():
    coupons = np.array([0.01, 0.04])
    each = [jh.price(dataclasses.replace(NOTE, coupon=coupon), MODEL, MARKET, FAST) for coupon in coupons]
    mapped = jax.vmap(lambda coupon: jh.price(dataclasses.replace(NOTE, coupon=coupon), MODEL, MARKET, FAST))(coupons)
    np.testing.assert_allclose(mapped, each, atol=0.01)
    notes = dataclasses.replace(NOTE, initial=np.array([90.0, 100.0, 110.0]))
    direct = jh.price(notes, MODEL, MARKET, FAST)
    np.testing.assert_allclose(jh.shard(jh.price)(notes, MODEL, MARKET, FAST), direct, atol=0.01)
    np.testing.assert_allclose(
        jh.scenarios(NOTE, MODEL, MARKET, FAST, spot=[0, 1 / 9]).ravel(), direct[1::-1], atol=0.01
    )


@pytest.mark.slow
def test_a_note_that_can_owe_nothing_has_the_price_of_one_that_keeps_count():
    plain = dataclasses.replace(NOTE, memory=False, owed=0.0)
    counting = jax.jit(lambda owed: jh.price(dataclasses.replace(plain, owed=owed), MODEL, MARKET, FAST))
    assert jh.price(plain, MODEL, MARKET, FAST) == approx(counting(0.0), abs=1e-9)
    assert 0 < counting(0.01) - counting(0.0) < 1
