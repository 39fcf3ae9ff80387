"""The form that every estimand takes: evaluate f at altered rows, with given coefficients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ppci_nb.arrays import Floats, Index, Integers
from ppci_nb.data.points import Points


class Function(Protocol):
    """Gives a value, or a row of values, for each point."""

    def __call__(self, points: Points) -> Floats: ...

    def slope(self, points: Points) -> Floats:
        """The derivative in the standardised dose."""
        ...


@dataclass(frozen=True, eq=False)
class Term:
    """For each row, `coefficient` times the value, or the slope, of f at one altered point."""

    points: Points
    coefficient: Floats
    is_slope: bool = False
    component: int = 0
    """Which of the question's components this term adds to."""

    def values(self, function: Function) -> Floats:
        return function.slope(self.points) if self.is_slope else function(self.points)

    def take(self, index: Index) -> Term:
        return replace(self, points=self.points.take(index), coefficient=self.coefficient[index])


@dataclass(frozen=True, eq=False)
class Contrast:
    """m(x, f) for some rows, as a sum of terms. The estimand is L(m) / L(denominator)."""

    points: Points
    """The rows as observed."""
    terms: tuple[Term, ...]
    denominator: Floats

    @classmethod
    def of(cls, points: Points, *terms: Term) -> Contrast:
        return cls(points, terms, np.ones(len(points)))

    def __call__(self, function: Function) -> Floats:
        return np.sum([term.coefficient * term.values(function) for term in self.terms], axis=0)

    def take(self, index: Index) -> Contrast:
        return _rebuild([self], lambda arrays: arrays[0][index])

    def with_covariates(
        self,
        change: Callable[[Floats], Floats],
        recode: Callable[[Integers], Integers] = lambda codes: codes,
    ) -> Contrast:
        return _rebuild([self], lambda arrays: arrays[0], change, recode)

    @staticmethod
    def concatenate(contrasts: Sequence[Contrast]) -> Contrast:
        return contrasts[0] if len(contrasts) == 1 else _rebuild(contrasts, np.concatenate)


def mean_contrast(points: Points) -> Contrast:
    """m(x, f) = f(x), whose representer is the density ratio of target to labeled rows."""
    ones = np.ones(len(points))
    positive = replace(points, factor=ones)
    return Contrast.of(positive, Term(positive, ones))


def arm_contrast(
    points: Points, coefficients: Floats, arms: Sequence[int], known: bool
) -> Contrast:
    """The sum over `arms` of coefficients[:, arm] * f(arm, z).

    When the coefficients depend on the covariates alone (`known`), the representer is the
    observed arm's coefficient over its propensity, so that coefficient is its known factor.
    """
    size = len(points)
    terms = []
    for arm in arms:
        coefficient = np.ascontiguousarray(coefficients[:, arm])
        altered = points.at(np.full(size, float(arm)), coefficient if known else None)
        terms.append(Term(altered, coefficient))
    observed = np.nan_to_num(points.d).astype(int)
    factor = np.where(np.isnan(points.d), np.nan, coefficients[np.arange(size), observed])
    return Contrast.of(points.at(points.d, factor if known else None), *terms)


def arm_means(points: Points, signs: Floats) -> Contrast:
    """A component for each arm: signs[arm] * f(arm, z). An arm of sign zero needs no weights."""
    arms = np.flatnonzero(signs).tolist()
    whole = arm_contrast(points, np.tile(signs, (len(points), 1)), arms, known=True)
    terms = (replace(term, component=arm) for arm, term in zip(arms, whole.terms, strict=True))
    return replace(whole, terms=tuple(terms))


def _rebuild(
    contrasts: Sequence[Contrast],
    join: Callable[[list[Any]], Any],
    change: Callable[[Floats], Floats] = lambda z: z,
    recode: Callable[[Integers], Integers] = lambda codes: codes,
) -> Contrast:
    # Terms mostly share one covariate matrix, which must not be copied for each of them.
    shared: dict[tuple[int, ...], tuple[Floats, Integers | None, Floats | None]] = {}

    def rebuild(parts: list[Points]) -> Points:
        key = tuple(id(part.z) for part in parts)
        if key not in shared:
            codes = None if parts[0].codes is None else recode(join([p.codes for p in parts]))
            chances = None if parts[0].chances is None else join([p.chances for p in parts])
            shared[key] = change(join([part.z for part in parts])), codes, chances
        z, codes, chances = shared[key]
        factors = [part.factor for part in parts if part.factor is not None]
        return Points(
            join([p.d for p in parts]), z, join(factors) if factors else None, codes, chances
        )

    terms = tuple(
        replace(
            alike[0],
            points=rebuild([term.points for term in alike]),
            coefficient=join([term.coefficient for term in alike]),
        )
        for alike in zip(*(contrast.terms for contrast in contrasts), strict=True)
    )
    return Contrast(
        rebuild([contrast.points for contrast in contrasts]),
        terms,
        join([contrast.denominator for contrast in contrasts]),
    )
