"""What can be shown about GPUs and TPUs without one."""

import re

import jax
import numpy as np
import optax
import pytest

import jaxheston as jh
from jaxheston._calibration.optimisers import optax_loop
from jaxheston._calibration.problem.parameters import build_box
from jaxheston._descriptions.promotion import with_default_promotion
from jaxheston._execution import run as tiles
from jaxheston._methods import dense
from jaxheston._methods.fd.operator import banded
from tests.support import EUROPEAN, EXOTICS, FAST, MARKET, MODEL, europeans, exotic, model_case, option, per_hundred

CONTRACT = option(exercise="american", barrier=jh.Barrier(upper=130, monitoring=[0.5, 1.0]))


@jax.numpy_dtype_promotion("standard")  # Optax itself needs it
def adam_step(model, loss):
    optimizer = optax.adam(1e-2)
    updates, _ = optimizer.update(jax.grad(loss)(model), optimizer.init(model))
    return optax.apply_updates(model, updates)


@with_default_promotion
def calibration_step(loss):
    """One step of the loop that `calibrate` runs."""
    optimizer, objective, stopping = (
        jh.levenberg_marquardt(),
        loss._objective(MODEL)[0],
        optax_loop.Stopping(1e-5, 1e-3, 0.0, 2, 10),
    )
    start = optax_loop.start(optimizer, 10, objective, jax.numpy.zeros(5))
    return optax_loop.advance(optimizer, objective, build_box(MODEL, {}, {}), stopping, start, 1).z


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("task", ["price", "greeks", "calibration", "adam"])
def test_programs_lower_without_callbacks_or_double_precision(single_precision, platform, task):
    if task == "calibration":
        function, arguments = calibration_step, (jh.Loss(jh.sample_quotes()),)
    elif task == "adam":
        function, arguments = adam_step, (MODEL, jh.Loss(jh.sample_quotes()))
    else:
        function, arguments = getattr(jh, task), (CONTRACT, MODEL, MARKET)
    program = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    program = re.sub(r"(?m)^#loc.*$", "", program)
    assert "callback" not in program
    assert not re.search(r"[<x]f64", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST" in product for product in products)
    assert task in ("calibration", "adam") or ("cyclic_reduction" in program and "_thomas" not in program)


@pytest.mark.slow
def test_the_accelerator_kernels_give_the_same_price_and_gradient(monkeypatch):
    def run():
        jax.clear_caches()
        return jax.tree.leaves(jax.value_and_grad(jh.price, 1)(option(exercise="american"), MODEL, MARKET, FAST))

    on_cpu = run()
    for module in (banded, dense):
        monkeypatch.setattr(module, "by_platform", lambda sequential, parallel, *arguments: parallel(*arguments))
    np.testing.assert_allclose(run(), on_cpu, rtol=1e-7)
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["european", *EXOTICS.case.unique()])
def test_single_precision(case):
    rows, inputs = (EUROPEAN, europeans(EUROPEAN)) if case == "european" else exotic(case)

    def price_delta_vega():
        def price(move):
            contract, model, market = inputs
            moved = jax.tree.unflatten(jax.tree.structure(model), [model.v0 + move[1], *jax.tree.leaves(model)[1:]])
            return jh.price(
                contract,
                moved,
                jh.Market(spot=market.spot + move[0], rate=market.rate, dividend_yield=market.dividend_yield),
            )

        slopes, prices = jax.jacfwd(lambda move: (price(move),) * 2, has_aux=True)(jax.numpy.zeros(2))
        return np.asarray(prices), np.asarray(slopes)

    double, double_slopes = price_delta_vega()
    with jax.enable_x64(False):
        single, single_slopes = price_delta_vega()
    assert single.dtype == np.float32
    assert per_hundred(single, rows.assign(price=double)).max() < 3e-3
    np.testing.assert_array_less(np.abs(single_slopes - double_slopes), 0.01 * np.abs(double_slopes) + [2e-5, 5e-3])


def test_single_precision_calibration(single_precision):
    fit = jh.calibrate(jh.sample_quotes())
    assert fit.converged
    assert np.sum((100 * fit.residuals) ** 2) < 178


RICHER = ["bates-often-monthly-up-out", "piecewise-american", "leverage-american"]


@pytest.mark.slow
@pytest.mark.parametrize("name", RICHER)
def test_richer_models_lower_and_work_in_single_precision(single_precision, name):
    case, (contract, model, market) = model_case(name)
    for platform in ("cuda", "tpu"):
        program = jax.export.export(jax.jit(jh.greeks), platforms=[platform])(contract, model, market).mlir_module()
        assert not re.search(r"callback|[<x]f64", re.sub(r"(?m)^#loc.*$", "", program))
    greeks = jh.greeks(contract, model, market)
    assert greeks.price.dtype == np.float32 and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(greeks))
    np.testing.assert_allclose(greeks.price, case["prices"], atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"), [({"model": "bates"}, 39), ({"breaks": "expiries"}, 45), ({"model": "slv"}, 6.5)]
)
def test_richer_calibrations_in_single_precision(single_precision, options, most):
    fit = jh.calibrate(jh.sample_quotes(), **options)
    assert fit.converged and np.sum((100 * fit.residuals) ** 2) < most


def test_an_accelerator_gets_a_batch_whole(monkeypatch):
    calls, run = [], tiles.run_rows
    monkeypatch.setattr(tiles, "solves_at_once", lambda: 256)
    monkeypatch.setattr(tiles, "run_rows", lambda *given: calls.append(1) or run(*given))
    contracts = option(strike=np.linspace(80, 120, 30), maturity=np.linspace(0.1, 2, 20)[:, None])
    prices = jh.price(contracts, MODEL, MARKET, FAST)
    monkeypatch.undo()
    assert len(calls) == 1
    np.testing.assert_allclose(prices, jh.price(contracts, MODEL, MARKET, jh.Fourier()), atol=5e-3)
