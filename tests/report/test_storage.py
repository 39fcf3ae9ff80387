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
FIXTURES = Path(__file__).parent / "saved"


@pytest.fixture
def saved(tmp_path):
    typical().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("name", ["groups", "bayes"])
def test_version_1_files_still_open(name):
    """These files must never be written again: every later release has to open them."""
    result = ppci.load(FIXTURES / f"version-1-{name}.nc")
    expected = json.loads((FIXTURES / "version-1.json").read_text())[name]
    assert [result.estimate, result.se, *result.ci] == expected["answer"]
    assert result.groups.estimate.to_dict() == expected["groups"]
    assert result.warnings == expected["warnings"]
    assert result.to_html().count("<img") >= expected["plots"]
    assert set(expected["diagnostics"]) <= set(dict(result.diagnostics))
    draws = result.to_arviz().posterior["theta"]
    assert float(draws.mean()) == pytest.approx(result.estimate, abs=0.1 * result.se)
    assert result.plan(1200).summary().se.iloc[-1] < result.se
    assert result.sensitivity().bounds[0] < result.estimate


@pytest.mark.parametrize("name", ["groups", "bayes"])
def test_a_version_1_file_gets_a_table_and_saves_again(name, tmp_path):
    result = ppci.load(FIXTURES / f"version-1-{name}.nc")
    table = result.table
    assert list(table.loc[0, ["estimate", "se", "low", "high"]]) == [
        result.estimate,
        result.se,
        *result.ci,
    ]
    assert set(result.groups.estimate) <= set(table.estimate)
    assert result.combine(lambda t: 2 * t[1]).se == pytest.approx(2 * table.se[1])
    for beyond in (lambda: result.combine(lambda t: t[1] - t[2]), lambda: result.plan(row=1)):
        with pytest.raises(ppci.InputError, match="format version 1"):
            beyond()
    result.save(tmp_path / "again.nc")
    assert ppci.load(tmp_path / "again.nc").to_dict() == result.to_dict()


def test_the_version_2_file_still_opens():
    """Nor must this one be written again."""
    result = ppci.load(FIXTURES / "version-2.nc")
    expected = json.loads((FIXTURES / "version-2.json").read_text())
    assert result.to_dict()["table"] == expected["table"]
    assert result.warnings == expected["warnings"]
    assert result.combine(lambda t: t[0] - t[3]).ci == pytest.approx(expected["combination"])
    assert result.sensitivity(row=3).ci == pytest.approx(expected["sensitivity"])
    assert result.plan(row=3).summary().width.tolist() == pytest.approx(expected["plan"])
    assert result.to_html().count("<img") >= expected["plots"]


@pytest.mark.parametrize("name", ["coefficients", "quantiles"])
def test_version_2_files_of_other_estimands_still_open(name):
    """Nor these."""
    result = ppci.load(FIXTURES / f"version-2-{name}.nc")
    expected = json.loads((FIXTURES / "version-2-equations.json").read_text())[name]
    assert result.table[["estimate", "low", "high"]].to_numpy().tolist() == expected["table"]
    assert result.warnings == expected["warnings"]
    assert result.to_html().count("<img") >= expected["plots"]
    for frame, totals in expected["frames"].items():
        assert result.diagnostics[frame][list(totals)].sum().to_dict() == pytest.approx(totals)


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
