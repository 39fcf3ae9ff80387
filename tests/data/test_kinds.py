"""A column's kind does not depend on which rows are labeled."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ppci_nb import InputError
from ppci_nb.data import Needs
from tests.data.helpers import assert_same_study, fit, says, study, trial

TABLE = trial(600)
FIRST = TABLE.index < 150


def splits(column):
    """The first rows labeled, then the last; each as one table and as two."""
    table = TABLE.assign(x=column)
    for labeled in (FIRST, FIRST[::-1]):
        yield (table.assign(y=table.y.where(labeled)),)
        yield table[labeled], table[~labeled].drop(columns="y")


def decoded(found, text=False):
    rows = found.labeled.points
    return found.layout.decode(rows.d, rows.z, text)


def experience():
    years = np.resize(np.arange(1, 21) / 2, 600).astype(str).astype(object)
    years[:100] = np.resize(["none", "some"], 100)
    return years


def test_words_among_numbers_are_levels_beside_an_amount():
    for tables in splits(experience()):
        found = study(*tables)
        written = found.labeled.frame.x
        amounts = pd.to_numeric(written, errors="coerce")
        for text in (False, True):
            used = decoded(found, text)["x (amount)"]
            np.testing.assert_allclose(used, amounts.fillna(amounts.mean()))
        assert all(isinstance(value, str) for value in written)
        assert says(found.notes, "'x' mixes amounts and words")


def test_an_amount_among_words_is_adjusted_for():
    rng = np.random.default_rng(0)
    debt, refused = rng.normal(size=3000), rng.random(3000) < 0.6
    acts = np.where(refused, 1.0, debt)
    d = rng.random(3000) < 1 / (1 + np.exp(-acts))
    written = np.where(refused, "refused", debt.astype(str))
    result = fit(pd.DataFrame({"x": written, "d": d, "y": d + 2 * acts + rng.normal(size=3000)}))
    assert abs(result.estimate - 1) < 2.5 * result.se < 0.15 and not result.warnings


def test_a_stray_word_is_refused_wherever_it_is():
    for tables in splits(np.where(TABLE.index == 3, "forty", TABLE.age)):
        with pytest.raises(InputError, match="'forty' in row 3"):
            study(*tables)


def test_codes_that_are_mostly_words_are_a_category_everywhere():
    codes = np.where(FIRST, np.resize(["1", "2", "3"], 600), np.resize([*"123abcdef"], 600))
    for tables in splits(codes):
        assert study(*tables).layout.covariates[-1].slots is not None


def test_any_row_settles_the_order_of_day_and_month(tmp_path):
    day = np.where(FIRST, TABLE.index % 12, TABLE.index % 28) + 1
    dates = pd.to_datetime({"year": 2023, "month": TABLE.age % 12 + 1, "day": day})
    written = dates.dt.strftime("%d/%m/%Y")
    for tables, clean in zip(splits(written), splits(dates), strict=True):
        assert_same_study(study(*tables), study(*clean))
        paths = [tmp_path / f"{number}.csv" for number in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            table.to_csv(path, index=False)
        assert_same_study(study(*paths), study(*clean))


def test_spellings_of_yes_are_one_level_though_no_labeled_row_says_no():
    answers = np.where(FIRST, np.resize(["yes", "Y"], 600), np.resize(["yes", "no"], 600))
    assert "x" not in study(*next(splits(answers))).roles.covariates


def test_many_levels_in_all_rows_are_coded():
    for tables in splits(np.where(FIRST, TABLE.index % 4, TABLE.index % 30).astype(str) + "th"):
        assert "x" in [covariate.name for covariate in study(*tables).layout.coded]


def test_stores_are_no_ids_though_few_labeled_rows_share_one():
    table = trial(4000).assign(store=[f"s{row % 400}" for row in range(4000)])
    found = study(table.assign(y=table.y[:100]))
    assert "store" in found.roles.covariates and not found.warnings


def test_a_treatment_is_a_dose_if_all_rows_have_many_values():
    table = TABLE.assign(d=np.where(FIRST, TABLE.index % 9, TABLE.index % 12), y=TABLE.y[FIRST])
    assert study(table, needs=Needs("d")).layout.continuous


def test_a_stream_settles_the_kind_as_a_frame_does(tmp_path):
    table = TABLE.assign(x=experience())
    labeled, others = table[450:].astype({"x": float}), table[:450].drop(columns="y")
    others.to_csv(tmp_path / "pool.csv", index=False)
    others.to_parquet(tmp_path / "pool.parquet", row_group_size=40)
    in_memory = study(labeled, others)
    assert says(in_memory.notes, "'x' mixes")
    for source in (tmp_path / "pool.csv", tmp_path / "pool.parquet", dd.from_pandas(others, 7)):
        assert_same_study(study(labeled, source), in_memory)
