import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.cli import main

QUICK = "--regression linear --riesz linear"
ATE = f"ate trial.csv --outcome y --treatment d {QUICK}"
SCRIPT = """
import warnings
from sklearn.linear_model import LinearRegression

class Chatty(LinearRegression):
    def fit(self, X, y):
        print("fitting")
        warnings.warn("did not converge")
        return super().fit(X, y)

class Broken(LinearRegression):
    def fit(self, X, y):
        raise KeyboardInterrupt if self.positive else RuntimeError("out of\\nluck")

chatty, broken, interrupted = Chatty(), Broken(), Broken(positive=True)

def high(rows):
    return rows["x"] > 0
"""


@pytest.fixture(autouse=True)
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=300).round(4), rng.integers(2, size=300)
    frame = pd.DataFrame({"y": (d * (1 + x) + rng.normal(size=300)).round(4), "d": d, "x": x})
    frame.to_csv("trial.csv", index=False)
    pd.DataFrame({"x": rng.normal(size=500)}).to_parquet("pool.parquet")
    Path("mine.py").write_text(SCRIPT)
    return frame


@pytest.fixture
def shell(capsys):
    def run(line, status=0):
        code = main(line.split())
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def expected(data, unlabeled=None, **keywords):
    usual = {"outcome": "y", "estimand": ppci.ATE("d"), "regression": "linear", "riesz": "linear"}
    return ppci.estimate(data, unlabeled, **usual | keywords)


def test_json_is_the_result_of_estimate(shell, trial):
    answer = json.loads(shell(f"{ATE} --unlabeled pool.parquet --method tmle --json").out)
    result = expected(trial, pd.read_parquet("pool.parquet"), method="tmle")
    assert [answer["estimate"], answer["se"], *answer["ci"]] == pytest.approx(
        [result.estimate, result.se, *result.ci], rel=1e-8
    )
    assert (answer["n_labeled"], answer["n_unlabeled"], answer["warnings"]) == (300, 500, [])


def test_the_text_report_and_both_files(shell, trial):
    printed = shell(f"{ATE} --html report.html --save fit.nc")
    saved = ppci.load("fit.nc")
    assert saved.estimate == pytest.approx(expected(trial).estimate)
    assert (printed.out.strip(), printed.err) == (str(saved).strip(), "")
    assert "<html" in Path("report.html").read_text(encoding="utf-8")


def test_follow_ups_on_the_same_line_and_on_a_saved_result(shell, trial):
    result = expected(trial)
    answer = json.loads(shell(f"{ATE} --save fit.nc --benchmark x --plan --json").out)
    assert answer["sensitivity"] == result.sensitivity(benchmark=["x"]).to_dict()
    assert answer["plan"] == result.plan().to_dict()
    later = shell("plan fit.nc --n-labeled 600 900 --effect 0.2").out
    assert later.strip() == str(result.plan([600, 900], effect=0.2))
    later = shell("sensitivity fit.nc --cf-y 0.1 --json").out
    assert json.loads(later) == result.sensitivity(cf_y=0.1).to_dict()


def test_flags_settle_how_a_file_is_read(shell, trial):
    trial.to_csv("odd.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    line = ATE.replace("trial", "odd") + " --separator ; --decimal , --encoding utf-16 --json"
    assert json.loads(shell(line).out)["estimate"] == pytest.approx(expected(trial).estimate)


def test_objects_come_from_a_python_file_and_their_noise_stays_off_stdout(shell, trial):
    from sklearn.linear_model import LinearRegression

    printed = shell(
        "ape trial.csv --outcome y --treatment d --policy mine.py:high "
        "--regression mine.py:chatty --riesz linear --json"
    )
    policy = ppci.APE("d", policy=lambda rows: rows["x"] > 0)
    result = expected(trial, estimand=policy, regression=LinearRegression())
    assert json.loads(printed.out)["estimate"] == pytest.approx(result.estimate)
    assert "fitting" in printed.err
    assert printed.err.count("did not converge") == 1


def test_each_warning_is_printed_once(shell, trial):
    trial.assign(id=range(300), copy=trial["y"] * 2).to_csv("trial.csv", index=False)
    as_json, as_text = shell(f"{ATE} --json"), shell(ATE)
    warnings = json.loads(as_json.out)["warnings"]
    assert warnings
    for warning in warnings:
        assert as_json.err.count(warning) == 1
        assert " ".join((as_text.out + as_text.err).split()).count(warning[:50]) == 1


@pytest.mark.parametrize(
    ("line", "expected_words"),
    [
        (ATE.replace("trial", "trail"), "Did you mean 'trial.csv'?"),
        (ATE.replace("--outcome y", "--outcome yy"), "'yy'"),
        (ATE.replace("--treatment d", "--treatment x"), "'x'"),
        (f"{ATE} --folds 0 --json", "at least 1"),
        (f"{ATE} --loss mine.py:hihg", "Did you mean 'high'?"),
        (f"{ATE} --loss gone.py:loss", "no file 'gone.py'"),
        (f"{ATE} --html missing/report.html", "no folder missing"),
        (f"{ATE} --html .", "is a folder"),
        (f"{ATE} --save ./trial.csv", "would overwrite"),
        (f"{ATE} --save out --html out", "would overwrite"),
        (f"{ATE} --into fit", "need a notebook"),
        ("form", "need a notebook"),
    ],
)
def test_bad_input_is_one_line_and_status_two(shell, line, expected_words):
    printed = shell(line, status=2)
    assert printed.out == ""
    assert printed.err.startswith("ppci: error: ")
    assert printed.err.count("\n") == 1
    assert expected_words in printed.err


@pytest.mark.parametrize(
    ("learner", "words"), [("broken", "out of luck"), ("interrupted", "interrupted")]
)
def test_a_fit_that_stops_leaves_old_files_alone(capsys, learner, words):
    Path("report.html").write_text("old")
    line = f"mean trial.csv --outcome y --regression mine.py:{learner} --html report.html"
    assert main(line.split()) != 0
    (message,) = capsys.readouterr().err.splitlines()
    assert words in message
    assert Path("report.html").read_text() == "old"


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from ppci_nb.cli import main; main(['--help']); "
        "main(['did', '--help']); "
        "sys.exit(' '.join({'numpy', 'pandas', 'IPython'} & set(sys.modules)) or 0)"
    )
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "ppci ate trial.csv --outcome earnings" in finished.stdout


@pytest.mark.parametrize(
    ("line", "estimand", "predictions"),
    [
        ("coefficients --terms x d --predictions x=guess", ppci.Coefficients(["x", "d"]), "x"),
        ("coefficients --terms d*poly(x,2)", ppci.Coefficients("d * poly(x, 2)"), None),
        ("quantile --q .25 .5 --treatment d", ppci.Quantile([0.25, 0.5], "d"), None),
    ],
    ids=["predicted term", "formula", "quantile"],
)
@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_regressions_and_quantiles(shell, trial, line, estimand, predictions):
    if predictions:
        trial = trial.assign(x=trial.x[::2], guess=(trial.x + np.sin(trial.index)).round(4))
        trial.to_csv("trial.csv", index=False)
    answer = json.loads(shell(f"{line} --outcome y {QUICK} --json trial.csv").out)
    result = expected(trial, estimand=estimand, predictions=predictions and {predictions: "guess"})
    assert [answer["estimate"], answer["se"]] == pytest.approx([result.estimate, result.se])
