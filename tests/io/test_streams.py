"""Unlabeled rows in memory, streamed, and on a cluster."""

import os
import threading
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

from ppci_nb import APE, InputError, progress
from ppci_nb.data import unlabeled
from ppci_nb.data.hashing import mix
from ppci_nb.io import limits
from ppci_nb.io.files import columnar, delimited
from tests.data.helpers import assert_same_study, fit, pool, study, trial

ROLES = {"weights": "w", "cluster": "c"}
TABLE = trial().assign(w=1.0, c=np.arange(200) // 2)
POOL = pool(3000).assign(w=np.resize([0.5, 1, 0, 3], 3000), c=np.arange(3000) // 7, unused="x")
POOL.loc[2900:2910, "age"] = np.nan
POOL.loc[1500, "region"] = "east"
CUTS = [0, 1, 1, 700, 710, 720, 730, 740, 750, 760, 2100, 2999, 3000]
PARTS = [POOL[start:stop] for start, stop in pairwise(CUTS)]


@pytest.fixture(autouse=True)
def small_bounds(monkeypatch):
    """Shrink the bounds, so that a few thousand rows take the path of millions."""
    monkeypatch.setattr(unlabeled, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(limits, "_CHUNK_ROWS", 800)
    monkeypatch.setattr(columnar, "_PIECE_ROWS", 1000)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30_000)


def folder(path, parts=PARTS):
    (path / "pool").mkdir()
    (path / "pool" / "_SUCCESS").touch()
    for number, part in enumerate(parts):
        part = part.rename(columns=str.upper).iloc[:, ::-1] if number == 3 else part
        part.to_parquet(path / "pool" / f"part-{number}.parquet")
    return path / "pool"


def written(path, write):
    write(path)
    return path


SOURCES = {
    "csv": lambda path: written(path / "p.csv.gz", lambda to: POOL.to_csv(to, index=False)),
    "parquet": lambda path: written(
        path / "p.pq", lambda to: POOL.to_parquet(to, row_group_size=333)
    ),
    "folder": folder,
    "dask": lambda path: dd.from_pandas(POOL, npartitions=5),
    "uneven dask": lambda path: dd.from_delayed([dask.delayed(p) for p in PARTS], meta=POOL[:0]),
}


def assert_same_result(result, reference):
    assert result.n_unlabeled == reference.n_unlabeled
    assert result.estimate == pytest.approx(reference.estimate, abs=1e-8)
    assert result.se == pytest.approx(reference.se, abs=1e-8)
    assert result.warnings == reference.warnings


def test_the_census_is_exact_and_the_sample_has_the_smallest_hashes():
    found = study(TABLE, POOL, seed=3, **ROLES)
    rows, age = found.unlabeled, found.layout.features[0]
    z, weight = ((POOL.age - age.center) / age.scale).dropna(), POOL.w[POOL.age.notna()]
    mean = np.average(z, weights=weight)
    assert (rows.size, rows.total_weight) == (3000, POOL.w.sum())
    assert rows.mean[0] == pytest.approx(mean)
    assert rows.variance[0] == pytest.approx(np.average((z - mean) ** 2, weights=weight))
    smallest = np.sort(np.argsort(mix(np.arange(3000), 3 + unlabeled._SAMPLE_STREAM))[:500])
    np.testing.assert_array_equal(rows.sample.position, smallest)
    np.testing.assert_array_equal(rows.sample.frame.income, POOL.income[smallest])
    assert len(study(trial(400), POOL).unlabeled.sample) == 800


@pytest.mark.parametrize("source", [*SOURCES.values(), lambda path: POOL], ids=[*SOURCES, "memory"])
def test_a_pass_sees_every_row_once_in_bounded_chunks(source, tmp_path):
    found = study(TABLE, source(tmp_path), **ROLES)
    assert_same_study(found, study(TABLE, POOL, **ROLES))
    chunks = found.unlabeled.reduce(lambda rows: [rows], list.__add__)
    assert max(map(len, chunks)) <= 800
    np.testing.assert_array_equal(np.concatenate([c.position for c in chunks]), np.arange(3000))
    np.testing.assert_array_equal(np.concatenate([c.frame.income for c in chunks]), POOL.income)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_streaming_gives_the_result_from_memory(source, tmp_path):
    options = {"repeats": 2, "method": "tmle", "folds": 2, **ROLES}
    assert_same_result(fit(TABLE, source(tmp_path), **options), fit(TABLE, POOL, **options))


def test_growing_summaries_are_not_merged_in_quadratic_time(monkeypatch):
    monkeypatch.setattr(limits, "_CHUNK_ROWS", 100)
    copied = []

    def merge(left, right):
        copied.append(len(left + right))
        return left + right

    assert len(study(TABLE, POOL).unlabeled.reduce(lambda rows: [0], merge)) == 30
    assert sum(copied) <= 30 * 6


def test_folders_named_after_a_column_supply_it(tmp_path):
    others = POOL.sort_values(["married", "region"], kind="stable")
    others.to_parquet(tmp_path / "pool", partition_cols=["married", "region"])
    assert_same_study(study(TABLE, tmp_path / "pool"), study(TABLE, others))


@pytest.mark.parametrize("options", [{"folds": 2}, {"folds": 4, "repeats": 3, "method": "tmle"}])
def test_two_passes_read_only_the_needed_columns(options, tmp_path, monkeypatch):
    frames, read = columnar.Piece.frames, []

    def watched(*arguments):
        for frame in frames(*arguments):
            assert list(frame) == ["age", "income"]
            read.append(len(frame))
            yield frame

    monkeypatch.setattr(columnar.Piece, "frames", watched)
    fit(TABLE, folder(tmp_path), covariates=["age", "income"], **options).summary()
    assert sum(read) == 2 * len(POOL)


def bad_sources(path):
    """Pairs of a source with one bad partition, and what its error must say."""
    spoiled = [*PARTS[:10], PARTS[10].assign(income=np.inf), *PARTS[11:]]
    root = folder(path, spoiled)
    yield root, r"'income' of the unlabeled table \(pool/part-10\.parquet\).*data row 1,"
    PARTS[10].drop(columns="age").to_parquet(root / "part-10.parquet")
    yield root, r"no column 'age'.*part-10\.parquet"
    content = PARTS[10].to_parquet()
    (root / "part-10.parquet").write_bytes(content[:4] + bytes(3000) + content[3004:])
    yield root, r"Cannot read pool/part-10\.parquet"
    (root / "part-10.parquet").write_bytes(content[:-9])
    yield root, r"Cannot read pool/part-10\.parquet"
    parts = [dask.delayed(part) for part in spoiled[9:]]
    yield dd.from_delayed(parts, meta=POOL[:0]), "'income' of partition 1 of.*row 2100"
    parts[1] = dask.delayed(pd.read_csv)(path / "absent.csv")
    yield dd.from_delayed(parts, meta=POOL[:0]), "Cannot read partition 1 of"


def test_a_bad_partition_is_named(tmp_path):
    for source, message in bad_sources(tmp_path):
        with pytest.raises(InputError, match=message):
            study(TABLE, source)


def test_a_table_that_changes_between_passes_is_refused(tmp_path):
    path = SOURCES["csv"](tmp_path)
    rows = study(TABLE, path).unlabeled
    POOL[:-1].to_csv(path, index=False)
    with pytest.raises(InputError, match="changed while"):
        rows.reduce(len, int.__add__)


@pytest.mark.parametrize("name", ["csv", "parquet", "dask"])
def test_progress_is_reported_and_can_cancel(name, tmp_path):
    rows, seen = study(TABLE, SOURCES[name](tmp_path)).unlabeled, []
    with progress.watch(lambda *step: seen.append((*step[1:], threading.get_ident()))):
        rows.reduce(len, int.__add__)
    assert len(seen) > 3 and seen[-1][:2] == (3000, 3000)
    assert {step[2] for step in seen} == {threading.get_ident()}

    def cancel(label, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.watch(cancel):
        rows.reduce(len, int.__add__)
    assert rows.reduce(len, int.__add__) == 3000


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as running:
        yield running


def test_a_cluster_gives_the_result_from_memory(cluster, tmp_path):
    options = {"regression": "auto", "riesz": "auto", "folds": 2, **ROLES}
    reference = fit(TABLE, POOL, **options)
    with Client(cluster), parallel_config(backend="dask"):
        for name in ("csv", "folder", "uneven dask"):
            source = SOURCES[name](tmp_path)
            assert_same_result(fit(TABLE, source, **options), reference)
            workers = study(TABLE, source).unlabeled.reduce(lambda rows: {os.getpid()}, set.union)
            assert os.getpid() not in workers


def test_a_cluster_names_a_bad_partition(cluster, tmp_path):
    with Client(cluster), parallel_config(backend="dask"):
        for source, message in bad_sources(tmp_path):
            with pytest.raises(InputError, match=message):
                study(TABLE, source)


@pytest.mark.parametrize("name", ["folder", "dask"])
def test_the_loss_of_a_worker_changes_nothing(name, cluster, tmp_path):
    marker, here = tmp_path / "lost", os.getpid()

    def policy(rows):
        # Only the scoring pass calls this on a worker. The first to do so dies.
        if os.getpid() != here and not marker.exists():
            marker.touch()
            os._exit(1)
        return (rows["income"] > 3000) * 1

    options = {"estimand": APE("d", policy=policy, baseline=0), "folds": 2, **ROLES}
    reference = fit(TABLE, POOL, **options)
    with Client(cluster), parallel_config(backend="dask"):
        assert_same_result(fit(TABLE, SOURCES[name](tmp_path), **options), reference)
    assert marker.exists()
