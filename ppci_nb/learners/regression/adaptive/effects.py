"""Each of the main columns as one number: its own effect on the outcome.

A category, a date or a number with gaps is spread over many inputs, along none of which a curve or
a threshold in it can be seen. On the scale of their effects, a few columns make a small space in
which near rows have like outcomes, whatever joins the columns together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.learners.features.bases import DOSE, Columns, Constant, Radial
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.adaptive.confounding import goes_with_treatment
from ppci_nb.learners.regression.adaptive.links import Link
from ppci_nb.learners.regression.adaptive.search import thinned
from ppci_nb.learners.regression.adaptive.smoother import Smoother, State
from ppci_nb.learners.regression.adaptive.terms import Term
from ppci_nb.learners.regression.base import outcome_scale

_MAX_COLUMNS, _MAX_INTERACTING = 10, 5
# Of a number's bumps, in standard deviations.
_KNOTS, _WIDTH = np.linspace(-2.1, 2.1, 7)[:, None], 0.6
_MAX_ROWS = 30_000
_MIN_LEVEL_ROWS, _FAINT_T = 10, 1.5


@dataclass(frozen=True, eq=False)
class Effects(Constant):
    """Each feature is a sum of terms, given with their coefficients."""

    sums: tuple[dict[Term, Floats], ...]

    def __call__(self, points: Points) -> Floats:
        values = np.zeros((len(self.sums), len(points)))
        for row, terms in zip(values, self.sums, strict=True):
            for term, own in terms.items():
                if term.levels is None:
                    row += term.basis(points) @ own
                else:
                    row += np.append(own, 0.0)[term.levels(points)]
        return values.T

    def slope(self, points: Points) -> Floats:
        return np.zeros((len(points), len(self.sums)))


def column_effects(smoother: Smoother, training: Training) -> Effects:
    """From an additive fit. An input may matter only with others, so such ones come as they are."""
    inputs, sample = smoother.inputs, training.labeled
    importance, interacting = _importance(smoother)
    ranked = sorted(importance, key=lambda name: -importance[name])[:_MAX_COLUMNS]
    groups = [own for name in ranked if (own := _additive_terms(smoother, name))]
    additive = Smoother(
        thinned(training, min(len(sample), _MAX_ROWS)),
        inputs,
        Link(*outcome_scale(sample.y, sample.weight)),
    )
    additive.refit({term: State() for own in groups for term in own})
    sums = [{term: _placing(additive, term) for term in own} for own in groups]

    def rank(j: int) -> tuple[float, float]:
        # The inputs of one product tie, and the columns' order must not decide between them.
        name = inputs.layout.features[inputs.source[j]].column
        return -float(np.float32(interacting[j])), -importance[name]

    for j in sorted(interacting, key=rank)[:_MAX_INTERACTING]:
        size = np.sqrt(interacting[j] * additive.noise / len(sample))
        sums.append({Term.line(j): np.array([size])})
    return Effects(tuple(sums))


def _placing(additive: Smoother, term: Term) -> Floats:
    """The term's coefficients, but none for rare levels unless those may confound.

    A rare level's effect places its rows by their own outcomes, so the kernel stretches it. That
    undoes its shrinkage, which is worth the noise only if the shrinkage biases the estimate.
    """
    coefficients = additive.terms[term].coefficients
    if term.levels is None:
        return coefficients
    is_rare = term.levels.counts(additive.points) < _MIN_LEVEL_ROWS
    of_rare = (coefficients * is_rare)[term.levels(additive.points)]
    may_confound = goes_with_treatment(additive, of_rare, _FAINT_T)
    return coefficients if may_confound else coefficients * ~is_rare


def _importance(smoother: Smoother) -> tuple[dict[Hashable, float], dict[int, float]]:
    """Roughly the sum of the t² of each column's terms, and of each input's interactions."""
    inputs, layout = smoother.inputs, smoother.layout
    names = [layout.features[j].column for j in inputs.source]
    importance: dict[Hashable, float] = defaultdict(float)
    interacting: dict[int, float] = defaultdict(float)
    for term, energy in smoother.energies().items():
        if term.kind == "lines" and isinstance(term.basis, Columns):
            for j, own in zip(term.basis.indices, energy.tolist(), strict=True):
                if j != DOSE:
                    importance[names[j]] += own
        used = [j for j in term.columns if j != DOSE]
        for j in used:
            importance[names[j]] += energy.sum()
            if len(used) > 1:
                even = inputs.even(j)
                interacting[j if even is None else even] += energy.sum()
    for term, state in smoother.terms.items():
        if term.levels is not None:
            rows = smoother.gram.precision.sum() / len(term.levels)
            energy = state.coefficients @ state.coefficients * rows / smoother.noise
            importance[layout.coded[term.levels.column].name] += energy
    return importance, interacting


def _additive_terms(smoother: Smoother, name: Hashable) -> list[Term]:
    inputs, layout = smoother.inputs, smoother.layout
    lines = [j for j in inputs.lines if layout.features[inputs.source[j]].column == name]
    terms = [Term((Columns(tuple(lines)),), kind="lines")] if lines else []
    for j in sorted(set(lines).intersection(inputs.numbers)):
        terms.append(Term((Radial(Columns((j,)), _KNOTS, _WIDTH),), kind="curve"))
    for levels in smoother.levels:
        term, covariate = Term(levels=levels, kind="levels"), layout.coded[levels.column]
        if covariate.name == name and (covariate.shown or term in smoother.terms):
            terms.append(term)
    return terms
