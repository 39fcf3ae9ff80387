"""Every smooth basis against finite differences, and what each promises of its columns."""

import numpy as np
import pytest

from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import (
    DOSE,
    Affine,
    Capped,
    Columns,
    Monomials,
    Product,
    Spline,
    Stack,
    Step,
    Tamed,
    nystroem,
)

rng = np.random.default_rng(0)
POINTS = Points(rng.lognormal(size=500), rng.normal(size=(500, 2)))
EVERY, DOSE_ALONE = Columns((DOSE, 0, 1)), Columns((DOSE,))
TAMED = Tamed.fit(EVERY, POINTS)
BASES = {
    "tamed": TAMED,
    "capped": Capped(EVERY, 2.0),
    "spline": Spline.fit(DOSE_ALONE, POINTS, 7),
    "monomials": Affine.standardising(Monomials(TAMED, [(0,), (0, 0, 1), (1, 2)]), POINTS),
    "product": Product(TAMED, Stack((DOSE_ALONE, Step(0, 0.0, True)))),
    "nystroem": nystroem(TAMED, POINTS, 30, 1.0, rng),
}


@pytest.mark.parametrize("name", BASES)
def test_slopes_are_derivatives_inside_and_beyond_the_data(name):
    d = np.linspace(-5, 40, 500)
    up, down = (BASES[name](Points(d + step, POINTS.z)) for step in (1e-6, -1e-6))
    found = BASES[name].slope(Points(d, POINTS.z))
    np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_a_spline_is_orthogonal_to_its_line_and_straight_past_the_data():
    spline = Spline.fit(Columns((0,)), POINTS, 7)
    values = spline(POINTS)
    covariance = np.cov(np.column_stack([POINTS.z[:, 0], values]).T, bias=True)
    np.testing.assert_allclose(covariance, np.diag(np.diag(covariance)), atol=1e-10)
    assert values.var(axis=0).sum() == pytest.approx(1)
    for side in (-1, 1):
        far = spline(Points(np.zeros(3), side * np.array([[5.0, 0], [25, 0], [45, 0]])))
        np.testing.assert_allclose(np.diff(far, 2, axis=0), 0, atol=1e-9)


def test_only_long_tails_are_tamed():
    values = TAMED(POINTS)
    np.testing.assert_allclose(values[:, 1:], (POINTS.z - POINTS.z.mean(0)) / POINTS.z.std(0))
    assert values[:, 0].max() < 0.6 * (POINTS.d.max() - POINTS.d.mean()) / POINTS.d.std()


def test_nystroem_features_reproduce_the_kernel_on_their_landmarks():
    few = POINTS.take(slice(20))
    features, x = nystroem(TAMED, few, 20, 0.7, rng)(few), TAMED(few)
    kernel = np.exp(-np.sum((x[:, None] - x) ** 2, axis=2) / (2 * 0.7**2))
    np.testing.assert_allclose(features @ features.T, kernel, atol=1e-6)
