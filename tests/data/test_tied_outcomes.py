"""Columns computed from an outcome that is often zero."""

import numpy as np
import pytest

from tests.data.helpers import says, study, trial

TABLE = trial(400)
TABLE["y"] = np.exp(TABLE.y - 3).where(np.random.default_rng(2).random(400) < 0.7, 0)
LOG = np.log(TABLE.y.where(TABLE.y > 0))


@pytest.mark.parametrize(
    "leak",
    [
        LOG.fillna(0),
        LOG.fillna(0).round(1),
        LOG.fillna(LOG.mean()),
        LOG,
        (1 / TABLE.y).where(TABLE.y > 0, 0),
        TABLE.y.clip(upper=3),
        TABLE.y == 0,
        np.where(TABLE.y > 0, "employed", "unemployed"),
    ],
    ids=range(8),
)
def test_what_is_computed_from_the_outcome_is_left_out(leak):
    found = study(TABLE.assign(x=leak))
    assert found.roles.covariates == ("age", "income", "region", "married")
    assert says(found.warnings, "'x'", "leak")


def test_a_cut_of_a_count_is_left_out():
    table = TABLE.assign(y=np.random.default_rng(3).poisson(2, 400))
    assert "x" not in study(table.assign(x=table.y >= 3)).roles.covariates


def test_the_past_of_such_an_outcome_is_kept():
    rng = np.random.default_rng(4)
    before = (TABLE.y * rng.lognormal(0, 0.3, 400)).where(
        rng.random(400) < 0.95, 1 - np.sign(TABLE.y)
    )
    found = study(TABLE.assign(before=before, none_before=before == 0))
    assert {"before", "none_before"} <= set(found.roles.covariates) and not found.warnings


@pytest.mark.parametrize("y", [2 * TABLE.married, 9 * TABLE.married + TABLE.index % 3])
def test_a_strong_cause_of_a_count_is_kept(y):
    assert "married" in study(TABLE.assign(y=y + TABLE.d)).roles.covariates
