import dataclasses
import re

import jax
import numpy as np
import pytest

import jaxheston as jh
from jaxheston._contracts.interface import rules_of
from jaxheston._methods.papers import componentwise
from tests.support import EUROPEAN, EXOTICS, MARKET, MODEL, approx, europeans, exotic, option, parameters, per_hundred

HOUT_FOULON = EUROPEAN[EUROPEAN.case.str.startswith("hout-foulon")]
STEPPERS = [jh.Explicit(), jh.Explicit(grid=jh.Grid(uniform=True)), jh.CrankNicolson(), jh.RungeKuttaChebyshev()]
SMALL = jh.Grid(spot=80, variance=24)


def name_of(method):
    return type(method).__name__


@pytest.mark.parametrize("method", [*STEPPERS, jh.MethodOfLines(), jh.ComponentwiseSplitting()], ids=name_of)
@pytest.mark.slow
def test_europeans(method):
    assert per_hundred(jh.price(*europeans(HOUT_FOULON), method), HOUT_FOULON).max() < 5e-3


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    "case", [case for case in EXOTICS.case.unique() if case.startswith("ckm")] + ["ikonen-toivanen-low"]
)
def test_method_of_lines(case):
    rows, inputs = exotic(case)
    assert per_hundred(jh.price(*inputs, jh.MethodOfLines()), rows).max() < 3e-3


@pytest.mark.exhaustive
def test_the_sweep_gives_the_same_greeks_and_boundary_as_adi():
    _, (contract, model, market) = exotic("ikonen-toivanen-low")
    lines, adi = (
        jh.solve(contract, model, dataclasses.replace(market, spot=10), m) for m in (jh.MethodOfLines(), jh.ADI())
    )

    def read(solution):
        boundary = solution.exercise_boundary
        profiles = (
            np.array([np.interp(0.1, solution.variances, row) for row in table])
            for table in (solution.delta, solution.gamma)
        )
        return [
            np.interp(0.1, boundary.variances, boundary.spot[0]),
            *(np.interp(9.5, solution.spots, p) for p in profiles),
        ]

    np.testing.assert_allclose(read(lines), read(adi), rtol=3e-3)


@pytest.mark.slow
def test_the_method_of_lines_reports_failure():
    with pytest.raises(ValueError, match="did not converge to 1e-09 in 2 iterations"):
        jh.price(option(), MODEL, MARKET, jh.MethodOfLines(grid=SMALL, max_iterations=2))


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    ("case", "tolerance"), [("ikonen-toivanen-low", 5e-4), ("ikonen-toivanen-high", 5e-4), ("equity-american", 5e-3)]
)
def test_componentwise_splitting(case, tolerance):
    rows, inputs = exotic(case)
    np.testing.assert_allclose(jh.price(*inputs, jh.ComponentwiseSplitting()), rows.price, atol=tolerance)


@pytest.mark.parametrize("rho", [-0.9, -0.5, 0.1, 0.7])
@jax.numpy_rank_promotion("allow")
@jax.numpy_dtype_promotion("standard")
def test_the_seven_point_stencil_has_no_negative_coupling(rho):
    method, model = jh.ComponentwiseSplitting(), dataclasses.replace(MODEL, rho=rho)

    @jax.jit
    def couplings():
        rules = rules_of(option()._prepared())
        mesh = method._mesh(rules, model, MARKET, method._levels(rules, model, MARKET)[0])
        return componentwise.seven_point(model, mesh, 0.0)

    assert min(np.min(band[1:-1, 1:-1]) for band in jax.tree.leaves(couplings())) > -1e-9


@pytest.mark.slow
def test_explicit_refuses_too_few_steps_and_accepts_the_number_it_names():
    def price(steps):
        return jh.price(option(), MODEL, MARKET, jh.Explicit(grid=jh.Grid(spot=60, variance=12, time=steps)))

    with pytest.raises(ValueError, match=r"unstable with 100 time steps") as refusal:
        price(100)
    needed = int(re.search(r"needs (\d+)", str(refusal.value))[1])
    assert price(needed) == approx(jh.price(option(), MODEL, MARKET, jh.Fourier()), abs=5e-3)


@pytest.mark.first_in_ci
@pytest.mark.parametrize(
    "method",
    [
        jh.MethodOfLines(grid=SMALL),
        jh.ComponentwiseSplitting(grid=jh.Grid(spot=160, variance=96, time=32)),
        jh.Explicit(grid=jh.Grid(spot=64)),
        jh.CrankNicolson(),
        jh.RungeKuttaChebyshev(grid=jh.Grid(spot=64, time=32)),
    ],
    ids=name_of,
)
def test_reverse_mode_gradients(method):
    found, exact = (
        parameters(jax.grad(jh.price, 1)(option(strike=90), MODEL, MARKET, m)) for m in (method, jh.Fourier())
    )
    np.testing.assert_allclose(found, exact, rtol=0.02, atol=2e-3)


def test_refusals_name_a_method_that_can():
    with pytest.raises(ValueError, match=r"ComponentwiseSplitting cannot price barriers. Use method=ADI"):
        jh.price(option(barrier=jh.Barrier(lower=80)), MODEL, MARKET, jh.ComponentwiseSplitting())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jh.RungeKuttaChebyshev(grid=jh.Grid(spot=100, variance=50, time=4)), jh.ADI(weight=0.05)], ids=name_of
)
def test_an_unstable_solve_is_an_error_rather_than_a_price(method):
    with pytest.raises(ValueError, match="is unstable"):
        jh.price(*europeans(HOUT_FOULON.iloc[4]), method)
