"""What can be shown about GPUs and TPUs without one, or their compilers. Their own algorithms are run on the CPU."""

import contextlib
import dataclasses
import functools
import re
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import optax
import pytest
from jax.custom_batching import sequential_vmap

import jaxheston as jh
from benchmarks.devices.programs import PARAMETERS, surface
from jaxheston._execution import direct
from jaxheston._execution.direct import solve_rows
from jaxheston._execution.programs import release_programs
from jaxheston._numerics import platforms, precision
from tests.support import (
    CONTRACT_CASES,
    EUROPEAN,
    EXOTICS,
    FAST,
    MARKET,
    MODEL,
    contract_case,
    europeans,
    exotic,
    model_case,
    option,
    parameters,
    per_hundred,
)

CONTRACT = option(exercise="american", barrier=jh.Barrier(upper=130, monitoring=[0.5, 1.0]))


@jax.numpy_dtype_promotion("standard")  # Optax itself needs it
def adam_step(model, loss):
    optimizer = optax.adam(1e-2)
    updates, _ = optimizer.update(jax.grad(loss)(model), optimizer.init(model))
    return optax.apply_updates(model, updates)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("task", ["greeks", "adam"])
def test_programs_lower_without_callbacks_or_double_precision(single_precision, platform, task):
    if task == "adam":
        function, arguments = adam_step, (MODEL, jh.Loss(jh.sample_quotes()))
    else:
        function, arguments = getattr(jh, task), (CONTRACT, MODEL, MARKET)
    program = jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()
    program = re.sub(r"(?m)^#loc.*$", "", program)
    assert "callback" not in program
    assert not re.search(r"[<x]f64", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("HIGHEST" in product for product in products)
    assert task == "adam" or ("prefix_solve" in program and "_thomas" not in program)


@contextlib.contextmanager
def as_an_accelerator(platform="gpu"):
    """In float32, with its layout of batches and its branch wherever the algorithms differ."""

    def forget():
        release_programs()
        jax.clear_caches()

    def its_branch(*arguments, default, **branches):
        return branches.get(platform, default)(*arguments)

    # LAPACK spreads a batch over XLA's threads, and deadlocks when every thread runs such a batch.
    one_by_one = jax.numpy.vectorize(sequential_vmap(jax.numpy.linalg.inv), signature="(n,n)->(n,n)")

    forget()
    try:
        with (
            mock.patch.object(jax.numpy.linalg, "inv", one_by_one),
            mock.patch.object(jax.lax, "platform_dependent", its_branch),
            mock.patch.object(platforms, "platform_in_use", lambda: platform),
            jax.enable_x64(platform == "tpu"),
        ):
            yield
    finally:
        forget()


def in_ci_or_not(cases, in_ci):
    return [pytest.param(case, marks=pytest.mark.slow if case in in_ci else pytest.mark.exhaustive) for case in cases]


@pytest.mark.parametrize("case", in_ci_or_not(EXOTICS.case.unique(), ["ikonen-toivanen-low"]))
def test_an_accelerators_algorithms_give_the_reference_prices_and_the_cpus_greeks(case):
    rows, (contract, model, market) = exotic(case)
    one = contract, model, dataclasses.replace(market, spot=market.spot[len(rows) // 2])
    expected = jh.greeks(*one)
    with as_an_accelerator():
        prices, found = jh.price(contract, model, market), jh.greeks(*one)
    assert prices.dtype == np.float32
    np.testing.assert_array_less(per_hundred(prices, rows), 3e-3 + 100 * (rows.uncertainty / rows.strike))
    for name in ("delta", "gamma", "vega", "rho"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0.01, atol=2e-4)
    np.testing.assert_allclose(parameters(found.model), parameters(expected.model), rtol=0.01, atol=5e-3)


@pytest.mark.slow
def test_an_accelerators_algorithms_give_the_cpus_batch_of_europeans():
    expected = jh.price(*europeans(EUROPEAN))
    with as_an_accelerator():
        prices = jh.price(*europeans(EUROPEAN))
    assert per_hundred(prices, EUROPEAN.assign(price=np.asarray(expected))).max() < 3e-3


@pytest.mark.parametrize("name", in_ci_or_not(CONTRACT_CASES, ["phoenix-memory"]))
def test_an_accelerators_algorithms_give_the_cpus_contracts(name):
    _, inputs = contract_case(name)
    expected = jh.price(*inputs, FAST)
    with as_an_accelerator():
        np.testing.assert_allclose(jh.price(*inputs, FAST), expected, atol=3e-3, rtol=1e-4)


@pytest.mark.slow
def test_members_of_a_vmapped_batch_each_have_their_own_dates():
    def priced(times):
        return jh.price(option(exercise=jh.Bermudan(times=times)), MODEL, MARKET, FAST)

    times = np.array([[0.1, 0.2], [0.5, 0.9], [0.7, 2.0]])
    np.testing.assert_allclose(jax.vmap(priced)(times), [priced(own) for own in times], rtol=1e-9)


@pytest.mark.slow
def test_an_accelerator_fits_surfaces_together():
    truths = PARAMETERS * np.array([[1.0], [1.2], [0.8]])
    surfaces = jax.device_get([surface(count, own) for count, own in zip((4, 6, 20), truths, strict=True)])
    with as_an_accelerator():
        fits = [jh.calibrate(surfaces[0]), *jh.calibrate_many(surfaces)]
    np.testing.assert_allclose([parameters(fit.model) for fit in fits], truths[[0, 0, 1, 2]], rtol=0.02)


@pytest.mark.slow
def test_an_accelerator_simulates_the_same_paths_at_once(single_precision):
    inputs = CONTRACT, MODEL, MARKET, jh.MonteCarlo(paths=2**15, steps=8)
    expected = jh.price(*inputs)
    with as_an_accelerator():
        np.testing.assert_allclose(jh.price(*inputs), expected, rtol=1e-3)


@pytest.mark.slow
def test_on_a_tpu_float64_gives_way_with_one_warning():
    def by_pde(volatility):
        spots = jh.pde.sinh_nodes(0, 400, 200, centre=100, width=10)
        terms = jh.pde.Terms([(volatility * spots) ** 2 / 2])
        return jh.pde.solve(terms, [jh.pde.Axis(spots)], lambda s: jax.nn.relu(100 - s), np.linspace(0, 1, 50)).at(100)

    def slopes():
        by_model = jax.jit(jax.grad(jh.price, 1))(option(exercise="american"), MODEL, MARKET, FAST)
        by_loss = jax.grad(jh.Loss(jh.sample_quotes()))(jh.Heston(v0=0.15, kappa=10, theta=0.07, sigma=3, rho=-0.5))
        return [*parameters(by_model), *parameters(by_loss), jax.grad(by_pde)(jax.numpy.array(0.2))]

    expected = slopes()
    precision._warn_once.cache_clear()
    with as_an_accelerator("tpu"), pytest.warns(jh.PrecisionWarning, match="TPU") as caught:
        prices, fit = jh.price(*europeans(EUROPEAN), jh.Fourier()), jh.calibrate(jh.sample_quotes())
        np.testing.assert_allclose(slopes(), expected, rtol=0.01, atol=1e-4)
    assert len(caught) == 1 and prices.dtype == np.float32 and per_hundred(prices, EUROPEAN).max() < 1e-3
    assert fit.converged and np.sum((100 * fit.residuals) ** 2) < 178


@pytest.mark.slow
def test_the_sample_is_read_without_the_optional_readers():
    blocked = ["python_calamine", "charset_normalizer", "holidays", "matplotlib", "rich", "typer", "pyarrow"]
    program = f"import sys; sys.modules.update(dict.fromkeys({blocked})); import jaxheston as jh; "
    program += "jh.calibrate, jh.price_book; print(len(jh.sample_quotes()))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "104\n"


IN_CI = ("european", "ikonen-toivanen-low")


@pytest.mark.parametrize("case", in_ci_or_not(["european", *EXOTICS.case.unique()], IN_CI))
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
    assert platforms.memory_budget() / 10 < measured.value.args[0] < platforms.memory_budget()
