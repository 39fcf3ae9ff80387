"""Saved results come back whole, and any other file gets a clear error."""

import json
import os
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray

import ppci_nb as ppci
from ppci_nb.report import storage
from tests.report.studies import fit, grouped, observed, typical

pytestmark = pytest.mark.arviz


@pytest.fixture
def saved(tmp_path):
    typical().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_the_manual_names_every_diagnostic():
    manual = (Path(__file__).parents[2] / "docs" / "diagnostics.md").read_text(encoding="utf-8")
    assert [name for name in typical().diagnostics if f"`{name}`" not in manual] == []


def test_a_loaded_result_reports_and_plots_as_before(saved):
    before, after = typical(), ppci.load(saved)
    assert after.to_dict() == before.to_dict()
    assert after.to_html() == before.to_html()
    assert str(after.plan(2000)) == str(before.plan(2000))
    assert str(after.sensitivity()) == str(before.sensitivity())
    assert after.to_arviz().posterior["theta"].equals(before.to_arviz().posterior["theta"])
    with pytest.raises(ppci.InputError, match="benchmark"):
        after.sensitivity(benchmark="a")


@pytest.mark.parametrize(
    "labels",
    [[3, 10], [False, True], [0.5, 2.5], ["$array", "é"], pd.to_datetime(["2020-01", "2021-06"])],
)
def test_group_labels_keep_their_type(labels, tmp_path):
    result = fit(observed().assign(g=pd.Index(labels).take(np.arange(600) % 2)), by="g")
    result.save(tmp_path / "fit.nc")
    groups = ppci.load(tmp_path / "fit.nc").groups
    pd.testing.assert_frame_equal(groups, result.groups)
    assert groups.index.tolist() == list(labels)


def test_groups_by_arm_can_be_looked_up(tmp_path):
    fit(grouped(observed()).assign(d=np.arange(600) % 3), by="side").save(tmp_path / "fit.nc")
    groups = ppci.load(tmp_path / "fit.nc").groups
    assert groups.loc["west"].index.tolist() == ["1 vs 0", "2 vs 0", "2 vs 1"]


def test_any_plain_record_survives(tmp_path):
    rng = np.random.default_rng(0)
    odd = {
        "$array": {"$object": [None, float("inf"), "\ud800\0", 2**70]},
        "arrays": [
            rng.normal(size=shape).astype(dtype)
            for shape in [(), (0, 3), (2, 3), (20, 5, 4)]
            for dtype in ["f8", "f4", "f2", "i1", "i8", "?"]
        ],
    }
    storage.write({**typical()._records, "odd": odd}, tmp_path / "fit.nc")
    back = storage.read(tmp_path / "fit.nc")["odd"]
    assert back["$array"] == odd["$array"]
    for one, other in zip(back["arrays"], odd["arrays"], strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def test_other_tools_see_the_answer_the_options_and_the_versions(saved):
    with xarray.open_dataset(saved, engine="h5netcdf") as file:
        assert (file.attrs["format_version"], file.attrs["seed"]) == (3, 0)
        assert file.attrs["estimate"] == typical().estimate
        assert json.loads(file.attrs["options"])["by"] == "side"
        assert json.loads(file.attrs["versions"])["numpy"] == np.__version__


@pytest.mark.parametrize("kept", [0, 0.0001, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, kept):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ppci.InputError, match="truncated or damaged"):
        ppci.load(saved)


def test_an_altered_array_is_refused(saved):
    with h5netcdf.File(saved, "a") as file:
        file["array_0"][(0,) * file["array_0"].ndim] = 12345
    with pytest.raises(ppci.InputError, match="truncated or damaged"):
        ppci.load(saved)


def test_a_newer_file_is_refused(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(ppci.InputError, match=r"newer ppci_nb, in format version 4.*Upgrade"):
        ppci.load(saved)


def test_foreign_and_absent_files_are_refused(tmp_path):
    observed().to_csv(tmp_path / "table.csv")
    xarray.Dataset({"x": ("row", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("table.csv", "other.nc"):
        with pytest.raises(ppci.InputError, match="not a saved ppci_nb result"):
            ppci.load(tmp_path / name)
    for path in (tmp_path / "absent.nc", tmp_path):
        with pytest.raises(ppci.InputError, match="Cannot read"):
            ppci.load(path)


@pytest.mark.parametrize("method", ["save", "to_html"])
def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(method, saved, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    saved.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(typical(), method)(saved)
    assert saved.read_bytes() == b"old"
    assert list(saved.parent.iterdir()) == [saved]


def test_a_bad_place_to_write_is_named(tmp_path):
    with pytest.raises(ppci.InputError, match="there is no folder"):
        typical().save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(ppci.InputError, match="is a folder"):
        typical().save(tmp_path)
