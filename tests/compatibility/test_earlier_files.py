"""Files from commits between the releases, which lack records that the releases have.

Version 1 is from 7649c4c. Version 2 is from 00ad4cf, its other estimands from 2ade342, and the
designs from cee6e7f. The label store, from 3c264f5, is resumed in the widget's tests.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci

pytestmark = pytest.mark.arviz
FIXTURES = Path(__file__).with_name("earlier")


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


@pytest.mark.parametrize(
    ("name", "assumption"),
    [
        ("late", "Exclusion"),
        ("did", "Parallel trends"),
        ("dose-response", "each dose on the curve"),
    ],
)
def test_files_of_other_designs_still_open(name, assumption):
    fit, expected = ppci.load(FIXTURES / f"{name}.nc"), pd.read_csv(FIXTURES / f"{name}.csv")
    pd.testing.assert_frame_equal(fit.table, expected, check_dtype=False)
    assert assumption in fit._repr_html_()


def test_a_label_store_of_format_2_and_a_sheet_with_keys(tmp_path):
    """Ann's sheet has twelve labels, of which Bob changed the first in the widget."""
    folder = Path(__file__).parent / "earlier"
    store, sheet = (shutil.copy(folder / name, tmp_path) for name in ("labels-v2.db", "keyed.csv"))
    numbers = np.arange(45)[::-1]
    table = pd.DataFrame({"id": [f"m{n}" for n in numbers], "text": [f"post {n}" for n in numbers]})
    for sources in (store, [sheet, store]):
        rows = ppci.collect(table, sources).set_axis(numbers)
        assert rows.y.count() == rows.label_chosen.sum() == 12 and rows.label_chance.count() == 40
        assert rows.y[rows.y.notna() & (rows.y != rows.index % 3)].tolist() == [9]
    history = ppci.label_history(table, store).table
    assert history.groupby(["who", "state"]).size().to_dict() == {
        ("ann", "replaced"): 1,
        ("ann", "stands"): 11,
        ("bob", "stands"): 1,
    }
