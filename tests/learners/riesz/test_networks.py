import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

import ppci_nb as ppci
from ppci_nb import progress
from ppci_nb.analysis import prepare
from ppci_nb.core.heldout import cross_fit
from ppci_nb.dictionaries import Neural
from ppci_nb.learners.features.training import InnerFold, Training
from ppci_nb.learners.networks import adamw
from tests.learners.riesz import cases


def ratio_error(dictionary, moved, size=300, **settings):
    near, far = cases.covariates(size), cases.covariates(size, seed=1, moved=moved)
    fit = cases.weights_for(near, None, far, target="unlabeled", dictionary=dictionary, **settings)
    new = cases.covariates(2000, seed=2)
    return cases.relative_error(fit.predict(new), cases.gaussian_ratio(new, moved))


@pytest.mark.parametrize("loss", ["squared", "bkl", "power", "pu", "custom"])
def test_one_compiled_step_serves_every_loss_and_size(loss):
    ratio_error("neural", 0.5, size=100)
    compiled = adamw.advance._cache_size()
    chosen = cases.loss(loss) if loss == "custom" else loss
    assert ratio_error("neural", 0.5, size=1500, loss=chosen) < 0.3
    assert adamw.advance._cache_size() == compiled


def test_a_smooth_network_recovers_the_gaussian_score():
    fit = cases.weights_for(cases.dosed(4000), ppci.AME("d"), dictionary="neural")
    new = cases.dosed(2000, seed=1)
    assert cases.relative_error(fit.predict(new), cases.gaussian_score(new)) < 0.15
    assert "silu" in fit.description_ and not ppci.Riesz(Neural(activation="relu")).smooth


def test_a_network_fits_a_policy_of_densities():
    def policy(mean):
        return lambda rows: norm.pdf(rows.d, rows.x1 + mean)

    rows = cases.dosed(800)
    estimand = ppci.APE("d", policy=policy(0.5), baseline=policy(-0.5))
    truth = (policy(0.5)(rows) - policy(-0.5)(rows)) / norm.pdf(rows.d, rows.x1, 2)
    weights = cases.weights_for(rows, estimand, dictionary="neural").weights_
    assert cases.relative_error(weights, truth) < 0.2


@pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")
def test_the_correction_and_early_stopping_each_limit_overfitting():
    """The target is one of the two halves of a mixture, so the ratio is below 2."""
    near, far, new = np.random.default_rng(0).standard_normal((3, 300, 10))
    for rows, centres in ((near, [1, -1]), (far, [1]), (new, [1, -1])):
        rows[:, 0] += np.resize(centres, 300)

    def error(**settings):
        network = Neural(bound=2, epochs=40, **settings)
        fit = cases.weights_for(near, None, far, target="unlabeled", dictionary=network)
        return cases.relative_error(fit.predict(new), 2 * expit(2 * new[:, 0]))

    overfitted = error(nonnegative=False, patience=None)
    assert error(nonnegative=True, patience=None) < 0.85 * overfitted
    assert error(nonnegative=False) < 0.6 * overfitted


def test_weights_are_clipped_and_the_user_is_told():
    near, far = cases.covariates(600), cases.covariates(600, seed=1, moved=1.2)
    with pytest.warns(ppci.PPCIWarning, match="upper bound of the network"):
        fit = cases.weights_for(near, None, far, target="unlabeled", dictionary=Neural(bound=2))
    assert fit.predict(far).max() == pytest.approx(2)


def test_running_out_of_epochs_is_reported():
    with pytest.warns(ppci.PPCIWarning, match="did not converge"):
        ratio_error(Neural(epochs=2), 0.5)


@pytest.mark.parametrize(
    ("network", "estimand", "message"),
    [(Neural(nonnegative=True), ppci.AME, "sign"), (Neural(bound=1.2), ppci.ATE, "must average")],
)
def test_settings_that_do_not_suit_the_estimand_are_refused(network, estimand, message):
    with pytest.raises(ppci.InputError, match=message):
        rows = cases.dosed(100) if estimand is ppci.AME else cases.treated(100)
        cases.weights_for(rows, estimand("d"), dictionary=network)


def test_a_watcher_can_stop_training():
    def cancel(label, done, total):
        if "network" in label and done == 2:
            raise KeyboardInterrupt

    with progress.watch(cancel), pytest.raises(KeyboardInterrupt):
        ratio_error("neural", 0.5)


@pytest.mark.parametrize("binary", [False, True])
def test_the_neural_regression_recovers_a_surface_and_its_slope(binary):
    rows, rng = cases.dosed(4000), np.random.default_rng(1)
    mean = np.sin(rows.d / 2) + rows.x1 * rows.x2
    slope = np.cos(rows.d / 2) / 2
    if binary:
        mean, slope = expit(mean), slope * expit(mean) * expit(-mean)
    y = 1.0 * (rng.random(4000) < mean) if binary else mean + 0.5 * rng.standard_normal(4000)
    design = prepare(
        rows.assign(y=y), outcome="y", estimand=ppci.AME("d"), regression="neural"
    ).designs[0]
    blocks = tuple(InnerFold(design.labeled.take(slice(b, None, 4))) for b in range(4))
    fit = design.regression.fit(Training(blocks, design.study.layout, bounds=design.bounds), 0)
    fitted = fit(design.labeled.points)
    assert np.std(fitted - mean) < 0.3 * np.std(mean)
    assert design.labeled.contrast(fit).mean() == pytest.approx(slope.mean(), rel=0.15)
    assert not binary or 0 < fitted.min() < fitted.max() < 1


def test_the_doses_units_do_not_matter():
    rows = cases.dosed(300)
    plain, rescaled = (
        cases.weights_for(rows.assign(d=rows.d * unit), ppci.AME("d"), dictionary="neural").weights_
        for unit in (1, 1e6)
    )
    np.testing.assert_allclose(rescaled * 1e6, plain, atol=1e-3)


def test_with_no_rows_to_hold_out_a_network_does_not_overfit():
    rows = cases.with_outcome(cases.treated(300)).assign(c=np.arange(300) % 3)
    options = {"cluster": "c", "folds": 2, "regression": "linear", "riesz": "neural"}
    held = cross_fit(prepare(rows, outcome="y", estimand=ppci.ATE("d"), **options).designs, 0)[0]
    assert cases.relative_error(held.residual_weight, cases.inverse_propensity(rows)) < 0.6
