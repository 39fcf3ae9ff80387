"""One table with missing outcomes gives the same answer when its unlabeled rows stay on disk."""

import tracemalloc

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import checked_call
from ppci_nb.io.streams.remaining import places_of_the_rest

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


@pytest.fixture(autouse=True)
def every_table_is_long(monkeypatch):
    monkeypatch.setattr("ppci_nb.data.long_table._MANY_CELLS", 100)
    monkeypatch.setattr("ppci_nb.io.limits._CHUNK_ROWS", 700)
    monkeypatch.setattr("ppci_nb.data.unlabeled.SAMPLE_ROWS", 1500)


def table(size=5000):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=size), "d": rng.integers(2, size=size)})
    rows = rows.assign(region=rng.choice(["a", "b", "c"], size), w=rng.uniform(1, 2, size))
    rows = rows.assign(school=rng.integers(200, size=size), chance=0.05 + 0.1 * (rows.x > 0))
    y = rows.x + rows.d + rng.normal(size=size)
    is_labeled = (rng.random(size) < rows.chance) | (rows.index // 700 == 2)  # One whole chunk.
    rows["taken"] = rows.d * (rng.random(size) < 0.7)
    return rows.assign(y=y.where(is_labeled), y2=(y**2).where(is_labeled), guess=y + rows.w**2)


ASKED = {
    "plain": {},
    "predictions": {"predictions": "guess", "method": "tmle"},
    "design": {"cluster": "school", "weights": "w", "by": "region"},
    "known chances": {"labeling": "chance"},
    "outcomes": {"outcome": ["y", "y2"], "repeats": 2},
    "these rows": {"estimand": ppci.Mean(), "target": "rows"},
    "default covariates": {"covariates": None},
    "unlabeled": {"target": "unlabeled"},
    "quantile": {"estimand": ppci.Quantile(0.5), "predictions": "guess"},
    "regression": {"estimand": ppci.Coefficients("x + d | region"), "predictions": "guess"},
    "instrument": {"estimand": ppci.LATE("taken", "d")},
}


def assert_same(source, rows, **options):
    options = {"outcome": "y", "estimand": ppci.ATE("d"), "covariates": ["x", "region"]} | options
    given = {name: value for name, value in options.items() if name != "estimand"}
    assert checked_call(source, options["estimand"], given).places is not None
    streamed, held = (ppci.estimate(data, **options) for data in (source, rows))
    pd.testing.assert_frame_equal(streamed.table, held.table, rtol=1e-7)
    assert streamed.warnings == held.warnings
    assert str(streamed).partition("Notes")[0] == str(held).partition("Notes")[0]


@pytest.mark.parametrize("name", ASKED)
def test_parquet(tmp_path, name):
    rows = table() if name != "default covariates" else table()[["x", "d", "region", "y"]]
    rows.to_parquet(tmp_path / "t.parquet", row_group_size=1100)
    assert_same(tmp_path / "t.parquet", rows, **ASKED[name])


def test_text_with_a_code_for_missing_and_dask(tmp_path):
    rows = table()
    rows.fillna(-99).to_csv(tmp_path / "t.csv", index=False)
    assert_same(tmp_path / "t.csv", rows, missing=[-99])
    assert_same(dask.dataframe.from_pandas(rows, npartitions=4), rows)


def test_what_needs_every_row_reads_it_whole(tmp_path):
    rows = table()
    rows.assign(y2=rows.y2.shift()).to_parquet(path := tmp_path / "t.parquet")
    for options in ({"outcome": "y", "by": "school"}, {"outcome": ["y", "y2"]}):
        assert len(checked_call(path, ppci.Mean(), options).frame) == len(rows)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("ppci_nb.io.limits._CHUNK_ROWS", 5000)

    def peak(size):
        rows = pd.DataFrame(np.random.default_rng(0).normal(size=(size, 3)), columns=[*"xzy"])
        rows.assign(y=rows.y[:300]).to_parquet(tmp_path / "t.parquet", row_group_size=5000)
        tracemalloc.start()
        ppci.estimate(tmp_path / "t.parquet", outcome="y", estimand=ppci.Mean())
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(400_000) < 1.5 * max(peak(40_000), peak(40_000))


def test_the_places_of_the_other_rows():
    is_labeled = np.random.default_rng(0).random(200) < 0.4
    found = places_of_the_rest(np.flatnonzero(is_labeled), np.arange(np.sum(~is_labeled)))
    assert list(found) == list(np.flatnonzero(~is_labeled))
