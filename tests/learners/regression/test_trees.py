"""Early stopping by hand, for scikit-learn 1.6, against scikit-learn's own."""

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.learners.regression import trees
from tests.report.studies import fit, observed


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_boosting_stops_alike_on_every_version(monkeypatch, options):
    rows = observed(800).assign(w=1 + np.arange(800) % 3)
    asked = {"regression": "boosting", "covariates": ["a", "b"], "folds": 2, **options}
    own = fit(rows, estimand=ppci.ATE("d"), **asked)
    monkeypatch.setattr(trees, "_takes_held_rows", lambda model: False)
    by_hand = fit(rows, estimand=ppci.ATE("d"), **asked)
    assert by_hand.estimate == pytest.approx(own.estimate, abs=1e-9)
    assert abs(by_hand.estimate - 1) < 3 * by_hand.se < 0.6
