"""Published and independent values of contracts on several assets."""

import numpy as np
import pytest

import jaxheston as jh
from tests.several.references import LINES, NAMES, inputs_of
from tests.support import approx

ON_A_GRID = [name for name, line in LINES.items() if len(line["spots"]) * (1 + ("heston" in line)) <= 4]
IN_CI = (
    "hurd-zhou-spread",
    "andersen-broadie-2-100",
    "american-quanto-dividend",
    "heston-quanto-put",
    "deng-li-zhou-spread-3",
)


def cases(names, in_ci):
    return [pytest.param(name, marks=pytest.mark.slow if name in in_ci else pytest.mark.exhaustive) for name in names]


@pytest.mark.parametrize("case", cases(ON_A_GRID, IN_CI))
def test_adi(case):
    line = LINES[case]
    tolerance = 2e-3 if len(line["spots"]) < 3 else 5e-3
    assert jh.price(*inputs_of(case), jh.ADI()) == approx(line["value"], abs=tolerance + line["uncertainty"])


@pytest.mark.parametrize("case", cases(LINES, ("ore-worst-note-heston",)))
def test_simulation(case):
    found, line = jh.solve(*inputs_of(case), jh.MonteCarlo()), LINES[case]
    low_bias = 0.005 * line["value"] * (line.get("exercise") == "american")
    assert abs(found.price - line["value"]) < 3 * found.error + line["uncertainty"] + low_bias


@pytest.mark.parametrize(
    ("case", "method", "share"),
    [
        pytest.param("phoenix-2", None, 0.01, marks=pytest.mark.slow),
        pytest.param("phoenix-2", jh.MonteCarlo(), 0.05, marks=pytest.mark.slow),
        pytest.param("phoenix-3", jh.MonteCarlo(), 0.05, marks=pytest.mark.exhaustive),
    ],
)
def test_greeks(case, method, share):
    line, found = LINES[case], jh.greeks(*inputs_of(case), method)
    names, gammas = NAMES[: len(line["spots"])], np.array(line["gamma"])
    assert found.method == type(method or jh.ADI()).__name__
    np.testing.assert_allclose([found.delta[name] for name in names], line["delta"], rtol=share)
    tolerance = 0.02 * np.abs(gammas) if method is None else share * np.abs(gammas).max()
    assert (np.abs(np.array([[found.gamma[a, b] for b in names] for a in names]) - gammas) < tolerance).all()
    assert found.vega[names[0]] == approx(line["first_vega"], rel=share)
    assert found.correlation[names[1], names[0]] == approx(line["by_first_correlation"], rel=share)
