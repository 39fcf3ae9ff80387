"""Intervals allow for noise that the residuals cannot show."""

import numpy as np
import pandas as pd
import pytest

from tests.core.confounding import ate, many_pairs, mean, numbered

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


@pytest.mark.parametrize("regression", ["auto", "linear"])
@pytest.mark.parametrize("scale", [[0, 1], [1, 2, 3, 4, 5]], ids=["binary", "ratings"])
def test_a_judge_that_matches_every_label_may_still_err(scale, regression):
    """It is one too high in 2.5% of the rows, which 80 labels miss one time in eight."""
    rng = np.random.default_rng(201)
    y = rng.choice(scale, 30_000).astype(float)
    errs = (y < scale[-1]) & (rng.random(30_000) < 0.025 / np.mean(y < scale[-1]))
    errs[:80] = False
    rows = pd.DataFrame({"p": y + errs, "y": np.where(np.arange(30_000) < 80, y, np.nan)})
    result = mean(rows, predictions="p", regression=regression)
    assert result.ci[0] < y.mean() < result.ci[1]
    # At least the noise of three errors, or of about one on each side of a yes or no.
    assert 0.95 * (3 if len(scale) > 2 else 2) ** 0.5 / 80 < result.se < 0.6 * y.std() / 80**0.5


@pytest.mark.parametrize("shape", ["columns", "pairs", "levels"])
def test_one_fold_does_not_beat_the_efficiency_bound_in_silence(shape):
    rng, n = np.random.default_rng(202), 2000
    x = rng.normal(size=(n, 350 if shape == "columns" else 22))
    rows, signal = numbered(x), x.sum(axis=1) / x.shape[1] ** 0.5
    if shape == "pairs":
        signal = 1.5 * many_pairs(rng, x)
    elif shape == "levels":
        level = rng.integers(500, size=n)
        rows, signal = rows.assign(k=[f"k{k}" for k in level]), rng.normal(size=500)[level]
    d, noise = rng.permutation(np.arange(n) % 2), rng.normal(size=n)
    result = ate(rows.assign(d=d, y=d + signal + noise), folds=1)
    warns = any("folds=1" in warning for warning in result.warnings)
    bound = 2 * noise.std() / n**0.5
    assert warns or result.se > bound
    # The residuals alone would give less, with or without a warning.
    assert result.se > 0.92 * bound
    assert result.estimate == pytest.approx(1, abs=0.2)
