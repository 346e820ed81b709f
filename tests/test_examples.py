"""The examples in the README, the manual, the docstrings and calibration/ run as written."""

import decimal
import doctest
import importlib
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxheston as jh
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = [getattr(module, name) for module in (jh, jh.pde) for name in module.__all__]


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [
        pytest.param(block, id=page.name)
        for page in PAGES
        for block in pattern.findall(page.read_text(encoding="utf-8"))
    ]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def users_environment():
    """Without the tests' XLA flags. A new process keeps its programs on disk, where the other examples find them."""
    kept = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "JAXHESTON_CACHE")}
    return kept | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PYTHONUTF8": "1"}


END = "<end of an example>"
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n\n```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
QUICK_PAGES = ("calibration.md",)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK_PAGES else pytest.mark.slow)
        for page in PAGES
        if "```py" in page.read_text(encoding="utf-8")
    ],
)
def test_python_examples_print_what_the_page_shows(page, users_environment):
    content = page.read_text(encoding="utf-8")
    examples = EXAMPLE.findall(content)
    assert len(examples) == content.count("```py")
    Path("page.py").write_text(f"print({END!r})\n".join(code for code, _ in examples), encoding="utf-8")
    done = subprocess.run([sys.executable, "page.py"], env=users_environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    for (code, shown), printed in zip(examples, done.stdout.split(END), strict=True):
        assert NUMBER.sub("", printed).replace("-", "").split() == NUMBER.sub("", shown).replace("-", "").split()
        for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
            # Another processor may round the last digit the other way.
            last_digit = 10.0 ** decimal.Decimal(expected).as_tuple().exponent if "." in expected else 0
            assert abs(float(found) - float(expected)) <= 1.1 * last_digit, (code, printed)


@pytest.mark.parametrize("block", blocks("sh"))
@pytest.mark.slow
def test_shell_examples(block, users_environment):
    assert subprocess.run(["sh", "-e", "-c", block], env=users_environment, check=True, capture_output=True).stdout


@pytest.mark.slow
def test_docstring_examples():
    modules = [
        importlib.import_module(name) for name in sorted({own.__module__ for own in PUBLIC if own is not jh.pde})
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("dax", "RMSE 1.3054"),
        ("optax_loop", "RMSE 1.305"),
        ("american_chain", "RMSE 0.000"),
        ("switching_rate", "is 6.0 for a true 6.0"),
        pytest.param("currency", "mixing 0.6: price 0.29", marks=pytest.mark.exhaustive),
        pytest.param("phoenix", "it is worth 100.00", marks=pytest.mark.exhaustive),
        ("neural_leverage 40", "The leverage lowers the RMSE"),
        pytest.param("worst_of", "Under slv volatility", marks=pytest.mark.exhaustive),
        pytest.param("model_risk", "The models with a smile differ by", marks=pytest.mark.exhaustive),
    ],
)
def test_calibration_scripts(script, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", script.split())
    runpy.run_path(str(ROOT / f"calibration/{sys.argv[0]}.py"))
    assert expected in capsys.readouterr().out
