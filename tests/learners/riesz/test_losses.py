import cloudpickle
import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.losses import BKL, PU, UKL, Generator, Power
from tests.learners.riesz import cases

WEIGHTS = np.array([0.25, 0.5, 1.0, 2.0, 4.5, 9.0])
every_loss = pytest.mark.parametrize("name", cases.LOSSES)


def duals(loss):
    return np.array([loss.inverse(weight) for weight in WEIGHTS])


@every_loss
def test_conjugate_is_the_supremum_over_weights(name):
    loss, g = cases.loss(name), cases.generator(name)
    u, others = duals(loss), np.linspace(0.21, 11, 500)[:, None]
    np.testing.assert_allclose(loss.link(u), WEIGHTS, rtol=1e-9)
    np.testing.assert_allclose(loss.conjugate(u), WEIGHTS * u - g(WEIGHTS), atol=1e-7)
    assert np.all(others * u - g(others) <= loss.conjugate(u) + 1e-7)


@every_loss
def test_derivatives_match_differences(name):
    loss, step = cases.loss(name), 1e-6
    u = np.concatenate([duals(loss), [-7.0, 3.0]])
    for function, derivative in ((loss.conjugate, loss.link), (loss.link, loss.curvature)):
        difference = (function(u + step) - function(u - step)) / (2 * step)
        np.testing.assert_allclose(derivative(u), difference, rtol=1e-6, atol=1e-7)


@every_loss
def test_far_duals_give_ordered_weights_within_limits(name):
    loss, u = cases.loss(name), np.array([-1e6, -800, -30, -1e-9, 0, 30, 800, 1e6])
    with np.errstate(all="raise", under="ignore"):
        weights, bends = loss.link(u), loss.curvature(u)
        assert not np.isnan(loss.conjugate(u)).any()
    low, high = loss.limits
    assert np.all(np.diff(weights) >= 0) and np.all(bends >= 0)
    assert low <= weights[0] and weights[-1] <= high * (1 + 1e-12) and np.isfinite(weights).all()


def test_power_runs_from_ukl_to_squared():
    u = np.linspace(-0.9, 2, 9)
    np.testing.assert_allclose(Power(1e-9).link(u), UKL().link(u), rtol=1e-7)
    np.testing.assert_allclose(Power(1).link(u), 1 + u)


@pytest.mark.parametrize("name", ["squared", "ukl", "bkl", "power", "pu"])
def test_a_generator_in_jax_gives_the_named_loss(name):
    import jax
    import jax.numpy as jnp

    named = {"bkl": BKL(), "pu": PU(12)}.get(name, cases.loss(name))
    own = cloudpickle.loads(cloudpickle.dumps(Generator(cases.generator(name, jnp))))
    rows, new = cases.treated(300), cases.treated(2000, seed=1)
    fits = [
        cases.weights_for(rows, ppci.ATE("d"), dictionary="linear", penalty=0.05, loss=loss)
        for loss in (named, own)
    ]
    np.testing.assert_allclose(fits[1].predict(new), fits[0].predict(new), rtol=1e-6, atol=1e-6)
    assert own.needs_sign == named.needs_sign
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("g", "domain", "message"),
    [
        (lambda a: -(a**2), None, "strictly convex"),
        (lambda a: 3 * a, None, "strictly convex"),
        (lambda a: a**3, (-1, 1), "strictly convex"),
        (lambda a: np.log(a), None, "jax.numpy"),
        (lambda a: a**2, (2, 1), "lower first"),
        ("a log a", None, "convex function"),
    ],
)
def test_bad_generators_are_refused(g, domain, message):
    with pytest.raises(ppci.InputError, match=message):
        Generator(g, domain)


@pytest.mark.parametrize("loss", ["ukl", "bkl", "power", "pu"])
def test_a_positive_loss_is_refused_for_weights_of_unknown_sign(loss):
    with pytest.raises(ppci.InputError, match="sign"):
        cases.weights_for(cases.dosed(100), ppci.AME("d"), loss=loss)


@pytest.mark.parametrize("loss", [PU(1.5), BKL(1.5), UKL(3)])
def test_a_loss_that_cannot_reach_the_mean_weight_is_refused(loss):
    with pytest.raises(ppci.InputError, match="must average"):
        cases.weights_for(cases.treated(200), ppci.ATE("d"), loss=loss)


@pytest.mark.parametrize(
    ("loss", "message"), [(PU(3), "upper bound"), (BKL(3), "upper bound"), (Power(2), "lower edge")]
)
def test_weights_at_an_edge_are_reported(loss, message):
    rows, far = cases.covariates(500), cases.covariates(2000, seed=1, moved=0.9)
    with pytest.warns(ppci.PPCIWarning, match=message):
        cases.weights_for(rows, None, far, target="unlabeled", dictionary="linear", loss=loss)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loss", ["squared", "ukl", "bkl", "power", "pu"])
@pytest.mark.parametrize("estimand", ["ate", "ape", "mean"])
def test_each_named_loss_works_as_it_comes(loss, estimand):
    rows, other = cases.treated(1500), None
    truth = cases.inverse_propensity(rows)
    if estimand == "mean":
        rows, other = rows.drop(columns="d"), cases.covariates(3000, seed=1, moved=0.4)
        chosen, truth = ppci.Mean(), (1 + 2 * cases.gaussian_ratio(rows, 0.4)) / 3
    elif estimand == "ape":
        chosen = ppci.APE("d", policy=lambda rows: 0.8 * (rows.x1 > 0), baseline=0)
        truth = truth * 0.8 * (rows.x1 > 0).to_numpy()
    else:
        chosen = ppci.ATE("d")
    fit = cases.weights_for(rows, chosen, other, dictionary="polynomial", loss=loss)
    assert cases.relative_error(fit.weights_, truth) < (0.4 if loss == "bkl" else 0.25)
