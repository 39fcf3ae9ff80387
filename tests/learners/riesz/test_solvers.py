"""Every loss under every penalty, on problems built straight from matrices."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso

import ppci_nb as ppci
from ppci_nb.learners.riesz import solvers
from ppci_nb.learners.riesz.problem import Objective, Part
from ppci_nb.learners.riesz.solvers import Status, ridge_path, solve
from ppci_nb.losses import UKL, Squared
from tests.learners.riesz import cases

every_loss = pytest.mark.parametrize("name", cases.LOSSES)


def rows(shape="plain", seed=0):
    """Features with an intercept, uneven masses, and moments that some weights in (1, 3) have."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((30, 60) if shape == "wide" else (200, 8))
    x[:, 1] += 2 * x[:, 0]
    if shape == "collinear":
        x = np.column_stack([x, x[:, 0], x[:, 2] - x[:, 3], np.zeros(len(x)), np.ones(len(x))])
    x, mass = np.column_stack([np.ones(len(x)), x]), rng.uniform(0.2, 2, len(x))
    mass /= mass.sum()
    return x, mass, (mass * (2 + np.tanh(x[:, 1] - x[:, 3]))) @ x


def objective(loss, x, mass, target):
    return Objective(loss, [Part(x, mass, target, 0 * target)], 1.0, target)


def solved(loss, x, mass, target, penalty, q):
    problem = objective(loss, x, mass, target)
    return solve(problem, penalty, problem.start(), q=q)


def imbalance(loss, x, mass, target, penalty, q):
    solution = solved(loss, x, mass, target, penalty, q)
    assert solution.status is Status.CONVERGED
    gaps = (mass * loss.link(x @ solution.coefficients)) @ x - target
    assert abs(gaps[0]) < 1e-6
    return gaps[1:], solution.coefficients[1:]


@every_loss
@pytest.mark.parametrize("shape", ["plain", "collinear", "wide"])
class TestBalance:
    def test_is_exact_without_a_penalty(self, name, shape):
        gaps, _ = imbalance(cases.loss(name), *rows(shape), 0.0, 2)
        assert np.abs(gaps).max() < 1e-6

    @pytest.mark.parametrize("penalty", [0.08, 1e-3])
    def test_is_within_the_lasso_penalty(self, name, shape, penalty):
        gaps, beta = imbalance(cases.loss(name), *rows(shape), penalty, 1)
        active = beta != 0
        assert np.abs(gaps).max() <= penalty + 1e-6
        np.testing.assert_allclose(gaps[active], -penalty * np.sign(beta[active]), atol=1e-6)
        assert active.any() and (penalty < 0.01 or not active.all())

    @pytest.mark.parametrize("q", [1.02, 1.3, 2, 3, 6])
    @pytest.mark.parametrize("penalty", [0.08, 1e-3])
    def test_follows_the_coefficients_for_larger_q(self, name, shape, penalty, q):
        gaps, beta = imbalance(cases.loss(name), *rows(shape), penalty, q)
        due = -penalty * np.sign(beta) * np.abs(beta) ** (q - 1)
        np.testing.assert_allclose(gaps, due, atol=1e-6)


def test_the_lasso_agrees_with_scikit_learn():
    x, mass, _ = rows()
    y = np.tanh(x[:, 1] - x[:, 3])
    peer = Lasso(0.03, tol=1e-12).fit(x[:, 1:], y, sample_weight=mass)
    ours = solved(Squared(), x, mass, (mass * y) @ x, 0.03, 1).coefficients
    np.testing.assert_allclose(ours, [peer.intercept_, *peer.coef_], atol=1e-8)
    assert np.array_equal(ours[1:] == 0, peer.coef_ == 0)


def test_the_ridge_path_is_the_closed_form():
    x, mass, target = rows("collinear")
    path, penalised = ridge_path(objective(Squared(), x, mass, target)), np.arange(x.shape[1]) > 0
    for penalty in (10, 0.1, 1e-4):
        expected = np.linalg.solve(x.T * mass @ x + np.diag(penalty * penalised), target)
        np.testing.assert_allclose(path(penalty), expected, atol=1e-8)


def test_sparse_and_blocked_features_give_the_dense_solution():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(3000), rng.random((3000, 50)) < 0.1]).astype(float)
    mass = np.full(3000, 1 / 3000)
    target = (mass * np.exp(x[:, 1] - x[:, 2])) @ x
    expected = solved(UKL(), x, mass, target, 0.01, 2).coefficients
    for kind in (np.array, sparse.csr_array):
        parts = [Part(kind(x[i::3]), mass[i::3], target, target) for i in range(3)]
        problem = Objective(UKL(), parts, 1.0, target)
        np.testing.assert_allclose(solve(problem, 0.01, problem.start()).coefficients, expected)


@every_loss
@pytest.mark.parametrize(
    ("penalty", "q", "status"),
    [
        (0.0, 2, Status.UNBOUNDED),
        (0.09, 1, Status.UNBOUNDED),
        (0.11, 1, Status.CONVERGED),
        (1e-3, 2, Status.CONVERGED),
        (0.09, 1.5, Status.CONVERGED),
    ],
)
def test_twin_features_with_different_targets(name, penalty, q, status):
    """They differ by 0.2 in the target, so one is always out of balance by 0.1."""
    x, mass, target = rows()
    x, target = np.column_stack([x, x[:, 1]]), np.append(target, target[1] + 0.2)
    assert solved(cases.loss(name), x, mass, target, penalty, q).status is status


@every_loss
@pytest.mark.parametrize("q", [1, 2])
def test_a_target_beyond_the_rows_needs_negative_weights(name, q):
    x, mass, target = rows()
    target[1] = target[0] * (x[:, 1].max() + 0.3)
    status = solved(cases.loss(name), x, mass, target, 0.01 * (q == 1), q).status
    assert status is (Status.UNBOUNDED if cases.loss(name).needs_sign else Status.CONVERGED)


@pytest.mark.parametrize(("penalty", "q"), [(0.0, 2), (0.01, 1), (0.01, 2)])
def test_slow_convergence_is_not_called_unbounded(monkeypatch, penalty, q):
    monkeypatch.setattr(solvers, "_MAX_ITERATIONS", 2)
    assert solved(UKL(), *rows("collinear"), penalty, q).status is Status.NOT_CONVERGED
    with pytest.warns(ppci.PPCIWarning, match="did not converge"):
        cases.weights_for(cases.treated(200), ppci.ATE("d"), dictionary="linear", penalty=penalty)


@pytest.mark.parametrize("q", [1, 1.5, 2])
def test_no_overlap_reaches_the_user(q):
    near, far = cases.covariates(300), cases.covariates(300, seed=1, moved=9)
    settings = {"target": "unlabeled", "dictionary": "linear", "q": q}
    with pytest.raises(ppci.InputError, match=r"No overlap.*no minimum"):
        cases.weights_for(near, None, far, penalty=0.01 * (q == 1), **settings)
    with pytest.warns(ppci.PPCIWarning, match="Poor overlap"):
        cases.weights_for(near, None, far, **settings)


@pytest.mark.parametrize("q", [1, 1.5, 2, 4])
@pytest.mark.parametrize("loss", ["squared", "ukl"])
def test_the_chosen_penalty_is_nearly_the_best(q, loss):
    rng = np.random.default_rng(0)
    noise = {f"noise{j}": rng.standard_normal(5000) for j in range(30)}
    every = cases.treated(5000).assign(**noise)
    rows, new = every[:1000], every[1000:]

    def error(penalty):
        settings = {"dictionary": "linear", "loss": loss, "q": q, "penalty": penalty}
        fit = cases.weights_for(rows, ppci.ATE("d"), **settings)
        return cases.relative_error(fit.predict(new), cases.inverse_propensity(new))

    assert error(None) < 1.1 * min(map(error, np.logspace(-3, 2, 11)))
