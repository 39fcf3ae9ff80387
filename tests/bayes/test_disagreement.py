"""The warning that a Bayesian model strays from the default regression."""

import numpy as np
import pytest

from ppci_nb.bayes.posterior import disagreement
from ppci_nb.core.estimates import Estimates


def guide(se):
    """A headline of 1.25, and a group that must play no part."""
    labels, values = [(None, ""), ("a", "")], np.array([1.25, 40.0])
    return Estimates(
        labels, values, np.diag([se**2, 100.0]), np.full(2, np.inf), np.zeros(2), np.full(2, np.nan)
    )


@pytest.mark.parametrize("estimate", [1.04, 1.46])
@pytest.mark.parametrize(("own", "guides"), [(0.1, 0.01), (0.01, 0.1)])
def test_it_warns_beyond_twice_the_larger_standard_error(estimate, own, guides):
    (warning,) = disagreement(guide(guides), estimate, own)
    assert f"model gives {estimate}" in warning
    assert "the default regression gives 1.25" in warning
    assert not disagreement(guide(guides), 1.25 + 0.9 * (estimate - 1.25), own)


def test_rounding_is_no_disagreement_when_neither_has_any_variance():
    assert not disagreement(guide(0.0), 1.25 + 1e-12, 0.0)
