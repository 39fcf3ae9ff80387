"""The manual's code finds the truth, its links lead somewhere, and it names all that is public.

`make docs` runs the slow pages too, and checks the outputs that the pages show.
"""

import re

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from docs import assistants, outputs, reference
from docs.outputs import PAGES, ROOT
from ppci_nb.io import limits

LEFT_TO_MAKE_DOCS = {"models.md"}
QUICK = [page for page in filter(outputs.has_examples, PAGES) if page.name not in LEFT_TO_MAKE_DOCS]


def assert_near(result, truth, largest_se):
    """The first rows of its table, as many as `truth` has."""
    truth = np.atleast_1d(truth)
    table = result.table[: len(truth)]
    assert (np.abs(table.estimate - truth) < 3.5 * table.se).all()
    assert (table.se < largest_se).all()


def the_judge_is_corrected(names):
    order = ["alder", "birch", "cedar", "wordy", "elm"]
    assert list(names["board"].diagnostics["ranking"].player) == order
    assert_near(names["score"], 0.516, 0.05)
    assert len(names["choice"].rows) == 200


def the_predictions_help_and_the_surrogate_is_caught(names):
    assert_near(names["fit"], 20.3, 7)
    assert [warning.code for warning in names["forecast"].warnings] == ["surrogacy-fails"]
    assert names["fit"].diagnostics["gain"] > 1.2


def the_regressions_find_the_truth(names):
    assert_near(names["fit"], [0.8, 0, -0.7], 0.15)
    assert_near(names["spread"], [0.5, 0], 0.06)


def the_effect_shrinks_in_the_registry(names):
    assert_near(names["in_trial"], -9, 0.6)
    assert_near(names["carried"], -6.3, 0.8)


def estimands_find_the_truth(names):
    rows = pd.concat(names["tables"])
    effect = 1 + 1.5 * rows.x1 + rows.x2
    assert_near(names["fit"], 1, 0.1)
    assert_near(names["against_today"], (((rows.x1 > 0) - rows.d) * effect).mean(), 0.1)
    assert_near(names["custom"], ((rows.x1 > 0) * effect).mean(), 0.1)


def the_offer_has_its_effect(names):
    assert ((names["looks"].table.low < 0.3) & (names["looks"].table.high > 0.3)).all()
    control, treated = (np.exp(-90 / 200 / np.exp(names["before"] / 2 + d)) for d in (0, 0.2))
    assert_near(names["kept"], (treated - control).mean(), 0.02)


def the_predicted_treatment_has_its_effect(names):
    assert_near(names["effect"], np.exp(1.5) - np.exp(1), 0.2)


def the_other_designs_find_the_truth(names):
    assert_near(names["slopes"], [1.5, 1], 0.1)
    assert names["policy"].has_gain and "x1" in str(names["policy"].rule)
    study = names["events"].table.dropna(subset="at")
    assert (np.abs(study.estimate - 0.4 * (study["at"] + 1).clip(lower=0)) < 3.5 * study.se).all()


def the_file_holds_the_answer(names):
    assert names["again"].ci == names["fit"].ci


ANSWERS = {
    "evaluate-a-model.md": the_judge_is_corrected,
    "run-an-experiment.md": the_predictions_help_and_the_surrogate_is_caught,
    "analyse-documents.md": the_regressions_find_the_truth,
    "carry-a-trial.md": the_effect_shrinks_in_the_registry,
    "estimands.md": estimands_find_the_truth,
    "experiments.md": the_offer_has_its_effect,
    "coefficients.md": the_predicted_treatment_has_its_effect,
    "other-designs.md": the_other_designs_find_the_truth,
    "paper.md": the_file_holds_the_answer,
}


def test_every_answer_is_of_a_page_that_runs():
    assert set(ANSWERS) <= {page.name for page in QUICK}


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
@pytest.mark.parametrize("page", QUICK, ids=lambda page: page.name)
def test_the_examples_run(page):
    names = {"__name__": __name__}
    outputs.run(page, names)
    if page.name in ANSWERS:
        ANSWERS[page.name](names)


@pytest.mark.parametrize(
    ("shown", "actual", "is_same"),
    [
        ("ATE  0.13", "ATE 0.14", True),
        ("0.5", "0.51", True),
        ("-0.00", "0.01", True),
        ("28,126 rows", "28,200 rows", True),
        ("0.13", "0.15", False),
        ("0.5", "0.58", False),
        ("1.2", "-1.2", False),
        ("1 vs 0", "2 vs 0", False),
        ("x1 0.5", "x2 0.5", False),
        ("se 0.5", "se NaN", False),
        ("0.5", "0.5 0.5", False),
    ],
)
def test_outputs_may_differ_in_the_last_digit_alone(shown, actual, is_same):
    assert outputs.agree(shown, actual) == is_same


def test_a_stale_output_fails_until_it_is_refreshed(tmp_path, capsys):
    def text(ratio, draw):
        return (
            f"```python\nx = 3\nprint('ratio')\nx / 2\n```\n\n```output\n{ratio}```\n\nThen\n\n"
            f"```python\nx * 2\n```\n\n```output varies\n{draw}\n```\n"
        )

    page = tmp_path / "page.md"
    page.write_text(text("ratio\n2.5\n", 99))
    assert outputs.main(["--check", str(page)]) == 1
    assert re.findall(r"page.md:\d+", capsys.readouterr().err) == ["page.md:7"]
    outputs.main([str(page)])
    assert page.read_text() == text("ratio\n1.5\n", 6)
    assert outputs.main(["--check", str(page)]) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_output_follows_its_code(page):
    text = page.read_text("utf-8")
    checked = [example for example in outputs.EXAMPLE.finditer(text) if example["shown"]]
    assert len(checked) == text.count("```output")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_and_pictures_exist(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r'(?:\]\(|src="|srcset=")([^)"#:]+)[)"#]', text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_manual_stays_short():
    pages = PAGES[1:]
    assert len(pages) <= 40
    assert sum(len(page.read_text("utf-8").split()) for page in pages) <= 33_000


@pytest.mark.parametrize("name", reference.PAGES)
def test_a_generated_page_is_current(name):
    page = (ROOT / "docs" / name).read_text("utf-8")
    assert page == reference.PAGES[name](), "Run: python docs/reference.py"


def test_assistants_can_follow_every_link_to_every_page(tmp_path):
    assistants.write(tmp_path)
    contents = (tmp_path / "llms.txt").read_text("utf-8")
    assert contents.startswith("# ppci_nb\n\n> ")
    linked = re.findall(r"\]\(([^)]+)\)", contents)
    assert [target for target in linked if not (tmp_path / target).is_file()] == []
    whole = (tmp_path / "llms-full.txt").read_text("utf-8")
    assert [page.name for page in PAGES[1:] if page.read_text("utf-8") not in whole] == ["index.md"]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ppci.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_everything_public_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    methods = [name for name in vars(ppci.Result) if not name.startswith("_")]
    names = [*ppci.__all__, *ppci.datasets.__all__, *methods]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


def test_the_stated_limit_is_the_real_one():
    page = (ROOT / "docs" / "input.md").read_text("utf-8")
    assert f"{limits.MAX_CELLS // 10**6} million numbers" in page
