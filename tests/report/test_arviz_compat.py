from importlib import import_module

import numpy as np
import pytest

from ppci_nb import arviz_compat
from ppci_nb.checks.weights import pareto_k
from ppci_nb.options import OPTIONS
from ppci_nb.report.result import result_of
from tests.report.studies import answer, fit, observed

pytestmark = pytest.mark.arviz


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = np.random.default_rng(0).pareto(1 / shape, 100_000) + 1
    assert pareto_k(weights) == pytest.approx(shape, abs=0.12)


# At these counts the length of the tail is a whole number. ArviZ 0.x rounds it up, and 1.x down.
@pytest.mark.parametrize(("count", "spread"), [(40, 1.0), (900, 0.1), (900, 3.0), (40_000, 1.0)])
def test_pareto_k_is_that_of_arviz(count, spread):
    logs = np.random.default_rng(0).normal(scale=spread, size=count)
    if arviz_compat.is_legacy():
        expected = arviz_compat.arviz().psislw(logs.copy())[1]
    else:  # 1.x expects log likelihoods, which are minus the log weights.
        expected = import_module("arviz_stats.base").array_stats.psislw(-logs)[1]
    assert pareto_k(np.exp(logs)) == pytest.approx(float(expected), abs=1e-8)


@pytest.mark.parametrize(
    "weights", [[], [1.0], np.arange(12), np.ones(500), np.tile([1.9, 2.1, 0.0], 300)]
)
def test_tied_or_few_weights_have_no_pareto_k(weights):
    assert pareto_k(weights) is None


def test_a_trial_has_no_pareto_k():
    trial = observed(treated=lambda rows, u: u < 0.4)[["d", "y"]]
    assert fit(trial).diagnostics["pareto_k"] is None


def test_the_stored_tail_gives_the_k_of_all_the_weights():
    found = answer(observed(3000))
    result = result_of(found, {name: option.default for name, option in OPTIONS.items()})
    every = pareto_k(np.abs(found.findings[0].replicates[0].residual_weight))
    assert result.diagnostics["pareto_k"] == pytest.approx(every)


def test_a_built_container_works_with_arviz_and_netcdf(tmp_path):
    draws = np.random.default_rng(0).normal(size=(4, 100, 2))
    built = arviz_compat.build(
        {"posterior": {"beta": draws}, "observed_data": {"y": np.arange(3.0)}, "sample_stats": {}},
        {"column": ["a", "b"]},
        {"beta": ["column"]},
        {"approximate": True},
    )
    assert built.posterior["beta"].dims == ("chain", "draw", "column")
    assert arviz_compat.arviz().summary(built).index.tolist() == ["beta[a]", "beta[b]"]
    built.to_netcdf(str(tmp_path / "draws.nc"))
    assert (
        arviz_compat.arviz().from_netcdf(str(tmp_path / "draws.nc")).posterior.attrs["approximate"]
    )
