"""A program that is cut into stages must be the function that was traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxheston._execution import stages
from jaxheston._execution.compiling import CHEAPLY, compile_lowered

LINE = np.linspace(0, 1, 4000)


def relax(rate, start, unused):
    """Set-up, a loop, a read-out, and results that are an argument, a constant and the same value twice."""
    decay = jnp.exp(-rate / 50_000)
    last = jax.lax.scan(lambda u, _: (decay * u, None), start * LINE, length=50_000)[0]
    return {"mean": jnp.mean(last), "again": [decay, decay], "start": start, "constant": jnp.arange(2.0), "plain": 1.0}


def slope(rate, start, unused):
    return jax.grad(lambda start: relax(rate, start, unused)["mean"])(start)


@pytest.mark.parametrize("on_one_cpu", [True, False])
def test_stages_give_the_results_of_the_whole(monkeypatch, on_one_cpu):
    monkeypatch.setattr(stages, "_WORTH_CUTTING", 1e8)
    efforts, arguments = [], (0.3, np.float64(2.0), np.ones(3))

    def compiler(lowered, changes):
        efforts.append(changes == CHEAPLY)
        return compile_lowered(lowered, changes)

    found = stages.compile_program(relax, arguments, compiler, {}, on_one_cpu)(0.5, np.float64(4.0), np.ones(3))
    assert set(efforts) == {False, on_one_cpu}
    decay = np.exp(-0.5 / 50_000)
    expected = {"mean": 2 * np.exp(-0.5), "again": [decay, decay], "start": 4.0, "constant": [0, 1], "plain": 1.0}
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-9)
    assert stages.compile_program(slope, arguments, compiler, {}, on_one_cpu)(*arguments) == pytest.approx(
        np.exp(-0.3) / 2
    )
