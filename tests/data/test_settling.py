"""Agreement between labelers, and the ways to end their disputes."""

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
