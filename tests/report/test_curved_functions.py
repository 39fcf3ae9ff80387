"""`combine` of curved functions, against exact intervals."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from tests.report.paper.fits import QUICK, fit, study


def test_a_monotone_function_of_one_row_has_that_rows_interval_and_test():
    result = analyse(
        study()[:120],
        **QUICK | {"outcome": "cured", "estimand": ppci.Coefficients("d + offer", "logistic")},
    )
    row = result.table.iloc[1]
    for function in (np.exp, expit, lambda b: np.exp(-3 * b)):
        found = result.combine(lambda b, f=function: f(b[1]), null=function(0.0))
        assert found.ci == pytest.approx(sorted(function(np.array([row.low, row.high]))))
        assert found.p_value == pytest.approx(row.p_value, rel=1e-5) and not found.warnings
    assert result.combine(lambda b: np.exp(b[1])).se == pytest.approx(np.exp(row.estimate) * row.se)
    of_sum = result.combine(lambda b: b[0] + 2 * b[1])
    assert result.combine(lambda b: np.exp(b[0] + 2 * b[1])).ci == pytest.approx(np.exp(of_sum.ci))


def test_a_ratio_has_fiellers_interval():
    result = fit("long")
    (a, b), covariance = result.table.estimate[1:3], result.covariance.to_numpy()[1:3, 1:3]
    law = stats.t(result._records["table"]["df"][1:3].min())
    (aa, ab), (_, bb) = np.outer([a, b], [a, b]) - law.ppf(0.975) ** 2 * covariance
    found = result.combine(lambda t: t[1] / t[2], null=0.75)
    assert found.ci == pytest.approx(sorted(np.roots([bb, -2 * ab, aa])))
    assert found.p_value == pytest.approx(
        result.combine(lambda t: t[1] - 0.75 * t[2]).p_value, 1e-4
    )


def test_a_products_ends_are_its_extremes_on_the_ellipse():
    result = fit("long")
    root = np.linalg.cholesky(result.covariance.to_numpy()[1:3, 1:3])
    angles = np.linspace(0, 2 * np.pi, 5000)
    z = stats.t(result._records["table"]["df"][1:3].min()).ppf(0.975)
    points = result.table.estimate[1:3].to_numpy()[:, None]
    products = (points + z * root @ [np.cos(angles), np.sin(angles)]).prod(axis=0)
    found = result.combine(lambda t: t[1] * t[2])
    assert found.ci == pytest.approx([products.min(), products.max()])


def test_ratios_and_shares_err_on_their_own_scales():
    odds = fit("odds")
    assert odds.combine(lambda t: np.log(t[0])).ci == pytest.approx(np.log(odds.ci))
    share, found = odds.table.iloc[1], odds.combine(lambda t: logit(t[1]))
    assert np.mean(found.ci) == pytest.approx(logit(share.estimate))


def test_a_symmetric_interval_for_a_skewed_ratio_warns():
    few = {"outcome": "cured", "estimand": ppci.ATE("d", scale="odds-ratio"), "covariates": []}
    with pytest.warns(ppci.PPCIWarning, match="error is skewed"):
        analyse(study()[:150], **QUICK | few).combine(lambda t: 1 - t[0])
