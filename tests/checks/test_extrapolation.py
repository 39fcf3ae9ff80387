"""The check on rows at which the regression stops following its lines."""

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from tests.core.confounding import mean

pytestmark = pytest.mark.filterwarnings("ignore::ppci_nb.PPCIWarning")


def carried(far, count, slopes=(6.0, 0.0)):
    """A mean carried from the unit square to a pool whose last `count` rows lie at `far`."""
    rng = np.random.default_rng(301)
    rows, pool = (pd.DataFrame(rng.random((n, 2)), columns=["a", "b"]) for n in (800, 12_000))
    pool.iloc[12_000 - count :] = far
    rows["y"] = rows @ slopes + 0.2 * rng.normal(size=800)
    return mean(rows, pool, target="unlabeled"), float((pool @ slopes).mean())


def warnings_of(result):
    return [warning for warning in result.warnings if warning.startswith("Extrapolation")]


# Inputs are bounded at 1.5, and predictions a quarter of their range past the fitted ones.
@pytest.mark.parametrize(
    ("far", "count", "slopes"),
    [((4.0, 0.5), 120, (6.0, 0.0)), ((4.0, -3.0), 240, (5.0, 3.0)), ((1.45, 0.5), 720, (6.0, 0.0))],
    ids=["both bounds", "inputs", "predictions"],
)
def test_it_warns_by_how_much_a_bound_moves_the_estimate(far, count, slopes):
    result, truth = carried(far, count, slopes)
    (warning,) = warnings_of(result)
    assert float(warning.split()[1].rstrip("%")) == pytest.approx(100 * count / 12_000)
    assert "of unlabeled" in warning
    assert int(warning.split("position ")[1].split()[0]) >= 12_000 - count
    assert result.diagnostics["extrapolation"] == pytest.approx(truth - result.estimate, rel=0.35)


@pytest.mark.parametrize(
    ("far", "count"),
    [((0.5, 0.5), 0), ((1.1, 0.5), 240), ((3.0, 0.5), 1), ((0.5, 3.0), 60)],
    ids=["none", "just outside", "one row", "along an idle column"],
)
def test_it_is_quiet_when_no_bound_matters(far, count):
    result, truth = carried(far, count)
    assert not warnings_of(result)
    assert result.estimate == pytest.approx(truth, abs=3 * result.se)


def test_its_section_is_shown_and_survives_saving(tmp_path):
    result, _ = carried((4.0, 0.5), 120)
    result.save(tmp_path / "fit.nc")
    loaded = ppci.load(tmp_path / "fit.nc")
    for text in (repr(result), result.to_html()):
        assert "Extrapolation" in text
        assert "far beyond the labeled rows" in " ".join(text.split())
    assert repr(loaded) == repr(result)
    assert loaded.to_html() == result.to_html()
    assert warnings_of(loaded) == warnings_of(result)
    assert loaded.diagnostics["extrapolation"] == result.diagnostics["extrapolation"]
