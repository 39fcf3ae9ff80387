"""The searches that use a few rows or columns, on tables beyond those bounds."""

import numpy as np
import pandas as pd
import pytest

from ppci_nb.io.spelling import distinct
from tests.data.helpers import says, study, trial


@pytest.mark.parametrize(("rows", "columns"), [(1500, 400), (300, 150)])
def test_a_change_score_is_found_among_many_columns(rows, columns):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    before, d = rng.normal(size=rows), rng.integers(2, size=rows)
    after = before + d + rng.normal(size=rows)
    found = study(table.assign(before=before, after=after, d=d, y=after - before))
    assert "before" in found.roles.covariates and "after" not in found.roles.covariates


def test_a_near_copy_of_the_outcome_is_found_despite_gaps():
    table = trial(400)
    copy = table.y + np.random.default_rng(1).normal(size=400) / 100
    assert says(study(table.assign(x=copy.mask(table.index % 7 == 0))).warnings, "'x'", "leak")


def test_a_cut_of_the_outcome_is_found_however_rare():
    ranks = np.random.default_rng(0).permutation(100_000) + 1
    table = trial(100_000).assign(y=-np.log(ranks / 100_000))
    found = study(table.assign(extreme=table.y > table.y.nlargest(20).min()))
    assert "extreme" not in found.roles.covariates


def test_rare_flags_are_twins_only_if_they_agree_in_every_row():
    table = trial(20_000)
    flags = {f"f{k}": table.index.isin([k, 100 + k]) for k in range(30)}
    found = study(table.assign(**flags, again=flags["f7"]))
    assert set(found.roles.covariates) >= set(flags) and "again" not in found.roles.covariates


def test_categories_that_differ_only_in_rare_levels_are_no_twins():
    rows = np.arange(400)
    town, firm = (np.where(rows < 300, rows % 3, rare) for rare in (rows // 2, 100 + rows % 50))
    table = trial(400).assign(town=[f"t{k}" for k in town], firm=[f"f{k}" for k in firm])
    found = study(table.assign(again=table.town.str.upper()))
    assert found.roles.covariates[-2:] == ("town", "firm")


@pytest.mark.parametrize("odd", [" s1", "s1\n", "NA", "e\u0301", "s1\u200b"])
def test_many_values_are_tidied_as_few_are(odd):
    codes, values = distinct(pd.Series([*(f"s{k}" for k in range(500)), odd]))
    few_codes, few_values = distinct(pd.Series(["s1", odd]))
    assert [*values, None][codes[-1]] == [*few_values, None][few_codes[-1]]
    assert len(values) - 500 == len(few_values) - 1
