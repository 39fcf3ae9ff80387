"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.io import limits

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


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
    for name, truth in {"effect": 0.06, "lift": 0.2, "per_visit": 0.2}.items():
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
    for name, truth in {"fit": [0.8, 0, 0, 0, 0], "contest": [0.6, 1.5]}.items():
        table = names[name].table
        assert (np.abs(table.estimate - truth) < 3.5 * table.se).all(), name
    assert list(names["contest"].diagnostics["ranking"].player) == ["cy", "bo", "ada"]


def the_predicted_treatment_has_its_effect(names):
    for name in ("effect", "slopes"):
        assert abs(names[name].estimate - 0.5) < 3.5 * names[name].se < 0.4, name


def the_quantiles_find_the_truth(names):
    assert names["levels"].ci == (0, 0)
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


ANSWERS = {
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
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec(compile("\n".join(examples(page)), page.name, "exec"), names)
    if page.name in ANSWERS:
        ANSWERS[page.name](names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_pictures_exist(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r'(?:\]\(|src="|srcset=")([^)"#:]+)[)"#]', text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_everything_public_is_documented():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    methods = [name for name in vars(ppci.Result) if not name.startswith("_")]
    names = [*ppci.__all__, *ppci.datasets.__all__, *methods]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []


def test_the_stated_limit_is_the_real_one():
    page = (ROOT / "docs" / "input.md").read_text("utf-8")
    assert f"{limits.MAX_CELLS // 10**6} million numbers" in page
