"""The built-in models and users' own, sampled by NumPyro. Few shapes, as each is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit, softmax

import ppci_nb as ppci
from ppci_nb import progress
from ppci_nb.analysis import prepare
from ppci_nb.bayes.models import samplers
from ppci_nb.bayes.models.builtin import set_up
from ppci_nb.bayes.posterior import Sampled
from ppci_nb.learners.features.training import InnerFold, Training
from tests.bayes.exact import DEFAULTS, fit, table

pytestmark = pytest.mark.arviz
PRIOR_SD = 0.2


def sampled(data, spec, **options):
    analysis = prepare(data, **DEFAULTS | {"regression": spec} | options)
    ((draws, _),) = Sampled.of(analysis).regressions.values()
    return draws, analysis.designs[0].labeled.points


def conjugate(rows, y=None):
    theta = numpyro.sample("theta", dist.Normal(0, PRIOR_SD).expand([3]))
    mean = theta[0] + theta[1] * rows["x1"] + theta[2] * jnp.sin(rows["d"])
    numpyro.deterministic("mean", mean)
    with numpyro.plate("rows", len(mean)):
        numpyro.sample("y", dist.Normal(mean, 1.5), obs=y)


def conjugate_posterior(data, weight=1.0):
    x = np.column_stack([np.ones(len(data)), data.x1, np.sin(data.d)])
    covariance = np.linalg.inv((x.T * weight) @ x / 1.5**2 + np.eye(3) / PRIOR_SD**2)
    return covariance @ (x.T * weight) @ data.y / 1.5**2, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("sampler", ["nuts", "svi"])
def test_own_model_matches_its_conjugate_posterior(sampler):
    data = table(80, 0, dose=True)
    data = data.assign(d=3 * data.d + 1, w=np.resize([1.0, 3.0], 80))
    spec = ppci.Bayes(conjugate, sampler=sampler)
    draws, points = sampled(data, spec, estimand=ppci.AME("d"), weights="w")
    theta = draws.parameters["theta"].reshape(-1, 3)
    mean, sd = conjugate_posterior(data, (data.w * data.w.sum() / (data.w @ data.w)).to_numpy())
    assert np.all(np.abs(theta.mean(axis=0) - mean) < 0.15 * sd)
    np.testing.assert_allclose(theta.std(axis=0), sd, rtol=0.12)
    assert set(draws.parameters) == {"theta"}
    assert not draws.run.warnings
    slopes = np.outer(np.cos(data.d), theta[:, 2]) * data.d.std(ddof=0)
    np.testing.assert_allclose(draws.slope(points), slopes, atol=1e-9)


def test_own_model_hands_back_memory_once_after_compiling(monkeypatch):
    spec = ppci.Bayes(conjugate, chains=1, draws=20)
    draws, points = sampled(table(80, 0, dose=True), spec, estimand=ppci.AME("d"))
    released = []
    monkeypatch.setattr(samplers, "_release_freed_memory", lambda: released.append(True))
    for _ in range(2):
        draws(points)
        draws.observe(np.arange(5), np.random.default_rng(0))
        assert len(released) == 2


def test_own_model_is_compiled_again_when_a_global_changes(monkeypatch):
    monkeypatch.setitem(globals(), "PRIOR_SD", 0.01)
    data = table(80, 0, dose=True)
    result = fit(data, regression=ppci.Bayes(conjugate), estimand=ppci.AME("d"))
    posterior = result.to_arviz().posterior
    assert float(posterior["theta_"].std()) == pytest.approx(0.01, rel=0.15)
    assert float(posterior["theta"].mean()) == pytest.approx(result.estimate)
    assert "leans on the weights" in result.to_html()


def test_linear_model_matches_a_mixture_of_conjugate_posteriors():
    """Given the two scales the posterior is conjugate, and they are integrated on a grid."""
    data = table(25, 1)
    draws, _ = sampled(data, ppci.Bayes("linear", draws=1500), estimand=ppci.Mean())
    z = stats.zscore(data[["x1", "x2", "d"]].to_numpy())
    z[:, 2] = 2 * (data.d - data.d.mean())
    x, y = np.column_stack([np.ones(25), z]), stats.zscore(data.y.to_numpy())
    cells = []
    for tau in np.geomspace(0.003, 8, 70):
        for sigma in np.geomspace(0.2, 2.5, 40):
            prior = np.array([2.5, tau, tau, tau]) ** 2
            marginal = (x * prior) @ x.T + sigma**2 * np.eye(25)
            log = -(np.linalg.slogdet(marginal)[1] + y @ np.linalg.solve(marginal, y)) / 2
            log -= 2 * np.log1p(tau**2 * np.mean(z**2, 0).sum() / 3) + 2 * np.log1p(sigma**2 / 3)
            covariance = np.linalg.inv(x.T @ x / sigma**2 + np.diag(1 / prior))
            mean = np.append(covariance @ x.T @ y / sigma**2, [tau, sigma])
            square = mean**2 + np.append(np.diag(covariance), [0, 0])
            cells.append([log + np.log(tau * sigma), *mean, *square])
    cells = np.array(cells)
    mean, square = np.split(softmax(cells[:, 0]) @ cells[:, 1:], 2)
    sd, found = np.sqrt(square - mean**2), draws.parameters
    sigma = found["sigma"][..., None] / data.y.std(ddof=0)
    found = np.concatenate([found["coefficient"], found["scale"], sigma], axis=2).reshape(-1, 6)
    assert np.all(np.abs(found.mean(axis=0) - mean) < 0.08 * sd)
    np.testing.assert_allclose(found.std(axis=0), sd, rtol=0.1)


def test_default_model_finds_curves_and_changes_no_global_state():
    data = table(400, 2, bend=1.0)
    result = fit(data, regression="bayes", riesz="spline", folds=2)
    sampling = result.diagnostics["sampling"]
    assert (sampling["chains"], sampling["divergences"]) == (4, 0)
    assert sampling["r_hat"] < 1.02
    assert float(result.to_arviz().posterior["sigma"].mean()) == pytest.approx(1, abs=0.1)
    assert abs(result.estimate - 1) < 3 * result.se
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    ("likelihood", "sampler"),
    [("auto", "nuts"), ("poisson", "nuts"), ("student-t", "nuts"), ("poisson", "svi")],
)
def test_likelihoods_recover_the_mean_and_its_slope(likelihood, sampler):
    data, rng = table(500, 3, dose=True), np.random.default_rng(0)
    eta = (0.3 + 0.5 * data.x1 - 0.6 * data.d).to_numpy()
    if likelihood == "auto":
        mean, rate = 1 + expit(eta), expit(eta) * expit(-eta)
        y = 1 + rng.binomial(1, expit(eta))
    elif likelihood == "poisson":
        mean, rate, y = np.exp(eta), np.exp(eta), rng.poisson(np.exp(eta))
    else:
        mean, rate, y = 1e6 * eta, 1e6, 1e6 * (eta + 0.5 * rng.standard_t(2, 500))
    spec = ppci.Bayes("linear", likelihood, sampler=sampler, draws=200)
    draws, points = sampled(data.assign(y=y), spec, estimand=ppci.AME("d"))
    slope = -0.6 * rate * data.d.std(ddof=0)
    for values, truth in ((draws(points), mean), (draws.slope(points), slope)):
        errors = (values.mean(axis=1) - truth) / values.std(axis=1)
        assert 0.2 < np.sqrt(np.mean(errors**2)) < 2
    log_likelihood, simulated = draws.observe(np.arange(50), rng)
    values, own = draws(points)[:50, 0], {k: v[0, 0] for k, v in draws.parameters.items()}
    if likelihood == "student-t":
        assert draws.parameters["nu"].mean() < 4
        expected = stats.t.logpdf(y[:50], own["nu"], values, own["sigma"])
    else:
        law = stats.bernoulli(values - 1, loc=1) if likelihood == "auto" else stats.poisson(values)
        expected = law.logpmf(y[:50])
    np.testing.assert_allclose(log_likelihood[:, 0], expected, rtol=1e-7)
    assert np.corrcoef(np.median(simulated, axis=1), mean[:50])[0, 1] > 0.6
    assert not draws.run.warnings


def test_horseshoe_shrinks_noise_and_spares_signal():
    rng = np.random.default_rng(4)
    data = table(60, 4)[["x1"]].assign(**{f"noise{j}": rng.normal(size=60) for j in range(13)})
    data["y"] = 2 * data.x1 + rng.normal(size=60)
    sparse, ridge = (
        sampled(data, ppci.Bayes(model), estimand=ppci.Mean())[0].parameters["coefficient"]
        for model in ("sparse", "linear")
    )
    assert np.mean(sparse[..., 2:] ** 2) < 0.4 * np.mean(ridge[..., 2:] ** 2)
    assert sparse[..., 1].mean() * data.y.std() / data.x1.std() == pytest.approx(2, abs=0.35)


def test_cluster_effects_keep_a_cluster_level_treatment_uncertain():
    rng = np.random.default_rng(5)
    data = table(300, 5).assign(school=np.arange(300) % 10)
    data["d"] = data.school % 2
    data["y"] = data.x1 + 2 * rng.normal(size=10)[data.school] + 0.5 * rng.normal(size=300)
    draws, _ = sampled(data, ppci.Bayes("linear"), cluster="school")
    effect = draws.parameters["coefficient"][..., 1] * data.y.std()
    means = (data.y - data.x1).groupby(data.school).mean()
    assert 0.8 < effect.std() / np.hypot(means[::2].sem(), means[1::2].sem()) < 1.6


def test_scale_of_the_outcome_does_not_matter_and_a_seed_repeats():
    data, spec = table(150, 6), ppci.Bayes("linear")
    first, again, *scaled = (
        fit(data.assign(y=unit * (data.y + 50)), regression=spec, folds=2)
        for unit in (1, 1, 1e-9, 1e9)
    )
    assert first.ci == again.ci
    for unit, result in zip((1e-9, 1e9), scaled, strict=True):
        np.testing.assert_allclose(np.divide(result.ci, unit), first.ci, atol=0.1 * first.se)


def test_outcome_without_noise():
    data = table(150, 7)
    result = fit(data.assign(y=data.x1 + 2 * data.d), regression=ppci.Bayes("linear"), folds=2)
    assert result.estimate == pytest.approx(2, abs=1e-4)
    assert result.diagnostics["sampling"]["r_hat"] < 1.05


@pytest.mark.parametrize("shape", ["nothing", "treatment", "indicators", "wide", "collinear"])
@pytest.mark.parametrize("model", ["smooth", "sparse"])
def test_awkward_tables_give_finite_coordinates(model, shape):
    data, rng = table(60, 10), np.random.default_rng(10)
    data = {
        "nothing": data[["y"]],
        "treatment": data[["d", "y"]],
        "indicators": data.assign(x1=data.x1 > 0, x2=rng.choice(list("abc"), 60)),
        "wide": data.assign(**{f"z{j}": rng.normal(size=60) for j in range(70)}),
        "collinear": data.assign(x3=data.x1 + data.x2, y=data.x1 > 0),
    }[shape]
    estimand = ppci.Mean() if shape == "nothing" else ppci.ATE("d")
    options = {"estimand": estimand, "covariates": [c for c in data if c not in ("d", "y")]}
    design = prepare(data, **DEFAULTS | options).designs[0]
    training = Training((InnerFold(design.labeled),), design.study.layout, 1.0, design.bounds)
    arrays = set_up(ppci.Bayes(model), training, 0).arrays
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(arrays))


def test_mean_without_covariates_is_the_bayesian_bootstrap():
    data = table(200, 11)[["y"]]
    result = fit(data, regression="bayes", estimand=ppci.Mean())
    assert result.estimate == pytest.approx(data.y.mean(), abs=0.1 * result.se)
    assert result.se == pytest.approx(data.y.sem(), rel=0.06)
    assert "theta" in result.to_arviz().posterior


def test_a_watcher_can_stop_sampling():
    seen = []

    def cancel(label, done, total):
        seen.append((label, done))
        if done > 20:
            raise KeyboardInterrupt

    with progress.watch(cancel), pytest.raises(KeyboardInterrupt):
        sampled(table(100, 8), ppci.Bayes("linear", draws=10**6))
    assert seen[-1][0] == "Sampling the regression"
    assert seen[-1][1] < 100
    assert not jax.config.jax_enable_x64


def test_divergences_are_reported():
    def funnel(rows, y=None):
        scale = numpyro.sample("scale", dist.LogNormal(0, 4))
        numpyro.sample("idle", dist.Normal(0, scale).expand([5]))
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 2), obs=y)

    spec = ppci.Bayes(funnel, draws=150, warmup=100, target_accept=0.5)
    result = fit(table(60, 9), regression=spec, folds=2)
    assert any("divergent" in warning for warning in result.warnings)


def _model(mean, observed=lambda y: y, prior=dist.Normal):
    def model(rows, y=None):
        b = numpyro.sample("b", prior())
        numpyro.sample("y", dist.Normal(mean(b, rows), 1), obs=observed(y))

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (_model(lambda b, rows: b * rows["x_1"]), "Did you mean 'x1'"),
        (_model(lambda b, rows: b * (rows["x1"] - rows["x1"].mean())), "depends on the other rows"),
        (_model(lambda b, rows: b * np.exp(rows["x1"])), "jax.numpy"),
        (_model(lambda b, rows: b, observed=lambda y: 2 * y), "exactly one site"),
        (_model(lambda b, rows: b, prior=lambda: dist.Bernoulli(0.5)), "continuous"),
        (_model(lambda b, rows: b, prior=lambda: dist.Normal().expand([40])), "each row"),
        (_model(lambda b, rows: b * jnp.log(rows["x1"])), "no finite density"),
        (lambda: None, r"model\(rows, y=None\)"),
    ],
)
def test_models_that_break_the_contract_are_refused(model, message):
    with pytest.raises(ppci.InputError, match=message):
        sampled(table(40, 0), ppci.Bayes(model))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": "lineer"}, "Did you mean 'linear'"),
        ({"likelihood": None}, "likelihood"),
        ({"chains": 0}, "from 1 to"),
        ({"draws": 2.5}, "whole number"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"model": conjugate, "likelihood": "poisson"}, "states its likelihood"),
        ({"sampler": "svi", "warmup": 10}, "tune NUTS"),
        ({"likelihood": "poisson"}, "needs counts"),
        ({"likelihood": "bernoulli"}, "two values"),
    ],
)
def test_bad_options_are_refused(keywords, message):
    with pytest.raises(ppci.InputError, match=message):
        sampled(table(40, 0), ppci.Bayes(**keywords))
