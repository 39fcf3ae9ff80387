"""The default regression, and what it hands on to the weights, the variance and the posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import DOSE, Basis
from ppci_nb.learners.features.inputs import Through
from ppci_nb.learners.features.training import Training, cluster_sums
from ppci_nb.learners.regression.adaptive.fit import Jacobian, SmoothFit
from ppci_nb.learners.regression.adaptive.remainder import fit_remainder
from ppci_nb.learners.regression.adaptive.search import Found, search
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.terms import REMAINDER, SHARED, Term
from ppci_nb.learners.regression.base import Regression, RegressionLearner
from ppci_nb.learners.regression.trees import Trees, boost, rounded, tree_inputs
from ppci_nb.wording import Description, listed

_MIN_ROWS_TO_BOOST = 1_000
# A term that was picked from many has fitted about this many rows' noise in being picked.
_COST_OF_A_CHOICE = 3.0
_WORDS = {
    "levels": "shrunken levels",
    "curve": "splines",
    "product": "interactions",
    "squares": "squares",
    "pairs": "quadratic terms",
    "step": "thresholds",
    REMAINDER: "a kernel on the columns' effects",
}


class Adaptive(RegressionLearner):
    """Ridge regression on every input, with the dense families and the single terms that the data
    call for. Boosted trees take up a plain pattern that is left, and otherwise a kernel takes up
    a faint one that confounds. It is smooth in the dose.
    """

    smooth, may_memorise = True, False

    def fit(self, training: Training, seed: int) -> Regression:
        found = search(training)
        smoother = found.smoother
        tuned_precisions = undersmooth(smoother)
        smooth = SmoothFit.of(smoother)
        boosted = None
        if found.is_rough and found.likeliest and len(training.labeled) >= _MIN_ROWS_TO_BOOST:
            boosted = _with_trees(smooth, training, found.likeliest, seed)
        remainder = {} if boosted else fit_remainder(smoother, training)
        added = {term: state.coefficients for term, state in remainder.items()}
        smooth = replace(smooth, coefficients={**smooth.coefficients, **added})
        fit: Regression = boosted or smooth
        kinds = {term.kind for term in smooth.coefficients}
        terms = [_WORDS[kind] for kind in _WORDS if kind in kinds]
        if smoother.inputs.directions:
            terms.append("dense directions")
        if fit is not smooth:
            terms.append("boosted trees")
        model = f"penalised {smoother.link.name}"
        usual = f" (typically with {listed(terms)})" if terms else ""
        fit.description = Description(
            " + ".join([model, *terms]), f"an adaptive {model} regression{usual}"
        )
        fit.linearisation = Jacobian.of(smooth, smoother, training, tuned_precisions)
        fit.discoveries, fit.terms = _discoveries(found), _named_terms(smoother)
        choices = sum(term.is_sparse for term in smoother.terms)
        df = smoother.df.sum() + _COST_OF_A_CHOICE * choices
        df += sum(state.df for state in remainder.values())
        df += np.count_nonzero(smoother.inputs.loadings)
        fit.memorised = min(df / len(smoother.y), 1.0) if fit is smooth else 1.0
        return fit

    def pooled(self, fits: Sequence[Regression]) -> Regression:
        """The treatment's directions are the same whichever outcome helped to find them."""
        return max(fits, key=lambda fit: len(fit.discoveries))


def _discoveries(found: Found) -> tuple[Through, ...]:
    plain = found.smoother.inputs.without_directions()
    return tuple(Through(plain, curve) for curve in found.directions.curves_of_treatment())


def _named_terms(smoother: Smoother) -> tuple[tuple[str, tuple[int, ...], Basis], ...]:
    inputs, found = smoother.inputs, {}
    for term in smoother.terms:
        if term.levels is None and term.kind != "lines":
            features = tuple(j if j == DOSE else inputs.source[j] for j in term.columns)
            # A line in normal scores, or in a difference, is no line in the feature.
            is_curve = (
                term.kind == "line"
                and inputs.scores.start <= term.columns[0] < inputs.differences.stop
            )
            kind = "curve" if is_curve else term.kind
            if inputs.has_direction(term.columns):
                kind, features = "direction", ()
            found[term.basis] = kind, features, Through(inputs, term.basis)
    return tuple(found.values())


def _with_trees(
    smooth: SmoothFit, training: Training, rough: list[int], seed: int
) -> Regression | None:
    sample, layout = training.labeled, training.layout
    inputs = smooth.inputs
    columns = sorted({inputs.source[j] for j in rough if j not in inputs.directions})
    # Trees see no dose, so the fit keeps an exact slope in it.
    every = None if layout.continuous else tree_inputs(layout, sample.points.d)

    def matrix(points: Points) -> Floats:
        z = points.z[:, columns]
        if inputs.directions:
            z = np.hstack([z, inputs(points).z[:, inputs.directions]])
        return rounded(z) if every is None else every(replace(points, z=z))

    trees = boost(training, sample.y - smooth(sample.points), matrix, seed)
    return _Boosted(smooth, trees) if trees.gain > 1 else None


@dataclass(eq=False)
class _Boosted(Regression):
    smooth: SmoothFit
    trees: Trees

    def __call__(self, points: Points) -> Floats:
        return self.smooth(points) + self.trees(points)

    def slope(self, points: Points) -> Floats:
        return self.smooth.slope(points)

    def held_back(self, points: Points) -> Floats:
        return self.smooth.held_back(points)


# Widen the priors that suit prediction, for the sake of the estimate.
#
# Shrinkage biases the estimate wherever the weights are imperfect too, whereas noise averages out.

_WIDENING, _FOR_CONFOUNDERS = 3.0, 4.0
_MIN_SEEN_SHARE = 0.05
# Pairs have passed a test already, and their shrunken fit shows the treatment only faintly.
_CONFOUNDING_T, _CONFOUNDING_T_OF_PAIRS = 3.0, 1.5


def undersmooth(smoother: Smoother) -> Floats:
    """Refit, and return the precision of each coefficient by which its bias is to be sized.

    Single arms' terms are spared, since a small arm's curves would swing freely. A dense family
    that goes with the treatment is widened further, as its many small biases all add up, and from
    no less than the faintest signal that its test could have found.
    """
    states = {
        term: state for term, state in _absent_levels(smoother) if _confounds(smoother, term, state)
    }
    wider, factors = {}, dict.fromkeys(smoother.intercepts, 1.0)
    for term, state in (smoother.terms | states).items():
        is_of_one_arm = smoother.layout.arms > 1 and term.modifier != SHARED
        factor, variance = 1.0 if is_of_one_arm else _WIDENING, state.variance
        if not term.is_sparse and _confounds(smoother, term, state):
            factor *= _FOR_CONFOUNDERS
            variance = (
                variance if is_of_one_arm else max(variance, _faintest(smoother, term, state))
            )
        wider[term], factors[term] = State(variance * factor, state.coefficients), factor
    # Noise that the outcomes do not have was reason to stop searching, and is none to shrink.
    smoother.noise *= max(smoother.seen_share, _MIN_SEEN_SHARE)
    smoother.refit(wider, tune=False)
    # The bias is precision × coefficient, and the coefficients are no larger than they were.
    ordered = np.array([factors[term] for term in smoother.intercepts | smoother.terms])
    return smoother.prior_precisions / ordered[smoother.gram.owner]


def _absent_levels(smoother: Smoother) -> list[tuple[Term, State]]:
    """The categories whose levels were too faint to join, each with a trace of its mean scores."""
    found = []
    for levels in smoother.levels:
        if (term := Term(levels=levels, kind="levels")) not in smoother.terms:
            both = np.vstack([smoother.score, smoother.gram.precision])
            scores, sizes = levels.sums(smoother.points, both)[:, :-1]
            found.append((term, State(0.0, 1e-6 * scores / (sizes + sizes.mean()))))
    return found


def _confounds(smoother: Smoother, term: Term, state: State) -> bool:
    """Whether the term's fitted effect plainly differs between the arms, or with the dose."""
    x, slopes = smoother.gram.features(term, modified=False), state.coefficients
    if term.levels is None:
        effect = (slopes.astype(x.dtype) @ x).astype(float)
    else:
        effect = slopes[term.levels(smoother.points)] * x[0]
    treatment = smoother.modifiers[1:] - smoother.modifiers[1:].mean(axis=1, keepdims=True)
    products = cluster_sums((treatment * (effect - effect.mean())).T, smoother.cluster)
    least = _CONFOUNDING_T_OF_PAIRS if term.kind == "pairs" else _CONFOUNDING_T
    limit = least * np.linalg.norm(products, axis=0)
    return bool(np.any(np.abs(products.sum(axis=0)) > limit))


def _faintest(smoother: Smoother, term: Term, state: State) -> float:
    """The prior variance that raises the family's mean t² by a few standard errors."""
    x, count = smoother.gram.features(term), len(state.coefficients)
    information = np.einsum("ij,ij,j->", x, x, smoother.gram.precision) / count / smoother.noise
    # Weights cannot balance a level of a few rows, so levels are left to the regression.
    errors = 2.0 if term.levels is None else 6.0
    return float(errors * np.sqrt(2 / count) / max(information, 1e-12))
