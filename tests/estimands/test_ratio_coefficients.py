"""Odds ratios and rate ratios, against statsmodels and the coefficients' own table."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.cli import main
from tests.report.paper.fits import QUICK, hiding, study

ENDS = ["estimate", "low", "high", "simultaneous_low", "simultaneous_high"]


def fitted(rows, outcome, family, scale, terms="d + age", **options):
    estimand = ppci.Coefficients(terms, family, scale=scale)
    return analyse(rows, **QUICK | {"outcome": outcome, "estimand": estimand} | options)


@pytest.mark.parametrize(
    ("outcome", "family", "scale", "model"),
    [("cured", "logistic", "odds-ratio", smf.logit), ("visits", "poisson", "ratio", smf.poisson)],
)
def test_with_every_label_they_are_those_of_statsmodels(outcome, family, scale, model):
    theirs = model(f"{outcome} ~ d + age", study()).fit(disp=0, cov_type="HC0")
    ours = fitted(study(), outcome, family, scale).table.set_index("term").loc[theirs.params.index]
    np.testing.assert_allclose(ours.estimate, np.exp(theirs.params), 1e-6)
    np.testing.assert_allclose(ours[["low", "high"]], np.exp(theirs.conf_int()), 0.01)


@pytest.mark.parametrize(
    ("outcome", "family", "options"),
    [("cured", "logistic", {"by": "coin"}), ("mood", "multinomial", {"repeats": 2})],
)
def test_only_the_scale_changes(outcome, family, options, tmp_path):
    logs, odds = (
        fitted(hiding(outcome, 500), outcome, family, scale, predictions="y_hat", **options)
        for scale in ("coefficient", "odds-ratio")
    )
    np.testing.assert_allclose(odds.table[ENDS], np.exp(logs.table[ENDS]), 1e-6)
    np.testing.assert_allclose(odds.table.p_value, logs.table.p_value, 1e-6)
    of_logs, of_odds = (one.diagnostics["comparison"] for one in (logs, odds))
    np.testing.assert_allclose(of_odds.worth_in_labels, of_logs.worth_in_labels)
    alone = np.exp(of_logs.labels_alone)
    np.testing.assert_allclose(of_odds.labels_alone_se, alone * of_logs.labels_alone_se)
    odds.save(tmp_path / "fit.nc")
    loaded = ppci.load(tmp_path / "fit.nc")
    assert str(loaded).startswith("Odds ratio of d") and "log odds" not in loaded.to_markdown()
    assert loaded.plot("table").axes[0].get_xscale() == "log"
    assert loaded.margins().estimate == pytest.approx(logs.margins().estimate)


def test_the_shell_takes_it(tmp_path, capsys):
    study().to_csv(path := tmp_path / "rows.csv", index=False)
    flags = "--outcome visits --terms d --family poisson --scale ratio --covariates age"
    main(["coefficients", str(path), *flags.split()])
    means = study().groupby("d").visits.mean()
    assert f"Rate ratio of d = {means[1] / means[0]:.3f}"[:-1] in capsys.readouterr().out


def test_bad_input():
    for family, scale in (("linear", "ratio"), ("logistic", "ratio"), ("poisson", "lift")):
        with pytest.raises(ppci.InputError, match="scale"):
            ppci.Coefficients("d", family, scale=scale)
    with pytest.raises(ppci.InputError, match="Centre or rescale"):
        fitted(study(), "cured", "logistic", "odds-ratio", "I(age + 2000)")
