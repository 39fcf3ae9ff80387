"""What a fit so far suggests looking at: the inputs that matter, and parents for new terms."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.learners.features.bases import DOSE, Affine, Basis, Columns, Step
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import SHARED, Term

# In units of t²: for an input to count as active, and for a fitted shape to serve as a factor.
_ACTIVE, _CLEAR = 6.0, 50.0
_LINES, _CATEGORIES, _MAX_PARENTS = 8, 4, 24
_MAX_PARENT_FACTORS = 2

Summaries = dict[int, Basis]
"""For an input, its curve or its category's effects as one column: the first clear fit of them."""


class Leads:
    def __init__(self, smoother: Smoother, summaries: Summaries) -> None:
        self._smoother, self._summaries = smoother, summaries
        self._energies = smoother.energies()
        self.ranked_terms = sorted(self._energies, key=lambda term: -self._energies[term].sum())
        self.importance: dict[int, float] = defaultdict(float)
        for term, energy in self._energies.items():
            if term.kind == "lines" and isinstance(term.basis, Columns):
                for j, own in zip(term.basis.indices, energy.tolist(), strict=True):
                    self.importance[j] += own
            for j in term.columns:
                self.importance[j] += float(energy.sum())
        if smoother.layout.continuous:
            self.importance[DOSE] = np.inf
        ranked = sorted(self.importance, key=lambda j: -self.importance[j])
        self.active = [j for j in ranked if self.importance[j] > _ACTIVE]
        """The inputs that the fit clearly uses, the most important first."""
        self.parents = self._parents()
        """One-column terms: the modifiers, then the rest."""

    def _parents(self) -> list[Term]:
        smoother = self._smoother
        found = [*map(Term.line, self.active[:_LINES]), *self._categories(), *self._parts()]
        # A product with a long tail would be ruled by a few rows.
        tails = set(smoother.inputs.tails)
        bounded = [term for term in dict.fromkeys(found) if tails.isdisjoint(term.columns)]
        return [Term(modifier=k) for k in range(len(smoother.modifiers))] + bounded[:_MAX_PARENTS]

    def _categories(self) -> list[Term]:
        """Those with the clearest main effects."""
        inputs = self._smoother.inputs
        lines = Term((inputs.dense,), SHARED)
        if inputs.rotation is not None or lines not in self._energies:
            return []
        place = {j: k for k, j in enumerate(inputs.lines)}
        places = {
            own: [place[j] for j in own] for own in inputs.categories if place.keys() >= {*own}
        }
        energy = {own: self._energies[lines][kept].sum() for own, kept in places.items()}
        clear = sorted((own for own in energy if energy[own] > _CLEAR), key=lambda c: -energy[c])
        slopes = self._smoother.terms[lines].coefficients
        return [
            Term((self._summary(Columns(own), own[0], slopes[places[own]]),), columns=own[:1])
            for own in clear[:_CATEGORIES]
        ]

    def _parts(self) -> Iterator[Term]:
        """Each one or two of the factors of a term that is in."""
        for term in self.ranked_terms:
            if len(term.factors) != len(term.columns):
                continue
            factors = list(term.factors)
            for k, factor in enumerate(factors):
                if not is_plain(factor) and self._energies[term].sum() > _CLEAR:
                    slopes = self._smoother.terms[term].coefficients
                    factors[k] = self._summary(factor, term.columns[k], slopes)
            places = [k for k, factor in enumerate(factors) if is_plain(factor)]
            for size in range(1, _MAX_PARENT_FACTORS + 1):
                yield from map(
                    replace(term, factors=tuple(factors)).keeping, combinations(places, size)
                )

    def _summary(self, factor: Basis, j: int, slopes: Floats) -> Basis:
        if j not in self._summaries:
            fitted = Affine(factor, 0.0, slopes[:, None])
            self._summaries[j] = Affine.standardising(fitted, self._smoother.points)
        return self._summaries[j]


def is_plain(factor: Basis) -> bool:
    """Whether a factor of a single term is one column: a line, a step or a summary."""
    if isinstance(factor, Columns):
        return len(factor.indices) == 1
    return isinstance(factor, Step | Affine)
