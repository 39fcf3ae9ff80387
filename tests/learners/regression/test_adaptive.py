"""The default regression against known functions, and its derivatives against finite ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from ppci_nb.learners.regression.adaptive import Adaptive
from ppci_nb.learners.regression.adaptive.fit import Jacobian, SmoothFit
from ppci_nb.learners.regression.adaptive.search import search
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence
from ppci_nb.learners.regression.linear import Linear
from ppci_nb.learners.regression.trees import Boosting, Forest
from tests.learners.regression.fits import training_of, with_categories, world

PACKAGE = "ppci_nb.learners.regression.adaptive"
SHAPES = {
    "splines": lambda r: 2 * np.sin(2 * r.x0) + r.d * np.abs(r.x1),
    "interactions": lambda r: r.x0 * r.x1 + r.d * r.x2 * r.x3,
    "thresholds": lambda r: 3.0 * (r.x0 > 0.3) * (r.x1 < 0.5) + 2.0 * r.d * (r.x2 > -0.4),
    "dense directions": lambda r: 3 * np.exp(0.3 * (r.x0 - r.x1 + r.x2 + r.x3)) + r.d,
}


def error_of(learner, truth, n=1000, columns=4, noise=None, seed=0):
    rows, rng = world(n, seed, columns)
    scatter = rng.normal(size=n) if noise is None else noise(rows, rng)
    training = training_of(rows.assign(y=truth(rows) + scatter))
    fit, fresh = learner.fit(training, 0), world(2000, 99, columns)[0]
    return np.mean((fit(training.layout.encode(fresh)) - truth(fresh)) ** 2), fit


@pytest.mark.parametrize("shape", SHAPES)
def test_finds_each_kind_of_shape(shape):
    error, fit = error_of(Adaptive(), SHAPES[shape])
    assert shape in fit.description
    assert error < min(0.15, 0.3 * error_of(Linear(), SHAPES[shape])[0])


def test_a_linear_truth_costs_little_more_than_least_squares():
    def line(r):
        return r.x0 - r.x1 + r.d * (1 + r.x2)

    errors = [
        [error_of(learner, line, seed=seed)[0] for learner in (Adaptive(), Linear())]
        for seed in range(6)
    ]
    ours, least_squares = np.mean(errors, axis=0)
    assert ours < 1.5 * least_squares


def test_few_covariates_that_matter_among_more_than_the_rows():
    error, _ = error_of(Adaptive(), lambda r: 2 * r.x5 - 2 * r.x150 + r.d, n=150, columns=200)
    assert error < 0.5


def test_wild_outcomes_in_one_corner_do_not_bend_the_fit():
    def noise(rows, rng):
        return np.exp(rows.x0) * (rng.lognormal(0, 1.2, len(rows)) - np.exp(0.72))

    errors = [
        [error_of(learner, lambda r: r.x1 + r.d, noise=noise, seed=seed)[0] for learner in pair]
        for seed in range(4)
        for pair in [(Adaptive(), Linear())]
    ]
    ours, least_squares = np.mean(errors, axis=0)
    assert ours < least_squares


def test_a_separable_binary_outcome_stays_a_probability():
    rows, _ = world(400, 3)
    training = training_of(rows.assign(y=(rows.x0 + rows.d > 1) * 1))
    fresh = world(1000, 4)[0]
    chances = Adaptive().fit(training, 0)(training.layout.encode(fresh))
    assert np.all((chances > 0) & (chances < 1))
    assert np.mean((chances - (fresh.x0 + fresh.d > 1)) ** 2) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_a_logistic_fit_with_extreme_chances_does_not_diverge(seed):
    rows, rng = world(900, seed, dose=True)
    chance = expit(2 * np.sin(rows.d) + rows.d * rows.x1 + 2.0 * (rows.x2 > 0))
    training = training_of(rows.assign(y=rng.binomial(1, chance)))
    assert np.mean((Adaptive().fit(training, 0)(training.labeled.points) - chance) ** 2) < 0.02


def test_rows_beyond_the_search_are_left_to_trees(monkeypatch):
    def board(r):
        return np.sign(r.x0) * (np.floor(2 * np.abs(r.x1)) % 2) + np.floor(3 * r.x2) % 2 + r.d

    monkeypatch.setattr("ppci_nb.learners.regression.adaptive.search._STAGE_ROWS", (250, 500))
    with_trees, fit = error_of(Adaptive(), board, n=4000)
    monkeypatch.setattr("ppci_nb.learners.regression.adaptive.learner._MIN_ROWS_TO_BOOST", 10**9)
    assert "boosted trees" in fit.description
    assert with_trees < 0.7 * error_of(Adaptive(), board, n=4000)[0]


def test_a_rough_pattern_is_finished_with_trees(monkeypatch):
    def board(r):
        return 2 * ((np.floor(1.5 * r.x0) + np.floor(1.5 * r.x1)) % 2) + r.x0 + r.x1 + r.d

    with_trees, fit = error_of(Adaptive(), board, n=12_000)
    monkeypatch.setattr(f"{PACKAGE}.learner._MIN_ROWS_TO_BOOST", 10**9)
    assert "boosted trees" in fit.description
    assert with_trees < 0.7 * error_of(Adaptive(), board, n=12_000)[0]


def test_a_later_stage_finds_a_term_too_faint_for_the_first(monkeypatch):
    def faint(r):
        return 2 * np.sin(2 * r.x0) + 0.12 * r.x2 * r.x3 + r.d

    monkeypatch.setattr(f"{PACKAGE}.search._STAGE_ROWS", (200, 10**6))
    error, fit = error_of(Adaptive(), faint, n=8000)
    assert ("product", (2, 3)) in [term[:2] for term in fit.terms]
    assert error < 0.12**2


def test_levels_that_the_first_stage_lacks_are_fitted_in_the_last(monkeypatch):
    rows, rng = world(3000, 7)
    rows, effect = with_categories(rows, rng, [150])
    training = training_of(rows.assign(y=effect + 0.3 * rng.normal(size=3000)))
    monkeypatch.setattr(f"{PACKAGE}.search._STAGE_ROWS", (300,))
    fitted = Adaptive().fit(training, 0)(training.labeled.points)
    # A level's mean of 20 rows errs by this much, and a level that was left out by about 1.
    assert np.mean((fitted - effect) ** 2) < 2 * 0.3**2 / 20


@pytest.mark.parametrize("learner", [Boosting(), Forest()])
def test_trees_learn_a_step(learner):
    truth = SHAPES["thresholds"]
    assert error_of(learner, truth)[0] < 0.2 * error_of(Linear(), truth)[0]


@pytest.mark.parametrize("dose", [False, True])
def test_linear_is_weighted_least_squares(dose):
    rows, rng = world(200, 1, dose=dose)
    rows = rows.assign(y=1e6 + rows.x0**2 + rng.normal(size=200), w=rng.uniform(0.5, 2, 200))
    training = training_of(rows, weights="w")
    x = np.column_stack([np.ones(200), rows.filter(like="x")])
    x, root = np.hstack([x, x * rows.d.to_numpy()[:, None]]), np.sqrt(rows.w.to_numpy())
    expected = x @ np.linalg.lstsq(x * root[:, None], (rows.y - 1e6) * root, rcond=None)[0]
    found = Linear().fit(training, 0)(training.labeled.points) - 1e6
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("binary", [False, True])
def test_slopes_in_the_dose_are_exact(binary):
    rows, rng = world(900, 2, dose=True)
    signal = 2 * np.sin(rows.d) + rows.d * rows.x1 + 2.0 * (rows.x2 > 0)
    y = rng.binomial(1, expit(signal)) if binary else signal + rng.normal(size=900)
    training = training_of(rows.assign(y=y))
    fit, points = Adaptive().fit(training, 0), training.labeled.points
    up, down = (points.at(points.d + step) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(fit.slope(points), (fit(up) - fit(down)) / 2e-6, atol=1e-6)
    sums, each_row = fit.linearisation.sums, np.eye(900)
    finite = (sums(up, each_row) - sums(down, each_row)) / 2e-6
    np.testing.assert_allclose(sums(points, each_row, is_slope=True), finite, atol=1e-6)


@pytest.mark.parametrize("sizes", [[], [25], [25, 18]], ids=["plain", "levels", "crossed"])
@pytest.mark.parametrize("binary", [False, True])
def test_the_linearisation_tells_how_a_prediction_answers_to_one_outcome(
    binary, sizes, monkeypatch
):
    n = 900 if sizes else 300
    rows, rng = world(n, 5)
    rows, effect = with_categories(rows, rng, sizes)
    signal = rows.x0 + effect
    y = rng.binomial(1, expit(signal)) if binary else 50 * signal + 50 * rng.normal(size=n)
    training = training_of(rows.assign(y=y))
    smoother, points = search(training).smoother, training.labeled.points
    assert len({term.levels for term in smoother.terms} - {None}) == len(sizes)
    # The first row, and some that share a level with the row whose outcome changes.
    alike = [np.flatnonzero(rows[c] == rows[c][17])[-2:] for c in rows.filter(like="x_")]
    spots = points.take(np.concatenate([[0], *alike]))
    monkeypatch.setattr(f"{PACKAGE}.smoother._MAX_DRIFT", 0.0)

    def settled():
        for _ in range(8):
            smoother.refit(smoother.terms, tune=False)
        return SmoothFit.of(smoother)

    before = settled()
    jacobian = Jacobian.of(before, smoother, training, smoother.prior_precisions)
    weights, _ = jacobian.propagate(jacobian.sums(spots, np.eye(len(spots))))
    smoother.y = smoother.y + 1e-4 * (np.arange(n) == 17)
    change = (settled()(spots) - before(spots)) / (1e-4 * smoother.link.unit)
    # Crossed categories are solved by iteration, to a tolerance relative to the largest entries.
    slack = 1e-3 * np.abs(change).max() * (len(sizes) > 1)
    np.testing.assert_allclose(weights[17], change, rtol=1e-3, atol=slack)


def test_the_penalties_maximise_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(120), rng.normal(size=(120, 30))])
    groups = np.repeat([FREE, 1, 2], [1, 15, 15])
    y = x @ (rng.normal(size=31) * np.array([1, 0.3, 0.1])[groups]) + 0.5 * rng.normal(size=120)
    moments, found = Moments(x.T @ x, x.T @ y, y @ y, 120), None
    for _ in range(30):
        start = (np.ones(3), 1.0) if found is None else (found.variances, found.noise)
        found = maximise_evidence(moments, groups, *start)

    def evidence(posterior):
        covariance = (x * posterior.variances[groups]) @ x.T + posterior.noise * np.eye(120)
        return -np.linalg.slogdet(covariance)[1] - y @ np.linalg.solve(covariance, y)

    for factor in (0.9, 1.1):
        others = [
            replace(found, variances=found.variances * np.where(np.arange(3) == g, factor, 1))
            for g in (1, 2)
        ]
        others.append(replace(found, noise=found.noise * factor))
        assert all(evidence(other) < evidence(found) for other in others)
