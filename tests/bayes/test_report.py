"""The posterior in the report and in ArviZ."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ppci_nb as ppci
from ppci_nb.analysis import prepare
from ppci_nb.arviz_compat import arviz, is_legacy
from ppci_nb.bayes.mixing import mixing
from ppci_nb.learners.features.training import InnerFold, Training
from tests.bayes.exact import DEFAULTS, Exact, fit, table

pytestmark = pytest.mark.arviz


@pytest.fixture(scope="module")
def result():
    rows = table(200, 0).assign(g=np.resize(["<b>", "$x_{$"], 200))
    return fit(rows, regression=ppci.Bayes("linear"), by="g", folds=2)


def test_container_has_every_group_and_arviz_reads_it(result, tmp_path):
    az, data = arviz(), result.to_arviz()
    assert isinstance(data, az.InferenceData if is_legacy() else xr.DataTree)
    assert data.posterior["theta"].shape == data.posterior["plug_in"].shape == (4, 500)
    assert float(data.posterior["theta"].mean()) == pytest.approx(result.estimate)
    by_group = data.posterior["theta_by"].sel(estimate=list(result.groups.index))
    np.testing.assert_allclose(by_group.mean(["chain", "draw"]), result.groups["estimate"])
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (4, 500, 200)
    np.testing.assert_allclose(data.observed_data["y"], table(200, 0).y)
    assert not data.sample_stats["diverging"].any()
    assert {"theta", "sigma", "coefficient[x1]"} <= set(az.summary(data).index)
    elpd = az.loo(data).elpd_loo if is_legacy() else az.loo(data).elpd
    assert elpd / 200 == pytest.approx(stats.norm.logpdf(1), abs=0.15)
    data.to_netcdf(tmp_path / "draws.nc")


def test_compare_prefers_the_better_model():
    rows, spec = table(200, 0), ppci.Bayes("linear")
    fits = {
        name: fit(rows, regression=spec, covariates=covariates, folds=2).to_arviz()
        for name, covariates in {"short": ["x1"], "full": ["x1", "x2"]}.items()
    }
    assert arviz().compare(fits).index[0] == "full"


def test_report_shows_the_posterior_and_survives_saving(result, tmp_path):
    text = str(result)
    assert "credible interval" in text
    assert "R-hat" in text
    result.save(tmp_path / "fit.nc")
    loaded = ppci.load(tmp_path / "fit.nc")
    assert str(loaded) == text
    assert (
        loaded.to_arviz()
        .posterior["coefficient"]
        .equals(result.to_arviz().posterior["coefficient"])
    )
    for kind in ("posterior", "trace", "rank", "predictive"):
        assert loaded.plot(kind).get_label() == result.plot(kind).get_label() != ""


def test_mixing_agrees_with_arviz():
    rng = np.random.default_rng(0)
    draws = rng.standard_t(3, (4, 400, 4))
    for step in range(1, 400):
        draws[:, step, 1] += 0.8 * draws[:, step - 1, 1]
    draws[0, :, 2] *= 3
    draws[..., 3] = 1.0
    r_hat, ess = mixing(draws)
    dataset = xr.Dataset({"x": (("chain", "draw", "k"), draws[..., :3])})
    np.testing.assert_allclose(r_hat[:3], arviz().rhat(dataset)["x"], rtol=1e-6)
    np.testing.assert_allclose(ess[:3], arviz().ess(dataset)["x"], rtol=0.05)
    assert np.isnan(r_hat[3])


def test_stuck_chains_are_caught_although_theta_looks_mixed():
    stuck, healthy = (fit(table(400, 1), regression=Exact(stuck=s)) for s in (True, False))
    theta = stuck.to_arviz().posterior["theta"].to_numpy()
    assert mixing(theta[..., None])[0][0] < 1.05
    assert any("did not converge" in warning for warning in stuck.warnings)
    assert not any("sampler" in warning for warning in healthy.warnings)


def test_weights_leave_work_only_to_a_model_as_flexible_as_the_guide():
    design = prepare(table(300, 5, bend=1.0), **DEFAULTS).designs[0]
    training = Training((InnerFold(design.labeled),), design.study.layout)
    assert ppci.Bayes().fit(training, 0).linearisation is not None
    for spec in (ppci.Bayes("linear"), ppci.Bayes(print), ppci.Bayes(likelihood="student-t")):
        guide = spec.fit(training, 0)
        assert guide.linearisation is None


def test_a_wrong_model_that_the_weights_do_not_rescue_warns():
    class Guided(Exact):
        fit = ppci.Bayes.fit

    rows = table(3000, 6)
    rows["d"] = np.random.default_rng(0).binomial(1, np.where(rows.x1.abs() > 1, 0.8, 0.3))
    rows["y"] = rows.x1**2 + rows.d + np.random.default_rng(1).normal(size=3000)
    options = {"regression": Guided("linear"), "folds": 2}
    wrong, rescued = fit(rows, **options), fit(rows, riesz="auto", loss="auto", **options)
    assert any("The Bayesian model gives" in warning for warning in wrong.warnings)
    assert not any("The Bayesian model gives" in warning for warning in rescued.warnings)
    assert abs(rescued.estimate - 1) < 2.5 * rescued.se


def test_too_few_draws_for_the_level_warn():
    assert any("cannot place" in w for w in fit(table(100, 2), level=0.9999).warnings)


def test_predictive_check_notices_the_wrong_likelihood():
    rows = table(400, 3)
    assert "resemble the observed" in fit(rows).plot("predictive").get_label()
    assert "differ from y" in fit(rows.assign(y=np.exp(rows.y))).plot("predictive").get_label()


def test_deterministic_fit_offers_the_bayesian_bootstrap():
    rng = np.random.default_rng(4)
    rows = table(40, 4)[["x1"]].assign(y=rng.lognormal(0, 1.2, 40))
    result = fit(rows, regression="linear", estimand=ppci.Mean())
    data = result.to_arviz()
    theta = data.posterior["theta"].to_numpy().ravel()
    assert "Bayesian bootstrap" in data.posterior.attrs["draws"]
    assert theta.mean() == pytest.approx(result.estimate, abs=0.06 * result.se)
    assert theta.std() == pytest.approx(result.se, rel=0.06)
    literal = rng.dirichlet(np.ones(40), 4000) @ rows.y
    assert stats.skew(theta) == pytest.approx(stats.skew(literal), abs=0.35)
    assert "theta" in arviz().summary(data).index
