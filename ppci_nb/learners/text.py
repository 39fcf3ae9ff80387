"""What is learned from an encoded text: held-out predictions, and leading components."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats, Integers, Mask, Reals
from ppci_nb.data.points import spaced
from ppci_nb.data.texts.encoding import Encoded, Matrix

FOLDS = 10
_TUNING_ROWS, _TRAINING_CELLS = 1_500, 12_000_000
# Ridge penalties, in units of a centred text's squared length.
_PENALTIES = 2.0 ** np.arange(-5, 13)
_TOLERANCE, _MAX_STEPS = 1e-2, 60
_COMPONENT_CELLS, _MAX_VOCABULARY = 4_000_000, 40_000


def held_out_predictions(encoded: Encoded, known: Integers, y: Floats, fold: Integers) -> Floats:
    """(rows, J): ridge regression of y, (known, J), with each row scored by the other folds' fit.

    A row with no label is treated as one with a label is, so their predictions are alike. All the
    folds share the mean of y: a fold's own would go against its labels, and pass for a signal.
    """
    per_row = _cells(encoded.features(known[:200])) / len(known[:200])
    kept = spaced(len(known), max(int(_TRAINING_CELLS / max(per_row, 1)), _TUNING_ROWS))
    known, y = known[kept], y[kept]
    x, used = _in_use(encoded.features(known))
    centre, mean = np.asarray(x.mean(axis=0), np.float32).ravel(), y.mean(axis=0)
    penalty = _penalty(x, y - mean, fold[known])
    # (known, FOLDS, J): each fold's fit sees the others' rows.
    is_seen = (fold[known, None] != np.arange(FOLDS))[..., None] * np.ones_like(y, bool)[:, None]
    duals = _solved(x, centre, penalty, is_seen, (y - mean)[:, None] * is_seen)
    slopes = np.zeros((encoded.matrix.shape[1], duals.shape[1]), np.float32)
    slopes[used] = x.T @ duals - np.outer(centre, duals.sum(axis=0))
    offsets, predicted = centre @ slopes[used], np.empty((len(fold), y.shape[1]))
    for rows, features in encoded.in_batches():
        by_fold = (features @ slopes - offsets).reshape(-1, FOLDS, y.shape[1])
        predicted[rows] = mean + by_fold[np.arange(len(by_fold)), fold[rows]]
    return predicted


def _penalty(x: Matrix, y: Floats, fold: Integers) -> float:
    """The one with the least error in held-out folds of some rows, found from their kernel."""
    some = spaced(len(y), _TUNING_ROWS)
    x, y, fold = x[some], y[some] - y[some].mean(axis=0), fold[some]
    kernel = x @ x.T
    kernel = (kernel.toarray() if sparse.issparse(kernel) else kernel).astype(float)
    kernel -= kernel.mean(axis=0)
    kernel -= kernel.mean(axis=1, keepdims=True)
    unit = float(np.trace(kernel)) / len(kernel) or 1.0
    # The constant is given a typical text's size, so that held-out rows cannot be read off it.
    variances, axes = np.linalg.eigh(kernel + unit)
    rotated, errors = axes.T @ y, np.zeros(len(_PENALTIES))
    for place, penalty in enumerate(unit * _PENALTIES):
        inverse = 1 / (variances.clip(min=0) + penalty)
        duals = axes @ (inverse[:, None] * rotated)
        for held in (fold == number for number in np.unique(fold)):
            block = (axes[held] * inverse) @ axes[held].T
            errors[place] += np.sum(np.linalg.solve(block, duals[held]) ** 2)
    return unit * float(_PENALTIES[errors.argmin()])


def _solved(x: Matrix, centre: Reals, penalty: float, seen: Mask, y: Floats) -> Reals:
    """(rows, fits): (K + penalty) a = y among each fit's rows, by conjugate gradients."""
    is_seen, residual = (part.reshape(len(y), -1).astype(np.float32) for part in (seen, y))

    def times(duals: Reals) -> Reals:
        slopes = x.T @ duals - np.outer(centre, duals.sum(axis=0))
        return is_seen * (x @ slopes - centre @ slopes) + np.float32(penalty) * duals

    residual /= (unit := np.abs(residual).max() or 1.0)
    duals, direction, size = np.zeros_like(residual), residual.copy(), np.sum(residual**2, axis=0)
    enough = _TOLERANCE**2 * size
    for _ in range(_MAX_STEPS):
        if np.all(size <= enough):
            break
        moved = times(direction)
        step = size / (np.sum(direction * moved, axis=0) + np.float32(1e-30))
        duals += step * direction
        residual -= step * moved
        size, before = np.sum(residual**2, axis=0), size
        direction = residual + size / (before + np.float32(1e-30)) * direction
    return duals * unit


def components(encoded: Encoded, count: int, seed: int) -> Reals:
    """(rows, at most `count`): the leading principal components, by randomised power steps."""
    having = np.flatnonzero(~encoded.is_missing)
    per_row = _cells(encoded.features(having[:200])) / len(having[:200])
    some = having[spaced(len(having), max(int(_COMPONENT_CELLS / max(per_row, 1)), 5 * count))]
    x, used = _in_use(encoded.features(some), _MAX_VOCABULARY)
    centre = np.asarray(x.mean(axis=0), np.float32).ravel()
    scores = np.random.default_rng(seed).standard_normal((len(some), count + 10), np.float32)
    for _ in range(3):
        axes = _orthonormal(x.T @ scores - np.outer(centre, scores.sum(axis=0)))
        scores = x @ axes - centre @ axes
    axes = axes @ np.linalg.eigh((scores.T @ scores).astype(float))[1][:, ::-1][:, :count]
    return np.vstack(
        [features[:, used] @ axes.astype(np.float32) for _, features in encoded.in_batches()]
    )


def _orthonormal(columns: Reals) -> Reals:
    """A basis of their span, without what is only rounding."""
    variances, mixing = np.linalg.eigh(columns.T.astype(float) @ columns)
    kept = variances > 1e-9 * variances.max(initial=0.0)
    return columns @ (mixing[:, kept] / np.sqrt(variances[kept])).astype(np.float32)


def _in_use(x: Matrix, most: int | None = None) -> tuple[Matrix, Integers]:
    """Only the columns that these rows have, or the `most` commonest; and which those are."""
    if not sparse.issparse(x):
        return x, np.arange(x.shape[1])
    counts = np.bincount(x.indices[x.data != 0], minlength=x.shape[1])
    used = np.sort(
        np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), most or np.inf)]
    )
    return x[:, used], used


def _cells(x: Matrix) -> int:
    return x.nnz if sparse.issparse(x) else x.size
