import gzip
import json
import os

import jax
import numpy as np
import pytest

import jaxheston as jh
from jaxheston._files.fits import fit_summary
from tests.support import ROOT, option


@pytest.fixture(scope="module")
def fit():
    return jh.calibrate(jh.sample_quotes())


def test_a_fit_survives_the_round_trip_whole(fit, tmp_path):
    jh.save_fit(fit, tmp_path / "fit.json")
    loaded = jh.load_fit(tmp_path / "fit.json")
    for name, value in vars(fit).items():
        ours, theirs = (jax.tree.leaves(item) for item in (value, getattr(loaded, name)))
        np.testing.assert_equal(theirs, ours)


def test_a_fit_that_lacks_any_field_is_damaged(fit, tmp_path):
    jh.save_fit(fit, path := tmp_path / "fit.json")
    whole = json.loads(path.read_text())
    derived = {"format", "rmse_vol", "feller_ratio", "inside_spread", "rmse_by_expiry", "quotes_used"}
    broken = [{key: whole[key] for key in whole if key != name} for name in whole.keys() - derived]
    for part in ("model", "market", "quotes", "standard_errors", "problem"):
        broken += [
            whole | {part: {key: whole[part][key] for key in whole[part] if key != name}} for name in whole[part]
        ]
    for record in broken:
        path.write_text(json.dumps(record))
        with pytest.raises(ValueError, match="damaged"):
            jh.load_fit(path)


def test_format_version_1_still_opens():
    fit = jh.load_fit(ROOT / "tests/data/fit_version_1.json")
    assert fit.model.kappa == pytest.approx(15.66, abs=0.01)
    assert (fit.market.spot, fit.quotes_used, fit.date.isoformat()) == (4468.17, 104, "2002-07-05")
    assert fit.rmse_vol == pytest.approx(0.013054, abs=1e-6)
    stored, opened = json.loads((ROOT / "tests/data/fit_version_1.json").read_text()), fit_summary(fit)
    stored["market"] |= {"funding_spread": 0, "borrow": 0}
    assert all(opened[name] == stored[name] for name in ("model", "market", "standard_errors", "notes", "warnings"))
    np.testing.assert_array_equal(fit.history, stored["history"])
    with pytest.raises(ValueError, match="fit again"):
        jh.quote_risk(option(), fit)


@pytest.mark.parametrize(
    "name", ["fit_version_2.json", "fit_version_2_leverage.json.gz", "fit_version_3.json", "fit_version_4.json"]
)
def test_later_format_versions_still_open(name, tmp_path):
    stored = (ROOT / "tests/data" / name).read_bytes()
    stored = gzip.decompress(stored) if name.endswith(".gz") else stored
    (tmp_path / "old.json").write_bytes(stored)
    jh.save_fit(jh.load_fit(tmp_path / "old.json"), tmp_path / "new.json")
    before, after = json.loads(stored), json.loads((tmp_path / "new.json").read_bytes())
    for market in (before["market"], *before["problem"]["markets"]):
        market.setdefault("funding_spread", 0)
        market.setdefault("borrow", 0)
    for field in ("model", "market", "quotes", "local_vol", "problem", "mixing", "standard_errors", "history", "notes"):
        assert after[field] == before[field]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not valid JSON"),
        ("[]", "not a saved fit"),
        (json.dumps({"format": "jaxheston-fit", "version": 99}), "version 99"),
        (json.dumps({"format": "jaxheston-fit", "version": 1}), "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "fit.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        jh.load_fit(tmp_path / "fit.json")


def test_a_failed_save_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "fit.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jh.save_fit(fit, tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_the_plot_has_a_smile_per_expiry(fit, tmp_path):
    figure = jh.plot_fit(fit, tmp_path / "fit.png")
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert sum("days" in axes.get_title() or "years" in axes.get_title() for axes in figure.axes) == 8


@pytest.mark.parametrize("depth", [400, 100_000])
def test_a_file_that_is_nested_too_deeply_is_damaged(tmp_path, depth):
    record = json.loads((ROOT / "tests/data/fit_version_2.json").read_text())
    record["model"]["theta"] = "deep"
    deep = '{"times": [1], "values": ' * depth + "1" + "}" * depth
    (tmp_path / "fit.json").write_text(json.dumps(record).replace('"deep"', deep))
    with pytest.raises(ValueError, match="damaged"):
        jh.load_fit(tmp_path / "fit.json")
