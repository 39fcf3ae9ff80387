"""Fixed effects, offsets, multinomial terms and margins, against pyfixest and statsmodels."""

import maketables
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, softmax

import ppci_nb as ppci

pytestmark = pytest.mark.filterwarnings("ignore")


def panel(size=3000, authors=60, seed=0):
    rng = np.random.default_rng(seed)
    author, year = rng.integers(authors, size=size), rng.integers(8, size=size)
    own = rng.normal(size=authors)[author]
    x, z = 0.7 * own + rng.normal(size=size), rng.normal(size=size)
    region = rng.choice(["north", "south", "west"], size)
    index = 0.5 * x - 0.3 * z + 0.4 * (region == "south") + 0.6 * own + 0.1 * year
    days, y = rng.uniform(1, 3, size), index + rng.normal(size=size)
    chances = softmax(np.column_stack([0 * x, 0.5 * x, 0.4 * z - 0.3 * x]), axis=1)
    return pd.DataFrame({"author": author, "year": year, "x": x, "z": z, "region": region}).assign(
        days=days,
        w=rng.uniform(0.5, 2, size),
        y=y,
        y_hat=y + 0.3 * x + 0.5 * rng.normal(size=size),
        event=rng.binomial(1, expit(index - 0.5)),
        count=rng.poisson(days * np.exp(index / 2)),
        topic=np.array(["a", "b", "c"])[(rng.random((size, 1)) > chances.cumsum(axis=1)).sum(1)],
    )


def regress(rows, outcome, terms, family="linear", second=None, **options):
    estimand = ppci.Coefficients(terms, family=family)
    return ppci.estimate(rows, second, outcome=outcome, estimand=estimand, **options)


def hidden(rows, column, share, seed=1):
    return rows.assign(
        **{column: rows[column].where(np.random.default_rng(seed).random(len(rows)) < share)}
    )


ROWS = panel()
EXACT = {"iwls_tol": 1e-12, "iwls_maxiter": 100}


@pytest.mark.parametrize("effects", ["author", "author + year", "author + region^year"])
@pytest.mark.parametrize("cluster", [None, "author", "year"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_linear_fixed_effects_are_pyfixests(effects, cluster, weights):
    vcov = {"CRV1": cluster} if cluster else "hetero"
    peer = pyfixest.feols(f"y ~ x + z | {effects}", ROWS, vcov=vcov, weights=weights)
    table = regress(ROWS, "y", f"x + z | {effects}", cluster=cluster, weights=weights).table
    assert list(table.term) == ["x", "z"]
    np.testing.assert_allclose(table.estimate, peer.coef(), atol=1e-6)
    np.testing.assert_allclose(table.se, peer.se(), atol=1e-6)


def test_poisson_and_logistic_fixed_effects_are_pyfixests():
    peer = pyfixest.fepois("count ~ x + z | author + year", ROWS, vcov="hetero", **EXACT)
    table = regress(ROWS, "count", "x + z | author + year", "poisson").table
    np.testing.assert_allclose(table[["estimate", "se"]].T, [peer.coef(), peer.se()], atol=1e-6)
    peer = pyfixest.feglm("event ~ x + z | author + year", ROWS, "logit", **EXACT)
    table = regress(ROWS, "event", "x + z | author + year", "logistic").table
    np.testing.assert_allclose(table.estimate, peer.coef(), atol=1e-6)


@pytest.mark.parametrize("effects", ["", "author"])
def test_an_offset_is_statsmodels(effects):
    ours, theirs = (f" | {effects}", f" + C({effects})") if effects else ("", "")
    peer = smf.poisson(f"count ~ x + z{theirs}", ROWS, offset=np.log(ROWS.days)).fit(disp=0)
    table = regress(ROWS, "count", f"x + z + offset(log(days)){ours}", "poisson").table
    np.testing.assert_allclose(table.estimate, peer.params[table.term], atol=1e-6)


def test_multinomial_terms_and_margins_are_statsmodels():
    coded = ROWS.assign(topic=pd.Categorical(ROWS.topic).codes)
    peer = smf.mnlogit("topic ~ x + z", coded).fit(disp=0, cov_type="HC0")
    fit, order = regress(ROWS, "topic", "x + z", "multinomial"), ["x", "z", "Intercept"]
    np.testing.assert_allclose(fit.table.estimate, np.ravel(peer.params.loc[order].T), atol=1e-6)
    np.testing.assert_allclose(fit.table.se, np.ravel(peer.bse.loc[order].T), rtol=0.01)
    margins = fit.margins().table
    np.testing.assert_allclose(margins.estimate, peer.get_margeff().margeff.T.ravel(), atol=1e-6)


@pytest.mark.parametrize(
    ("outcome", "family", "model"),
    [("event", "logistic", smf.logit), ("count", "poisson", smf.poisson)],
)
def test_margins_are_statsmodels(outcome, family, model):
    peer = model(f"{outcome} ~ x + z", ROWS).fit(disp=0, cov_type="HC0").get_margeff()
    margins = regress(ROWS, outcome, "x + z", family).margins().table
    np.testing.assert_allclose(margins.estimate, peer.margeff, atol=1e-6)
    # Ours also count the sampling of the regressors.
    assert np.all((margins.se > 0.97 * peer.margeff_se) & (margins.se < 1.15 * peer.margeff_se))


def test_margins_follow_a_column_through_all_its_terms():
    formula = "x * region + I(x**2)"
    peer, fit = (
        smf.logit(f"event ~ {formula}", ROWS).fit(disp=0),
        regress(ROWS, "event", formula, "logistic"),
    )

    def mean(**values):
        return peer.predict(ROWS.assign(**values)).mean()

    expected = {"x": (mean(x=ROWS.x + 1e-5) - mean(x=ROWS.x - 1e-5)) / 2e-5}
    expected |= {f"region[{r}]": mean(region=r) - mean(region="north") for r in ("south", "west")}
    assert dict(fit.margins().table[["term", "estimate"]].values) == pytest.approx(
        expected, abs=1e-6
    )
    at = fit.margins(at={"x": [-1, 1], "region": "west"})
    assert list(at.table.estimate) == pytest.approx([mean(x=x, region="west") for x in (-1, 1)])
    assert len(fit.margins(at="region").table) == 3 and at.plot("table").axes


def test_the_error_of_a_margin_is_the_jackknifes():
    rows = panel(250)

    def margin(some):
        return smf.poisson("count ~ x", some).fit(disp=0).get_margeff().margeff[0]

    left_out = [margin(rows.drop(index=row)) for row in rows.index]
    se = regress(rows, "count", "x", "poisson").margins().se
    assert se == pytest.approx(np.std(left_out) * np.sqrt(249), rel=0.08)


@pytest.mark.parametrize(("outcome", "family"), [("y", "linear"), ("count", "poisson")])
def test_margins_are_the_same_whether_effects_are_absorbed_or_written_out(outcome, family):
    absorbed, written = (
        regress(ROWS, outcome, t, family) for t in ("x * z | year", "x * z + C(year)")
    )
    for at in (None, {"x": [0, 1]}):
        ours, theirs = (fit.margins(at).table.estimate[:2] for fit in (absorbed, written))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6 if at is None else 0.02)


@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "author"}, {"weights": "w"}, {"by": "region"}, {"method": "tmle"}],
    ids=str,
)
def test_levels_need_no_labels(options):
    rows = panel(8000, authors=800)
    few = hidden(rows, "y", 0.06)
    assert few.dropna().author.nunique() < 400
    fit = regress(few, "y", "x + z | author + year", predictions="y_hat", **options)
    full = regress(rows, "y", "x + z | author + year", **options)
    assert np.all(np.abs(fit.table.estimate - full.table.estimate) < 3.5 * fit.table.se)
    assert fit.se < 0.5 * regress(few.dropna(), "y", "x + z | author + year", **options).se
    report = str(fit)
    assert not fit.warnings and "no overlap" not in report and "p-value" in report
    # Labels alone lose one to each level, so their width says nothing of more labels'.
    assert "worth" not in report.lower() and "If all were labeled" not in report


@pytest.mark.parametrize(("outcome", "family"), [("y", "linear"), ("count", "poisson")])
def test_a_level_s_imputed_effect_does_not_bias_the_slope(outcome, family):
    """With no predictions, a label weighs much in what is imputed for the rest of its level."""
    errors = []
    for seed in range(6):
        rows = panel(10_000, authors=1000, seed=seed)
        full = regress(rows, outcome, "x | author", family)
        fit = regress(
            hidden(rows, outcome, 0.1, seed), outcome, "x | author", family, covariates=[]
        )
        errors.append((fit.estimate - full.estimate) / fit.se)
    assert abs(np.mean(errors)) < 1.2


def test_two_tables_share_their_levels():
    few = hidden(ROWS, "y", 0.15)
    second = few[few.y.isna()].drop(columns="y")
    fit = regress(few.dropna(), "y", "x | author", second=second, predictions="y_hat")
    assert abs(fit.estimate - regress(ROWS, "y", "x | author").estimate) < 3 * fit.se < 0.1


def test_few_rows_in_a_level_bias_log_odds_and_that_is_said():
    fit = regress(panel(authors=600), "event", "x | author", "logistic")
    assert "incidental-parameters" in [warning.code for warning in fit.warnings]
    assert not regress(ROWS, "event", "x | year", "logistic").warnings


@pytest.mark.parametrize(
    ("rows", "outcome", "terms", "family", "code"),
    [
        (ROWS, "y", "x + year | year", "linear", "unidentified-term"),
        (
            hidden(panel(authors=600), "event", 0.1),
            "event",
            "x | author",
            "logistic",
            "unsupported",
        ),
        (ROWS, "topic", "x + offset(z)", "multinomial", "unsupported"),
        (ROWS, "y", "x", "multinomial", "out-of-range"),
        (hidden(ROWS, "author", 0.99), "y", "x | author", "linear", "missing-values"),
    ],
)
def test_what_cannot_be_fitted_is_refused(rows, outcome, terms, family, code):
    with pytest.raises(ppci.InputError) as refusal:
        regress(rows, outcome, terms, family)
    assert refusal.value.code == code


def test_margins_outlive_a_change_to_the_table_and_are_saved(tmp_path):
    rows = hidden(ROWS, "event", 0.2)
    fit, twin = (regress(table, "event", "x + z", "logistic") for table in (rows, rows.copy()))
    rows.loc[:, "x"] = 0.0
    fit.save(tmp_path / "fit.nc")
    again = ppci.load(tmp_path / "fit.nc")
    assert str(again.margins()) == str(twin.margins())
    with pytest.raises(ppci.InputError, match="needs the rows"):
        again.margins(at="x")
    with pytest.raises(ppci.InputError, match="those of a regression"):
        ppci.estimate(ROWS, outcome="y", estimand=ppci.Mean(), covariates=[]).margins()


def test_margins_have_posterior_draws():
    few = hidden(panel(900), "y", 0.3)
    plain, drawn = (
        regress(few, "y", "x * z", predictions="y_hat", covariates=[], regression=model).margins()
        for model in ("auto", ppci.Bayes(chains=2, warmup=150, draws=200))
    )
    assert abs(drawn.estimate - plain.estimate) < plain.se
    assert drawn.se == pytest.approx(plain.se, rel=0.25)


def test_maketables_sets_it_beside_other_packages():
    few, terms = hidden(ROWS, "y", 0.2), "x + region | author+year"
    fit = regress(few, "y", terms, predictions="y_hat", cluster="author")
    peers = [pyfixest.feols(f"y ~ {terms}", ROWS), smf.ols("y ~ x + region", ROWS).fit()]
    table = maketables.ETable([fit, *peers], model_stats=["N", "n_labeled"]).df.droplevel(0)
    assert table.loc["x"].iloc[0].startswith(f"{fit.estimate:.3f}")
    assert (
        all(table.filter(like="south", axis=0).iloc[0])
        and len(table.filter(like="south", axis=0)) == 1
    )
    assert list(table.loc["author"]) == ["x", "x", "-"]
    assert table.loc["Labeled rows"].iloc[0] == f"{fit.n_labeled:,}"


def test_our_table_has_the_rows_that_journals_expect():
    fits = {
        "Pooled": regress(ROWS, "y", "x"),
        "Within": regress(hidden(ROWS, "y", 0.2), "y", "x | author", cluster="author"),
    }
    lines = [line.replace(" ", "") for line in ppci.compare(fits).to_markdown().splitlines()]
    assert {"|Fixedeffects:author|no|yes|", "|Numberofclusters|none|60|"} <= {*lines}
    assert {"|Allrows|3,000|3,000|", "|Labeledrows|3,000|611|"} <= {*lines}
