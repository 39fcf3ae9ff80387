import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ppci_nb.data import Needs, clean_head
from ppci_nb.data.hashing import mix
from tests.data.helpers import assert_same_study, pool, says, study, trial

TABLE, POOL = trial(), pool()
GAPPY = TABLE.assign(
    age=TABLE.age.mask(TABLE.index % 9 == 0),
    region=TABLE.region.mask(TABLE.index % 11 == 0),
    y=TABLE.y.mask(TABLE.index > 150),
)

FRAMES = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "text": lambda frame: frame.astype(str),
    "padded text": lambda frame: " " + frame.astype(str) + " ",
    "decimals": lambda frame: frame.assign(income=[Decimal(str(x)) for x in frame.income]),
    "categorical": lambda frame: frame.astype(
        dict.fromkeys(["region", "married", "income"], "category")
    ),
    "booleans": lambda frame: frame.astype({"married": bool}),
    "yes and no": lambda frame: frame.assign(married=frame.married.map({0: "No", 1: "yes"})),
    "sparse": lambda frame: frame.astype({"married": pd.SparseDtype(int, 0)}),
    "repeated index": lambda frame: frame.set_axis(["x"] * len(frame)),
    "reversed index": lambda frame: frame.set_axis(frame.index[::-1]),
    "multi-index": lambda frame: frame.set_index([frame.region.to_numpy(), frame.index % 3]),
    "other names": lambda frame: frame.rename(columns=lambda name: f" {name.upper()}"),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "polars categories": lambda frame: pl.from_pandas(frame).cast({"region": pl.Categorical}),
    "arrow": pa.Table.from_pandas,
    "records": lambda frame: frame.to_records(index=False),
    "dict": lambda frame: frame.to_dict("list"),
}


@pytest.mark.parametrize("form", FRAMES.values(), ids=FRAMES)
def test_every_frame_gives_the_clean_study(form):
    clean = study(TABLE, POOL)
    for tables in [(form(TABLE), POOL), (TABLE, form(POOL)), (form(TABLE), form(POOL))]:
        found = study(*tables)
        assert_same_study(found, clean)
        assert not found.warnings
    assert_same_study(study(form(GAPPY)), study(GAPPY))


def test_arrays_and_integer_names():
    numbers, others = TABLE.drop(columns="region"), POOL.drop(columns="region")
    found = study(numbers.to_numpy(), others.to_numpy(), Needs("3", "discrete"), outcome=4)
    assert_same_study(found, study(numbers, others))
    assert (found.roles.needs.treatment, found.roles.covariates) == (3, (0, 1, 2))
    first = study(numbers.to_numpy()[:, ::-1], None, Needs(1), outcome=0, by=2)
    assert first.groups == (0, 1)


def test_the_order_of_columns_does_not_matter():
    backwards = ("married", "region", "income", "age")
    assert_same_study(study(TABLE, POOL[list(backwards)], covariates=backwards), study(TABLE, POOL))


def test_the_callers_data_is_never_changed_or_shared():
    data, others = TABLE.assign(w=1.0), POOL.copy()
    found = study(data, others, weights="w")
    for rows in (found.labeled, found.unlabeled.sample):
        rows.frame.iloc[:, -3] = 0.0
        rows.y[:] = rows.weight[:] = 0
    pd.testing.assert_frame_equal(data, TABLE.assign(w=1.0))
    pd.testing.assert_frame_equal(others, POOL)


def test_features_are_standardised_from_labeled_rows():
    found = study(TABLE, POOL)
    z = found.unlabeled.sample.points.z
    assert z.flags.c_contiguous and z.dtype == np.float64
    np.testing.assert_allclose(z[:, 0], (POOL.age - TABLE.age.mean()) / TABLE.age.std(ddof=0))
    np.testing.assert_allclose(z[:, -1], 2 * (POOL.married - TABLE.married.mean()))
    assert [f.kind for f in found.layout.features] == ["number"] * 2 + ["indicator"] * 3


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e9, 1e100])
def test_units_and_spellings_change_nothing(scale):
    def other(frame):
        region = frame.region.map({"north": "z", "south": "b", "Zürich": "a"})
        return frame.assign(income=(frame.income + 50) * scale, region=region)

    assert_same_study(study(other(TABLE), other(POOL)), study(TABLE, POOL))


def test_constant_and_duplicated_covariates_are_left_out():
    def padded(frame):
        return frame.assign(
            one=1.0,
            site="x",
            months=frame.age * 12,
            single=1 - frame.married,
            area=frame.region.str.upper(),
            blank=None,
            noise=np.resize([0.3, 0.1 + 0.2], len(frame)),
        )

    for others in (padded(POOL), POOL):
        found = study(padded(TABLE), others)
        assert_same_study(found, study(TABLE, POOL))
        assert says(found.notes, "constant", "'one'", "'site'", "'blank'")
        assert says(found.notes, "'months'", "duplicates 'age'")
        assert not found.warnings


def test_no_covariates_is_a_trial():
    found = study(TABLE, POOL, covariates=())
    assert found.labeled.points.z.shape == (200, 0)
    assert found.unlabeled.sample.points.z.shape == (300, 0)


@pytest.mark.parametrize(
    "levels",
    [
        (0, 1),
        (1, 2),
        (-1, 1),
        (0.0, 1.0),
        (False, True),
        ("0", "1"),
        ("no", "YES"),
        ("N", "Y"),
        ("FALSE", "True"),
        ("Control", "treated"),
        ("placebo", "aspirin"),
        ("untreated", "treated"),
        ("nonsmoker", "smoker"),
        ("not trained", "trained"),
        ("Control group", "Treatment group"),
    ],
    ids=str,
)
def test_spellings_of_a_treatment(levels):
    found = study(TABLE.assign(d=TABLE.d.map(dict(enumerate(levels)))))
    assert_same_study(found, study(TABLE))
    treatment = found.layout.treatment
    assert treatment.control_is_first
    spellings = [str(levels[1]).swapcase(), levels[0], "true", "No"]
    assert treatment.codes(spellings, "the policy").tolist() == [1, 0, 1, 0]


def test_one_column_may_mix_spellings():
    mixed = np.where(
        TABLE.d, np.resize(["Yes", "yes ", "Y", "TRUE"], 200), np.resize(["no", "N"], 200)
    )
    assert_same_study(study(TABLE.assign(d=mixed)), study(TABLE))


@pytest.mark.parametrize("levels", [("a", "b"), ("m", "f"), ("b", "c"), ("drug", "diet")], ids=str)
def test_the_control_is_not_guessed(levels):
    frame = TABLE.assign(d=TABLE.d.map(dict(enumerate(levels))))
    assert not study(frame).layout.treatment.control_is_first


def test_several_arms_and_doses():
    doses = TABLE.assign(d=np.resize(["low", "none", "high"], 200))
    assert study(doses).layout.treatment.levels == ("none", "high", "low")
    assert study(TABLE.assign(d=np.resize([20, 5, 10], 200)), needs=Needs("d")).layout.arms == 3
    found = study(TABLE.drop(columns="d"), needs=Needs("income"))
    assert found.layout.continuous
    assert study(TABLE.astype({"age": "category"}), needs=Needs("age")).layout.continuous
    assert found.labeled.points.d.std() == pytest.approx(1)


@pytest.mark.parametrize("levels", [(False, True), ("No", "YES"), ("failure", "success")], ids=str)
def test_binary_outcomes_become_zero_and_one(levels):
    high = (TABLE.y > 3).astype(int)
    found = study(TABLE.assign(y=high.map(dict(enumerate(levels))).mask(TABLE.index > 150)))
    np.testing.assert_array_equal(found.labeled.y, high[:151])
    assert says(found.notes, f"{levels[1]!r} counts as 1")


def test_an_outcome_of_ones_and_twos_keeps_its_numbers():
    found = study(TABLE.assign(y=1 + (TABLE.y > 3)))
    assert set(found.labeled.y) == {1, 2}
    assert says(found.notes, "1 and 2")


def test_missing_outcomes_make_one_table():
    found = study(GAPPY.assign(d=GAPPY.d.mask(GAPPY.index > 190)))
    assert found.single_table and not found.unlabeled.has_treatment
    np.testing.assert_array_equal(found.unlabeled.sample.position, np.arange(49))
    np.testing.assert_array_equal(found.unlabeled.sample.points.d[:40], TABLE.d[151:191])
    assert "d" not in study(TABLE, POOL).unlabeled.sample.frame
    assert study(TABLE, trial(seed=3)).unlabeled.has_treatment


def test_gaps_stay_and_get_an_indicator():
    found = study(GAPPY)
    labels = [feature.label for feature in found.layout.features]
    z, gaps = found.labeled.points.z, GAPPY.age[:151].isna()
    np.testing.assert_array_equal(np.isnan(z[:, 0]), gaps)
    np.testing.assert_array_equal(z[:, labels.index("age (missing)")] > 0, gaps)
    assert says(found.notes, "'age' and 'region'", "imputed")


@pytest.mark.parametrize(
    "spell",
    [
        lambda days: days.dt.date,
        lambda days: days.astype("category"),
        lambda days: days.dt.tz_localize("Asia/Tokyo"),
        lambda days: days.dt.to_period("D"),
        *(
            lambda days, f=f: days.dt.strftime(f)
            for f in (
                "%Y-%m-%d",
                "%d/%m/%Y",
                "%m/%d/%y",
                "%d.%m.%Y",
                "%d %b %Y",
                "%B %d, %Y",
                "%Y/%m/%d %H:%M",
            )
        ),
    ],
)
def test_every_spelling_of_a_date_gives_one_study(spell):
    offsets = TABLE.income.round() % 700
    days = datetime.datetime(2020, 1, 1) + pd.to_timedelta(offsets, unit="D")
    assert_same_study(study(TABLE.assign(seen=spell(days))), study(TABLE.assign(seen=days)))
    assert says(study(TABLE.assign(seen=days)).notes, "dates in 'seen'")


def test_durations_are_days():
    offsets = TABLE.income.round() % 700
    waited = pd.to_timedelta(offsets, unit="D")
    assert_same_study(study(TABLE.assign(wait=waited)), study(TABLE.assign(wait=offsets)))


def test_rare_levels_are_pooled():
    towns = [f"town {k}" for k in [*np.resize(range(8), 170), *range(100, 115), *range(100, 115)]]
    found = study(TABLE.assign(town=towns))
    assert sum(feature.column == "town" for feature in found.layout.features) == 8
    assert says(found.notes, "'town' has 23 levels", "15 rarest")


def test_brackets_and_declared_codes_are_categories():
    frame = TABLE.assign(
        kids=np.resize(["0", "1", "2", "3+"], 200), code=pd.Categorical(TABLE.age % 3)
    )
    columns = [feature.column for feature in study(frame).layout.features]
    assert (columns.count("kids"), columns.count("code")) == (3, 2)


def test_more_covariates_than_rows_is_noted():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 80)))
    found = study(wide.assign(d=np.resize([0, 1], 30), y=TABLE.y[:30]))
    assert says(found.notes, "more covariates") and not found.warnings


def test_encode_and_decode_undo_each_other():
    found = study(GAPPY.assign(d=GAPPY.d.map({0: "no", 1: "yes"})))
    layout, rows = found.layout, found.labeled
    altered = layout.encode(rows.frame.assign(d=1))
    np.testing.assert_array_equal(altered.z, rows.points.z)
    assert (altered.d == 1).all()
    plain = layout.decode(rows.points.d, rows.points.z)
    np.testing.assert_array_equal(plain.age, GAPPY.age[:151])
    np.testing.assert_array_equal(plain[["d", "married"]], GAPPY[["d", "married"]][:151])
    filled = layout.decode(rows.points.d, np.nan_to_num(rows.points.z), text=True)
    assert filled.age[0] == pytest.approx(GAPPY.age[:151].mean())
    assert filled.region.tolist() == GAPPY.region[:151].fillna("(missing)").tolist()
    assert filled.d.tolist() == rows.frame.d.tolist()


def test_clean_head_types_like_the_rows_and_never_raises():
    frame = TABLE.astype({"age": str, "married": bool})
    head = clean_head(frame.assign(bad=np.inf, nested=[[1]] * 200), rows=50)
    expected = study(frame).labeled.frame[:50].drop(columns="d")
    pd.testing.assert_frame_equal(head[expected.columns], expected)


def test_design_columns_are_not_covariates():
    frame = TABLE.assign(w=TABLE.age / 7, school=TABLE.index // 5, guess=TABLE.y * 2, p=0.5)
    found = study(frame, weights="W", cluster="school", predictions=("guess",), labeling="p")
    assert found.roles.covariates == ("age", "income", "region", "married")
    np.testing.assert_array_equal(found.labeled.weight, frame.w)
    assert found.labeled.predictions.std() == pytest.approx(1)


def test_groups_are_sorted_covariates():
    found = study(TABLE, POOL, covariates=("age",), by="region")
    assert found.groups == ("north", "south", "Zürich")
    assert np.array(found.groups)[found.unlabeled.sample.group].tolist() == POOL.region.tolist()
    assert found.roles.covariates == ("age", "region") and says(found.notes, "Added", "'region'")
    ranked = pd.Categorical(TABLE.region, ["Zürich", "north", "south"], ordered=True)
    assert study(TABLE.assign(region=ranked), by="region").groups == ("Zürich", "north", "south")


@pytest.mark.parametrize("dtype", [float, str, "category", "Int64", object])
def test_clusters_match_across_dtypes(dtype):
    ids = pd.Series(np.arange(200) // 4 - 3)
    found = study(TABLE.assign(c=ids), POOL[:200].assign(c=ids.astype(dtype)), cluster="c")
    np.testing.assert_array_equal(found.labeled.cluster, found.unlabeled.sample.cluster)
    assert len(set(found.labeled.cluster)) == 50


def test_what_the_second_table_lacks_or_adds_is_noted():
    found = study(
        TABLE.assign(c=TABLE.index // 4), POOL.assign(w=2.0, y=1), cluster="c", weights="w"
    )
    assert found.unlabeled.sample.cluster is None and found.unlabeled.total_weight == 600
    assert says(found.warnings, "no column 'c'", "independent")
    assert says(found.notes, "'w' are in the unlabeled table")
    assert says(found.notes, "'y'", "not used")


def test_the_hash_is_splitmix64():
    key = int(mix(np.array([0]), 0)[0])

    def scramble(word):
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        return word ^ word >> 31

    assert scramble(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF  # the generator's first output
    assert key == scramble(0xE220A8397B1DCDAF)
    positions = np.arange(20_000)
    first, second = (mix(positions, seed) / 2**64 for seed in (1, 2))
    assert abs(first.mean() - 0.5) < 0.01 and abs(np.corrcoef(first, second)[0, 1]) < 0.03
    np.testing.assert_array_equal(positions, np.arange(20_000))
