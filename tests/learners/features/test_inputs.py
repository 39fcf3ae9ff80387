"""What the default models read of the covariates, in training rows and in wild new ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppci_nb.learners.features.inputs import Inputs
from tests.learners.regression.fits import training_of


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(21)
    even, other, gap = rng.normal(size=(3, 700))
    rows = pd.DataFrame({"x0": even, "x1": rng.lognormal(0, 1.5, 700), "x2": other})
    rows = rows.assign(x3=other + 0.03 * gap, d=rng.integers(2, size=700), y=rng.normal(size=700))
    training = training_of(rows)
    return Inputs.fit(training.layout, training.labeled.points), training.labeled.points, gap


def test_a_skewed_column_gets_its_log_and_a_close_pair_its_difference(fitted):
    inputs, points, gap = fitted
    z, (score,), (difference,) = inputs(points).z, inputs.scores, inputs.differences
    assert inputs.source[score] == 1
    assert abs(np.corrcoef(z[:, difference], gap)[0, 1]) > 0.99
    assert z[:, difference].std() == pytest.approx(1)
    log = np.log(points.z[:, 1] - points.z[:, 1].min() + 1e-3)
    assert np.corrcoef(z[:, score], log)[0, 1] > 0.99


def test_no_bound_bites_on_the_training_rows(fitted):
    inputs, points, _ = fitted
    assert not inputs.strays(points).any()
    np.testing.assert_array_equal(inputs(points).z, inputs.unbounded()(points).z)


@pytest.mark.parametrize("value", [-1e9, 60.0, 1e9])
@pytest.mark.parametrize("column", range(4))
def test_a_wild_row_stays_within_half_a_range_of_the_training_rows(fitted, column, value):
    inputs, points, _ = fitted
    wild = replace(points, z=np.where(np.arange(4) == column, value, points.z))
    seen, found = inputs(points).z, inputs(wild).z
    assert inputs.strays(wild).all()
    assert np.abs(inputs.unbounded()(wild).z).max() >= abs(value)
    # A winsorised column has its own bound, of four standard deviations.
    reach = np.where(np.arange(seen.shape[1]) == 1, 4, np.ptp(seen, axis=0) / 2) + 1e-9
    assert np.all((found > seen.min(axis=0) - reach) & (found < seen.max(axis=0) + reach))


def test_two_usual_values_can_be_a_wild_difference(fitted):
    inputs, points, _ = fitted
    odd = replace(points.take(slice(1)), z=np.array([[0.0, 0.0, 1.0, -1.0]]))
    (difference,) = inputs.differences
    assert inputs.strays(odd).all()
    assert (
        abs(inputs(odd).z[0, difference]) < 8 < 50 < abs(inputs.unbounded()(odd).z[0, difference])
    )
