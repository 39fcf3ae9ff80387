"""Agreement between labelers, and the ways to end their disputes."""

import re
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.followups.choosing.pools import MEAN

NA = np.nan
FOUR_LABELERS = [
    [1, 2, 3, 3, 2, 1, 4, 1, 2, NA, NA, NA],
    [1, 2, 3, 3, 2, 2, 4, 1, 2, 5, NA, 3],
    [NA, 3, 3, 3, 2, 3, 4, 2, 2, 5, 1, NA],
    [1, 2, 3, 3, 2, 4, 4, 1, 2, 5, 1, NA],
]


@pytest.fixture
def choice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    choice = ppci.choose(
        pd.DataFrame({"id": range(60)}), budget=12, key="id", covariates=[], **MEAN
    )
    choice.to_sheet("blank.csv")
    return choice


def sheets(*labels, first=0, source="blank.csv"):
    names = [f"{number}.csv" for number in range(first, first + len(labels))]
    for name, own in zip(names, labels, strict=True):
        pd.read_csv(source).assign(**{"label: y": own}).to_csv(name, index=False)
    return names


def alpha_by_pairs(labels, distance):
    units = [unit[~np.isnan(unit)] for unit in np.transpose(labels)]
    units = [unit for unit in units if len(unit) > 1]
    every = np.concatenate(units)
    within = sum(
        distance(*pair) / (len(unit) - 1) for unit in units for pair in permutations(unit, 2)
    )
    return 1 - within / len(every) / np.mean([distance(*pair) for pair in permutations(every, 2)])


def test_alpha_is_krippendorffs(choice):
    history = ppci.label_history(choice.table, sheets(*FOUR_LABELERS))
    nominal = alpha_by_pairs(FOUR_LABELERS, lambda a, b: a != b)
    interval = alpha_by_pairs(FOUR_LABELERS, lambda a, b: (a - b) ** 2)
    assert history.agreement.loc["y"].tolist() == pytest.approx([11, 8, nominal, interval])
    assert "0.74 for classes, or 0.85 for amounts" in " ".join(str(history).split())
    assert history.to_dict()["agreement"][0]["n_shared"] == 11


@pytest.mark.parametrize("path", [None, "labels.db"])
@pytest.mark.parametrize("settler", [None, "Cy"])
def test_settling_leaves_the_agreement_as_it_was(choice, path, settler):
    labels = [[0, 1] * 6, [1, 0, 1] + [1, 0] * 4 + [1]]
    history = ppci.label_history(choice.table, names := sheets(*labels))
    expected = [12, 9, alpha_by_pairs(labels, lambda a, b: a != b), NA]
    history.to_sheet("settle.csv")
    ruling = pd.read_csv("settle.csv").assign(**{"label: y": 1, "labeled by": settler})
    ruling.to_csv("settle.csv", index=False)
    table = ppci.collect(choice.table, names, settle="settle.csv", path=path)
    for sources in (path or [], [*names, *filter(None, [path])], [*names, "settle.csv"]):
        after = ppci.label_history(table, sources) if sources else history
        assert after.agreement.loc["y"].tolist() == pytest.approx(expected, nan_ok=True)


def test_only_rules_that_work_are_offered(choice):
    def offered(table, names, settle=None):
        with pytest.raises(ppci.InputError) as caught:
            ppci.collect(table, names, settle=settle)
        rules = re.findall(r"settle='(\w+)' to", str(caught.value))
        for rule in rules:
            assert ppci.collect(table, names, settle=rule).y.count() == 12
        return rules

    words = sheets([*"ab" * 6], [*"bb" + "ab" * 5], [*"bb" + "ab" * 5])
    assert offered(choice.table, words[:2], "new") == offered(choice.table, words[:2], "mean") == []
    assert offered(choice.table, words) == ["majority"]
    assert offered(ppci.collect(choice.table, words[0]), words[1], "majority") == ["new", "table"]
    assert offered(choice.table, sheets([2] * 12, [3] * 12), "majority") == ["mean"]


@pytest.mark.parametrize("path", [None, "labels.db"])
def test_the_mean_is_of_every_labelers_answer_whenever_it_came(choice, path):
    labels = np.random.default_rng(0).integers(1, 6, (3, 12))
    names, table = sheets(*labels), choice.table
    for count in (1, 2, 3):
        table = ppci.collect(table, names[count - 1], settle="mean", path=path)
        assert table.y[choice.rows].tolist() == pytest.approx(labels[:count].mean(axis=0))
    assert ppci.collect(table, names, path=path).equals(table)
    alpha = ppci.label_history(table, path or names).agreement.alpha_interval["y"]
    assert alpha == pytest.approx(alpha_by_pairs(1.0 * labels, lambda a, b: (a - b) ** 2))


def test_a_settling_sheet_that_is_not_filled_in_is_named(choice):
    ppci.label_history(choice.table, names := sheets([2] * 12, [3] * 12)).to_sheet("settle.csv")
    with pytest.raises(ppci.InputError, match=r"settle\.csv, is still empty\. Fill in 'label: y'"):
        ppci.collect(choice.table, names, settle="settle.csv")
    (partly,) = sheets([2] * 11 + [None], first=9, source="settle.csv")
    with pytest.raises(ppci.InputError, match=r"is 1 disagreement.* has no decision on them"):
        ppci.collect(choice.table, names, settle=partly)
