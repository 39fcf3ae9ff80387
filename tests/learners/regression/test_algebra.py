"""The default regression's shortcuts against the dense algebra that they stand for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from ppci_nb.learners.features.bases import Columns, Pairs, Squares
from ppci_nb.learners.features.inputs import Inputs
from ppci_nb.learners.regression.adaptive.fit import SmoothFit
from ppci_nb.learners.regression.adaptive.gram import LevelSystem
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.terms import SHARED, Link, Term
from tests.learners.regression.fits import training_of, with_categories, world

NOISE, OF_INTERCEPTS, OF_LINES, TREATED = 0.5, 1e4, 0.02, 2
# For each term: its category, its modifier and its prior variance.
LEVEL_TERMS = {
    "one category": [(0, SHARED, 0.3)],
    "two crossed": [(0, SHARED, 0.3), (1, SHARED, 0.1)],
    "level by arm": [(0, SHARED, 0.3), (0, TREATED, 0.05)],
    "crossed and by arm": [(0, SHARED, 0.3), (1, SHARED, 0.1), (0, TREATED, 0.05)],
}


def unfitted(rows, **options):
    training = training_of(rows, **options)
    inputs = Inputs.fit(training.layout, training.labeled.points)
    smoother = Smoother(training, inputs, Link.of(training))
    smoother.noise = NOISE
    return smoother


@pytest.fixture(scope="module")
def rows():
    rows, rng = world(500, 11)
    rows, effect = with_categories(rows, rng, [40, 23])
    return rows.assign(y=rows.x0 + rows.d + effect + rng.normal(size=500), w=rng.uniform(1, 3, 500))


def level_terms(smoother, case):
    return {
        Term(modifier=k, levels=smoother.levels[j], kind="levels"): State(variance)
        for j, k, variance in LEVEL_TERMS[case]
    }


def dummies(rows, case):
    """A block for each term, with the levels in their order of appearance."""
    for j, k, _ in LEVEL_TERMS[case]:
        codes, levels = pd.factorize(rows[f"x_{j}"])
        yield np.eye(len(levels))[codes] * (rows[["d"]].to_numpy() if k == TREATED else 1)


def ridge(smoother, d, blocks, variances):
    """Coefficients of the arms' intercepts and then the blocks, and the design."""
    blocks, variances = [np.eye(2)[d], *blocks], [OF_INTERCEPTS, *variances]
    x, widths = np.hstack(blocks), [block.shape[1] for block in blocks]
    penalties, weighted = np.diag(NOISE / np.repeat(variances, widths)), x.T * smoother.weight
    return np.linalg.solve(weighted @ x + penalties, weighted @ smoother.y), x


@pytest.mark.parametrize("case", LEVEL_TERMS)
def test_absorbed_levels_give_the_dense_ridge_solution(rows, case):
    smoother = unfitted(rows, weights="w")
    lines = {Term((Columns((0, 1, 2, 3)),), kind="lines"): State(OF_LINES)}
    smoother.refit(lines | level_terms(smoother, case), tune=False)
    blocks = [smoother.points.z[:, :4], *dummies(rows, case)]
    variances = [OF_LINES, *(term[2] for term in LEVEL_TERMS[case])]
    expected, x = ridge(smoother, rows.d, blocks, variances)
    tolerance = 1e-3 if "crossed" in case else 1e-8
    np.testing.assert_allclose(smoother.coefficients, expected, atol=tolerance)

    fit, link = SmoothFit.of(smoother), smoother.link
    found = (fit(smoother.layout.encode(rows)) - link.origin) / link.unit
    np.testing.assert_allclose(found, x @ expected, atol=tolerance)
    points = smoother.layout.encode(rows)
    unseen = replace(points, codes=np.full_like(points.codes, points.codes.max() + 1))
    found = (fit(unseen) - link.origin) / link.unit
    np.testing.assert_allclose(found, x[:, :6] @ expected[:6], atol=tolerance)


@pytest.mark.parametrize("case", LEVEL_TERMS)
def test_the_level_system_solves_as_a_dense_matrix_does(rows, case):
    smoother, rng = unfitted(rows), np.random.default_rng(0)
    terms, weight = list(level_terms(smoother, case)), rows.w.to_numpy()
    smoother.gram.arrange(list(smoother.intercepts), terms)
    smoother.gram.update(weight, 0.0)
    s = np.hstack(list(dummies(rows, case)))
    penalties, sums = rng.uniform(0.05, 3, s.shape[1]), rng.normal(size=(s.shape[1], 4))
    sums[:, 3] = 0
    expected = np.linalg.solve((s.T * weight) @ s + np.diag(penalties), sums)

    system = LevelSystem(terms, smoother.gram.ss, penalties)
    np.testing.assert_allclose(system.solve(sums, tolerance=1e-12), expected, atol=1e-9)
    np.testing.assert_allclose(system.solve(sums), expected, atol=1e-3)
    form = system.quadratic_form(sums, system.solve(sums))
    np.testing.assert_allclose(form, sums.T @ expected, atol=1e-5)


def test_a_levels_df_is_its_diagonal_of_the_hat_matrix(rows):
    smoother = unfitted(rows)
    terms = list(level_terms(smoother, "level by arm"))
    smoother.gram.arrange(list(smoother.intercepts), terms)
    smoother.gram.update(np.ones(len(rows)), 0.0)
    s, penalties = np.hstack(list(dummies(rows, "level by arm"))), [2.0, 7.0]
    prior = block_diag(*(penalty * np.eye(40) for penalty in penalties))
    system = LevelSystem(terms, smoother.gram.ss, np.diag(prior))
    np.testing.assert_allclose(
        system.df, np.diag(np.linalg.solve(s.T @ s + prior, s.T @ s)), atol=1e-12
    )


def test_the_gram_matrix_stays_the_direct_product_as_terms_come_and_go(rows):
    smoother, weight = unfitted(rows), rows.w.to_numpy()
    gram, points, d = smoother.gram, smoother.points, rows.d.to_numpy()
    z, squares, pairs = points.z, Squares((0, 2)), Pairs((1, 2, 3))
    features = {
        Term(): np.ones(len(rows)),
        Term((Columns((0, 1, 2)),)): z[:, :3],
        Term((Columns((3,)),), TREATED): z[:, 3] * d,
        Term((Columns((0,)), Columns((1, 3)))): z[:, :1] * z[:, [1, 3]],
        Term((squares,)): squares(points),
        Term((pairs,)): pairs(points),
    }
    terms, by_level = list(features), list(level_terms(smoother, "crossed and by arm"))
    s = np.hstack(list(dummies(rows, "crossed and by arm")))
    # The terms, the precisions offered, and those in force: a small drift is let pass.
    for chosen, offered, used in [
        ([0, 1], weight, weight),
        ([0, 1, 2, 3], weight, weight),
        ([3, 0, 4, 1], weight, weight),
        ([0, 5, 2, 4], 1.05 * weight, weight),
        ([4, 0], weight, weight),
        ([0, 1, 4], weight**2, weight**2),
    ]:
        gram.arrange([terms[k] for k in chosen], by_level)
        gram.update(offered, 0.2)
        x = np.column_stack([features[terms[k]] for k in chosen])
        np.testing.assert_array_equal(gram.precision, used)
        np.testing.assert_allclose(gram.xx, (x.T * used) @ x, atol=1e-9)
        np.testing.assert_allclose(gram.sx, (s.T * used) @ x, atol=1e-9)
        np.testing.assert_allclose(gram.ss.toarray(), (s.T * used) @ s, atol=1e-9)


def test_with_more_columns_than_rows_the_rotation_keeps_the_ridge_fit():
    rows, rng = world(90, 12, columns=350)
    smoother = unfitted(rows.assign(y=rows.x0 - rows.x300 + rng.normal(size=90)))
    inputs, lines = smoother.inputs, list(smoother.inputs.lines)
    assert inputs.rotation.shape == (len(lines), 90)
    smoother.refit({Term((inputs.dense,), kind="lines"): State(OF_LINES)}, tune=False)
    expected, x = ridge(smoother, rows.d, [smoother.points.z[:, lines]], [OF_LINES])
    np.testing.assert_allclose(smoother.eta, x @ expected, atol=1e-8)

    fresh = world(50, 13, columns=350)[0]
    points = smoother.layout.encode(fresh)
    x = np.hstack([np.eye(2)[fresh.d], inputs(points).z[:, lines]])
    fit = replace(SmoothFit.of(smoother), limits=(-np.inf, np.inf))
    np.testing.assert_allclose(fit.eta(points), x @ expected, atol=1e-8)
