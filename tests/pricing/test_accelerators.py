"""What can be shown about GPUs and TPUs without one."""

import functools
import re

import jax
import numpy as np
import optax
import pytest

import jaxheston as jh
from jaxheston._execution import direct
from jaxheston._execution.direct import solve_rows
from jaxheston._execution.plan import MEMORY_BUDGET
from jaxheston._execution.programs import release_programs
from jaxheston._numerics import dense
from jaxheston._numerics.promotion import with_default_promotion
from jaxheston.pde import _lines as banded
from tests.support import EUROPEAN, EXOTICS, FAST, MARKET, MODEL, europeans, exotic, model_case, option, per_hundred

CONTRACT = option(exercise="american", barrier=jh.Barrier(upper=130, monitoring=[0.5, 1.0]))


@jax.numpy_dtype_promotion("standard")  # Optax itself needs it
def adam_step(model, loss):
    optimizer = optax.adam(1e-2)
    updates, _ = optimizer.update(jax.grad(loss)(model), optimizer.init(model))
    return optax.apply_updates(model, updates)


@with_default_promotion
def calibration_step(loss):
    """The loop that `calibrate` runs."""
    return loss.minimise(MODEL)


@pytest.mark.slow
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
        release_programs()
        jax.clear_caches()
        return jax.tree.leaves(jax.value_and_grad(jh.price, 1)(option(exercise="american"), MODEL, MARKET, FAST))

    on_cpu = run()
    for module in (banded, dense):
        monkeypatch.setattr(module, "by_platform", lambda sequential, parallel, *arguments: parallel(*arguments))
    np.testing.assert_allclose(run(), on_cpu, rtol=1e-7)
    release_programs()
    jax.clear_caches()


IN_CI = ("european", "ikonen-toivanen-low")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=pytest.mark.slow if case in IN_CI else pytest.mark.exhaustive)
        for case in ["european", *EXOTICS.case.unique()]
    ],
)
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


@pytest.mark.slow
def test_single_precision_calibration(single_precision):
    fit = jh.calibrate(jh.sample_quotes())
    assert fit.converged
    assert np.sum((100 * fit.residuals) ** 2) < 178


RICHER = ["bates-often-monthly-up-out", "piecewise-american", "leverage-american"]


@pytest.mark.first_in_ci
@pytest.mark.parametrize("name", RICHER)
def test_richer_models_lower_and_work_in_single_precision(single_precision, name):
    case, (contract, model, market) = model_case(name)
    for platform in ("cuda", "tpu"):
        program = jax.export.export(jax.jit(jh.greeks), platforms=[platform])(contract, model, market).mlir_module()
        assert not re.search(r"callback|[<x]f64", re.sub(r"(?m)^#loc.*$", "", program))
    greeks = jh.greeks(contract, model, market)
    assert greeks.price.dtype == np.float32 and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(greeks))
    np.testing.assert_allclose(greeks.price, case["prices"], atol=3e-3)


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    ("options", "most"), [({"model": "bates"}, 39), ({"breaks": "expiries"}, 45), ({"model": "slv"}, 6.5)]
)
def test_richer_calibrations_in_single_precision(single_precision, options, most):
    fit = jh.calibrate(jh.sample_quotes(), **options)
    assert fit.converged and np.sum((100 * fit.residuals) ** 2) < most


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of a program, on the path that an accelerator takes."""
    found, solve_rows = [], direct.solve_rows
    monkeypatch.setattr(direct, "is_accelerator", lambda: True)
    monkeypatch.setattr(direct, "solve_rows", lambda *given: found.append(given) or solve_rows(*given))
    return found


@pytest.mark.slow
def test_an_accelerator_gets_a_batch_whole_with_little_padding(calls):
    contracts = option(strike=np.linspace(80, 120, 30), maturity=np.linspace(0.1, 2, 257)[:, None])
    prices = jh.price(contracts, MODEL, MARKET, FAST)
    assert len(calls) == 1 and len(calls[0][3]) <= 1.25 * 257 and calls[0][1].width <= 1.25 * 30
    np.testing.assert_allclose(prices, jh.price(contracts, MODEL, MARKET, jh.Fourier()), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "spots"),
    [(jh.price, 1), (jh.greeks, 1), pytest.param(jh.greeks, 16, marks=pytest.mark.exhaustive)],
)
def test_a_large_batch_keeps_to_the_memory_budget(calls, monkeypatch, function, spots):
    def needs(*given):
        program = jax.jit(functools.partial(solve_rows.__wrapped__, *given[:3])).lower(*given[3:]).compile()
        memory = program.memory_analysis()
        raise MemoryError(memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes)

    monkeypatch.setattr(direct, "solve_rows", needs)
    contracts = option(strike=np.linspace(80, 120, 100_000), barrier=jh.Barrier(lower=70))
    with pytest.raises(MemoryError) as measured:
        function(contracts, MODEL, jh.Market(spot=np.linspace(95, 105, spots)[:, None]))
    assert MEMORY_BUDGET / 10 < measured.value.args[0] < MEMORY_BUDGET
