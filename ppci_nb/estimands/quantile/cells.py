"""The share of outcomes up to a threshold, for each level, scope and arm of a `Quantile`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.design import Design
from ppci_nb.core.estimation import Solution
from ppci_nb.core.heldout import Stratum
from ppci_nb.core.imputed.auxiliary import plain_weights
from ppci_nb.core.influence import Influence
from ppci_nb.core.question import Question
from ppci_nb.core.scores import Update
from ppci_nb.core.sums import Contributions, variances
from ppci_nb.data import Rows, Study
from ppci_nb.estimands.quantile.inversion import Share


class Cell(NamedTuple):
    level: int
    scope: int
    arm: int
    """Its place among the question's means."""


class Cells:
    """The responses are one for each level, and then with groups another for each."""

    def __init__(self, design: Design, levels: Sequence[float]) -> None:
        """`design` is for the outcome as it is."""
        self._design, self._study, self._levels = design, design.study, levels
        self._signs = np.array(list(design.question.means.values()))  # (arms, components)
        sizes = len(levels), len(design.scopes), len(self._signs)
        self.every = [Cell(*places) for places in product(*map(range, sizes))]
        self.count = len(levels) * min(len(design.scopes), 2)

    def plain_thresholds(self) -> list[float]:
        """For every cell, from the labeled rows as an analyst would weight them."""
        rows, found = self._study.labeled, []
        for cell in self.every:
            weight, none = plain_weights(rows) * self._inside(rows, cell), np.zeros(len(rows))
            share = Share(rows.y, none, weight, 0.0, 0.0, none, None)
            found.append(share.threshold(self._levels[cell.level]))
        return found

    def responses(self, thresholds: Mapping[Cell, float], numbers: Sequence[int]) -> list[Study]:
        study, question, made = self._study, self._design.question, []
        for number in numbers:
            level, is_for_everyone = (
                self._levels[number % len(self._levels)],
                number < len(self._levels),
            )
            # By group and component. An arm that no comparison has still helps the regression.
            limits = np.full(self._design.parts, np.quantile(study.labeled.y, level))
            for cell in self.every:
                if self.response(cell) == number:
                    groups = self._design.scopes[cell.scope] != 0
                    limits[np.ix_(groups, self._signs[cell.arm] != 0)] = thresholds[cell]
            whose = "its" if is_for_everyone else "its group's"
            name = f"{study.response.column} ≤ {whose} {level:g} quantile"
            made.append(study.derived(name, partial(_is_below, question, limits), is_for_everyone))
        return made

    def for_pilot(self) -> list[Cell]:
        """For every cell, the one to read in a solution that has a single response."""
        return [cell._replace(level=-1) for cell in self.every]

    def gradients(self, solution: Solution, cells: Sequence[Cell]) -> Floats:
        """(cells, K): their shares, as weights on the solution's means."""
        places, size = solution.analysis.places, self._signs.shape[1]
        gradients = np.zeros((len(cells), places[-1].stop))
        for row, cell in enumerate(cells):
            start = places[self.response(cell)].start + cell.scope * size
            gradients[row, start : start + size] = self._signs[cell.arm]
        return gradients

    def shares(self, solution: Solution, debiased: Influence, cells: Sequence[Cell]) -> list[Share]:
        """`debiased` has each cell's share at its threshold."""
        rows, found = self._study.labeled, []
        for row, cell in enumerate(cells):
            helds = [repeat.helds[self.response(cell)] for repeat in solution.repeats]
            sample = helds[0].labeled.sample
            weight = np.mean([held.residual_weight for held in helds], axis=0) * sample.weight
            found.append(
                Share(
                    rows.y,
                    sample.y,
                    weight * self._inside(rows, cell),
                    float(debiased.values[row]),
                    float(debiased.se[row] ** 2),
                    debiased.contributions(row),
                    rows.cluster,
                )
            )
        return found

    def of_labels_alone(self, solution: Solution) -> list[Share]:
        rows = self._study.labeled
        return self._by_scores(solution, [_Part(rows, rows.y, plain_weights(rows))])

    def naive(self, solution: Solution, name: Hashable) -> list[Share] | None:
        """With this column of predictions for the outcome, in the sample of the target."""
        assert self._study.unlabeled is not None
        parts, kappa = [], self._design.kappa
        for rows, share in (
            (self._study.labeled, kappa),
            (self._study.unlabeled.sample, 1 - kappa),
        ):
            stated = self._study.codec.predicted(rows, name)
            if stated.dtype.kind != "f":
                return None
            parts.append(_Part(rows, stated.to_numpy(), share * rows.weight / rows.weight.sum()))
        has_all = all(
            any(part.weight @ self._inside(part.rows, cell) > 0 for part in parts)
            for cell in self.every
        )
        return self._by_scores(solution, parts) if has_all else None

    def root(self, shares: Sequence[Share]) -> Floats:
        """Of the covariance of shares that have no errors but their own rows'."""
        rows = np.column_stack([share.contributions for share in shares])
        return Contributions.of(rows, shares[0].cluster).root()

    def _by_scores(self, solution: Solution, parts: Sequence[_Part]) -> list[Share]:
        """From m + α (1{y ≤ t} − γ) with the fits in hand, at y's own weighted quantile t."""
        y, weight = (np.concatenate([getattr(p, name) for p in parts]) for name in ("y", "weight"))
        clusters = [part.rows.cluster for part in parts if part.rows.cluster is not None]
        cluster = np.concatenate(clusters) if len(clusters) == len(parts) else None
        found = []
        for cell in self.every:
            held = solution.repeats[0].debiased[self.response(cell)].fit.held
            strata = [stratum for stratum, _ in held.strata][: len(parts)]
            plug_in, riesz, fitted = np.hstack([self._fits(stratum, cell) for stratum in strata])
            inside = np.concatenate([self._inside(part.rows, cell) for part in parts])
            in_scope = np.concatenate([_in_scope(part.rows, cell) for part in parts])
            share, none = weight * in_scope / (weight @ in_scope), np.zeros(len(y))
            steps = Share(y, none, share * riesz * inside, 0.0, 0.0, none, cluster)
            is_below = (y <= steps.threshold(self._levels[cell.level])).astype(float)
            scores = plug_in + riesz * inside * (is_below - fitted)
            rows = share * (scores - share @ scores)
            variance = variances(Contributions.of(rows[:, None], cluster).root())[0]
            found.append(Share(y, is_below, steps.weight, share @ scores, variance, rows, cluster))
        return found

    def _fits(self, stratum: Stratum, cell: Cell) -> Floats:
        """(3, rows): m(X, γ), α and γ for the cell's arm. With no arms, the plain mean's."""
        if self._study.layout.treatment is None:
            return np.outer([0.0, 1.0, 0.0], np.ones(len(stratum.sample)))
        signs = self._signs[cell.arm]
        plug_in = stratum.gather(lambda scores, fold: scores.plug_in(Update())) @ signs
        fitted = stratum.gather(lambda scores, fold: scores.regression(Update()))
        return np.array([plug_in, stratum.riesz * signs.sum(), fitted])

    def response(self, cell: Cell) -> int:
        """Its number."""
        if cell.level < 0:
            return 0
        return cell.level + len(self._levels) * (cell.scope > 0)

    def _inside(self, rows: Rows, cell: Cell) -> Mask:
        in_arm = self._signs[cell.arm][self._design.question.component(rows.points)] != 0
        return in_arm & _in_scope(rows, cell)


@dataclass(frozen=True, eq=False)
class _Part:
    rows: Rows
    y: Floats
    weight: Floats


def _in_scope(rows: Rows, cell: Cell) -> Mask:
    return (rows.group == cell.scope - 1) | (cell.scope == 0)


def _is_below(question: Question, limits: Floats, rows: Rows, y: Floats) -> Floats:
    return (y <= limits[rows.group, question.component(rows.points)]).astype(float)
