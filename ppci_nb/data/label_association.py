"""A test of whether the labels follow something, beyond what the models know of them already."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.records import Rows

_MAX_INPUTS, _MAX_MODIFIERS = 40, 6
_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_WINSOR_SD = 4.0
# The chance of a false alarm from the bends and products, over that from the line.
_FOR_SHAPES = 0.2


class LabelAssociation:
    """With S one in a labeled row, the statistic for a column f is Σ w S̃ f̃ over its robust error.

    The tildes mark residuals from a regression on the treatment, covariates and predictions.
    """

    def __init__(
        self, labeled: Rows, unlabeled: Rows, predictions: Sequence[int], arms: int
    ) -> None:
        """`predictions` are the columns of `Rows.predictions` that are known already."""
        both, width = (labeled, unlabeled), labeled.points.z.shape[1]
        self._is_labeled = np.repeat([1.0, 0.0], [len(labeled), len(unlabeled)])
        self._weight = np.concatenate([rows.weight / (rows.weight.mean() or 1.0) for rows in both])
        self._units = None
        if labeled.cluster is not None and unlabeled.cluster is not None:
            self._units = pd.factorize(np.append(labeled.cluster, unlabeled.cluster))[0]
        means = [np.nan_to_num(rows.points.z).mean(axis=0) for rows in both]
        covariates = np.argsort(-np.abs(means[0] - means[1]), kind="stable")[:_MAX_INPUTS]
        self.inputs = [*(width + place for place in predictions), *covariates.tolist()]
        """Among the covariates and then the predictions, those that the regression reads."""
        x = [
            np.hstack([rows.predictions[:, list(predictions)], rows.points.z[:, covariates]])
            for rows in both
        ]
        d = np.append(labeled.points.d, unlabeled.points.d)
        treatment = d[:, None] if arms == 1 else 1.0 * (d[:, None] == np.arange(1, arms))
        if np.isnan(d).mean() > 0.1 * np.mean(1 - self._is_labeled):
            treatment = treatment[:, :0]
        self._known = np.nan_to_num(np.hstack([treatment, np.vstack(x)]))

    def exceeds(self, columns: Floats, threshold: float) -> bool:
        """In the rows that have these columns: along one of them, or along a bend or a product."""
        rows = ~np.isnan(columns).any(axis=1)
        columns, known = columns[rows].clip(-_WINSOR_SD, _WINSOR_SD), self._known[rows]
        modifiers = known[:, :_MAX_MODIFIERS].clip(-_WINSOR_SD, _WINSOR_SD)
        shapes = [bends(columns), *(columns * modifier[:, None] for modifier in modifiers.T)]
        tests = np.hstack([columns, *shapes])
        units = None if self._units is None else self._units[rows]
        z = np.abs(z_scores(self._is_labeled[rows], tests, known, self._weight[rows], units))
        lines, others = np.split(z, [columns.shape[1]])
        if not lines.any():  # They repeat what is known, as a cluster's own trait does.
            return False
        tail = ndtr(-threshold)
        return bool(
            lines.max() > -ndtri(tail / len(lines))
            or others.max(initial=0.0) > -ndtri(_FOR_SHAPES * tail / max(len(others), 1))
        )


def bends(columns: Floats) -> Floats:
    """A step at some quantiles of each column that has more than two values."""
    steps: list[Mask] = []
    for column in columns.T:
        if np.any((column > column.min()) & (column < column.max())):
            steps += [column > cut for cut in np.unique(np.quantile(column, _QUANTILES))]
    return np.array(steps, dtype=float).reshape(-1, len(columns)).T


def z_scores(
    is_labeled: Floats,
    tests: Floats,
    known: Floats,
    weight: Floats,
    units: NDArray[np.integer] | None,
) -> Floats:
    """For each column of `tests`; zero for one that `known` settles."""
    x = np.column_stack([np.ones(len(known)), known])
    both = np.column_stack([is_labeled, tests])
    weighted = x.T * weight
    slopes = np.linalg.solve(weighted @ x + 1e-8 * len(x) * np.eye(x.shape[1]), weighted @ both)
    left = both - x @ slopes
    is_free = np.mean(left[:, 1:] ** 2, axis=0) > 1e-6
    rows = (weight * left[:, 0])[:, None] * left[:, 1:]
    # A feature that few labeled rows have would understate its own error.
    variance = np.maximum(
        np.sum(rows**2, axis=0), np.mean(left[:, 0] ** 2) * (weight**2 @ left[:, 1:] ** 2)
    )
    if units is not None:
        variance = np.maximum(variance, np.sum(pd.DataFrame(rows).groupby(units).sum() ** 2, 0))
    return np.asarray(is_free * rows.sum(axis=0) / np.sqrt(variance + 1e-300), float)
