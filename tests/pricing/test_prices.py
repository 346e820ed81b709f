import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from jaxheston._execution.inputs import Inputs
from jaxheston._execution.run import run
from jaxheston._execution.task import Job
from tests.support import FAST, MARKET, MODEL, option


def test_inputs_broadcast():
    kinds, strikes, maturities, v0 = (
        np.array(["call", "put", "put"]),
        np.array([90.0, 100, 115]),
        np.array([0.25, 1]),
        np.array([0.02, 0.09]),
    )
    model = dataclasses.replace(MODEL, v0=v0[:, None, None])
    prices = jh.price(option(kinds, strikes, maturities[:, None]), model, MARKET)
    expected = [
        [
            [
                peer.analytic(option(kind, strike, time), dataclasses.replace(MODEL, v0=v), MARKET)
                for kind, strike in zip(kinds, strikes, strict=True)
            ]
            for time in maturities
        ]
        for v in v0
    ]
    np.testing.assert_allclose(prices, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "solves"), [({}, 4), ({"exercise": "american"}, 8), ({"barrier": jh.Barrier(lower=50)}, 24)]
)
def test_under_tracing_shapes_decide_how_many_solves_there_are(terms, solves):
    contract = option(["call", "put"] * 3, np.linspace(80, 120, 6), np.arange(1, 5)[:, None], **terms)
    count = []

    def counting(solve):
        jax.debug.callback(lambda: count.append(1))
        return {"price": solve.inputs.market.spot}, None

    def traced(*inputs):
        return run(Job((counting,)), Inputs(*inputs), FAST)["price"]

    spots = np.arange(98.0, 103).reshape(5, 1, 1)
    found = jax.jit(traced)(contract, MODEL, dataclasses.replace(MARKET, spot=spots))
    np.testing.assert_array_equal(found, np.broadcast_to(spots, (5, 4, 6)))
    jax.effects_barrier()
    assert len(count) == solves


@pytest.mark.slow
def test_mixed_american_kinds_and_vmap_match_single_prices():
    contracts = option(["call", "put", "put", "call"], [90.0, 95.0, 105.0, 110.0], np.ones(4), exercise="american")
    singles = [
        jh.price(option(k, s, exercise="american"), MODEL, MARKET, FAST)
        for k, s in zip(contracts.kind, contracts.strike, strict=True)
    ]
    np.testing.assert_allclose(
        jh.price(dataclasses.replace(contracts, maturity=1), MODEL, MARKET, FAST), singles, rtol=1e-11
    )
    np.testing.assert_allclose(jax.vmap(lambda one: jh.price(one, MODEL, MARKET, FAST))(contracts), singles, rtol=1e-11)


@pytest.mark.slow
def test_an_invalid_traced_element_is_nan_alone():
    @jax.jit
    def price(strike, v0, sigma):
        return jh.price(option(strike=strike), dataclasses.replace(MODEL, v0=v0, sigma=sigma), MARKET, FAST)

    strike, v0 = jnp.array([100, -1, 100.0]), jnp.array([0.04, 0.04, jnp.nan])
    np.testing.assert_allclose(
        price(strike, v0, 0.5), [peer.analytic(option(), MODEL, MARKET), np.nan, np.nan], atol=2e-3
    )
    assert np.isfinite(jax.grad(lambda sigma: price(strike, v0, sigma)[0])(0.5))
    assert np.isnan(jax.grad(price, 2)(100.0, 0.04, -0.5))


def test_an_empty_batch():
    assert jh.price(option(strike=np.zeros((0, 3))), MODEL, MARKET).shape == (0, 3)
    assert jh.greeks(option(maturity=[]), MODEL, MARKET, jh.Fourier()).model.rho.shape == (0,)


@pytest.mark.parametrize("method", [jh.ADI(), jh.Fourier()], ids=["adi", "fourier"])
def test_expiry_and_fifteen_minutes_before(method):
    minutes = 15 / (365 * 24 * 60)
    prices = jh.price(option("put", [100, 104], [[0], [minutes]]), MODEL, jh.Market(spot=100), method)
    np.testing.assert_allclose(prices, [[0, 4], [20 * np.sqrt(minutes / (2 * np.pi)), 4]], atol=1e-6)


def test_the_result_has_the_precision_of_the_inputs():
    assert jh.price(option(strike=np.float32([100])), MODEL, MARKET, jh.Fourier()).dtype == np.float32
    assert jh.price(option(strike=100), MODEL, MARKET, jh.Fourier()).dtype == np.float64


def test_a_concrete_price_inside_another_compilation():
    price = jax.jit(lambda scale: scale * jh.price(option(), MODEL, MARKET, jh.Fourier()))(2.0)
    assert price == pytest.approx(2 * peer.analytic(option(), MODEL, MARKET))
