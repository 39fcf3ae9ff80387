"""When a cluster is used, what it is sent, and how its faults are told."""

import importlib
import os
import sys
import threading

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

import ppci_nb as ppci
from ppci_nb import InputError
from ppci_nb.data import unlabeled
from ppci_nb.io.streams import cluster, dask_frames, parcels
from tests.data.helpers import fit, pool, study, trial

LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
TABLE, POOL = trial(), pool(900)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """So that the rows are scored in a pass of their own."""
    monkeypatch.setattr(unlabeled, "SAMPLE_ROWS", 500)


@pytest.fixture(scope="module")
def one_worker():
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=True, **LOCAL) as running:
        yield running


@pytest.fixture
def client(one_worker):
    with Client(one_worker) as client:
        yield client


@pytest.fixture
def no_workers():
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOCAL) as idle, Client(idle):
        yield


@pytest.fixture
def parquet(tmp_path):
    POOL.to_parquet(tmp_path / "pool.parquet")
    return tmp_path / "pool.parquet"


@pytest.fixture
def private_module(client, tmp_path, monkeypatch):
    """One that this process can import, and the running worker cannot."""
    code = "def policy(rows): return (rows['age'] > 50) * 1\ndef same(rows): return rows\n"
    (tmp_path / "private_rules.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("private_rules")
    del sys.modules["private_rules"]


def asked(**settings):
    return parallel_config(backend="dask", **settings)


def test_a_client_that_merely_exists_is_not_used(no_workers, parquet, tmp_path):
    POOL.to_csv(tmp_path / "pool.csv", index=False)
    estimates = [fit(TABLE, rows).estimate for rows in (POOL, parquet, tmp_path / "pool.csv")]
    assert estimates == pytest.approx([estimates[0]] * 3)


def test_a_dask_frame_is_computed_on_the_client_unasked(client):
    rows = study(TABLE, dd.from_pandas(POOL, npartitions=2)).unlabeled
    assert rows.reduce(lambda rows: {os.getpid()}, set.union) == {*client.run(os.getpid).values()}


def test_no_workers_is_an_error(no_workers, monkeypatch):
    with asked(wait_for_workers_timeout=0.1), pytest.raises(InputError, match="no workers"):
        fit(TABLE, POOL)
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0.1)
    with pytest.raises(InputError, match="no workers"):
        fit(TABLE, dd.from_pandas(POOL, npartitions=2))


@pytest.mark.parametrize(
    "estimand", [ppci.ATE("d"), ppci.Quantile(0.5), ppci.Coefficients(["age", "income"])], ids=repr
)
@pytest.mark.parametrize("kind", ["two tables", "one table", "dask"])
def test_unused_columns_are_not_sent(estimand, kind, client, monkeypatch):
    sent, pack = [], parcels.pack
    for module in (parcels, dask_frames):
        monkeypatch.setattr(module, "pack", lambda value: sent.append(pack(value)) or sent[-1])
    labeled, rows = TABLE.assign(note="a private note"), POOL.assign(note="a private note")
    tables = {
        "two tables": (labeled, rows),
        "one table": (pd.concat([labeled, rows.assign(d=np.arange(900) % 2)], ignore_index=True),),
        "dask": (labeled, dd.from_pandas(rows, npartitions=2)),
    }[kind]
    options = {"estimand": estimand, "covariates": ["age", "income"], "folds": 2}
    with asked():
        found = fit(*tables, **options)
    assert sent and not any(b"a private note" in parcel for parcel in sent)
    in_memory = tables if kind != "dask" else (labeled, rows)
    assert found.estimate == pytest.approx(fit(*in_memory, **options).estimate, abs=1e-8)


def test_a_module_that_the_workers_lack_is_named(private_module):
    with asked(), pytest.raises(InputError, match=r"worker.*No module named 'private_rules'"):
        fit(TABLE, estimand=ppci.APE("d", policy=private_module.policy))
    frame = dd.from_pandas(POOL, npartitions=2).map_partitions(private_module.same)
    with pytest.raises(InputError, match=r"worker.*No module named 'private_rules'"):
        fit(TABLE, frame)


def test_another_version_on_the_workers_is_refused(client, monkeypatch):
    monkeypatch.setattr(ppci, "__version__", "0.0.0")
    with asked(), pytest.raises(InputError, match=r"worker.*has ppci_nb .*, not 0\.0\.0"):
        fit(TABLE)


def test_an_object_that_cannot_be_pickled_is_named(client):
    lock = threading.Lock()

    def policy(rows):
        with lock:
            return (rows["age"] > 50) * 1

    with asked(), pytest.raises(InputError, match=r"cannot be sent.*_thread\.lock"):
        fit(TABLE, estimand=ppci.APE("d", policy=policy))
    with pytest.raises(InputError, match=r"cannot be sent.*_thread\.lock"):
        study(TABLE, dd.from_pandas(POOL, npartitions=2)).unlabeled.reduce(
            lambda rows: threading.Lock(), max
        )


@pytest.mark.parametrize("opened", [lambda path: path, dd.read_parquet], ids=["path", "dask"])
def test_a_file_that_the_workers_lack_is_not_called_damaged(opened, client, parquet):
    with asked():
        rows = study(TABLE, source := opened(parquet)).unlabeled
        parquet.unlink()
        with pytest.raises(InputError, match=r"worker.*cannot open.*pool\.parquet") as caught:
            rows.reduce(len, int.__add__) if source is parquet else study(TABLE, source)
    assert "damaged" not in str(caught.value)


def test_dasks_own_advice_is_kept(tmp_path):
    POOL.assign(married=["1"] * 899 + ["0.5"]).to_csv(tmp_path / "pool.csv", index=False)
    with pytest.raises(InputError, match=r"(?s)partition \d.*dtype=\{'married': 'float64'\}"):
        study(TABLE, dd.read_csv(tmp_path / "pool.csv", blocksize=8000))
