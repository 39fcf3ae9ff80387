"""`Quantile`: the share of outcomes up to a threshold is debiased as any mean is, and inverted.

Each level has a response 1{Y ≤ t₀}, with a threshold for each arm; and with `by=` another, with one
for each arm in each group. The thresholds start at the labeled rows' quantiles. They move, and the
responses are fitted again, if the weights or the predictions put the quantiles elsewhere.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer, Judged
from ppci_nb.core.choices import outcome_bounds
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.estimation import Solution
from ppci_nb.core.imputed.auxiliary import judgements
from ppci_nb.core.influence import Comparator, Influence
from ppci_nb.core.question import Question
from ppci_nb.core.sums import effective_size
from ppci_nb.core.tails import critical_value
from ppci_nb.data.variables import Variable
from ppci_nb.engine import Engine
from ppci_nb.errors import Message
from ppci_nb.estimands.quantile.cells import Cell, Cells
from ppci_nb.estimands.quantile.inversion import Difference, OneQuantile, Share

_MAX_ROUNDS = 3
# A threshold stands if it is within this many standard errors of its level, and costs no more.
_MAX_DISTANCE, _MAX_COST = 3.0, 1.1
_MIN_BEYOND = 10


@dataclass(frozen=True)
class _Row:
    label: Label
    cell: Cell
    control: Cell | None = None


@dataclass(frozen=True, eq=False)
class _Inverted:
    """The table's rows, from the cells' shares."""

    rows: dict[int, OneQuantile | Difference]
    quantiles: Sequence[OneQuantile]
    """For each cell."""
    signs: Floats
    """(rows, cells)."""
    jacobian: Floats
    """Of the rows in the shares: the signs over the densities, as the intervals imply them."""

    def at(self, changes: Floats) -> Floats:
        """From changes in the shares, (..., cells), to the rows."""
        moved = [one.moved(changes[..., cell]) for cell, one in enumerate(self.quantiles)]
        return np.stack(moved, axis=-1) @ self.signs.T


class Quantiles:
    def __init__(self, engine: Engine, levels: Sequence[float]) -> None:
        bounds = engine.call.options["bounds"]  # They are the outcome's, and not the shares'.
        self._engine, self._levels = engine.on(engine.call.having(bounds=None)), levels
        (self._study,), (self._design,) = self._engine.studies, self._engine.analysis().designs
        outcome_bounds(self._study, bounds)
        self._limits, self._cells = bounds or (-np.inf, np.inf), Cells(self._design, levels)
        self._table = list(self._rows())

    def answer(self) -> Answer:
        solution, cells, design = self._localised(), self._cells, self._design
        gradients = cells.gradients(solution, cells.every)
        debiased = self._engine.means(solution).linear(gradients)
        shares = cells.shares(solution, debiased, cells.every)
        inverted = self._inverted(shares, debiased.covariance, debiased.df)
        influence = debiased.transformed(
            [row.label for row in self._table],
            lambda values: inverted.at(values - debiased.values),
            lambda _: inverted.jacobian,
        )
        details: dict[str, Any] = {}
        if design.has_predictions:
            influence = self._with_comparators(influence, solution, debiased.df)
            details["judged"] = self._judged(solution)
        # A quantile among ties has no slope, so its df is its share's.
        df = np.min(np.where(inverted.signs != 0, debiased.df, np.inf), axis=1)
        estimates = replace(influence.estimates, df=df, inverted=inverted.rows)
        answer = self._engine.answer(
            influence,
            estimates=estimates,
            question=self._question(),
            jacobian=inverted.jacobian @ gradients,
            are_effects=bool(design.question.parameters),
            notes=[*_notes(estimates, design.level)],
            warnings=[*self._warnings(estimates, shares)],
            **details,
        )
        first, *others = answer.findings
        as_given = replace(first, design=design, estimates=estimates.take([0]))
        return replace(
            answer,
            findings=[replace(first, as_given=as_given), *others],
            partly_observed=answer.partly_observed or [self._study.response.column],
        )

    def _localised(self) -> Solution:
        """The first round fits one level alone, for its weights."""
        cells = self._cells
        thresholds = dict(zip(cells.every, cells.plain_thresholds(), strict=True))
        fitted = [int(np.argmin(np.abs(np.subtract(self._levels, 0.5))))]
        for _ in range(_MAX_ROUNDS):
            solution = self._engine.cross_fit(cells.responses(thresholds, fitted))
            is_settled = is_whole = len(fitted) == cells.count
            read = cells.every if is_whole else cells.for_pilot()
            debiased = solution.influence.linear(cells.gradients(solution, read))
            shares = cells.shares(solution, debiased, read)
            for cell, share in zip(cells.every, shares, strict=True):
                moved = share.threshold(self._levels[cell.level])
                is_far = abs(share.moved(moved)) > _MAX_DISTANCE * share.variance**0.5
                is_costly = share.variance_at(moved) > _MAX_COST * share.variance
                is_settled &= cell.scope > 0 or not (is_far or is_costly)
                thresholds[cell] = moved
            if is_settled:
                break
            fitted = list(range(cells.count))
        return solution

    def _rows(self) -> Iterator[_Row]:
        """By scope: the effects at each level, and then the arms' quantiles."""
        question, outcome = self._design.question, self._study.response.column
        arms = np.eye(len(question.means))

        def row(term: str, is_leading: bool, cell: Cell, control: Cell | None = None) -> _Row:
            group, at = [None, *self._study.groups][cell.scope], self._levels[cell.level]
            label = Label(outcome, None, group, term, is_leading, self._cells.response(cell), at)
            return _Row(label, cell, control)

        for scope in range(len(self._design.scopes)):
            for parameter in question.parameters:
                signs = parameter.solve(arms)
                for level in range(len(self._levels)):
                    treated = Cell(level, scope, int(signs.argmax()))
                    control = Cell(level, scope, int(signs.argmin()))
                    yield row(parameter.term, True, treated, control)
            for arm, term in enumerate(question.means):
                for level in range(len(self._levels)):
                    name = term.replace("mean", "quantile", 1)
                    yield row(name, not question.parameters, Cell(level, scope, arm))

    def _inverted(self, shares: Sequence[Share], covariance: Floats, df: Floats) -> _Inverted:
        places = {cell: place for place, cell in enumerate(self._cells.every)}
        quantiles = [
            share.quantile(self._levels[cell.level], self._limits)
            for cell, share in zip(places, shares, strict=True)
        ]
        spread = np.sqrt(np.diag(covariance)).clip(min=1e-300)
        critical = critical_value(self._design.level, df)
        slopes = -np.array([one.se(z) for one, z in zip(quantiles, critical, strict=True)]) / spread
        signs = np.zeros((len(self._table), len(places)))
        rows: dict[int, OneQuantile | Difference] = {}
        for number, row in enumerate(self._table):
            first = places[row.cell]
            signs[number, first], rows[number] = 1, quantiles[first]
            if row.control is not None:
                second = places[row.control]
                correlation = covariance[first, second] / spread[first] / spread[second]
                rows[number] = Difference(quantiles[first], quantiles[second], correlation)
                signs[number, second] = -1
        return _Inverted(rows, quantiles, signs, signs * slopes)

    def _with_comparators(self, influence: Influence, solution: Solution, df: Floats) -> Influence:
        """Each inverts a distribution function of its own."""

        def compared(shares: Sequence[Share]) -> Comparator:
            root = self._cells.root(shares)
            inverted = self._inverted(shares, root.T @ root, df)
            return Comparator(inverted.at(np.zeros(len(shares))), root @ inverted.jacobian.T)

        naive, unlabeled = None, self._study.unlabeled
        assert unlabeled is not None
        if (stated := self._cells.naive(solution, self._predictions[0])) is not None:
            naive = compared(stated)
            if len(unlabeled.sample) < unlabeled.size:
                caveat = f"from {len(unlabeled.sample):,} of the unlabeled rows"
                naive = replace(naive, caveat=caveat)
        alone = compared(self._cells.of_labels_alone(solution))
        return replace(influence, labels_alone=alone, naive=naive)

    def _judged(self, solution: Solution) -> list[Judged]:
        y, labeled = self._study.labeled.y, solution.repeats[0].helds[0].labeled
        variable = Variable(self._study.response.column, None, np.unique(y))
        weight = labeled.share * labeled.gather(lambda scores, _: scores.inverse_labeling)
        return judgements(self._design, variable, y[:, None], self._predictions, weight.clip(min=0))

    @property
    def _predictions(self) -> Sequence[Hashable]:
        return self._engine.call.named.predictions_of(self._study.response.column)

    def _question(self) -> Question:
        question, outcome = self._design.question, self._study.response.column
        what = "the median" if self._levels[0] == 0.5 else f"the {self._levels[0]:g} quantile"
        if not question.parameters:
            return replace(question, name="Quantile", phrase=f"{what} of {outcome}")
        row = self._table[0]
        assert row.control is not None
        treated, control = (
            list(question.means)[cell.arm].removeprefix("mean at ")
            for cell in (row.cell, row.control)
        )
        return replace(
            question,
            name="Quantile effect",
            phrase=f"{what} of {outcome} with everyone at {treated}, less that at {control}",
        )

    def _warnings(self, estimates: Estimates, shares: Sequence[Share]) -> Iterator[Message]:
        ends = estimates.intervals(self._design.level)
        if open_ended := np.flatnonzero(np.isinf(ends).any(axis=1)).tolist():
            yield Message(
                "Too few labeled rows lie beyond the quantile to give "
                f"{wording.table_rows(open_ended)} both ends of an interval. Label more rows, or "
                "choose a level nearer the middle.",
                "unbounded-interval",
                option="q",
            )
            return
        beyond = [
            min(q := self._levels[cell.level], 1 - q) * effective_size(share.weight)
            for cell, share in zip(self._cells.every, shares, strict=True)
        ]
        if min(beyond) < _MIN_BEYOND:
            level = self._levels[self._cells.every[int(np.argmin(beyond))].level]
            yield Message(
                f"Small sample: in effect only {wording.count(min(beyond), 'labeled row')} lie "
                f"beyond a {level:g} quantile, so its interval is rough. Label more rows, or "
                "choose a level nearer the middle.",
                "small-sample",
                option="q",
            )


def _notes(estimates: Estimates, level: float) -> Iterator[Message]:
    if tied := estimates.at_atoms(level):
        yield Message(
            f"In {wording.table_rows(tied)}, many outcomes are tied at or near the quantile. The "
            "interval allows for that, and may be a single value. The standard error is only "
            "a rough guide.",
            "tied-quantile",
        )
