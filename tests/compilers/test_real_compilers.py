"""The compilers for an H100 and a TPU accept our programs, and the H100's stay within their budgets."""

import functools
import importlib.util

import jax
import pytest

import jaxheston as jh
from benchmarks.devices import programs
from benchmarks.devices.compilers import compile_for
from benchmarks.devices.counting import Cost
from benchmarks.devices.counts import counted

pytestmark = [pytest.mark.compilers, pytest.mark.filterwarnings("ignore::jaxheston.PrecisionWarning")]

needs_libtpu = pytest.mark.skipif(not importlib.util.find_spec("libtpu"), reason="The TPU's compiler is not installed.")

FAST = jh.ADI(accuracy="fast")
BUDGETS = {
    "one American price": Cost(3000, 0.45e9, 0),
    "1,024 American prices": Cost(4500, 0.45e9, 0),
    "256 gradients": Cost(12_000, 1.5e9, 0),
    "a note": Cost(10_000, 3.5e9, 30),
    "a step of a fit to 4 maturities": Cost(150, 3e7, 4),
    "a step of a fit to 30 maturities": Cost(150, 3e7, 4),
    "a step of 32 fits": Cost(150, 3e7, 4),
    "a simulation of 131,072 paths": Cost(2500, 3e9, 0),
    "a note on two assets": Cost(4200, 1.7e9, 0),
    "a note on five assets": Cost(1000, 3e9, 0),
    "pde.solve": Cost(1300, 7e7, 0),
    "a density with jumps and regimes": Cost(1400, 1e7, 0),
    "a nonlinear equation": Cost(2400, 1e7, 50),
}
PROGRAMS = {
    "price": lambda _: programs.price(programs.NOTE, FAST),
    "greeks": lambda _: programs.greeks(jh.Option(kind="put", strike=100, maturity=1), FAST),
    "batch": lambda _: programs.batch(8, FAST),
    "fit": functools.partial(programs.fit, maturities=4),
    "simulation": lambda _: programs.price(programs.AMERICAN, jh.MonteCarlo(paths=2**14)),
    "pde.solve": lambda _: programs.equation(),
    "richer equation": lambda _: programs.richer_equation(is_nonlinear=True, forward=True),
}


@pytest.mark.parametrize("name", BUDGETS)
def test_a_gpu_program_stays_within_its_budget(name):
    """Far fewer launches would mean that the budget should come down, or that nothing was counted."""
    cost, budget = counted(name), BUDGETS[name]
    assert all(own <= most for own, most in zip(cost, budget, strict=True)), cost
    assert cost.launches > budget.launches / 2 and cost.bytes > budget.bytes / 10, cost


@pytest.mark.parametrize(
    ("platform", "double"),
    [
        ("cuda", True),
        pytest.param("tpu", True, marks=needs_libtpu),
        pytest.param("cuda", False, marks=pytest.mark.exhaustive),
        pytest.param("tpu", False, marks=[needs_libtpu, pytest.mark.exhaustive]),
    ],
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_compiles(name, platform, double):
    """In CI the budgets cover single precision on a GPU, and a TPU gives way to it."""
    with jax.enable_x64(double):
        text = compile_for(platform, *PROGRAMS[name](platform)).as_text()
    assert "callback" not in text.split("StackFrames")[-1]
    assert (" = f64[" in text) == double or platform == "tpu"  # which gives way to float32


@needs_libtpu
def test_fourier_compiles_for_a_tpu_ahead_of_time_in_double_precision():
    function, parameters = programs.price(jh.Option(kind="put", strike=100, maturity=1), jh.Fourier())
    assert "c128" not in compile_for("tpu", function, parameters, planned=False).as_text()
