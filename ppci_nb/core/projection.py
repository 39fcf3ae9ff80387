"""A debiased mean outcome, projected on functions b of the dose, for everyone and in each group.

With m and α those of the design's mean, β solves

    Σ [ m(X, b (γ − bᵀβ)) + b(D) α (Y − γ) ] = 0,

since the representer of f ↦ m(X, b f) is b(D) α. With predictions, Y is their pseudo-outcome. TMLE
moves γ, and before it μ, along b(D) α in each group, until the second term is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.answer import Confounding
from ppci_nb.core.curves import inverse
from ppci_nb.core.debiasing import Debiased
from ppci_nb.core.imputed.effects import Averaged
from ppci_nb.core.influence import Comparator, Influence
from ppci_nb.core.links import Link
from ppci_nb.core.readings import Linearisation, Reading
from ppci_nb.core.row_scores import Correction, RowScores
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Contributions, by_cluster
from ppci_nb.core.targeting import newton_steps

Basis = Callable[[Floats], Floats]
"""From standardised doses, of any shape, to that shape with a last axis of p functions."""


class DoseScores:
    """Of one design under one draw of the folds.

    Arrays have the rows of `RowScores`, after any axis for the T terms of the contrast.
    """

    def __init__(self, debiased: Debiased) -> None:
        held = self._held = debiased.fit.held
        self._design, self.scores = held.design, RowScores.of_repeats([debiased])
        samples = [stratum.sample for stratum, _ in held.strata]
        terms = list(zip(*(sample.contrast.terms for sample in samples), strict=True))
        self._doses = np.array([np.concatenate([t.points.d for t in pair]) for pair in terms])
        self._coefficients = np.array([np.concatenate([t.coefficient for t in p]) for p in terms])
        self._dose = np.nan_to_num(np.concatenate([sample.points.d for sample in samples]))
        self._group = np.concatenate([sample.group for sample in samples])
        self._y = np.nan_to_num(np.concatenate([sample.y for sample in samples]))
        self._at_terms = self._gathered(lambda scores: np.transpose([*scores.unmoved_terms()])).T
        self._regression = self._where_dosed(lambda scores: scores.regression(Update()))
        self._fitted = self._where_dosed(lambda scores: scores.fitted(Update()))
        self._riesz = self._where_dosed(lambda scores: scores.riesz)

    def projected(self, basis: Basis, combinations: Floats) -> tuple[Linearisation, Confounding]:
        """The coefficients, by scope. Raises `LinAlgError` if the doses do not tell them apart."""
        at_terms, at_dose, scores = basis(self._doses), basis(self._dose), self.scores
        fits = self._targeted(at_terms, at_dose)
        residual = np.where(scores.weight != 0, self._y - fits.fitted, 0.0)
        scores = replace(scores, by_labels=Correction(scores.weight, residual))
        of_predictions = scores.by_predictions.weight * (fits.fitted - fits.regression)
        equation = _Equation(at_terms, self._coefficients, fits.at_terms, at_dose, self._in_scopes)
        solved = equation.solved(scores.mass, of_predictions + scores.noise)
        influence = scores.influence(solved.values, solved.errors, solved.slopes)
        influence = replace(influence, labels_alone=self._labels_alone(equation))
        readings = partial(self._readings, equation, solved, fits)
        plug_in = solved.values - scores.noise @ solved.slopes
        return Linearisation(influence, plug_in, readings), self._confounding(solved, combinations)

    @property
    def _in_scopes(self) -> Floats:
        """(rows, S)."""
        return self._design.scopes.T[self._group]

    def coefficients(self, basis: Basis) -> Influence:
        """From the estimating equation alone, which is enough for a test."""
        scores = self.scores
        at_terms, at_dose = basis(self._doses), basis(self._dose)
        equation = _Equation(at_terms, self._coefficients, self._at_terms, at_dose, self._in_scopes)
        correction = scores.by_predictions.weight * (self._fitted - self._regression)
        solved = equation.solved(scores.mass, correction + scores.weight * (self._y - self._fitted))
        return scores.influence(solved.values, solved.errors, solved.slopes)

    def _gathered(self, value: Callable[[Scores], Floats]) -> Floats:
        strata = self._held.strata
        return np.concatenate([part.gather(lambda scores, _: value(scores)) for part, _ in strata])

    def _where_dosed(self, value: Callable[[Scores], Floats]) -> Floats:
        """Without predictions, the unlabeled rows need not have a dose, and get zeros."""
        if self._design.has_surrogates:
            return self._gathered(value)
        labeled = self._held.labeled.gather(lambda scores, _: value(scores))
        return np.append(labeled, np.zeros(len(self._dose) - len(labeled)))

    def _targeted(self, at_terms: Floats, at_dose: Floats) -> _Fits:
        design, scores = self._design, self.scores
        if design.method == "ee":
            return _Fits(self._at_terms, self._regression, self._fitted)
        link, group = design.link, self._group
        steps_for = partial(_steps, link, self._riesz[:, None] * at_dose, at_dose, group)

        def moved(values: Floats, steps: Floats) -> Floats:
            return link.move(values, self._riesz * np.sum(at_dose * steps[group], axis=1))

        steps = steps_for(scores.weight, self._y, self._fitted)
        fitted = regression = moved(self._fitted, steps)
        if design.has_surrogates:  # μ* now fits the outcomes, and γ is moved to fit μ*.
            steps = steps_for(scores.by_predictions.weight, fitted, self._regression)
            regression = moved(self._regression, steps)
        riesz = self._gathered(lambda scores: np.transpose(scores.riesz_terms)).T
        push = riesz * np.sum(at_terms * steps[group], axis=2)
        return _Fits(link.move(self._at_terms, push), regression, fitted)

    def _labels_alone(self, equation: _Equation) -> Comparator:
        """With the same fits, but no unlabeled rows and no predictions."""
        labeled, size = self._held.labeled, self.scores.labeled_rows
        mass = np.append(labeled.share, np.zeros(len(self._dose) - size))
        weight = mass * self._riesz if self._design.has_surrogates else self.scores.weight
        unmoved = replace(equation, fitted=self._at_terms)
        solved = unmoved.solved(mass, weight * (self._y - self._regression))
        root = Contributions.of(solved.errors[:size], labeled.sample.cluster).root()
        return Comparator(solved.values, root, shares_fits=True)

    def _readings(self, equation: _Equation, solved: _Solved, fits: _Fits) -> Iterator[Reading]:
        design, scores, start = self._design, self.scores, 0
        for (stratum, _), rows in zip(self._held.strata, scores.strata, strict=True):
            inside, is_labeled = slice(start, start + len(rows)), start == 0
            sample, start = stratum.sample, start + len(rows)
            reading = partial(Reading, design.study, units=design.units(rows, is_labeled))
            in_plug_in = scores.by_predictions.weight[inside, None] * solved.slopes[inside]
            if design.has_surrogates or is_labeled:
                yield reading(
                    sample.extended_points,
                    fitted=fits.fitted[inside],
                    slopes=in_plug_in - scores.weight[inside, None] * solved.slopes[inside],
                    plug_in_slopes=in_plug_in,
                )
            if design.has_surrogates:  # γ beside a drawn μ stays cross-fitted.
                continue
            for number, term in enumerate(sample.contrast.terms):
                mass = scores.mass[inside] * term.coefficient
                b = mass[:, None] * equation.at_terms[number, inside]
                slopes = _by_scope(b, equation.in_scopes[inside], solved.inverses)
                fitted = fits.at_terms[number, inside]
                yield reading(term.points, fitted=fitted, slopes=slopes, plug_in_slopes=slopes)

    def _confounding(self, solved: _Solved, combinations: Floats) -> Confounding:
        labeled, size = self._held.labeled, self.scores.labeled_rows
        treatment, cluster = self._design.study.layout.treatment, labeled.sample.cluster
        assert treatment is not None
        share = labeled.share * labeled.gather(lambda scores, _: scores.inverse_labeling).clip(0)
        into = np.kron(np.eye(len(self._design.scopes)), combinations).T
        riesz = self._riesz[:size, None] * solved.slopes[:size] @ into
        mass = (share / share.sum())[:, None] * (riesz != 0)
        squares = (self._y - self._regression)[:size, None] ** 2
        sums = [mass, mass * squares, mass * riesz**2, solved.errors[:size] @ into]
        if cluster is not None:
            sums = [by_cluster(rows, cluster).to_numpy() for rows in sums]
        return Confounding.of(sums[0], sums[1], sums[2], sums[3], str(treatment.name))


def averaged_projection(basis: Basis, scopes: Floats, sizes: int) -> Averaged:
    """For imputed rows. Each row's values are its part in every group's equation, A β = c."""

    def values(number: int, scores: Scores) -> Floats:
        sample, terms = scores.sample, scores.terms
        b = basis(np.array([term.points.d for term in terms]))
        weighted = np.array([term.coefficient for term in terms])[..., None] * b
        correction = scores.riesz * (sample.y - scores.regression(Update()))
        right = np.einsum("tnp,tn->np", weighted, np.array([*scores.unmoved_terms()]))
        right += basis(sample.points.d) * correction[:, None]
        both = np.concatenate([np.einsum("tnp,tnq->npq", weighted, b), right[..., None]], axis=2)
        in_groups = np.eye(scopes.shape[1])[sample.group]
        return np.einsum("ng,npq->ngpq", in_groups, both).reshape(len(sample), -1)

    def solved(raw: Floats) -> Floats:
        by_group = raw.reshape(*raw.shape[:-1], -1, scopes.shape[1], sizes, sizes + 1)
        both = np.einsum("sg,...gpq->...spq", scopes, by_group)
        return np.linalg.solve(both[..., :-1], both[..., -1:]).reshape(*raw.shape[:-1], -1)

    def estimates(raw: Floats) -> tuple[Floats, Floats]:
        step = 1e-30 * np.abs(raw).max()  # A complex step is exact to rounding.
        return solved(raw), np.imag(solved(raw + 1j * step * np.eye(len(raw)))).T / step

    return Averaged(values, estimates)


@dataclass(frozen=True, eq=False)
class _Fits:
    at_terms: Floats
    """γ at each term's doses."""
    regression: Floats
    """γ at the rows' own doses."""
    fitted: Floats
    """μ there; or γ, with no predictions."""


@dataclass(frozen=True, eq=False)
class _Solved:
    values: Floats
    """(S p,)."""
    errors: Floats
    slopes: Floats
    """Both are (rows, S p). These are the derivatives in each row's correction."""
    inverses: Sequence[Floats]
    """Of each scope's Gram matrix."""


@dataclass(frozen=True, eq=False)
class _Equation:
    at_terms: Floats
    """(T, rows, p): b."""
    coefficients: Floats
    fitted: Floats
    """Both are (T, rows)."""
    at_dose: Floats
    in_scopes: Floats

    def solved(self, mass: Floats, correction: Floats) -> _Solved:
        """`mass` is each row's share of the target, and `correction` its weighted residuals."""
        values, errors, inverses = [], [], []
        for inside in self.in_scopes.T:
            weighted = self.at_terms * (inside * mass * self.coefficients)[..., None]
            back = inverse(np.einsum("tnp,tnq->pq", weighted, self.at_terms, optimize=True))
            at_dose = self.at_dose * (inside * correction)[:, None]
            beta = back @ (np.einsum("tnp,tn->p", weighted, self.fitted) + at_dose.sum(axis=0))
            rows = np.einsum("tnp,tn->np", weighted, self.fitted - self.at_terms @ beta)
            values.append(beta)
            errors.append((rows + at_dose) @ back)
            inverses.append(back)
        slopes = _by_scope(self.at_dose, self.in_scopes, inverses)
        return _Solved(np.concatenate(values), np.hstack(errors), slopes, inverses)


def _by_scope(b: Floats, in_scopes: Floats, inverses: Sequence[Floats]) -> Floats:
    """(rows, S p): how far a unit in the equation at each row's b moves the coefficients."""
    pairs = zip(in_scopes.T, inverses, strict=True)
    return np.hstack([inside[:, None] * b @ back for inside, back in pairs])


def _steps(
    link: Link,
    direction: Floats,
    b: Floats,
    group: Integers,
    weight: Floats,
    y: Floats,
    fitted: Floats,
) -> Floats:
    """(G, p): each group's ε, at which Σ weight b (y − fitted*) = 0."""

    def in_rows(rows: Integers) -> Floats:
        weighted, along = weight[rows, None] * b[rows], direction[rows]

        def equations(steps: Floats) -> tuple[Floats, Floats]:
            moved = link.move(fitted[rows], along @ steps)
            return (y[rows] - moved) @ weighted, weighted.T * link.rate(moved) @ along

        def largest_push(step: Floats) -> float:
            return 0.0 if link.is_linear else float(np.abs(along @ step).max(initial=0.0))

        sizes = np.linalg.norm(weighted, axis=0) * (y[rows].std() or 1.0) if len(rows) else 0 * b[0]
        return newton_steps(equations, largest_push, sizes)

    groups = range(group.max() + 1)
    return np.array([in_rows(np.flatnonzero((group == g) & (weight != 0))) for g in groups])
