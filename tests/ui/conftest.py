import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import ppci_nb as ppci

ROOT = Path(__file__).parents[2]


def _simulate(rows, seed):
    rng = np.random.default_rng(seed)
    age, educ = rng.normal(size=(2, rows))
    trained = rng.binomial(1, 1 / (1 + np.exp(-0.4 * age)))
    earnings = trained * (2 + age) + educ + rng.normal(size=rows)
    return pd.DataFrame({"earnings": earnings, "trained": trained, "age": age, "educ": educ})


@pytest.fixture
def trial():
    return _simulate(300, seed=1)


@pytest.fixture
def survey():
    return _simulate(600, seed=2)[["age", "educ"]]


@pytest.fixture
def shell(trial, survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / ".ipython"))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # IPython replaces it
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    # Drawing reports is slow, and the browser's tests look at them.
    monkeypatch.setattr(ppci.Result, "_repr_html_", lambda result: "")
    shell.kernel = SimpleNamespace()
    shell.user_ns.update(trial=trial, survey=survey)
    ppci.load_ipython_extension(shell)
    yield shell
    InteractiveShell.clear_instance()


@pytest.fixture(scope="module")
def jupyter_home(tmp_path_factory):
    """A folder with two tables, and the environment of a new user who has installed the wheel."""
    home = tmp_path_factory.mktemp("jupyter")
    shutil.copytree(ROOT / "jupyter-config", home / "ipython" / "profile_default" / "startup")
    folder = home / "work"
    folder.mkdir()
    _simulate(300, seed=1).to_parquet(folder / "trial.parquet")
    _simulate(600, seed=2)[["age", "educ"]].to_parquet(folder / "survey.parquet")
    settings = {
        "IPYTHONDIR": "ipython",
        "JUPYTER_CONFIG_DIR": "config",
        "JUPYTER_DATA_DIR": "data",
        "JUPYTER_RUNTIME_DIR": "runtime",
        "JUPYTERLAB_SETTINGS_DIR": "settings",
        "JUPYTERLAB_WORKSPACES_DIR": "workspaces",
    }
    return folder, os.environ | {name: str(home / part) for name, part in settings.items()}
