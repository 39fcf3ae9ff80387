"""How the size of the noise varies from row to row.

Without this, outcomes such as wealth or spending are fitted to their few wildest values.
"""

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.learners.regression.evidence import FREE, Moments, maximise_evidence

_MIN_EVIDENCE = 15.0
_MIN_T, _MAX_COLUMNS = 3.0, 10
# Bounds on the weights, so that no part of the data is ignored or trusted blindly.
_MAX_RATIO = 5.0


def noise_precisions(residual: Floats, columns: Floats, clues: Floats, weight: Floats) -> Floats:
    """Each row's inverse variance, relative to the typical row's; ones if they seem alike.

    It may depend on the `clues`, of which the fitted mean is last, and on those `columns` that
    plainly go with the size of the residuals. Both are (features, rows).
    """
    typical = np.median(np.abs(residual))
    if typical < 1e-9:
        return np.ones(len(residual))
    size = np.log(np.abs(residual) + 0.2 * typical)
    size -= np.average(size, weights=weight)
    spread = np.sqrt(np.average(size**2, weights=weight)) or 1.0
    norms = np.sqrt(np.einsum("ij,ij->i", columns, columns) * np.mean(weight**2)) + 1e-9
    t = np.abs(columns @ (weight * size)) / (spread * norms)
    best = np.argsort(-t)[:_MAX_COLUMNS]
    clues = np.vstack([columns[best[t[best] > _MIN_T]], clues]).T
    clues = clues - np.average(clues, axis=0, weights=weight)
    clues = np.arcsinh(clues / (clues.std(axis=0) + 1e-9))
    x = np.column_stack([np.ones(len(size)), clues])
    weighted, total = x * weight[:, None], float(weight.sum())
    moments = Moments(weighted.T @ x, weighted.T @ size / spread, total, total)
    groups = np.array([FREE, *[1] * (x.shape[1] - 2), 2])
    posterior = maximise_evidence(moments, groups, np.full(3, 1 / total), 1.0, iterations=6)
    fitted = x @ posterior.coefficients
    if weight @ fitted**2 < _MIN_EVIDENCE + posterior.freedom.sum():
        return np.ones(len(residual))
    precisions = np.exp(-2 * np.clip(spread * fitted, -np.log(_MAX_RATIO) / 2, np.log(_MAX_RATIO)))
    return precisions / np.average(precisions, weights=weight)
