"""The default regression: a penalised linear model that grows the terms the data call for."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import DOSE, Columns, inputs
from ppci_nb.features.training import Training
from ppci_nb.regression.base import Regression, RegressionLearner
from ppci_nb.regression.candidates import Candidate, Proposer
from ppci_nb.regression.refinement import recut
from ppci_nb.regression.smoother import Effect, Smoother, SmoothFit, expand
from ppci_nb.regression.trees import Trees, boost, rounded, tree_inputs

_MOST_INPUTS = 300
_MOST_DENSE_COEFFICIENTS = 360
_MOST_SEARCH_ROWS = 10_000
_ROUNDS = 6
_ADDED_IN_A_ROUND = 6
_LEAST_FREEDOM = 0.4
_LEAST_ROWS_TO_BOOST = 2_500
# Shrinkage biases the estimate wherever the weights are imperfect too; noise averages out.
_UNDERSMOOTHING = 3.0
_SIGNAL_GRID = 4.0 ** np.arange(-1, 9)


class Adaptive(RegressionLearner):
    """Starts from ridge regression, then adds lines, curves, products, smooth surfaces and
    tree regions whose Bayes factors clear a multiplicity hurdle. With thousands of rows,
    boosted trees take up what is left. It is smooth in the dose throughout.
    """

    smooth = True

    def fit(self, training: Training, seed: int) -> Regression:
        searched = _at_most(training, _MOST_SEARCH_ROWS)
        smoother = _search(searched, seed)
        if searched is not training:
            effects, points = smoother.effects, training.labeled.points
            smoother = Smoother(training)
            smoother.refit([replace(effect, values=effect.basis(points)) for effect in effects])
        smoother.loosen(_UNDERSMOOTHING)
        fit: Regression = (smooth := smoother.frozen())
        kinds = Counter(effect.kind for effect in smoother.effects[1:])
        parts = ["penalised " + ("logistic" if smoother.link.is_logit else "linear")]
        parts += [f"{_PLURALS[kind]}" for kind in _PLURALS if kind in kinds]
        if len(training.labeled) >= _LEAST_ROWS_TO_BOOST and training.layout.features:
            fit = _with_trees(smooth, training, seed)
            parts += ["boosted trees"] * (fit is not smooth)
        fit.description = " + ".join(parts)
        fit.linearisation = smooth.linearisation
        fit.discoveries = tuple(
            effect.basis
            for effect in smoother.effects[1:]
            if effect.kind not in ("index", "family", "surface")
        )
        return fit


_PLURALS = {
    "curve": "splines",
    "product": "interactions",
    "family": "quadratic terms",
    "index": "a curved link",
    "surface": "a kernel surface",
    "region": "thresholds",
}


def _search(training: Training, seed: int) -> Smoother:
    smoother = Smoother(training)
    ranked = _ranked_inputs(smoother)
    dense = tuple(sorted(ranked[: _MOST_DENSE_COEFFICIENTS // smoother.modifiers.shape[1]]))
    linear = Columns(dense)
    smoother.refit([Effect(linear, linear(smoother.points), dense, "linear")])
    if not ranked:
        return smoother
    proposer = Proposer(smoother, tuple(sorted({*dense, *ranked[:_MOST_INPUTS]})), seed)
    tried: set[Effect] = set()
    for turn in range(_ROUNDS):
        added = _choose(smoother, [c for c in proposer.propose(turn) if c.effect not in tried])
        if not added and turn > 0:
            break
        if added:
            tried.update(added)
            smoother.refit(_useful(smoother) + added)
        if any(effect.kind == "region" for effect in added):
            smoother.refit(_useful(smoother))
    return smoother


def _useful(smoother: Smoother) -> list[Effect]:
    """The effects that have not shrunk to nothing, with their thresholds brought up to date."""
    return [
        recut(smoother, number) if effect.kind == "region" else effect
        for number, effect in enumerate(smoother.effects)
        if number == 0 or smoother.freedom[number].sum() >= _LEAST_FREEDOM
    ]


def _ranked_inputs(smoother: Smoother) -> list[int]:
    """Inputs by their correlation with the outcome or the treatment: either marks a confounder."""
    every = inputs(smoother.layout)
    x = Columns(every)(smoother.points)
    x = x - x.mean(axis=0)
    targets = np.column_stack([smoother.y, smoother.modifiers[:, 1:]])
    targets = targets - targets.mean(axis=0)
    sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(targets, axis=0))
    strength = np.max(np.abs(x.T @ targets) / (sizes + 1e-300), axis=1)
    strength[np.equal(every, DOSE)] = np.inf
    return [every[place] for place in np.argsort(-strength, kind="stable")]


def _choose(smoother: Smoother, candidates: list[Candidate]) -> list[Effect]:
    """Take candidates greedily, each time allowing for those already taken."""
    if not candidates:
        return []
    count, noise = smoother.modifiers.shape[1], smoother.noise
    widths = [candidate.effect.values.shape[1] for candidate in candidates]
    owner = np.tile(np.repeat(np.arange(len(candidates)), widths), count)
    starts = (
        np.flatnonzero(np.diff(owner, prepend=-1))
        if len(candidates) > 1
        else np.arange(count) * widths[0]
    )
    hurdles = np.array([candidate.hurdle for candidate in candidates])
    root = np.sqrt(smoother.precision / noise)
    x = expand(np.hstack([c.effect.values for c in candidates]), smoother.modifiers * root[:, None])
    residual = np.divide(smoother.score / noise, root, out=np.zeros(len(root)), where=root > 0)
    overlap = (smoother.design * root[:, None]).T @ x
    explained = smoother.posterior.covariance @ overlap
    squares = x * x
    sizes = squares.sum(axis=0)
    information = np.maximum(sizes - np.sum(overlap * explained, axis=0), 1e-9 * sizes)
    agreement = x.T @ residual
    # Where the noise is larger than usual, agreement with a candidate says less.
    local_noise = np.add.reduceat(residual**2 @ squares, starts) / (
        np.add.reduceat(sizes, starts) + 1e-300
    )
    discount = np.maximum(local_noise, 1.0)
    prior = _SIGNAL_GRID[:, None] / np.repeat(
        np.maximum.reduceat(sizes, starts) + 1e-300, np.diff([*starts, len(sizes)])
    )
    taken: list[int] = []
    absorbed = np.empty((0, len(sizes)))
    while len(taken) < _ADDED_IN_A_ROUND:
        signal = prior * information
        fit = np.add.reduceat(agreement**2 * prior / (1 + signal), starts, axis=1) / discount
        factors = 0.5 * (fit - np.add.reduceat(np.log1p(signal), starts, axis=1))
        margins = factors.max(axis=0).reshape(count, -1).max(axis=0) - hurdles
        margins[taken] = -np.inf
        best = int(np.argmax(margins))
        if margins[best] <= 0:
            break
        taken.append(best)
        own = np.flatnonzero(owner == best)
        shared = x[:, own].T @ x - overlap[:, own].T @ explained - absorbed[:, own].T @ absorbed
        strength = factors[:, best :: len(candidates)].argmax(axis=0).repeat(widths[best])
        values, vectors = np.linalg.eigh(shared[:, own] + np.diag(1 / prior[strength, own]))
        whitening = vectors.T / np.sqrt(np.maximum(values, 1e-9 * sizes[own].max()))[:, None]
        update = whitening @ shared
        agreement = agreement - update.T @ (whitening @ agreement[own])
        information = np.maximum(information - np.sum(update**2, axis=0), 1e-9 * sizes)
        absorbed = np.vstack([absorbed, update])
    return [candidates[index].effect for index in taken]


def _at_most(training: Training, rows: int) -> Training:
    step = -(-len(training.labeled) // rows)
    if step <= 1:
        return training
    return training.map(lambda sample: sample.take(slice(None, None, step)))


def _with_trees(smooth: SmoothFit, training: Training, seed: int) -> Regression:
    sample = training.labeled
    # Trees see no dose, so the fit keeps an exact slope in it.
    matrix = _covariates if training.layout.continuous else tree_inputs(training)
    trees = boost(training, sample.y - smooth(sample.points), matrix, seed)
    return _Boosted(smooth, trees) if trees.gain > 1 else smooth


def _covariates(points: Points) -> Floats:
    return rounded(points.z)


@dataclass(eq=False)
class _Boosted(Regression):
    smooth: SmoothFit
    trees: Trees

    def __call__(self, points: Points) -> Floats:
        return self.smooth(points) + self.trees(points)

    def slope(self, points: Points) -> Floats:
        return self.smooth.slope(points)
