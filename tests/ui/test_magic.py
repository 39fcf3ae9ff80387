"""The magic in a real kernel, which all these tests share."""

import json
import subprocess
import sys

import IPython
import pytest
from jupyter_client.manager import start_new_kernel

import ppci_nb as ppci

QUICK = "--regression linear --riesz linear"
ATE = f"ate trial --outcome earnings --treatment trained {QUICK}"


class Kernel:
    def __init__(self, manager, client):
        self.manager, self.client = manager, client

    def run(self, code, fails=False, on_message=lambda message: None):
        """The contents of the cell's outputs."""
        outputs = []

        def collect(message):
            on_message(message)
            if message["msg_type"] in ("stream", "display_data", "execute_result", "error"):
                outputs.append(message["content"])

        reply = self.client.execute_interactive(
            code, output_hook=collect, timeout=180, stop_on_error=False
        )
        assert (reply["content"]["status"] != "ok") == fails, outputs
        return outputs

    def text(self, code, **keywords):
        return "".join(output.get("text", "") for output in self.run(code, **keywords))

    def value(self, expression):
        return json.loads(self.text(f"print(__import__('json').dumps({expression}))"))

    def complete(self, code):
        reply = self.client.complete(code, reply=True, timeout=60)["content"]
        return [code[: reply["cursor_start"]] + match for match in reply["matches"]]


@pytest.fixture(scope="module")
def kernel(jupyter_home):
    folder, environment = jupyter_home
    manager, client = start_new_kernel(cwd=str(folder), env=environment)
    kernel = Kernel(manager, client)
    kernel.imported_at_start = kernel.value("'ppci_nb' in __import__('sys').modules")
    kernel.first_completion = kernel.complete("%ppci sh")
    kernel.first_help = client.execute_interactive("%ppci?", timeout=60)["content"]["payload"]
    kernel.run(
        "import pandas as pd\n"
        "trial, survey = pd.read_parquet('trial.parquet'), pd.read_parquet('survey.parquet')"
    )
    yield kernel
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def expected(data, unlabeled=None, **keywords):
    usual = {"outcome": "earnings", "estimand": ppci.ATE("trained"), "regression": "linear"}
    result = ppci.estimate(data, unlabeled, riesz="linear", **usual | keywords)
    return pytest.approx([result.estimate, result.se], rel=1e-9)


def test_a_fresh_kernel_knows_the_magic_without_having_imported_it(kernel):
    assert not kernel.imported_at_start
    assert kernel.first_completion == ["%ppci shift", "%ppci shrink"]


@pytest.mark.skipif(IPython.version_info < (8,), reason="its ? does not load a lazy magic")
def test_a_fresh_kernel_has_the_magics_help(kernel):
    assert "%ppci ate trial --outcome earnings" in kernel.first_help[0]["data"]["text/plain"]


def test_assignment_gives_the_result_of_estimate(kernel, trial, survey):
    assert kernel.run(f"fit = %ppci {ATE} --unlabeled survey --seed 4") == []
    assert kernel.value("[fit.estimate, fit.se]") == expected(trial, survey, seed=4)


def test_the_cell_form_reads_files_and_shows_a_report(kernel, trial, survey):
    outputs = kernel.run(
        "%%ppci ate trial.parquet --into cell_fit\n"
        "--outcome earnings --treatment trained  # the analyst's note\n"
        f"--unlabeled survey.parquet\n{QUICK}"
    )
    assert "trained" in outputs[-1]["data"]["text/html"]
    assert kernel.value("[cell_fit.estimate, cell_fit.se]") == expected(trial, survey)


def test_function_locals_and_learners_by_name(kernel, trial):
    from sklearn.linear_model import Ridge

    kernel.run(
        "from sklearn.linear_model import Ridge\n"
        "def analyse(trial, learner):\n"
        "    fit = %ppci ate trial --outcome earnings --treatment trained "
        "--regression learner --riesz linear\n"
        "    return [fit.estimate, fit.se]"
    )
    answer = kernel.value("analyse(trial.head(200), Ridge(50))")
    assert answer == expected(trial.head(200), regression=Ridge(50))


def test_awkward_names_and_negative_numbers_arrive_intact(kernel, trial):
    kernel.run(
        "names = ['pay ($) \"net\"', \"mother's\", '$trial', '{survey}']\n"
        "trial_2 = trial.set_axis(names, axis=1)\n"
        "fit = %ppci shift trial_2 --outcome 'pay ($) \"net\"' --treatment $trial --shift -1e-1 "
        f"--covariates mother's {{survey}} {QUICK}"
    )
    shift = ppci.Shift("age", by=-0.1)
    assert kernel.value("[fit.estimate, fit.se]") == expected(trial, estimand=shift)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        (f"{ATE} --metod tmle", "Did you mean '--method'?"),
        (ATE.replace("earnings", "earning"), "Did you mean 'earnings'?"),
        (ATE.replace("trial", "trail"), "Did you mean 'trial'?"),
        (f"{ATE} --into 2fit", "variable's name"),
    ],
)
def test_a_mistake_is_one_line_with_no_traceback(kernel, line, hint):
    (output,) = kernel.run(f"%ppci {line}", fails=True)
    assert output["text"].startswith("UsageError: ")
    assert hint in output["text"]
    assert output["text"].count("\n") == 1


def test_follow_ups_and_sliders(kernel):
    outputs = kernel.run(f"fit = %ppci {ATE}\nplan = %ppci plan fit --n-labeled 900 --effect 0.2")
    assert "application/vnd.jupyter.widget-view+json" in outputs[0]["data"]
    assert kernel.value("plan.to_dict() == fit.plan(900, effect=0.2).to_dict()")
    (output,) = kernel.run(f"fit = %ppci {ATE} --cf-d 0.1")
    assert output["data"]["text/plain"] == kernel.value("repr(fit.sensitivity(cf_d=0.1))")


def test_help(kernel):
    assert "--policy POLICY" in kernel.text("%ppci ape --help")


def test_config_sets_defaults_that_flags_override(kernel, trial):
    kernel.run("%config PPCIMagics.folds = 2")
    try:
        assert "at least 1" in kernel.text("%config PPCIMagics.folds = 0")
        kernel.run(f"two = %ppci {ATE}\nfive = %ppci {ATE} --folds 5")
    finally:
        kernel.run("%config PPCIMagics.folds = 5")
    assert kernel.value("[two.estimate, two.se]") == expected(trial, folds=2)
    assert kernel.value("[five.estimate, five.se]") == expected(trial)


@pytest.mark.parametrize(
    ("code", "completed"),
    [
        ("x = 1\nfit = %ppci ate surv", ["ey", "ey.parquet"]),
        ("%ppci ate trial --unlabeled survey --outc", ["ome"]),
        ("%ppci ate trial --outcome ea", ["rnings"]),
        ("%ppci ate trial.parquet --outcome ea", ["rnings"]),
        ("%%ppci ate trial --outcome ea", ["rnings"]),
        pytest.param(
            "%%ppci ate trial\n--outcome earnings\n--covariates age ed",
            ["uc"],
            marks=pytest.mark.skipif(IPython.version_info < (8, 6), reason="it sees one line"),
        ),
        ("%ppci ate trial\nsurvey.to_parq", ["uet"]),
    ],
)
def test_tab(kernel, code, completed):
    assert kernel.complete(code) == [code + ending for ending in completed]


def test_an_interrupt_leaves_the_kernel_and_the_old_report_usable(kernel, trial):
    kernel.run(
        "import pathlib, time, sklearn.linear_model\n"
        "class Slow(sklearn.linear_model.LinearRegression):\n"
        "    def fit(self, X, y):\n"
        "        print('fitting', flush=True)\n"
        "        time.sleep(1)\n"
        "        return super().fit(X, y)\n"
        "slow = Slow()\n"
        "pathlib.Path('old.html').write_text('old')"
    )
    interrupts = [kernel.manager.interrupt_kernel]

    def interrupt_once(message):
        if message["msg_type"] == "stream" and interrupts:
            interrupts.pop()()

    line = "%ppci mean trial --outcome earnings --regression slow --repeats 9 --html old.html"
    outputs = kernel.run(line, fails=True, on_message=interrupt_once)
    assert "KeyboardInterrupt" in [output.get("ename") for output in outputs]
    assert kernel.value("pathlib.Path('old.html').read_text()") == "old"
    kernel.run(f"fit = %ppci {ATE}")
    assert kernel.value("[fit.estimate, fit.se]") == expected(trial)


def test_terminal_ipython_loads_the_extension_and_gets_text(jupyter_home, tmp_path):
    folder, environment = jupyter_home
    line = ATE.replace("trial", "trial.parquet")
    finished = subprocess.run(
        [
            sys.executable,
            "-m",
            "IPython",
            "--colors=nocolor",
            "-c",
            f"%load_ext ppci_nb\n%ppci\n%ppci {line}",
        ],
        cwd=folder,
        env=environment | {"IPYTHONDIR": str(tmp_path)},
        capture_output=True,
        text=True,
        check=True,
    )
    help_text, _, report = finished.stdout.partition("Out[")
    assert "Subcommands:" in help_text
    assert "95%" in report
    assert "<div" not in report


def test_the_start_up_file_neither_raises_nor_leaves_names(jupyter_home):
    (path,) = (jupyter_home[0].parent / "ipython/profile_default/startup").glob("ppci*.py")
    names = {}
    exec(path.read_text(), names)  # there is no IPython shell here for it to register with
    assert [name for name in names if not name.startswith("__")] == []
