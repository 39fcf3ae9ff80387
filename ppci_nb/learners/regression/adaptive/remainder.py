"""The confounding that no term was found for, fitted by a kernel on the columns' own effects.

Most of such a remainder is too faint or too fine for any fit to find, yet all of it biases the
estimate the same way. So the part that is found stands for the rest too, and is counted several
times over. That predicts worse and is only a guess, both of which widen the interval.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points, spaced
from ppci_nb.learners.features.bases import Affine, Basis, Constant
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive.confounding import is_confounded
from ppci_nb.learners.regression.adaptive.effects import column_effects
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.terms import REMAINDER, Term

_MIN_ROWS, _MAX_ROWS, _CENTRES = 100, 30_000, 150
_RIDGE_ROWS = 3.0
# How many times the fit counts, by the z of its test. Of a plain pattern, more has been found.
_Z, _MULTIPLES = (1.5, 3.0, 15.0), (0.0, 5.0, 3.0)


@dataclass(frozen=True, eq=False)
class Matern(Constant):
    """Bumps of smoothness 3/2 around `centres`, in the space of the features of `inner`."""

    inner: Basis
    centres: Floats

    def __call__(self, points: Points) -> Floats:
        return _bumps(self.inner(points), self.centres)

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), len(self.centres)))


def fit_remainder(smoother: Smoother, training: Training) -> dict[Term, State]:
    """A term to add to the finished fit; none unless it is confounded and has left a pattern."""
    count = len(smoother.y)
    if count < _MIN_ROWS or not is_confounded(smoother, training):
        return {}
    rows = slice(None, None, count // _MAX_ROWS + 1)
    effects = column_effects(smoother, training)
    x = effects(smoother.points.take(rows))
    spread = np.sqrt(x.var(axis=0).sum())
    if not spread > 1e-9:
        return {}
    space = Affine(effects, x.mean(axis=0), np.array([1 / spread]))
    x = (x - space.center) / spread
    centres = x[spaced(len(x), min(_CENTRES, len(x)))]

    precision, score = smoother.gram.precision[rows], smoother.score[rows]
    root = np.sqrt(precision)
    bumps = _bumps(x, centres)
    agreement = score @ bumps
    bumps *= root[:, None]
    gram = bumps.T @ bumps
    prior = _bumps(centres, centres) + 1e-4 * np.eye(len(centres))
    inverse = np.linalg.inv(gram + _RIDGE_ROWS * precision.mean() * prior)
    coefficients = inverse @ agreement

    # By chance, the fit explains as much noise as it has freedom that the other terms lack.
    hat = inverse @ (gram - len(x) / count * _shared(smoother, bumps, root, rows, count / len(x)))
    noise = score @ score / precision.sum() / max(1 - smoother.freedom.sum() / count, 0.1)
    excess = agreement @ coefficients / max(noise, 1e-12) - np.trace(hat)
    z = excess / np.sqrt(2 * max(np.sum(hat * hat.T), 1.0))
    # A pattern matters less if most of the estimate's noise is not in these outcomes.
    z *= np.sqrt(noise / (noise + training.unseen_variance / smoother.link.unit**2 + 1e-300))
    multiple = float(np.interp(z, _Z, _MULTIPLES))
    if multiple == 0:
        return {}
    state = State(coefficients=multiple * coefficients, freedom=multiple * np.trace(hat))
    return {Term((Matern(space, centres),), kind=REMAINDER): state}


def _shared(smoother: Smoother, scaled: Floats, root: Floats, rows: slice, times: float) -> Floats:
    """The part of some features' cross-products that the smoother's terms explain.

    `scaled` has the features at `rows`, times the `root` of their precisions. All the rows are
    `times` as many.
    """
    gram = smoother.gram
    x = np.multiply(gram.x[:, rows], times * root, dtype=np.float32)
    overlap, by_levels = (x @ scaled.astype(np.float32)).astype(float), 0.0
    if gram.by_level:
        sums = times * (gram.s[:, rows] * root) @ scaled
        overlap -= smoother.absorbed.T @ sums
        by_levels = sums.T @ smoother.system.solve(sums, tolerance=1e-2)
    half = smoother.posterior.root @ overlap
    return half.T @ half / smoother.noise + by_levels


def _bumps(x: Floats, centres: Floats) -> Floats:
    distance = x @ (-6 * centres.T)
    distance += 3 * np.sum(x**2, axis=1)[:, None]
    distance += 3 * np.sum(centres**2, axis=1)
    np.sqrt(np.abs(distance, out=distance), out=distance)
    decay = np.exp(-distance)
    distance += 1
    return np.multiply(distance, decay, out=distance)
