import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs

from ppci_nb.data import Needs
from tests.data.helpers import ATE, assert_same_study, pool, says, study, trial

TABLE, POOL = trial(400), pool()
NOISE = np.random.default_rng(5).normal(size=400)
USUAL = ("age", "income", "region", "married")

SWEPT_IN = {
    "row number": ("n", np.arange(400), "id"),
    "named id": ("patient_id", np.random.default_rng(0).permutation(10**5)[:400], "id"),
    "saved index": ("Unnamed: 0", np.random.default_rng(0).permutation(400), "id"),
    "text id": ("x", [f"P{k:04}" for k in range(400)], "id"),
    "outcome's copy": ("x", TABLE.y, "leak"),
    "outcome in other units": ("x", 3 - 1000 * TABLE.y, "leak"),
    "outcome's transform": ("x", np.exp(TABLE.y), "leak"),
    "outcome's cut": ("x", TABLE.y > 5, "leak"),
    "treatment's copy": ("x", 1 - TABLE.d, "overlap"),
    "treatment in words": (
        "x",
        np.where(TABLE.d, np.resize(["few", "many"], 400), "zero"),
        "overlap",
    ),
    "dose": ("x", TABLE.d * np.exp(NOISE), "overlap"),
    "known only if treated": ("x", np.where(TABLE.d, NOISE, np.nan), "overlap"),
    "unit of assignment": ("x", [f"s{d}-{k % 15}" for k, d in enumerate(TABLE.d)], "overlap"),
}


@pytest.mark.parametrize(("name", "values", "word"), SWEPT_IN.values(), ids=SWEPT_IN)
def test_a_swept_in_column_is_left_out_unless_named(name, values, word):
    frame = TABLE.assign(**{name: values})
    found = study(frame, POOL)
    assert_same_study(found, study(TABLE, POOL))
    assert len(found.warnings) == 1
    assert says(found.warnings, repr(name), word, "left out", "list the covariates")
    assert name in study(frame, covariates=(*USUAL, name)).labeled.frame


def test_a_duplicate_of_a_leak_goes_with_it():
    found = study(TABLE.assign(copy=TABLE.y, again=TABLE.y * 2))
    assert found.roles.covariates == USUAL


def test_a_gap_can_give_away_a_binary_outcome():
    died = (TABLE.y > 4).astype(int)
    found = study(TABLE.assign(y=died, year=np.where(died, TABLE.index % 9 + 1980, np.nan)))
    assert found.roles.covariates == USUAL


def test_a_recoded_dose_is_left_out():
    frame = TABLE.assign(d=NOISE, level=np.exp(NOISE), high=NOISE > 0.5)
    found = study(frame, needs=Needs("d", "continuous"))
    assert found.roles.covariates == USUAL and says(found.warnings, "'high'", "overlap")


@pytest.mark.parametrize("complete", [False, True])
def test_nhefs_loses_its_id_and_its_later_weight(complete):
    frame = nhefs.load_pandas().data
    frame = frame.dropna(subset="wt82_71") if complete else frame
    found = study(frame, needs=Needs("qsmk"), outcome="wt82_71")
    assert not {"seqn", "wt82"} & set(found.roles.covariates)
    assert {"wt71", "age", "smokeintensity"} <= set(found.roles.covariates)
    assert says(found.warnings, "'wt82' with 'wt71'")


def test_a_noisy_leak_goes_only_if_it_is_missing_with_the_outcome():
    frame = TABLE.assign(x=TABLE.y + NOISE / 100)
    kept = study(frame)
    assert "x" in kept.roles.covariates and says(kept.warnings, "'x'", "may be a leak", "kept")
    frame.loc[300:, ["x", "y"]] = np.nan
    assert study(frame).roles.covariates == USUAL


@pytest.mark.parametrize(
    "changes",
    [
        {"d": (TABLE.age >= 50).astype(int)},
        {
            "d": (TABLE.region == "north") | (TABLE.age % 2 == 0) & (TABLE.region == "south"),
            "region": TABLE.region + (TABLE.age % 2).astype(str),
        },
        {"d": np.maximum(TABLE.d, TABLE.married)},
    ],
    ids=["threshold", "regions", "one side"],
)
def test_a_confounder_without_overlap_is_kept_with_a_warning(changes):
    found = study(TABLE.assign(**changes))
    assert found.roles.covariates == USUAL and says(found.warnings, "overlap", "kept")


@pytest.mark.parametrize(
    "y", [TABLE.age * 2.0, TABLE.age + TABLE.income / 100, TABLE.index + NOISE]
)
def test_where_a_leak_cannot_be_told_the_column_is_kept(y):
    frame = TABLE.assign(y=y, d=TABLE.index % 2, week=TABLE.index if y[399] > 390 else NOISE)
    found = study(frame)
    assert found.roles.covariates == (*USUAL, "week") and says(found.warnings, "kept")


@pytest.mark.parametrize(
    "y",
    [
        TABLE.age + TABLE.d,
        10 * TABLE.age + TABLE.d,
        TABLE.age - TABLE.income + TABLE.d * TABLE.married,
        100 * TABLE.age + TABLE.d + NOISE,
        20 * TABLE.married + TABLE.d + NOISE,
        7 * TABLE.married + TABLE.d + NOISE,
        2 * TABLE.married + TABLE.d,
        (TABLE.age > 50) * 1,
    ],
)
def test_strong_and_exact_predictors_raise_no_alarm(y):
    found = study(TABLE.assign(y=y), POOL)
    assert found.roles.covariates == USUAL and not found.warnings


def test_a_perfect_predictor_of_a_mean_is_welcome():
    frame = TABLE.assign(y=(2.0 * TABLE.age).mask(TABLE.index > 99))
    found = study(frame, needs=Needs())
    assert "age" in found.roles.covariates and not found.warnings


@pytest.mark.parametrize("rows", [25, 60, 300])
def test_healthy_tables_raise_no_alarm(rows):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.random((rows, 10)) < rng.uniform(0.03, 0.5, 10))
        frame = frame.join(trial(rows, seed)).assign(pay=rng.integers(10**6, size=rows))
        frame = frame.assign(d=rng.permutation(np.arange(rows) % 3 == 0))
        frame = frame.assign(y=frame.y > frame.y.median()) if seed % 2 else frame
        assert not study(frame, needs=ATE).warnings, seed


def test_a_column_that_marks_the_labeled_rows_is_left_out():
    frame = TABLE.assign(y=TABLE.y.mask(TABLE.index > 250))
    found = study(frame.assign(labeled=frame.y.notna()))
    assert_same_study(found, study(frame))
    assert says(found.warnings, "'labeled' only records which rows are labeled")


@pytest.mark.parametrize(
    ("here", "there", "words"),
    [
        (
            {},
            {"region": POOL.region.mask(POOL.index < 60, "east")},
            ("'east'", "60 unlabeled rows"),
        ),
        ({"sex": 1}, {"sex": POOL.index % 2}, ("'sex' never varies", "150 unlabeled rows")),
        ({"years": TABLE.age}, {"years": POOL.age[::-1].to_numpy()}, ("'years' duplicates 'age'",)),
        ({}, {"age": POOL.age.mask(POOL.index < 60)}, ("'age'", "20%")),
    ],
    ids=["level", "constant", "duplicate", "gaps"],
)
def test_what_only_unlabeled_rows_have_is_an_overlap_problem(here, there, words):
    found = study(TABLE.assign(**here), POOL.assign(**there))
    assert len(found.warnings) == 1 and says(found.warnings, "overlap", *words)
    np.testing.assert_array_equal(found.labeled.points.z, study(TABLE).labeled.points.z)


def test_a_few_new_gaps_and_new_rare_levels_are_only_noted():
    rng = np.random.default_rng(0)
    towns = [f"t{k}" for k in rng.geometric(0.05, 700)]
    others = POOL.assign(town=towns[400:], age=POOL.age.mask(POOL.index == 4))
    found = study(TABLE.assign(town=towns[:400]), others)
    assert not found.warnings
    assert says(found.notes, "'town'", "no labeled row") and says(found.notes, "'age'", "imputed")
    assert np.isnan(found.unlabeled.sample.points.z).sum() == 1


def test_the_default_covariates_are_pointed_out_where_they_can_bias_an_effect():
    assert says(study(TABLE).notes, "No covariates were named", "'d' can affect")
    for safe in (
        study(TABLE, covariates=USUAL),
        study(TABLE, needs=Needs()),
        study(TABLE[["d", "y"]]),
    ):
        assert not says(safe.notes, "No covariates were named")


def test_numbers_named_like_codes_get_a_note_and_stay_numbers():
    codes = np.arange(400) % 7
    found = study(TABLE.assign(state_fips=codes, visits=codes**2 % 5, race=codes % 2))
    assert says(found.notes, "The numbers in 'state_fips' are used as amounts", "category")
    assert "state_fips" in [feature.label for feature in found.layout.features]
    for values in (pd.Categorical(codes), codes + NOISE):
        assert not says(study(TABLE.assign(state_fips=values)).notes, "as amounts")


def test_a_level_of_one_row_is_pointed_out():
    misspelt = TABLE.assign(region=TABLE.region.mask(TABLE.index == 7, "nroth"))
    assert says(study(misspelt).notes, "In 'region', only one labeled row has 'nroth'")
    assert not says(study(TABLE).notes, "only one labeled row")
