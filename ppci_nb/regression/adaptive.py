"""The default regression: a penalised linear model that grows the terms the data call for."""

from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Points
from ppci_nb.features.bases import DOSE, Columns, inputs
from ppci_nb.features.training import Training
from ppci_nb.regression.base import Regression, RegressionLearner
from ppci_nb.regression.candidates import Proposer
from ppci_nb.regression.regions import recut
from ppci_nb.regression.selection import choose
from ppci_nb.regression.smoother import Effect, Smoother, SmoothFit, modifiers
from ppci_nb.regression.trees import Trees, boost, rounded, tree_inputs

_MOST_INPUTS = 300
_MOST_DENSE_COEFFICIENTS = 360
_MOST_SEARCH_ROWS = 10_000
_ROUNDS = 6
_LEAST_FREEDOM = 0.4
_LEAST_ROWS_TO_BOOST = 2_500
# Shrinkage biases the estimate wherever the weights are imperfect too; noise averages out.
_UNDERSMOOTHING = 3.0


class Adaptive(RegressionLearner):
    """Starts from ridge regression, then adds lines, curves, products, smooth surfaces and
    tree regions whose Bayes factors clear a multiplicity hurdle. With thousands of rows,
    boosted trees take up what is left. It is smooth in the dose throughout.
    """

    smooth, may_memorise = True, False

    def fit(self, training: Training, seed: int) -> Regression:
        searched = _at_most(training, _MOST_SEARCH_ROWS)
        smoother = _search(searched, seed)
        if searched is not training:
            effects, points = smoother.effects, training.labeled.points
            smoother = Smoother(training)
            smoother.refit([replace(effect, values=effect.basis(points)) for effect in effects])
            if smoother.reweigh():
                smoother.refit(smoother.effects)
        smoother.loosen(_UNDERSMOOTHING)
        fit: Regression = (smooth := smoother.frozen())
        kinds = {effect.kind for effect in smoother.effects}
        parts = ["penalised " + ("logistic" if smoother.link.is_logit else "linear")]
        parts += [words for kind, words in _PLURALS.items() if kind in kinds]
        if len(training.labeled) >= _LEAST_ROWS_TO_BOOST and training.layout.features:
            fit = _with_trees(smooth, training, seed)
            parts += ["boosted trees"] * (fit is not smooth)
        fit.description = " + ".join(parts)
        fit.linearisation = smooth.linearisation
        fit.terms = tuple((e.kind, e.inputs, e.basis) for e in smoother.effects[1:])
        # Only plain shapes, whose features owe next to nothing to the noise in the outcomes.
        fit.discoveries = tuple(
            effect.basis
            for effect in smoother.effects
            if effect.kind in ("line", "curve", "product", "region")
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
    ranked = ranked_inputs(smoother.layout, smoother.points, smoother.y)
    dense = tuple(sorted(ranked[: _MOST_DENSE_COEFFICIENTS // smoother.modifiers.shape[1]]))
    linear = Columns(dense)
    smoother.refit([Effect(linear, linear(smoother.points), dense, "linear")])
    if not ranked:
        return smoother
    if smoother.reweigh():
        smoother.refit(smoother.effects)
    proposer = Proposer(smoother, tuple(sorted({*dense, *ranked[:_MOST_INPUTS]})), seed)
    tried: set[Effect] = set()
    for turn in range(_ROUNDS):
        added = choose(smoother, [c for c in proposer.propose(turn) if c.effect not in tried])
        if not added and turn > 0:
            break
        if added:
            tried.update(added)
            smoother.refit(_useful(smoother) + added)
        if added and (smoother.reweigh() or any(effect.kind == "region" for effect in added)):
            smoother.refit(_useful(smoother))
    return smoother


def _useful(smoother: Smoother) -> list[Effect]:
    """The effects that have not shrunk to nothing, with their thresholds brought up to date."""
    return [
        recut(smoother, number) if effect.kind == "region" else effect
        for number, effect in enumerate(smoother.effects)
        if number == 0 or smoother.freedom[number].sum() >= _LEAST_FREEDOM
    ]


def ranked_inputs(layout: Layout, points: Points, y: Floats) -> list[int]:
    """Inputs by their correlation with the outcome or the treatment: either marks a confounder."""
    every = inputs(layout)
    x = Columns(every)(points)
    x = x - x.mean(axis=0)
    targets = np.column_stack([y, modifiers(layout, points.d)[:, 1:]])
    targets = targets - targets.mean(axis=0)
    sizes = np.outer(np.linalg.norm(x, axis=0), np.linalg.norm(targets, axis=0))
    strength = np.max(np.abs(x.T @ targets) / (sizes + 1e-300), axis=1)
    strength[np.equal(every, DOSE)] = np.inf
    return [every[place] for place in np.argsort(-strength, kind="stable")]


def _at_most(training: Training, rows: int) -> Training:
    step = -(-len(training.labeled) // rows)
    if step <= 1:
        return training
    return training.map(lambda sample: sample.take(slice(None, None, step)))


def _with_trees(smooth: SmoothFit, training: Training, seed: int) -> Regression:
    sample = training.labeled
    # Trees see no dose, so the fit keeps an exact slope in it.
    layout = training.layout
    matrix = _covariates if layout.continuous else tree_inputs(layout, sample.points.d)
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
