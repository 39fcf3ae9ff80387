"""From draws of the regression to draws of the effect."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logit

import ppci_nb as ppci
from ppci_nb.bayes import posterior
from ppci_nb.bayes.scores import Drawn, DrawnScores
from ppci_nb.data import unlabeled as unlabeled_rows
from tests.bayes.exact import Exact, answer, columns, findings, fit, table, true_alpha
from tests.core.plugins import KnownRepresenter

pytestmark = pytest.mark.arviz
KNOWN = {"riesz": KnownRepresenter(true_alpha), "loss": "auto"}


def literal(data, other, beta, masses, other_masses, method, one_table, bounds):
    """One draw of the ATE, as printed."""
    w, v = masses * data.w, other_masses * other.w

    def gamma(rows, steps):
        value, push = columns(rows[["d", "x1", "x2"]]) @ beta, steps[rows.d] * true_alpha(rows)
        if bounds is None:
            return value + push
        share = np.clip((value - bounds[0]) / np.ptp(bounds), 1e-6, 1 - 1e-6)
        return bounds[0] + np.ptp(bounds) * expit(logit(share) + push)

    def correction(steps, arms=(0, 1)):
        return w @ (data.d.isin(arms) * true_alpha(data) * (data.y - gamma(data, steps)))

    step = np.zeros(2)
    for arm in (0, 1) if method == "tmle" else ():
        step[arm] = brentq(lambda e, arm=arm: correction(np.full(2, e), [arm]), -5, 5, xtol=1e-14)
    m, other_m = (gamma(r.assign(d=1), step) - gamma(r.assign(d=0), step) for r in (data, other))
    if one_table:
        kappa = data.w.sum() / (data.w.sum() + other.w.sum())
        return (correction(step) / kappa + w @ m + v @ other_m) / (w.sum() + v.sum())
    kappa = len(data) / (len(data) + len(other))
    return (correction(step) + kappa * w @ m) / w.sum() + (1 - kappa) * v @ other_m / v.sum()


@pytest.mark.parametrize("one_table", [False, True])
@pytest.mark.parametrize(("method", "bounds"), [("ee", None), ("tmle", None), ("tmle", (-9, 12))])
def test_draws_follow_the_formula(monkeypatch, method, bounds, one_table):
    rng = np.random.default_rng(0)
    rows = table(1700, 0).assign(w=rng.uniform(0.5, 2, 1700))
    data, other = rows[:200], rows[200:].assign(y=np.nan)
    masses = [rng.standard_exponential((len(part), 10)) for part in (data, other)]

    def given(piece):
        return masses[int(np.isnan(piece.sample.y[0]))][piece.rows].T

    monkeypatch.setattr(DrawnScores, "masses", property(given))
    monkeypatch.setattr(posterior, "omitted_covariance", lambda fit, drawn, draws, _: 0 * draws[0])
    tables = [rows.assign(y=data.y)] if one_table else [data, other.drop(columns=["d", "y"])]
    options = {"method": method, "bounds": bounds, "regression": Exact(chains=1, draws=10)}
    found = findings(*tables, weights="w", **options, **KNOWN)
    expected = [
        literal(data, other, beta, masses[0][:, b], masses[1][:, b], method, one_table, bounds)
        for b, beta in enumerate(found.regression_draws.beta.T)
    ]
    np.testing.assert_allclose(found.estimates.draws[:, 0], expected, atol=1e-7)


def test_shrunken_weights_do_not_narrow_the_interval():
    """With a correct linear model the estimate's variance is the same for any multiple of α."""
    rows = table(2000, 1)
    rows["d"] = np.arange(2000) % 2
    rows["y"] = rows.x1 + rows.d + np.random.default_rng(2).normal(size=2000)
    for share in (1.0, 0.6):
        riesz = KnownRepresenter(lambda rows, share=share: share * (4 * rows["d"] - 2))
        found = findings(rows, riesz=riesz, loss="auto")
        assert found.estimates.se[0] == pytest.approx(2 / np.sqrt(2000), rel=0.06)


def test_masses_are_independent_exponentials():
    keys = np.random.default_rng(0).integers(2**64, size=300, dtype=np.uint64)
    masses = Drawn(None, None, slice(None), keys, 0).masses(np.arange(300, dtype=np.uint64))
    assert stats.kstest(masses.ravel(), "expon").pvalue > 0.01
    assert masses.mean(axis=0).var() * 300 == pytest.approx(1, abs=0.25)
    assert masses.mean(axis=1).var() * 300 == pytest.approx(1, abs=0.25)


def coverage(reps, size=300, bend=0.0, **options):
    """Of the corrected and of the plug-in 95% intervals."""
    hits = []
    for seed in range(reps):
        regression = Exact(chains=1, draws=300)
        found = findings(table(size, seed, bend=bend), regression=regression, folds=2, **options)
        both = [found.estimates.draws[:, 0], found.plug_in]
        low, high = np.quantile(both, [0.025, 0.975], axis=1)
        hits.append((low <= 1) & (high >= 1))
    return np.mean(hits, axis=0)


def test_intervals_cover_only_with_the_dirichlet_weights(monkeypatch):
    assert coverage(60, **KNOWN)[0] >= 0.88
    monkeypatch.setattr(Drawn, "masses", lambda self, units: np.ones((len(self.keys), len(units))))
    assert coverage(30, **KNOWN)[0] < 0.5


def test_correction_rescues_a_misspecified_regression():
    corrected, plug_in = coverage(60, size=1500, bend=1.0, **KNOWN)
    assert corrected >= 0.85
    assert plug_in < 0.5


def wide_table(size, seed, dose=False):
    rows, rng = table(size, seed, dose), np.random.default_rng([seed, 1])
    return rows.assign(g=rng.choice(list("abc"), size), guess=rows.y + rng.normal(0, 0.5, size))


CASES = {
    "att": {"estimand": ppci.ATT("d")},
    "ape": {"estimand": ppci.APE("d", policy=lambda rows: (rows["x1"] > 0) * 1, baseline=0)},
    "ame": {"estimand": ppci.AME("d")},
    "bounded ame": {"estimand": ppci.AME("d"), "bounds": (-60, 60)},
    "shift": {"estimand": ppci.Shift("d", by=0.3)},
    "mean": {"estimand": ppci.Mean(), "target": "unlabeled"},
    "functional": {"estimand": ppci.Functional(lambda rows, g: rows["x1"] * g(rows.assign(d=1)))},
    "groups": {"by": "g"},
    "arms": {},
    "repeats": {"repeats": 3},
    "labeled": {"target": "labeled"},
    "labeling": {"labeling": 0.4},
    "gaps": {},
    "predictions": {"predictions": "guess"},
    "predicted mean": {"estimand": ppci.Mean(), "predictions": "guess"},
}


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize("case", CASES)
def test_posterior_agrees_with_the_estimating_equation(case, method):
    """With a correct regression and many rows the two have the same centre and spread."""
    rows = wide_table(2500, 3, dose="ame" in case or case == "shift")
    if case == "arms":
        rows["d"] = np.where(rows.g == "a", "other", np.where(rows.d, "new", "usual"))
        options = {"estimand": ppci.ATE("d", control="usual")}
    else:
        options = CASES[case]
    if case == "gaps":
        rows.loc[::17, "x2"] = np.nan
    tables = [rows[:1000], rows[1000:].drop(columns="y")]
    if case == "labeling":
        tables = [rows.assign(y=rows.y[:1000])]
    options = {"covariates": ["x1", "x2"], "method": method, "folds": 3} | options
    drawn = answer(*tables, regression=Exact(chains=2), **options).estimates
    solved = answer(*tables, regression="linear", **options).estimates
    assert drawn.labels == solved.labels
    assert len(drawn.labels) > 1 or case not in ("groups", "arms")
    assert np.all(np.abs(drawn.values - solved.values) < 0.4 * solved.se)
    np.testing.assert_allclose(drawn.se, solved.se, rtol=0.13)


def test_clusters_share_one_mass_across_samples_and_widen_the_tails():
    rows = table(1200, 4).assign(school=np.arange(1200) % 12)
    rows["x1"] += np.random.default_rng(0).normal(size=12)[rows.school]
    rows["y"] = 3 * rows.x1 + 0.1 * rows.x2
    tables = rows[:600], rows[600:].drop(columns="y")
    options = {"estimand": ppci.Mean(), "covariates": ["x1"], "cluster": "school"}
    drawn = findings(*tables, **options).estimates
    means = rows.groupby("school").y.mean()
    assert drawn.se[0] == pytest.approx(means.sem(), rel=0.08)
    t_width = 2 * stats.t.ppf(0.975, 11) * means.sem()
    assert np.ptp(drawn.intervals(0.95)) == pytest.approx(t_width, rel=0.1)


@pytest.mark.parametrize("cluster", [None, "school"])
def test_rows_beyond_the_sample_enter_the_mean_and_the_spread(monkeypatch, tmp_path, cluster):
    rows = table(6200, 5).assign(school=np.arange(6200) // 4 % 1200)
    rows["y"] += 200 * rows.d * rows.x2  # The unlabeled rows' average is most of the error.
    data, other = rows[:200], rows[200:].drop(columns=["d", "y"])
    options = {"covariates": ["x1", "x2"], "cluster": cluster, "target": "unlabeled"}
    whole = findings(data, other, **options)
    monkeypatch.setattr(unlabeled_rows, "SAMPLE_ROWS", 500)
    sampled = findings(data, other, **options)
    assert len(sampled.design.unlabeled) == 500
    se = whole.estimates.se[0]
    assert sampled.estimates.values[0] == pytest.approx(whole.estimates.values[0], abs=0.15 * se)
    assert sampled.estimates.se[0] == pytest.approx(se, rel=0.08)
    assert sampled.plug_in.mean() == pytest.approx(whole.plug_in.mean(), abs=0.05)

    other.to_parquet(tmp_path / "other.parquet", row_group_size=777)
    monkeypatch.setattr(unlabeled_rows, "chunk_rows", lambda width: 333)
    streamed = findings(data, tmp_path / "other.parquet", **options)
    np.testing.assert_allclose(streamed.estimates.draws, sampled.estimates.draws, atol=1e-8)


def test_no_array_has_a_row_for_each_unlabeled_row_and_draw():
    data, other = table(100, 6), table(20_000, 7).drop(columns=["d", "y"])
    tracemalloc.start()
    findings(data, other, regression=Exact(chains=2), method="tmle")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 1000 * 8 / 4


def test_logit_targeting_survives_a_root_at_infinity():
    rows = table(200, 8)
    rows["y"] = (rows.d == 1) * 1
    rows.loc[rows.index[rows.d == 0][:1], "y"] = 1
    theta = findings(rows, method="tmle", covariates=["x1", "x2"]).estimates.draws
    assert np.all(np.abs(theta) <= 1)
    assert theta.mean() > 0.9


def test_p_value_agrees_with_the_interval():
    rows = table(300, 9)
    estimates = findings(rows.assign(y=rows.y - 0.85 * rows.d)).estimates
    p = estimates.p_values[0]
    assert 0.002 < p < 1
    assert np.abs(estimates.intervals(1 - p)).min() < 1e-9
    assert findings(rows).estimates.p_values[0] < 1e-4


def test_target_law_is_refused():
    with pytest.raises(ppci.InputError, match="posterior has no folds"):
        fit(table(100, 0), method="tmle-target-law")
