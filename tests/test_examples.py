"""The examples in the README, the manual, the docstrings and calibration/ run as written."""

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


@pytest.mark.parametrize("block", blocks("python"))
def test_python_examples(block, capsys):
    exec(block, {})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.parametrize("block", blocks("sh"))
@pytest.mark.slow
def test_shell_examples(block, tmp_path_factory):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path_factory.getbasetemp())}
    assert subprocess.run(["sh", "-e", "-c", block], env=environment, check=True, capture_output=True).stdout


def test_docstring_examples():
    modules = [importlib.import_module(name) for name in sorted({getattr(jh, name).__module__ for name in jh.__all__})]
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
        ("currency", "mixing 0.6: price 0.29"),
    ],
)
def test_calibration_scripts(script, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / f"calibration/{script}.py"))
    assert expected in capsys.readouterr().out
