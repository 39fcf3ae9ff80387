"""Quick tests of a score, each row's weighted residual, against very many features at once.

Each t² has its own rows' squared scores for a variance, so it holds however uneven the noise is.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Reals

_BINS = 32
# The cosines, over the bins, by which a curve is told. The first two are a level and a trend.
_WAVES = np.cos(np.outer(np.arange(2, 8), np.arange(_BINS) + 0.5) * np.pi / _BINS)


def squared_t(sums: Reals, squares: Reals) -> Reals:
    return sums**2 / (squares + 1e-20)


def winsorised(score: Reals) -> Reals:
    """Or else a strong effect in a few rows would be its own measure of noise."""
    limit = 3 * np.sqrt(np.mean(score**2))
    return score.clip(-limit, limit)


def pair_t(values: Reals, score: Reals) -> Reals:
    """The t of the product of each two rows of `values`, which is (features, rows)."""
    score = score.astype(values.dtype)
    spread = values**2 * np.abs(score)
    return (values * score) @ values.T / np.sqrt(spread @ spread.T + 1e-20)


class Bins:
    """Each row's quantile bin in each of some numbers, given as (numbers, rows)."""

    def __init__(self, values: Reals) -> None:
        count, rows = values.shape
        ordered = np.sort(values, axis=1)
        self._cuts = ordered[:, np.arange(1, _BINS) * rows // _BINS]
        bins = np.empty((rows, count), dtype=np.int32)
        for j, (own, cuts) in enumerate(zip(values, self._cuts, strict=True)):
            # Halfway to the next value, so that rounding cannot move a tie across.
            following = ordered[j].take(np.searchsorted(ordered[j], cuts, "right"), mode="clip")
            cuts[:] = (cuts + following) / 2
            bins[:, j] = j * _BINS + np.searchsorted(cuts, own)
        self._coarse = (bins.T % _BINS // 2).astype(np.int16)
        ones, starts = np.ones(bins.size, np.float32), np.arange(rows + 1) * count
        self._members = sparse.csc_array((ones, bins.ravel(), starts), (count * _BINS, rows))

    def roughness(self, score: Reals, numbers: list[int]) -> float:
        """The largest share of the score's variance that a grid on two numbers clearly explains."""
        found = 0.0
        for i, j in combinations_with_replacement(numbers, 2):
            cell = self._coarse[i] * (_BINS // 2) + self._coarse[j]
            squares = np.bincount(cell, score**2)
            t2 = np.bincount(cell, score)[squares > 0] ** 2 / squares[squares > 0]
            found = max(found, (t2.sum() - len(t2) - 3 * np.sqrt(2 * len(t2))) / len(score))
        return found

    def strengths(self, scores: Reals, spreads: Reals) -> tuple[Reals, Reals, Reals]:
        """(numbers, scores): the best step's t², its cut, and the best curve's t².

        `scores` and their variances, `spreads`, are (scores, rows).
        """
        both = np.vstack([scores, spreads]).T
        totals = (self._members @ both).reshape(len(self._cuts), _BINS, -1).astype(float)
        sums, squares = np.split(totals, 2, axis=2)
        running, spread = sums.cumsum(axis=1), squares.cumsum(axis=1) + 1e-20
        below, above = running[:, :-1], running[:, -1:] - running[:, :-1]
        rest = spread[:, -1:] - spread[:, :-1]
        steps = below**2 / spread[:, :-1] + above**2 / (rest + 1e-6 * spread[:, -1:])
        steps *= rest > 0
        cuts = np.take_along_axis(self._cuts, steps.argmax(axis=1), axis=1)
        curves = squared_t(_WAVES @ sums, _WAVES**2 @ squares).max(axis=1)
        return steps.max(axis=1), cuts, curves
