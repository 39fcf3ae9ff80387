"""A long tail widens the interval, whereas one wild row deserves a warning."""

import numpy as np
import pandas as pd
import pytest

from tests.core.confounding import ate

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


def spending(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=1200), "d": rng.integers(2, size=1200)})
    return rows.assign(y=rows.d + rows.x + rng.lognormal(0, 1.2, 1200))


def warnings_of(result):
    return [warning for warning in result.warnings if "dominate the result" in warning]


def test_a_moderately_long_tail_is_no_cause_for_a_warning():
    results = [ate(spending(seed)) for seed in range(401, 409)]
    assert max(result.diagnostics["influential_rows"].share[0] for result in results) > 0.2
    assert not any(map(warnings_of, results))


def test_one_wild_row_is_named():
    rows = spending(401)
    rows.loc[777, "y"] = 9999.0
    (warning,) = warnings_of(ate(rows))
    assert "position 777" in warning
