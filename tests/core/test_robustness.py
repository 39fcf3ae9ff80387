"""What the theory promises: double robustness, and the gain from unlabeled rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ppci_nb as ppci
from tests.core.plugins import KnownRegression, KnownRepresenter, findings, headline


def regression(rows):
    return 2 * rows.x + rows.d * (1 + 2 * rows.x)


def ate_representer(rows):
    return rows.d / expit(rows.x / 2) - (1 - rows.d) / expit(-rows.x / 2)


def wrong_regression(rows):
    return regression(rows) - rows.d * (1 + rows.x)


def wrong_representer(rows):
    return 2 * rows.d - 1 - rows.x


def density_ratio(rows, shift):
    return np.exp(shift * rows.x - shift**2 / 2)


def draw(size, rng, shift=0.0):
    x = rng.normal(shift, 1, size)
    rows = pd.DataFrame({"x": x, "d": rng.binomial(1, expit(x / 2))})
    return rows.assign(y=regression(rows) + rng.normal(size=size))


def scenario(name):
    """The tables, options, true representer and true effect."""
    rng = np.random.default_rng(1)
    data = draw(30_000, rng)
    if name == "missing outcomes":
        data["p"] = expit(data.x / 2)
        data.loc[rng.random(len(data)) > data.p, "y"] = np.nan
        return (data,), {"labeling": "p"}, ate_representer, 1.0
    shift, kappa = {"same": (0, 0.5), "shift": (0.6, 0.0), "mixture": (0.6, 0.3)}[name]

    def representer(rows):
        return ate_representer(rows) * (kappa + (1 - kappa) * density_ratio(rows, shift))

    pool = draw(30_000, rng, shift)[["x"]]
    return (data, pool), {"target": kappa}, representer, 1 + 2 * (1 - kappa) * shift


@pytest.mark.parametrize("method", ["ee", "tmle"])
@pytest.mark.parametrize("name", ["same", "shift", "mixture", "missing outcomes"])
def test_either_nuisance_may_be_wrong_but_not_both(name, method):
    tables, options, representer, truth = scenario(name)

    def error(gamma, alpha):
        learners = {"regression": KnownRegression(gamma), "riesz": KnownRepresenter(alpha)}
        found = findings(*tables, estimand=ppci.ATE("d"), method=method, **options, **learners)
        return abs(headline(found)[0] - truth), headline(found)[1]

    for pair in ((wrong_regression, representer), (regression, wrong_representer)):
        size, se = error(*pair)
        assert size < 3 * se < 0.25
    assert error(wrong_regression, wrong_representer)[0] > 0.4


def carried(method, shift):
    """The mean of y = 2x + noise under a shift, with exact weights and the regression x."""
    rng = np.random.default_rng(2)
    x, pool = rng.normal(size=40_000), pd.DataFrame({"x": rng.normal(shift, 1, 40_000)})
    found = findings(
        pd.DataFrame({"x": x, "y": 2 * x + rng.normal(size=len(x))}),
        pool,
        estimand=ppci.Mean(),
        target="unlabeled",
        method=method,
        regression=KnownRegression(lambda rows: rows.x),
        riesz=KnownRepresenter(lambda rows: density_ratio(rows, shift)),
    )
    return headline(found)[0] - 2 * shift, found


def test_the_papers_denominator_is_biased_under_shift_and_says_so():
    ratio = np.exp(-2 * 0.8**2)  # E[α²] / E[α³] for a Gaussian shift
    bias, found = carried("tmle-target-law", 0.8)
    assert bias == pytest.approx(-0.8 * (1 - ratio), abs=0.04)
    assert found.replicates[0].calibration == pytest.approx(ratio, abs=0.03)
    assert any("calibration ratio L/D is 0.2" in warning for warning in found.warnings)
    for method in ("ee", "tmle"):
        assert abs(carried(method, 0.8)[0]) < 0.05


def test_the_two_denominators_agree_without_shift():
    bias, found = carried("tmle-target-law", 0.0)
    assert bias == pytest.approx(carried("tmle", 0.0)[0], abs=1e-3)
    assert found.replicates[0].calibration == pytest.approx(1)
    assert not found.warnings


ORACLE = {
    "estimand": ppci.ATE("d"),
    "regression": KnownRegression(regression),
    "riesz": KnownRepresenter(ate_representer),
    "folds": 1,
}
NOISE, SPREAD = 2 + 2 * np.exp(1 / 8), 4.0  # E[α²σ²] and var m


def test_the_variance_is_the_bound_and_is_least_at_the_labeled_share():
    n, m, rng = 10_000, 30_000, np.random.default_rng(3)
    data, pool = draw(n, rng), draw(m, rng)[["x"]]
    kappas = np.array([0, 0.15, 0.25, 0.35, 0.6, 1])
    variances = [headline(findings(data, pool, target=k, **ORACLE))[1] ** 2 for k in kappas]
    bound = NOISE / n + SPREAD * (kappas**2 / n + (1 - kappas) ** 2 / m)
    np.testing.assert_allclose(variances, bound, rtol=0.05)
    assert kappas[np.argmin(variances)] == n / (n + m)

    pooled = findings(data, pool, **ORACLE)
    assert headline(pooled)[1] ** 2 == pytest.approx(min(variances))
    parts = pooled.parts
    np.testing.assert_allclose(
        [parts.outcome_noise, parts.labeled_averaging, parts.unlabeled_averaging],
        [NOISE / n, SPREAD * 0.25**2 / n, SPREAD * 0.75**2 / m],
        rtol=0.05,
    )
    assert parts.labels_alone == pytest.approx(headline(findings(data, **ORACLE))[1] ** 2)


def test_the_gain_is_real_over_repeated_samples():
    n, m, rng = 100, 900, np.random.default_rng(4)
    errors, alone = [], []
    for _ in range(60):
        data = draw(n, rng)
        errors.append(headline(findings(data, draw(m, rng)[["x"]], **ORACLE))[0] - 1)
        scores = ate_representer(data) * (data.y - regression(data)) + 2 * data.x
        alone.append(scores.mean())
    gain = (NOISE + SPREAD) / (NOISE + SPREAD * n / (n + m))
    assert np.mean(np.square(alone)) / np.mean(np.square(errors)) == pytest.approx(gain, rel=0.35)


def test_one_table_counts_the_chance_of_which_rows_are_labeled():
    """With labeling that follows x, the two-sample formula misses the gap between the sides."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=4000)
    data = pd.DataFrame({"x": x, "y": np.where(rng.random(4000) < expit(3 * x), x, np.nan)})
    exact = {"regression": KnownRegression(lambda r: r.x), "riesz": KnownRepresenter(lambda r: 1)}
    assert headline(
        findings(data, estimand=ppci.Mean(), covariates=["x"], **exact)
    ) == pytest.approx((x.mean(), x.std() / np.sqrt(4000)))
