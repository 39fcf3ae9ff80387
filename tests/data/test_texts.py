"""Documents and embeddings, as predictions and as covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.special import expit
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import Ridge

import ppci_nb as ppci
from ppci_nb.data.texts.encoding import MAX_LETTERS, encode
from ppci_nb.io.origin import Origin
from ppci_nb.learners import text as learning
from ppci_nb.progress import watch
from tests.data.reviews import reviews

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


def share(rows, second=None, **options):
    options = {"outcome": "happy", "estimand": ppci.Mean(), "covariates": []} | options
    return ppci.estimate(rows, second, **options)


def notes(fit):
    return " ".join(fit.to_dict()["notes"])


def with_vectors(size=900, dimensions=12, seed=0):
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(size, dimensions)).astype(np.float32)
    happy = 1.0 * (vectors.sum(axis=1) + rng.normal(size=size) > 0)
    return pd.DataFrame({"happy": np.where(np.arange(size) % 3, np.nan, happy), "v": [*vectors]})


@pytest.mark.parametrize("script", ["latin", "cyrillic", "chinese"])
def test_the_text_alone_narrows_the_interval_in_any_script(script):
    rows = reviews(script=script)
    fit = share(rows, predictions=ppci.Text("review"))
    assert fit.se < 0.75 * share(rows).se and not fit.warnings
    assert abs(fit.estimate - rows.truth.mean()) < 3 * fit.se
    assert "The text 'review' is a prediction of happy" in notes(fit)
    assert "was not adjusted for" in str(fit.methods())


def test_a_useless_text_costs_next_to_nothing():
    ratios = []
    for seed in range(5):
        rows = reviews(seed=seed)
        rows["review"] = reviews(seed=seed + 50).review
        ratios.append(share(rows, predictions="review").se / share(rows).se)
    assert 0.99 < np.mean(ratios) < 1.02


def test_no_label_reaches_its_own_prediction_and_the_rest_is_a_ridge_regression(monkeypatch):
    rows = with_vectors(200)
    x, fold = np.vstack(rows.v), np.arange(200) % learning.FOLDS
    y = x[:, :1] + np.random.default_rng(1).normal(size=(200, 1))
    encoded = encode(ppci.Text("v"), [(rows.v, Origin("the data"))])
    monkeypatch.setattr(learning, "_penalty", lambda *_: 30.0)
    monkeypatch.setattr(learning, "_TOLERANCE", 1e-6)
    found = learning.held_out_predictions(encoded, np.arange(200), y, fold)
    x, mean = x - x.mean(axis=0), y.mean()
    for number in range(learning.FOLDS):
        others = Ridge(30.0, fit_intercept=False).fit(x[fold != number], y[fold != number] - mean)
        expected = mean + others.predict(x[fold == number]).ravel()
        np.testing.assert_allclose(found[fold == number, 0], expected, atol=1e-4)


def test_as_a_covariate_it_removes_the_confounding_that_it_tells_of():
    rows, rng = reviews(3000), np.random.default_rng(2)
    rows["d"] = rng.binomial(1, expit(2 * rows.mood - 1))
    rows["y"] = rows.d + 2 * rows.mood + rng.normal(size=3000)
    ask = {"outcome": "y", "estimand": ppci.ATE("d")}
    fit = share(rows, covariates=[ppci.Text("review")], **ask)
    assert abs(fit.estimate - 1) < 3 * fit.se < 0.2 and share(rows, **ask).estimate > 1.7
    assert "The text 'review' is a covariate" in notes(fit)


def test_as_a_prediction_it_keeps_an_effect_that_shows_in_the_text():
    rows = reviews(3000)
    fit = share(rows, estimand=ppci.ATE("mood"), predictions="review")
    means = rows.groupby("mood").truth.mean()
    assert abs(fit.estimate - (means[1] - means[0])) < 3 * fit.se < 0.15


def test_one_text_cannot_have_two_roles():
    for options in ({"covariates": ["review"]}, {"cluster": "review"}):
        with pytest.raises(ppci.InputError) as refusal:
            share(reviews(), predictions=ppci.Text("review"), **options)
        assert refusal.value.code == "column-in-two-roles"
    with pytest.raises(ppci.InputError, match="belongs in predictions="):
        share(reviews(), by=ppci.Text("review"))


def test_a_text_that_is_not_named_is_left_out():
    rows = reviews()[["happy", "review"]]
    fit = share(rows, covariates=None)
    assert fit.estimate == pytest.approx(share(rows).estimate)
    assert "need a role" in " ".join([notes(fit), *fit.warnings])


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "shop"},
        {"weights": "weight"},
        {"by": "mood"},
        {"labeling": 0.2},
        {"method": "tmle", "repeats": 2},
        {"target": "rows"},
        {"estimand": ppci.Coefficients("mood | shop")},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_helps_with_every_design(options):
    rows = reviews()
    fit = share(rows, predictions=ppci.Text("review"), **options)
    options = {name: options[name] for name in options.keys() - {"labeling", "target"}}
    full = share(rows.assign(happy=rows.truth), **options)
    assert abs(fit.estimate - full.estimate) < 3.5 * fit.se
    assert fit.se < 0.9 * share(rows, **options).se


def test_two_tables_are_encoded_alike(tmp_path):
    rows = reviews()[["happy", "review"]]
    first, second = rows.dropna(), rows[rows.happy.isna()][["review"]]
    second.to_parquet(tmp_path / "second.parquet")
    fit = share(first, second, predictions="review")
    assert fit.se < 0.75 * share(first).se
    assert share(first, tmp_path / "second.parquet", predictions="review").ci == fit.ci
    with pytest.raises(ppci.InputError, match="review"):
        share(first, second.rename(columns={"review": "other"}), predictions="review")


def test_classes_and_a_predicted_treatment_are_learned_too():
    rows = reviews()
    kinds = np.where(rows.truth == 1, "glad", np.where(rows.mood == 1, "mixed", "cross"))
    rows["kind"] = pd.Series(kinds).where(rows.happy.notna())
    assert (
        share(rows, outcome="kind", predictions="review").se < 0.8 * share(rows, outcome="kind").se
    )
    rows["y"] = rows.truth + np.random.default_rng(0).normal(size=len(rows))
    ask = {"outcome": "y", "estimand": ppci.Coefficients("happy")}
    fit = share(rows, predictions={"happy": ppci.Text("review")}, **ask)
    assert abs(fit.estimate - 1) < 3 * fit.se < 0.3


def test_rows_with_no_text_stay():
    rows = reviews()
    rows.loc[::7, "review"] = None
    for role in ("predictions", "covariates"):
        fit = share(rows, **{role: [ppci.Text("review")]})
        assert (fit.n_labeled, fit.n_unlabeled) == (rows.happy.count(), rows.happy.isna().sum())


def test_it_guides_the_choice_of_rows_and_the_table_keeps_its_own_columns():
    rows = reviews()[["happy", "review", "truth"]]
    ask = {"outcome": "happy", "estimand": ppci.Mean(), "covariates": [], "predictions": "review"}
    table = rows.assign(happy=np.nan).drop(columns="truth")
    for _ in range(2):
        table = ppci.choose(table, budget=200, **ask).table
        table["happy"] = rows.truth.where(table.label_chosen > 0)
    assert table.review.equals(rows.review) and not table.filter(like="from").shape[1]
    assert table.label_chance.max() > 1.5 * table.label_chance.min()
    fit = ppci.estimate(table, **ask)
    assert abs(fit.estimate - rows.truth.mean()) < 3 * fit.se


def test_vectors_come_from_any_library(tmp_path):
    rows = with_vectors()
    lists = rows.assign(v=[vector.tolist() for vector in rows.v])
    rows.to_parquet(tmp_path / "v.parquet")
    lists.to_csv(tmp_path / "v.csv", index=False)
    fixed = pa.FixedSizeListArray.from_arrays(np.concatenate(rows.v), 12)
    tables = [
        lists,
        pl.from_pandas(rows),
        pl.from_pandas(rows).cast({"v": pl.Array(pl.Float32, 12)}),
        pa.table({"happy": rows.happy, "v": fixed}),
        pd.read_parquet(tmp_path / "v.parquet", dtype_backend="pyarrow"),
        tmp_path / "v.parquet",
        tmp_path / "v.csv",
    ]
    fit = share(rows, predictions="v")
    assert fit.se < 0.85 * share(rows).se
    for table in tables:
        assert share(table, predictions="v").ci == pytest.approx(fit.ci, abs=1e-6)


@pytest.mark.parametrize(
    ("cell", "words"),
    [([1.0, 2.0], "another length"), ([np.nan] * 12, "missing or infinite"), ("no", "flat list")],
)
def test_a_bad_vector_is_named(cell, words):
    rows = with_vectors()
    rows.at[41, "v"] = cell
    with pytest.raises(ppci.InputError, match=f"(?s){words}.*41") as refusal:
        share(rows, predictions="v")
    assert refusal.value.code == "bad-vectors"


def test_what_is_no_text_is_refused():
    rows = reviews()
    with pytest.raises(ppci.InputError, match="neither text nor vectors"):
        share(rows, predictions=ppci.Text("weight"))
    rows.loc[5, "review"] = "a" * (MAX_LETTERS + 1)
    with pytest.raises(ppci.InputError, match="over 100,000 characters"):
        share(rows, predictions="review")
    with pytest.raises(ppci.InputError, match="encoder= takes"):
        ppci.Text("review", TfidfVectorizer)


def test_a_function_is_asked_once_for_a_table_and_shows_progress():
    rows, calls, stages = reviews(), [], set()

    def encoder(texts):
        calls.append(len(texts))
        return TfidfVectorizer().fit_transform(texts).toarray()

    with watch(lambda label, done, total: stages.add(label)):
        fits = [share(rows, predictions=ppci.Text("review", encoder), seed=s) for s in (0, 1)]
    assert calls == [rows.review.nunique()] and "Encoding review" in stages
    assert fits[0].se < 0.75 * share(rows).se


def test_a_transformer_is_fitted_on_a_copy_unless_it_is_fitted():
    rows, fresh = reviews(), TfidfVectorizer()
    fit = share(rows, predictions=ppci.Text("review", fresh))
    assert fit.se < 0.75 * share(rows).se and not hasattr(fresh, "vocabulary_")
    blind = TfidfVectorizer().fit(["nothing alike"])
    assert share(rows, predictions=ppci.Text("review", blind)).se > 0.95 * share(rows).se


@pytest.mark.parametrize("gives", [lambda t: [[1.0]], lambda t: [[np.inf]] * len(t), lambda t: t])
def test_an_encoder_that_gives_no_matrix_is_refused(gives):
    with pytest.raises(ppci.InputError) as refusal:
        share(reviews(), predictions=ppci.Text("review", gives))
    assert refusal.value.code == "bad-vectors"


def test_a_saved_result_keeps_the_role(tmp_path):
    fit = share(reviews(), predictions=ppci.Text("review", TfidfVectorizer()))
    fit.save(tmp_path / "fit.nc")
    again = ppci.load(tmp_path / "fit.nc")
    assert (str(again), str(again.methods())) == (str(fit), str(fit.methods()))
    assert "TfidfVectorizer" in str(again.methods())


@pytest.mark.pretrained
def test_a_pretrained_model_knows_words_that_no_labeled_text_has():
    pytest.importorskip("sentence_transformers")
    animals = """dog cat horse cow sheep goat lion tiger bear wolf fox rabbit mouse deer monkey
    zebra otter badger camel donkey eagle falcon giraffe hamster leopard moose panda raccoon
    squirrel whale"""
    tools = """hammer wrench drill saw chisel pliers ladder shovel screwdriver bolt nail rivet clamp
    axe crowbar lathe mallet rake sander spanner trowel vise wheelbarrow hoe jigsaw grinder"""
    labeled = pd.DataFrame({"review": (animals + " " + tools).split()})
    labeled["happy"] = 1.0 * labeled.review.isin(animals.split())
    others = ["elephant", "kangaroo", "dolphin", "hacksaw"] * 200 + ["pig and so on. " * 200]
    rows = pd.concat([labeled, pd.DataFrame({"review": others})], ignore_index=True)
    model = "sentence-transformers/all-MiniLM-L6-v2"
    fit, counted = (share(rows, predictions=ppci.Text("review", by)) for by in (model, None))
    assert abs(fit.estimate - 0.74) < 0.1 < abs(counted.estimate - 0.74)
    assert "beginning of 1 text" in notes(fit) and "all-MiniLM-L6-v2" in str(fit.methods())
