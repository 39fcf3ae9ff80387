"""Decide which proposed terms join a smoother, by their approximate Bayes factors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppci_nb.data.records import Floats
from ppci_nb.regression.candidates import Candidate
from ppci_nb.regression.smoother import Effect, Smoother, expand

_ADDED_IN_A_ROUND = 6
_FINALISTS = 16
# Prior variances to try, as ratios of signal to noise along a term's leading feature.
_SIGNALS = 4.0 ** np.arange(-1, 9)


def choose(smoother: Smoother, candidates: Sequence[Candidate]) -> list[Effect]:
    """Take candidates greedily, each time allowing for those already taken."""
    if not candidates:
        return []
    root = np.sqrt(smoother.precision / smoother.noise)
    by, design = smoother.modifiers * root[:, None], smoother.design * root[:, None]
    residual = np.divide(smoother.score / smoother.noise, root, out=0 * root, where=root > 0)
    x = expand(np.hstack([candidate.effect.values for candidate in candidates]), by)
    overlap = design.T @ x
    explained = smoother.posterior.covariance @ overlap
    sizes = np.einsum("ij,ij->j", x, x)
    information = sizes - np.einsum("ij,ij->j", overlap, explained)
    contest = _Contest(candidates, by.shape[1], sizes)
    margins = contest.margins(residual @ x, information)
    finalists = sorted(i for i in np.argsort(-margins)[:_FINALISTS] if margins[i] > 0)
    if not finalists:
        return []

    # What is new in each finalist. Extra rows stand for the prior on the present coefficients.
    kept = np.isin(contest.owner, finalists)
    contest = _Contest([candidates[i] for i in finalists], by.shape[1], sizes[kept])
    prior = np.sqrt(smoother.posterior.precisions)
    new = np.vstack([x[:, kept] - design @ explained[:, kept], prior[:, None] * explained[:, kept]])
    residual = np.concatenate([residual, prior * smoother.posterior.coefficients])
    taken: list[int] = []
    while len(taken) < _ADDED_IN_A_ROUND:
        information = np.einsum("ij,ij->j", new, new)
        scatter = _scatter(new[: len(x)] * residual[: len(x), None], smoother)
        margins = contest.margins(residual @ new, information, scatter)
        margins[taken] = -np.inf
        if margins.max() <= 0:
            break
        taken.append(int(margins.argmax()))
        own = new[:, contest.owner == taken[-1]]
        variances, directions = np.linalg.eigh(own.T @ own)
        clear = variances > 1e-8 * variances[-1]
        basis = own @ (directions[:, clear] / np.sqrt(variances[clear]))
        new, residual = new - basis @ (basis.T @ new), residual - basis @ (basis.T @ residual)
    return [candidates[finalists[i]].effect for i in taken]


def _scatter(scores: Floats, smoother: Smoother) -> Floats:
    """The variance of each column's sum, whatever the noise's spread or its clustering."""
    if smoother.cluster is not None:
        scores = pd.DataFrame(scores).groupby(smoother.cluster).sum().to_numpy()
    return np.einsum("ij,ij->j", scores, scores)


class _Contest:
    """Columns come in runs: one for each candidate under the first modifier, then the next."""

    def __init__(self, candidates: Sequence[Candidate], modifiers: int, sizes: Floats) -> None:
        widths = np.tile([candidate.effect.values.shape[1] for candidate in candidates], modifiers)
        self.starts, self.sizes = np.cumsum(widths) - widths, sizes
        self.owner = np.repeat(np.tile(np.arange(len(candidates)), modifiers), widths)
        self.hurdles = np.array([candidate.hurdle for candidate in candidates])
        leading = np.repeat(np.maximum.reduceat(sizes, self.starts), widths)
        self.priors = _SIGNALS[:, None] / np.maximum(leading, 1e-12)

    def margins(
        self, agreement: Floats, information: Floats, scatter: Floats | None = None
    ) -> Floats:
        """Each candidate's log Bayes factor under its best modifier and prior, less its hurdle."""
        information = np.maximum(information, 1e-9 * self.sizes + 1e-12)
        signal = self.priors * information
        fit = agreement**2 * self.priors / (1 + signal)
        if scatter is not None:  # Where the noise is larger than usual, agreement says less.
            fit /= np.maximum(scatter / information, 1.0)
        factors = np.add.reduceat(fit - np.log1p(signal), self.starts, axis=1) / 2
        return factors.max(axis=0).reshape(-1, len(self.hurdles)).max(axis=0) - self.hurdles
