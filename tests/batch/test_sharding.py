import dataclasses
import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import FAST, MARKET, MODEL, ROOT, option, parameters

CONTRACTS = option(["put", "call", "put"], [90.0, 100.0, 110.0], np.linspace(0.2, 1, 5)[:, None], exercise="american")

WORKER = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxheston as jh
from tests.batch.test_sharding import CONTRACTS, FAST, MARKET, MODEL
assert jax.process_count() == 2 and jax.device_count() == 2
print(json.dumps(jax.device_get(jh.shard(jh.price)(CONTRACTS, MODEL, MARKET, FAST)).tolist()))
"""


@pytest.mark.slow
def test_two_devices_give_the_single_device_prices_and_gradient():
    sharded = jh.shard(jh.price)(CONTRACTS, MODEL, MARKET, FAST)
    assert len(sharded.sharding.device_set) == 2
    np.testing.assert_allclose(sharded, jh.price(CONTRACTS, MODEL, MARKET, FAST), rtol=1e-12)
    found, expected = (
        jax.grad(lambda model, f=f: f(CONTRACTS, model, MARKET, FAST).sum())(MODEL)
        for f in (jh.shard(jh.price), jh.price)
    )
    np.testing.assert_allclose(parameters(found), parameters(expected), rtol=1e-8)


@pytest.mark.slow
def test_greeks_with_a_model_per_option():
    inputs = (option(), dataclasses.replace(MODEL, sigma=[0.2, 0.4, 0.6]), MARKET, jh.Fourier())
    np.testing.assert_allclose(
        jax.tree.leaves(jh.shard(jh.greeks)(*inputs)), jax.tree.leaves(jh.greeks(*inputs)), rtol=1e-9
    )


@pytest.mark.slow
def test_two_processes_give_the_single_device_prices():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, rank], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        (line,) = (line for line in output.splitlines() if line.startswith("[["))
        np.testing.assert_allclose(json.loads(line), jh.price(CONTRACTS, MODEL, MARKET, FAST), rtol=1e-12)


def test_scenarios_against_quantlib():
    prices = jh.scenarios(
        option(strike=[95, 105]),
        MODEL,
        MARKET,
        spot=[-0.1, 0, 0.1],
        variance=[0, 0.02],
        parameters=[{}, {"sigma": 0.1}],
    )
    shocked = dataclasses.replace(MODEL, v0=0.06, sigma=0.6), dataclasses.replace(MARKET, spot=90)
    assert prices.shape == (2, 3, 2, 2)
    expected = [peer.analytic(option(strike=95), MODEL, MARKET), peer.analytic(option(strike=105), *shocked)]
    np.testing.assert_allclose([prices[0, 1, 0, 0], prices[1, 0, 1, 1]], expected, atol=1e-4)
