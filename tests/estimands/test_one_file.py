"""The manual's F1 score, as one new file in the package, works everywhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import f1_score

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.estimands.battery import QUICK, hiding
from tests.estimands.f1 import F1

SCRIPT = """
import pandas as pd
from IPython.core.interactiveshell import InteractiveShell
import ppci_nb as ppci

shell = InteractiveShell.instance(user_ns={"rows": pd.read_csv("rows.csv")})
shell.run_line_magic("load_ext", "ppci_nb")
line = "f1 rows --outcome is_top --classifier flagged --covariates x z --by g --cluster site"
fit = shell.run_line_magic("ppci", f"{line} --weights w --method tmle --folds 2 --save fit.nc")
assert ppci.F1.__module__ == "ppci_nb.estimands.f1"
assert ppci.load("fit.nc").methods() == fit.methods()
print(fit.estimate)
"""


def table(is_labeled=True):
    frame = hiding("y") if is_labeled else hiding()
    return frame.assign(is_top=(frame.y > 4).where(frame.y.notna()).astype(float))


def test_with_every_label_it_is_the_usual_score_with_the_bootstraps_error():
    rows, rng = table(is_labeled=False), np.random.default_rng(0)
    fit = analyse(rows, outcome="is_top", estimand=F1("flagged"), weights="w", by="g", **QUICK)
    for group, estimate in zip(fit.table.group[1:], fit.table.estimate[1:], strict=True):
        some = rows[rows.g == group]
        assert estimate == pytest.approx(f1_score(some.is_top, some.flagged, sample_weight=some.w))
    weights = rng.exponential(size=(2000, len(rows))) * rows.w.to_numpy()
    draws = 2 * (weights @ (rows.is_top * rows.flagged)) / (weights @ (rows.is_top + rows.flagged))
    assert fit.se == pytest.approx(draws.std(), rel=0.06)


def test_the_classifier_may_be_named_as_a_prediction_too():
    options = {"outcome": "is_top", "estimand": F1("flagged"), **QUICK}
    assert analyse(table(), predictions="flagged", **options).se == analyse(table(), **options).se


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"flagged": lambda rows: rows.flagged.map({0: "ham", 1: "spam"})}, "not-numeric"),
        ({"flagged": lambda rows: rows.flagged.where(rows.index != 3)}, "missing-values"),
    ],
)
def test_a_column_that_a_moment_cannot_use_is_refused(change, code):
    with pytest.raises(ppci.InputError) as caught:
        analyse(table().assign(**change), outcome="is_top", estimand=F1("flagged"), **QUICK)
    assert caught.value.code == code


def test_as_a_file_it_has_a_name_a_magic_and_a_saved_form(tmp_path):
    package = shutil.copytree(Path(ppci.__file__).parent, tmp_path / "ppci_nb")
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    source = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    (package / "estimands" / "f1.py").write_text(source, encoding="utf-8")
    table().to_csv(tmp_path / "rows.csv", index=False)
    finished = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert finished.returncode == 0, finished.stderr
    rows = table(is_labeled=False)
    expected = f1_score(rows.is_top, rows.flagged, sample_weight=rows.w)
    assert float(finished.stdout.split()[-1]) == pytest.approx(expected, abs=0.03)
    assert "F1 score" in ppci.load(tmp_path / "fit.nc").methods()
