"""Decide which proposed terms join a smoother, by their approximate Bayes factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.clustering import cluster_sums
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.terms import Term

_FINALISTS = 16
_SAMPLE_ROWS = 2_000
# Prior variances to try, as ratios of signal to noise along a term's leading feature.
_SIGNALS = 4.0 ** np.arange(-1, 9)


@dataclass(frozen=True, eq=False)
class _Entrant:
    term: Term
    hurdle: float
    ceiling: float
    agreement: Floats
    """The log likelihood's gradient in each of its coefficients."""
    sizes: Floats
    """Its curvature in each, if no other term could adjust."""


def choose(smoother: Smoother, hurdles: Mapping[Term, float]) -> tuple[dict[Term, State], float]:
    """The terms whose log Bayes factors clear their hurdles, and by how much in all.

    They are taken greedily, each time allowing for the present terms and for those already taken.
    """
    finalists = _finalists(smoother, _entrants(smoother, hurdles))
    if not finalists:
        return {}, 0.0
    x = np.vstack([smoother.gram.features(entrant.term) for entrant in finalists])
    new, contest = smoother.unexplained(x), _Contest(finalists)
    joint = (x * smoother.gram.precision) @ new.T / smoother.noise
    agreement, noisiness = contest.agreement, np.sqrt(_excess_scatter(smoother, new))
    taken: dict[Term, State] = {}
    gain = 0.0
    while True:
        margins, variances = contest.margins(agreement / noisiness, np.diag(joint))
        best = int(margins.argmax())
        if not margins[best] > 0:
            return taken, gain
        taken[finalists[best].term], gain = State(variances[best]), gain + margins[best]
        contest.hurdles[best], own = np.inf, contest.owner == best
        # Once it is in, its penalty may be weaker than the best on the grid.
        inner = joint[np.ix_(own, own)] + np.eye(own.sum()) / (4 * variances[best])
        slopes = np.linalg.solve(inner, joint[own])
        agreement, joint = agreement - agreement[own] @ slopes, joint - joint[:, own] @ slopes


def _entrants(smoother: Smoother, hurdles: Mapping[Term, float]) -> list[_Entrant]:
    """Each term under the modifier that suits the residuals best, of those that it lacks."""
    scores = smoother.modifiers * (smoother.score / smoother.noise)
    precisions = smoother.modifiers**2 * (smoother.gram.precision / smoother.noise)
    entrants = []
    for term, hurdle in hurdles.items():
        x = smoother.gram.features(term, modified=False)
        agreement, sizes = scores @ x.T, precisions @ np.square(x).T
        fit = np.sum(agreement**2, axis=1) / (sizes.sum(axis=1) + 1e-300)
        # Rounding must not decide between modifiers that fit alike.
        for k in np.argsort(-fit.astype(np.float32), kind="stable").tolist() if len(x) else ():
            if (option := replace(term, modifier=k)) not in smoother.terms:
                ceiling = smoother.ceiling(term)
                entrants.append(_Entrant(option, hurdle, ceiling, agreement[k], sizes[k]))
                break
    return entrants


def _finalists(smoother: Smoother, entrants: list[_Entrant]) -> list[_Entrant]:
    """The few that look best. How much of each is new is judged roughly, on some of the rows."""
    if not entrants:
        return []
    gram, rows = smoother.gram, slice(None, None, len(smoother.y) // _SAMPLE_ROWS + 1)
    root = np.sqrt(gram.precision[rows], dtype=np.float32)
    x = np.vstack(
        [gram.features(entrant.term, rows=rows) for entrant in entrants], dtype=np.float32
    )
    x *= root
    overlap = smoother.posterior.root @ ((gram.x[:, rows].astype(np.float32) * root) @ x.T)
    thinning = gram.precision.sum() / (float(root @ root) + 1e-300)
    sizes = np.einsum("ij,ij->i", x, x).astype(float) * smoother.noise / thinning
    new = 1 - np.sum(overlap**2, axis=0) / (sizes + 1e-300)
    contest = _Contest(entrants)
    margins = contest.margins(contest.agreement, contest.sizes * new.clip(min=0.02))[0]
    best = np.argsort(-margins, kind="stable")[:_FINALISTS]
    return [entrants[i] for i in np.sort(best) if margins[i] > -1]


def _excess_scatter(smoother: Smoother, features: Floats) -> Floats:
    """How far each feature's score is noisier than the model says, as with outliers or clusters."""
    squares, score, precision = np.square(features), smoother.score, smoother.gram.precision
    size = squares @ precision + 1e-300
    if smoother.cluster is None:
        scatter = squares @ score**2
    else:
        scatter = np.sum(cluster_sums((features * score).T, smoother.cluster) ** 2, axis=0)
    # A strong effect scatters the scores too. Against the slope of all the others, a few rows that
    # agree are believed, and one wild row is not.
    for j in np.flatnonzero(scatter > 2 * smoother.noise * size):
        both = np.column_stack([features[j] * score, squares[j] * precision])
        scores, sizes = cluster_sums(both, smoother.cluster).T
        slopes = (scores.sum() - scores) / (1.001 * size[j] - sizes)
        scatter[j] = min(scatter[j], np.sum((scores - sizes * slopes) ** 2))
    return np.maximum(scatter / (smoother.noise * size), 1.0)


class _Contest:
    """The features of each term are taken to be uncorrelated, as splines and surfaces are."""

    def __init__(self, entrants: Sequence[_Entrant]) -> None:
        widths = [len(entrant.sizes) for entrant in entrants]
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.hurdles = np.array([entrant.hurdle for entrant in entrants])
        self.agreement = np.concatenate([entrant.agreement for entrant in entrants])
        self.sizes = np.concatenate([entrant.sizes for entrant in entrants])
        self._starts = np.cumsum(widths) - widths
        leading = np.maximum.reduceat(self.sizes, self._starts)
        ceilings = [entrant.ceiling for entrant in entrants]
        self._variances = np.minimum(_SIGNALS[:, None] / np.maximum(leading, 1e-12), ceilings)

    def margins(self, agreement: Floats, information: Floats) -> tuple[Floats, Floats]:
        """Each term's log Bayes factor less its hurdle, and the prior variance that gives it."""
        priors = self._variances[:, self.owner]
        signal = priors * np.maximum(information, 1e-9 * self.sizes + 1e-12)
        fit = agreement**2 * priors / (1 + signal)
        factors = np.add.reduceat(fit - np.log1p(signal), self._starts, axis=1) / 2
        best, terms = factors.argmax(axis=0), np.arange(len(self.hurdles))
        return factors[best, terms] - self.hurdles, self._variances[best, terms]
