"""Single terms that might improve a smoother, proposed from its residuals.

Nearly all are a parent times a child. A parent is one, an input that matters, or a part of a term
that is already in. A child is any input's line, step, curve or levels. Each has a threshold:
the log Bayes factor that it must reach, which is higher the more terms it was picked from.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, combinations_with_replacement
from math import log

import numpy as np
from scipy import sparse

from ppci_nb.arrays import Floats, Reals
from ppci_nb.learners.features.bases import (
    DOSE,
    Affine,
    Basis,
    Columns,
    Spline,
    Step,
    dose_input,
)
from ppci_nb.learners.regression.adaptive.smoother import Smoother
from ppci_nb.learners.regression.adaptive.terms import SHARED, Term

_SHORTLIST = 8
_MAX_PAIRED = 1_000
_BASE_THRESHOLD, _PRODUCT_THRESHOLD, _CUT_THRESHOLD = 0.5, 1.25, 2.0
# A choice among k costs this share of log k. Missing a confounder is worse than adding noise.
_PER_CHOICE = 0.5

Proposal = tuple[Term, float]
"""A term, under whichever modifier suits it, and its threshold."""


class Proposer:
    """Remembers what it has built, so that later rounds cost little."""

    def __init__(self, smoother: Smoother) -> None:
        self.smoother, inputs = smoother, smoother.inputs
        self.knots = int(np.clip(2.2 * len(smoother.y) ** 0.2, 5, 16))
        self._lines = [*inputs.bounded, *inputs.tails]
        self._values = Columns(tuple(self._lines))(smoother.points).T.astype(np.float32)
        self._squares = self._values**2
        self._numbers = [*dose_input(smoother.layout), *inputs.numbers]
        self._bins = Bins(Columns(tuple(self._numbers))(smoother.points).T)
        self._curves: dict[int, Basis] = {}
        self._summaries: Summaries = {}

    def propose(self) -> dict[Term, float]:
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
        ]
        # Of a term's several thresholds, the lowest comes last and stands.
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
        threshold = (2 if kind == "curve" else 1) * _BASE_THRESHOLD + self._choice(j)
        if isinstance(child, Step):
            threshold += _CUT_THRESHOLD
        if parent.factors:
            threshold += max(map(self._choice, parent.columns)) + _PRODUCT_THRESHOLD * (
                len(factors) - 1
            )
        if kind == "line" and parent.factors:
            kind = "step" if any(isinstance(factor, Step) for factor in factors) else "product"
        return Term(factors, kind=kind, columns=columns), threshold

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
        """What is known to matter, under another modifier, for all its levels, or alone."""
        category = {j: levels for levels in self.smoother.inputs.categories for j in levels}
        for term in self.smoother.terms:
            if not (term.is_sparse and term.columns):
                continue
            yield replace(term, modifier=SHARED), _BASE_THRESHOLD
            if not all(map(is_plain, term.factors)):
                continue
            for place, j in enumerate(term.columns):
                if levels := category.get(j):
                    whole, _ = self._times(
                        term.without(place), "category", Columns(levels), levels[0]
                    )
                    yield whole, _BASE_THRESHOLD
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
        places = [np.searchsorted(self._lines, levels) for levels in inputs.categories]
        excess = [
            (strength[:, indices] - 1).sum(axis=1) / len(indices) ** 0.5 for indices in places
        ]
        for place, parent in _strongest(np.reshape(excess, (-1, len(parents))), _SHORTLIST // 2):
            levels = inputs.categories[place]
            yield self._times(parents[parent], "category", Columns(levels), levels[0])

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
        # Only what sampling noise cannot explain, lest a family of pairs be tested on what chose
        # it.
        excess = strength.sum(axis=0) - len(paired) - 4 * np.sqrt(2 * len(paired))
        self._in_pairs = dict(zip(paired, excess.clip(min=0).tolist(), strict=True))
        for left, right in _strongest(np.triu(strength), _SHORTLIST):
            yield self._line(Term.line(paired[left]), paired[right])


def _strongest(strength: Reals, count: int) -> list[tuple[int, int]]:
    """The places of the largest entries, leaving out those that sampling noise often gives."""
    flat = np.flatnonzero(strength > 2.0)
    if len(flat) > count:
        flat = flat[np.argpartition(-strength.ravel()[flat], count)[:count]]
    return [divmod(place, strength.shape[1]) for place in np.sort(flat).tolist()]


# What a fit so far suggests looking at: the inputs that matter, and parents for new terms.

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
                for j, t2 in zip(term.basis.indices, energy.tolist(), strict=True):
                    self.importance[j] += t2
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
            category: [place[j] for j in category]
            for category in inputs.categories
            if place.keys() >= {*category}
        }
        energy = {category: self._energies[lines][kept].sum() for category, kept in places.items()}
        clear = sorted(
            (category for category in energy if energy[category] > _CLEAR), key=lambda c: -energy[c]
        )
        slopes = self._smoother.terms[lines].coefficients
        return [
            Term(
                (self._summary(Columns(category), category[0], slopes[places[category]]),),
                columns=category[:1],
            )
            for category in clear[:_CATEGORIES]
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


# Quick tests of a score, each row's weighted residual, against very many features at once.
#
# Each t² has its rows' squared scores for a variance, so it holds however uneven the noise is.

_BINS = 32
# The cosines, over the bins, by which a curve is told. The first two are a level and a trend.
_WAVES = np.cos(np.outer(np.arange(2, 8), np.arange(_BINS) + 0.5) * np.pi / _BINS)


def squared_t(sums: Reals, squares: Reals) -> Reals:
    return sums**2 / (squares + 1e-20)


def winsorised(score: Reals) -> Reals:
    """Or else a strong effect in a few rows would be its own measure of noise."""
    limit = 3 * np.sqrt(np.mean(score**2))
    return score.clip(-limit, limit)


def pair_t(values: Reals, score: Reals) -> Reals:
    """The t of the product of each two rows of `values`, which is (features, rows)."""
    score = score.astype(values.dtype)
    spread = values**2 * np.abs(score)
    return (values * score) @ values.T / np.sqrt(spread @ spread.T + 1e-20)


class Bins:
    """Each row's quantile bin in each of some numbers, given as (numbers, rows)."""

    def __init__(self, values: Reals) -> None:
        count, rows = values.shape
        ordered = np.sort(values, axis=1)
        self._cuts = ordered[:, np.arange(1, _BINS) * rows // _BINS]
        bins = np.empty((rows, count), dtype=np.int32)
        for j, (column, cuts) in enumerate(zip(values, self._cuts, strict=True)):
            # Halfway to the next value, so that rounding cannot move a tie across.
            following = ordered[j].take(np.searchsorted(ordered[j], cuts, "right"), mode="clip")
            cuts[:] = (cuts + following) / 2
            bins[:, j] = j * _BINS + np.searchsorted(cuts, column)
        self._coarse = (bins.T % _BINS // 2).astype(np.int16)
        ones, starts = np.ones(bins.size, np.float32), np.arange(rows + 1) * count
        self._members = sparse.csc_array((ones, bins.ravel(), starts), (count * _BINS, rows))

    def roughness(self, score: Reals, numbers: list[int]) -> float:
        """The largest share of the score's variance that a grid on two numbers clearly explains."""
        found = 0.0
        for i, j in combinations_with_replacement(numbers, 2):
            cell = self._coarse[i] * (_BINS // 2) + self._coarse[j]
            squares = np.bincount(cell, score**2)
            t2 = np.bincount(cell, score)[squares > 0] ** 2 / squares[squares > 0]
            found = max(found, (t2.sum() - len(t2) - 3 * np.sqrt(2 * len(t2))) / len(score))
        return found

    def strengths(self, scores: Reals, spreads: Reals) -> tuple[Reals, Reals, Reals]:
        """(numbers, scores): the best step's t², its cut, and the best curve's t².

        `scores` and their variances, `spreads`, are (scores, rows).
        """
        both = np.vstack([scores, spreads]).T
        totals = (self._members @ both).reshape(len(self._cuts), _BINS, -1).astype(float)
        sums, squares = np.split(totals, 2, axis=2)
        running, spread = sums.cumsum(axis=1), squares.cumsum(axis=1) + 1e-20
        below, above = running[:, :-1], running[:, -1:] - running[:, :-1]
        rest = spread[:, -1:] - spread[:, :-1]
        steps = below**2 / spread[:, :-1] + above**2 / (rest + 1e-6 * spread[:, -1:])
        steps *= rest > 0
        cuts = np.take_along_axis(self._cuts, steps.argmax(axis=1), axis=1)
        curves = squared_t(_WAVES @ sums, _WAVES**2 @ squares).max(axis=1)
        return steps.max(axis=1), cuts, curves
