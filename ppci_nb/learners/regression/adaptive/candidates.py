"""Single terms that might improve a smoother, proposed from its residuals.

Nearly all are a parent times a child. A parent is one, an input that matters, or a part of a term
that is already in. A child is any input's line, step, curve or levels. Each comes with a hurdle:
the log Bayes factor that it must reach, which is higher the more terms it was picked from.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import log

import numpy as np

from ppci_nb.arrays import Reals
from ppci_nb.learners.features.bases import DOSE, Basis, Columns, Step
from ppci_nb.learners.features.smooth import Spline, surface
from ppci_nb.learners.regression.adaptive.leads import Leads, Summaries, is_plain
from ppci_nb.learners.regression.adaptive.screening import Bins, pair_t, squared_t, winsorised
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import SHARED, Term

_SHORTLIST = 8
_MAX_PAIRED = 1_000
_SURFACE_INPUTS = (2, 3, 5)
_BASE_HURDLE, _PRODUCT_HURDLE, _CUT_HURDLE, _SURFACE_HURDLE = 0.5, 1.25, 2.0, 3.0
# A choice among k costs this share of log k. Missing a confounder is worse than adding noise.
_PER_CHOICE = 0.5

Proposal = tuple[Term, float]
"""A term, under whichever modifier suits it, and its hurdle."""


class Proposer:
    """Remembers what it has built, so that later rounds cost little."""

    def __init__(self, smoother: Smoother, rng: np.random.Generator) -> None:
        self.smoother, self._rng, inputs = smoother, rng, smoother.inputs
        self.knots = int(np.clip(2.2 * len(smoother.y) ** 0.2, 5, 16))
        self._lines = [*inputs.bounded, *inputs.tails]
        self._values = Columns(tuple(self._lines))(smoother.points).T.astype(np.float32)
        self._squares = self._values**2
        self._numbers = [*[DOSE] * smoother.layout.continuous, *inputs.numbers]
        self._bins = Bins(Columns(tuple(self._numbers))(smoother.points).T)
        self._curves: dict[int, Basis] = {}
        self._surfaces: dict[tuple[int, ...], Basis] = {}
        self._summaries: Summaries = {}

    def propose(self, with_surfaces: bool) -> dict[Term, float]:
        smoother = self.smoother
        self.leads = Leads(smoother, self._summaries)
        parents = np.vstack(list(map(smoother.gram.features, self.leads.parents)), dtype=np.float32)
        score = smoother.score.astype(np.float32)
        scores, spreads = parents * score, np.square(parents * winsorised(score))
        found = [
            *self._siblings(),
            *self._lines_and_levels(scores, spreads),
            *self._steps_and_curves(scores, spreads),
            *self._products(),
            *(self._surface_terms() if with_surfaces else ()),
        ]
        # Of a term's several hurdles, the lowest comes last and stands.
        return dict(sorted(found, key=lambda proposal: -proposal[1]))

    def likeliest(self, count: int) -> list[int]:
        """The bounded inputs that matter most, alone or in products."""
        importance, inputs = self.leads.importance, self.smoother.inputs.bounded
        return sorted(inputs, key=lambda j: -importance[j] - self._in_pairs.get(j, 0.0))[:count]

    def roughness(self) -> float:
        """The share of the residuals' variance that a grid on two of the main numbers explains."""
        numbers = [j for j in dict.fromkeys([*self._active_numbers(), *self._numbers]) if j != DOSE]
        return self._bins.roughness(
            self.smoother.score, list(map(self._numbers.index, numbers[:6]))
        )

    def _times(self, parent: Term, kind: str, child: Basis, j: int) -> Proposal:
        pairs = [*zip(parent.columns, parent.factors, strict=True), (j, child)]
        pairs.sort(key=lambda pair: (pair[0], type(pair[1]).__name__))
        columns, factors = zip(*pairs, strict=True)
        hurdle = (
            _BASE_HURDLE * (1 + (kind == "curve"))
            + self._choice(j)
            + _CUT_HURDLE * isinstance(child, Step)
        )
        if parent.factors:
            hurdle += max(map(self._choice, parent.columns)) + _PRODUCT_HURDLE * (len(factors) - 1)
        if kind == "line" and parent.factors:
            kind = "step" if any(isinstance(factor, Step) for factor in factors) else "product"
        return Term(factors, kind=kind, columns=columns), hurdle

    def _choice(self, j: int) -> float:
        active = self.leads.active
        return _PER_CHOICE * log(active.index(j) + 1 if j in active else len(self._lines))

    def _line(self, parent: Term, j: int) -> Proposal:
        return self._times(parent, "line", Columns((j,)), j)

    def _curve(self, parent: Term, j: int) -> Proposal:
        if j not in self._curves:
            self._curves[j] = Spline.fit(Columns((j,)), self.smoother.points, self.knots)
        if j in map(self.smoother.inputs.even, parent.columns):
            parent = Term()
        return self._times(parent, "curve", self._curves[j], j)

    def _active_numbers(self) -> list[int]:
        even = dict.fromkeys(map(self.smoother.inputs.even, self.leads.active))
        return [j for j in even if j is not None]

    def _siblings(self) -> Iterator[Proposal]:
        """What is known to matter, under another modifier, for all its levels, or on its own."""
        category = {j: own for own in self.smoother.inputs.categories for j in own}
        for term in self.smoother.terms:
            if not (term.is_sparse and term.columns):
                continue
            yield replace(term, modifier=SHARED), _BASE_HURDLE
            if term.kind == "surface" or not all(map(is_plain, term.factors)):
                continue
            for place, j in enumerate(term.columns):
                if own := category.get(j):
                    whole, _ = self._times(term.without(place), "category", Columns(own), own[0])
                    yield whole, _BASE_HURDLE
        for j in self.leads.active[: 2 * _SHORTLIST]:
            yield self._line(Term(), j)
        for j in self._active_numbers()[:_SHORTLIST]:
            yield self._curve(Term(), j)

    def _lines_and_levels(self, scores: Reals, spreads: Reals) -> Iterator[Proposal]:
        parents, inputs = self.leads.parents, self.smoother.inputs
        strength = squared_t(scores @ self._values.T, spreads @ self._squares.T)
        strength[len(self.smoother.modifiers) :, len(inputs.bounded) :] = 0.0  # No long tails.
        for parent, place in _strongest(strength, 2 * _SHORTLIST):
            yield self._line(parents[parent], self._lines[place])
        places = [np.searchsorted(self._lines, own) for own in inputs.categories]
        excess = [(strength[:, own] - 1).sum(axis=1) / len(own) ** 0.5 for own in places]
        for place, parent in _strongest(np.reshape(excess, (-1, len(parents))), _SHORTLIST // 2):
            own = inputs.categories[place]
            yield self._times(parents[parent], "category", Columns(own), own[0])

    def _steps_and_curves(self, scores: Reals, spreads: Reals) -> Iterator[Proposal]:
        if not self._numbers:
            return
        parents = self.leads.parents
        steps, cuts, curves = self._bins.strengths(scores, spreads)
        steps[np.equal(self._numbers, DOSE)] = 0.0  # The fit stays smooth in the dose.
        for place, parent in _strongest(steps, _SHORTLIST):
            j, cut = self._numbers[place], cuts[place, parent]
            for above in (True, False) if parents[parent].factors else (True,):
                yield self._times(parents[parent], "step", Step(j, cut, above), j)
        curves[:, [len(parent.factors) > 1 for parent in parents]] = 0.0  # Too wild in corners.
        for place, parent in _strongest(curves, _SHORTLIST // 2):
            yield self._curve(parents[parent], self._numbers[place])

    def _products(self) -> Iterator[Proposal]:
        """Of any two inputs, even if neither matters alone."""
        bounded = self.smoother.inputs.bounded
        importance = np.array([self.leads.importance[j] for j in bounded])
        places = np.sort(np.argsort(-importance, kind="stable")[:_MAX_PAIRED])
        strength = pair_t(self._values[places], self.smoother.score) ** 2
        paired = [bounded[place] for place in places]
        # Only what chance cannot explain, lest a family of pairs be tested on what chose it.
        excess = strength.sum(axis=0) - len(paired) - 4 * np.sqrt(2 * len(paired))
        self._in_pairs = dict(zip(paired, excess.clip(min=0).tolist(), strict=True))
        for left, right in _strongest(np.triu(strength), _SHORTLIST):
            yield self._line(Term.line(paired[left]), paired[right])

    def _surface_terms(self) -> Iterator[Proposal]:
        """Smooth functions of a few numbers: the most important, or two that interact."""
        numbers, even = self._active_numbers(), self.smoother.inputs.even
        if not any(term.is_sparse and term.kind != "line" for term in self.smoother.terms):
            return  # A curved surface would have shown in a curve, a step or a product.
        chosen = [numbers[:count] for count in _SURFACE_INPUTS if len(numbers) >= count]
        used = ({even(j) for j in term.columns} for term in self.leads.ranked_terms)
        pairs = [[j for j in own if j is not None] for own in used if len(own) == 2]
        chosen += [pair for pair in pairs if len(pair) == 2][:2]
        for columns in (tuple(sorted(own)) for own in chosen):
            if columns not in self._surfaces:
                self._surfaces[columns] = surface(columns, self.smoother.points, self._rng)
            yield Term((self._surfaces[columns],), kind="surface", columns=columns), _SURFACE_HURDLE


def _strongest(strength: Reals, count: int) -> list[tuple[int, int]]:
    """The places of the largest entries, leaving out those that chance often gives."""
    flat = np.flatnonzero(strength > 2.0)
    if len(flat) > count:
        flat = flat[np.argpartition(-strength.ravel()[flat], count)[:count]]
    return [divmod(place, strength.shape[1]) for place in np.sort(flat).tolist()]
