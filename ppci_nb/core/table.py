"""The map from the K debiased means to the P rows of the table, and the delta method."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.design import Analysis
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.influence import Influence
from ppci_nb.core.parameters import Parameter
from ppci_nb.core.question import Question
from ppci_nb.core.ratios import Fieller
from ppci_nb.core.sums import variances
from ppci_nb.core.tails import critical_value

# The parts of a ratio are clear of zero at one critical value if they cannot be negative, since
# their errors then shrink with them. Others need this many before the delta method covers.
_CLEAR_OF_ZERO = 3.0
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class _Row:
    label: Label
    scope: int
    parameter: Parameter | None
    mean: int = 0
    """Which of the question's means it is, if it is no parameter."""


class Table:
    """Rows go by outcome, and within that by scope: first the parameters, and then the means.

    Every row is top / bottom + shift, for functions of the means. Most bottoms are one.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self._rows = list(_rows(analysis))
        self.labels = [row.label for row in self._rows]
        self._shift = np.array(
            [row.parameter.shift if row.parameter else 0.0 for row in self._rows]
        )

    def __call__(self, means: Floats) -> Floats:
        """From (..., K) to (..., P)."""
        top, bottom = self._fractions(means)
        with np.errstate(divide="ignore", invalid="ignore"):
            return top / bottom + self._shift

    def jacobian(self, means: Floats) -> Floats:
        """(P, K). It is zero in a row whose value is not finite."""
        (top, bottom), (of_top, of_bottom) = self._fractions(means), self._slopes(means)
        with np.errstate(all="ignore"):
            jacobian = ((of_top - top / bottom * of_bottom) / bottom).T
            return np.where(np.isfinite(jacobian**2).all(axis=1)[:, None], jacobian, 0.0)

    def influence(self, means: Influence) -> Influence:
        return means.transformed(self.labels, self, self.jacobian)

    def estimates(self, of_means: Influence, of_rows: Influence) -> Estimates:
        """`of_rows` is the `influence` of `of_means`. Ratios get intervals that suit them."""
        means, root, df, level = of_means.values, of_means.root, of_rows.df, self.analysis.level
        values, errors = of_rows.values, root @ self.jacobian(means).T
        covariance = errors.T @ errors
        covariance[~np.isfinite(values)] = covariance[:, ~np.isfinite(values)] = np.nan
        parts, part_errors = np.array(self._fractions(means)), root @ self._slopes(means)
        floor, fieller = np.full(len(values), np.nan), {}
        for place, row in enumerate(self._rows):
            (top, bottom), errors_of_parts = parts[:, place], part_errors[:, :, place].T
            is_ratio = row.parameter is not None and row.parameter.denominator is not None
            is_signed = self.analysis.designs[row.label.design].question.reads_denominator
            is_ratio, is_positive = (
                is_ratio and not is_signed,
                self._is_positive(row) and not is_signed,
            )
            margin = critical_value(level, df[place]) * np.sqrt(variances(errors_of_parts))
            if not (is_ratio and is_positive):
                margin *= _CLEAR_OF_ZERO
            if is_ratio and top * bottom > 0 and (np.abs([top, bottom]) > margin).all():
                floor[place] = self._shift[place]
            elif is_ratio or abs(bottom) <= margin[1]:
                fieller[place] = Fieller(
                    parts[:, place],
                    errors_of_parts.T @ errors_of_parts,
                    self._shift[place],
                    is_positive,
                )
        null = np.array([row.parameter.null if row.parameter else 0.0 for row in self._rows])
        draws = None if of_rows.draws is None else of_rows.draws.corrected
        skewed = {
            place: replace(interval, limits=self._limits(self._rows[place]))
            for place, interval in of_rows.skewed_intervals.items()
            if np.isnan(floor[place]) and place not in fieller and self._is_a_sum(self._rows[place])
        }
        return Estimates(
            self.labels, values, covariance, df, null, floor, fieller, draws, skewed=skewed
        )

    @property
    def bounds(self) -> Floats:
        """(P, 2)."""
        free = -np.inf, np.inf
        return np.array([self._limits(row) if self._is_a_sum(row) else free for row in self._rows])

    def limits_of_means(self, given: Sequence[float]) -> Floats:
        """(P, 2): `bounds=` for each mean outcome, and no limits for the other rows."""
        is_mean = [
            row.parameter is None
            and self._is_a_sum(row)
            and self.analysis.designs[row.label.design].question.are_outcome_means
            for row in self._rows
        ]
        return np.where(np.array(is_mean)[:, None], np.array(given, float), [-np.inf, np.inf])

    def _is_a_sum(self, row: _Row) -> bool:
        """Whether it is linear in its outcome. A ratio has an interval of its own shape."""
        is_ratio = row.parameter is not None and row.parameter.denominator is not None
        return not is_ratio and self.analysis.designs[row.label.design].study.response.per is None

    def _limits(self, row: _Row) -> tuple[float, float]:
        design = self.analysis.designs[row.label.design]
        if design.bounds is None or not design.question.are_outcome_means:
            return -np.inf, np.inf
        span = design.bounds[1] - design.bounds[0]
        return design.bounds if row.parameter is None else (-span, span)

    def _slopes(self, means: Floats) -> Floats:
        """(2, K, P): of the tops and the bottoms. A complex step is exact to rounding."""
        steps = _COMPLEX_STEP * (np.abs(means).max() or 1.0)
        return np.imag(self._fractions(means + 1j * steps * np.eye(len(means)))) / steps

    def _fractions(self, means: Floats) -> tuple[Floats, Floats]:
        """The tops and the bottoms, each (..., P)."""
        analysis, ones = self.analysis, np.ones(means.shape[:-1])
        named = {first: self._named_means(first, means) for first in analysis.responses}
        below = {
            first: np.sum([named[other] for other in others], axis=0)
            for first in analysis.responses
            if (others := analysis.denominators(first))
        }
        tops, bottoms = [], []
        for row in self._rows:
            of_row = named[row.label.design][row.scope]
            divisor = below[row.label.design][row.scope] if row.label.design in below else None
            if row.parameter is None:
                tops.append(of_row[row.mean])
                bottoms.append(ones if divisor is None else divisor[row.mean])
                continue
            if (
                divisor is not None
                and analysis.designs[row.label.design].question.reads_denominator
            ):
                of_row, divisor = np.concatenate([of_row, divisor]), None
            with np.errstate(divide="ignore", invalid="ignore"):
                of_row = of_row if divisor is None else of_row / divisor
                tops.append(row.parameter.solve(of_row))
                bottoms.append(
                    row.parameter.denominator(of_row) if row.parameter.denominator else ones
                )
        return np.stack(tops, axis=-1), np.stack(bottoms, axis=-1)

    def _named_means(self, first: int, means: Floats) -> Floats:
        """(S, the question's means, ...) for the response whose first design this is."""
        design = self.analysis.designs[first]
        places = self.analysis.places[first : first + 1 + len(design.question.companions)]
        shape = (*means.shape[:-1], len(design.scopes), -1)
        components = np.concatenate([means[..., place].reshape(shape) for place in places], axis=-1)
        weights = np.array(list(_means(design.question).values()))
        return np.moveaxis(components @ weights.T, (-2, -1), (0, 1))

    def _is_positive(self, row: _Row) -> bool:
        analysis, first = self.analysis, row.label.design
        designs = [analysis.designs[number] for number in (first, *analysis.denominators(first))]
        return all(
            d.question.are_outcome_means and (d.question.are_positive or d.is_nonnegative)
            for d in designs
        )


def _means(question: Question) -> dict[str, Sequence[float]]:
    return dict(question.means) or {question.name: (1.0,)}


def _rows(analysis: Analysis) -> Iterator[_Row]:
    by_outcome: dict[object, list[int]] = {}
    for first in analysis.responses:
        response = analysis.designs[first].study.response
        if not response.is_denominator:
            by_outcome.setdefault(response.column, []).append(first)
    for classes in by_outcome.values():
        for scope, group in enumerate([None, *analysis.designs[classes[0]].study.groups]):
            rows = []
            for first in classes:
                design = analysis.designs[first]
                response, parameters = design.study.response, design.question.parameters
                whose = response.column, response.label, group
                rows += [
                    _Row(Label(*whose, p.term, p.is_leading, first), scope, p) for p in parameters
                ]
                has_no_means = design.ties_arms or design.question.reads_denominator
                for mean, term in enumerate(() if has_no_means else _means(design.question)):
                    if response.per is not None:
                        term = term.replace("mean", f"{response.column} per {response.per}", 1)
                    rows.append(_Row(Label(*whose, term, not parameters, first), scope, None, mean))
            yield from sorted(rows, key=lambda row: not row.label.is_leading)
