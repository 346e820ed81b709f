import os
import subprocess
import sys

import jax
import pytest
from scipy.stats import norm

import jaxheston as jh
from benchmarks import peer
from jaxheston import _source
from jaxheston._execution import cache, cache_folder
from tests.support import MARKET, MODEL, option


@pytest.fixture(autouse=True)
def _without_a_cache_afterwards():
    yield
    cache._use(None)


def test_a_program_is_kept_and_serves_again(tmp_path, caplog):
    for _ in ("compiled", "loaded"):
        assert jh.enable_cache(tmp_path / "cache") == tmp_path / "cache"
        jax.clear_caches()
        caplog.clear()
        with jax.log_compiles():
            assert jh.price(option(), MODEL, MARKET, jh.Fourier()) == pytest.approx(
                peer.analytic(option(), MODEL, MARKET)
            )
    assert "solve_rows" not in caplog.text and len(list(tmp_path.glob("cache/*/program-*"))) == 1


@pytest.mark.parametrize("fault", ["writable", "another user's"])
def test_a_folder_that_others_could_change_is_skipped(tmp_path, monkeypatch, fault):
    if fault == "writable":
        tmp_path.chmod(0o777)
    else:
        monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="Another user"):
        assert jh.enable_cache(tmp_path) is None
    assert jax.config.jax_compilation_cache_dir is None and not list(tmp_path.iterdir())


def test_processors_with_other_instructions_do_not_share(tmp_path, monkeypatch):
    jh.enable_cache(tmp_path)
    monkeypatch.setattr(cache_folder.np, "show_config", lambda mode: {"SIMD Extensions": {"found": ["SSE2"]}})
    jh.enable_cache(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_oldest_programs_go_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "_MAX_BYTES", 250)
    (folder := tmp_path / f"cpu-{'0' * 12}").mkdir()
    ours = [folder / f"program-{digit * 64}" for digit in "123"]
    users = [folder / "notes.txt", folder / "program-notes", tmp_path / "program-of-study", folder / "my-cache"]
    for age, path in enumerate(ours + users):
        path.write_bytes(bytes(100))
        os.utime(path, (1e9 - age, 1e9 - age))
    jh.enable_cache(tmp_path)
    assert [path.exists() for path in ours] == [True, True, False] and all(path.exists() for path in users)


def test_a_parent_that_a_group_can_write_to_is_distrusted(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "_is_own_group", lambda number: False)
    tmp_path.chmod(0o770)
    with pytest.warns(UserWarning, match="Another user"):
        assert jh.enable_cache(tmp_path / "cache") is None


def test_nothing_is_stored_once_the_source_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(_source, "_AT_IMPORT", [(0, 0), *_source._AT_IMPORT[1:]])
    jh.enable_cache(tmp_path)
    assert jh.price(option(), MODEL, MARKET, jh.Fourier()) == pytest.approx(peer.analytic(option(), MODEL, MARKET))
    assert not list(tmp_path.glob("*/program-*"))


def test_an_eager_gradient_is_kept_too(tmp_path):
    def price(spot):
        return jh.price(option("call"), jh.BlackScholes(volatility=0.2), jh.Market(spot=spot), jh.Fourier())

    jh.enable_cache(tmp_path)
    assert jax.grad(price)(100.0) == pytest.approx(norm.cdf(0.1), abs=1e-8)
    assert len(list(tmp_path.glob("*/program-*"))) == 1


_PRICE = """
import jax, jaxheston as jh
jax.config.update("jax_enable_x64", True)
before = dict(jax.config.values)
with jax.log_compiles():
    put = jh.Option(kind="put", strike=1, maturity=1)
    jh.price(put, jh.BlackScholes(volatility=0.2), jh.Market(spot=1), jh.Fourier())
assert before.items() <= jax.config.values.items()
"""


@pytest.mark.slow
def test_programs_are_kept_unless_that_is_declined_or_impossible(tmp_path):
    def compiles(home, **own):
        settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        environment = settings | {"HOME": str(home), **own}
        log = subprocess.run([sys.executable, "-c", _PRICE], env=environment, capture_output=True, check=True).stderr
        assert b"Warning:" not in log
        return b"Compiling jit(solve_rows)" in log

    assert compiles(tmp_path, JAXHESTON_CACHE="0") and compiles(tmp_path / "missing") and not list(tmp_path.iterdir())
    assert compiles(tmp_path) and not compiles(tmp_path, JAX_TRACEBACK_FILTERING="off")
