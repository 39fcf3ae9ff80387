"""The manual's code finds the truth, its links lead somewhere, and it names all that is public.

`make docs` runs the slow pages too, and checks the outputs that the pages show.
"""

import re

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from docs import outputs
from docs.outputs import PAGES, ROOT
from ppci_nb.io import limits

LEFT_TO_MAKE_DOCS = {"from-doubleml.md", "from-ppi-py.md", "posterior.md"}
QUICK = [page for page in filter(outputs.has_examples, PAGES) if page.name not in LEFT_TO_MAKE_DOCS]


def estimands_find_the_truth(names):
    skill, trained = names["skill"], names["trained"]
    truths = {
        "in_study": 2,
        "in_census": 2.3,
        "against_today": (((skill > -1) - trained) * (2 + skill)).mean(),
        "per_hour": 0.5,
        "one_more": 0.5,
        "spread_out": 0.5,
        "custom": ((skill > 0) * (2 + skill)).mean(),
    }
    for name, truth in truths.items():
        assert abs(names[name].estimate - truth) < 3.5 * names[name].se < 0.6, name


def the_file_holds_the_answer(names):
    assert names["again"].estimate == names["result"].estimate == names["answer"]


def the_table_finds_the_truth(names):
    for name, truth in {"lift": 0.2, "per_visit": 0.2}.items():
        assert abs(names[name].estimate - truth) < 3.5 * names[name].se < 0.25, name
    shares = (names["mood"][:, None] > [-1, 1]).sum(axis=1)
    truth, table = np.bincount(shares) / len(shares), names["moods"].table
    assert (np.abs(table.estimate - truth) < 3.5 * table.se).all()


def the_new_estimand_is_one_over_the_effect(names):
    assert names["needed"].ci[0] < 4 < names["needed"].ci[1]
    rows = pd.DataFrame({name: names[name] for name in ("age", "treated", "cured")})
    rows = rows.assign(cured=rows.cured.where(rows.index < 1500), old=rows.age > 0)
    own, effect = (
        ppci.estimate(
            rows, outcome="cured", estimand=estimand("treated"), by="old", method="tmle"
        ).table
        for estimand in (names["NumberNeededToTreat"], ppci.ATE)
    )
    np.testing.assert_allclose(own.estimate[::3], 1 / effect.estimate[::3])
    np.testing.assert_allclose(own.se[::3], effect.se[::3] / effect.estimate[::3] ** 2)
    np.testing.assert_allclose(own.estimate[1:3], effect.estimate[1:3])


def the_regressions_find_the_truth(names):
    for name, truth in {"fit": [0.8, 0, 0], "contest": [0.6, 1.5]}.items():
        table = names[name].table
        assert (np.abs(table.estimate - truth) < 3.5 * table.se).all(), name
    assert list(names["contest"].diagnostics["ranking"].player) == ["cy", "bo", "ada"]


def the_predicted_treatment_has_its_effect(names):
    for name in ("effect", "slopes"):
        assert abs(names[name].estimate - 0.5) < 3.5 * names[name].se < 0.4, name


def the_quantiles_find_the_truth(names):
    assert abs(names["moved"].estimate - 8) < 3.5 * names["moved"].se < 10


def the_chosen_labels_give_the_effect(names):
    fit = names["fit"]
    assert fit.n_labeled == 500 and abs(fit.estimate - 1) < 3.5 * fit.se < 0.5


def the_rule_treats_the_young(names):
    assert abs(names["slopes"].table.estimate[0] + 0.05) < 0.01 and names["policy"].has_gain
    rows = names["rows"]
    assert np.mean(names["policy"].rule(rows) == (rows.age < 40)) > 0.85


def the_table_covers(truth):
    def check(names):
        table = names["fit"].table.assign(truth=truth).dropna(subset="truth")
        assert (np.abs(table.estimate - table.truth) < 3.5 * table.se).all() and len(table)

    return check


def the_predictions_narrow_the_interval(names):
    assert names["fit"].se < 0.9 * names["labels_alone"].se


ANSWERS = {
    "getting-started.md": the_predictions_narrow_the_interval,
    "who-benefits.md": the_rule_treats_the_young,
    "instruments.md": the_table_covers([2, np.nan, np.nan]),
    "difference-in-differences.md": the_table_covers(lambda t: 0.4 * (t["at"] + 1).clip(lower=0)),
    "dose-response.md": the_table_covers(lambda table: 5 * np.tanh((table["at"] - 8) / 4)),
    "choosing.md": the_chosen_labels_give_the_effect,
    "coefficients.md": the_regressions_find_the_truth,
    "predicted-columns.md": the_predicted_treatment_has_its_effect,
    "quantiles.md": the_quantiles_find_the_truth,
    "architecture.md": the_new_estimand_is_one_over_the_effect,
    "estimands.md": estimands_find_the_truth,
    "saved-results.md": the_file_holds_the_answer,
    "table.md": the_table_finds_the_truth,
}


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


def test_the_docstring_reference_has_every_public_name():
    listed = re.findall(
        r"\.\. auto\w+:: (\w+)", (ROOT / "docs" / "reference.rst").read_text("utf-8")
    )
    assert set(ppci.__all__) - set(listed) == set()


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
