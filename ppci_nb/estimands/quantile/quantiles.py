"""`Quantile`: the share of outcomes up to a threshold is debiased as any mean is, and inverted.

Each level has a response 1{Y ≤ t₀}, with a threshold for each arm; and with `by=` another, with one
for each arm in each group. The thresholds start at the labeled rows' quantiles. They move, and the
responses are fitted again, if the weights or the predictions put the quantiles elsewhere.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.estimation import Solution, solve
from ppci_nb.core.findings import answer_of
from ppci_nb.core.imputed.auxiliary import judgements
from ppci_nb.core.problem import Comparator, Derived, Judged, Problem
from ppci_nb.core.sums import effective_size
from ppci_nb.core.tails import critical_value
from ppci_nb.data.calls import Call
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError
from ppci_nb.estimands import Quantile, Question
from ppci_nb.estimands.quantile.cells import Cell, Cells
from ppci_nb.estimands.quantile.inversion import Difference, OneQuantile
from ppci_nb.estimands.quantile.shares import Share
from ppci_nb.io.origin import show

_MAX_ROUNDS = 3
# A threshold stands if it is within this many standard errors of its level, and costs no more.
_MAX_DISTANCE, _MAX_COST = 3.0, 1.1
_MIN_BEYOND = 10


@dataclass(frozen=True)
class _Row:
    label: Label
    cell: Cell
    control: Cell | None = None


class Quantiles(Problem):
    def __init__(self, call: Call, estimand: Quantile) -> None:
        self._study, *others = call.studies()
        if others:
            raise InputError(
                f"The outcome {show(self._study.response.column)} holds classes, which have no "
                "quantiles. Use Mean or ATE for their shares, or recode them as numbers."
            )
        self.designs = make_analysis(call, [self._study]).designs
        self._limits = call.options["bounds"] or (-np.inf, np.inf)
        self._call, self._levels = call.having(bounds=None), estimand.levels
        self._cells = Cells(self.designs[0], self._levels)

    def answer(self) -> Derived:
        solution, cells = self._localised(), self._cells
        auxiliary, design = answer_of(solution), self.designs[0]
        rows, shares = list(self._rows()), cells.shares(solution, cells.every)
        gradients = np.array([cells.gradient(solution, cell) for cell in cells.every])
        errors = solution.root @ gradients.T
        df = solution.df(gradients)
        estimates, of_shares = self._estimates(rows, shares, errors.T @ errors, df)
        jacobian = of_shares @ gradients
        parts = solution.parts(jacobian)
        alone = word = None
        judged: list[Judged] = []
        if design.has_surrogates:
            outcome, held = self._study.labeled.y, solution.repeats[0].debiased[0].fit.held
            variable = Variable(self._study.response.column, None, np.unique(outcome))
            names = self._call.named.predictions_of(variable.column)
            weight = held.labeled.share * held.labeled.gather(lambda s, _: s.inverse_labeling)
            judged = judgements(design, variable, outcome[:, None], names, weight.clip(min=0))
            alone = self._rival(rows, cells.of_labels_alone(solution), df)
            if (stated := cells.naive(solution, names[0])) is not None:
                word = self._rival(rows, stated, df)
                assert self._study.unlabeled is not None
                if (size := len(self._study.unlabeled.sample)) < self._study.unlabeled.size:
                    word = replace(word, caveat=f"from {size:,} of the unlabeled rows")
        first, *others = auxiliary.findings
        as_given = replace(first, design=design, estimates=estimates.take([0]))
        return Derived(
            solution,
            estimates,
            [replace(first, as_given=as_given), *others],
            asked=self._question(),
            sampled=auxiliary.design,
            variance_parts=parts,
            contributions=of_shares[0] @ np.array([share.contributions for share in shares]),
            labels_alone=alone,
            naive=word,
            judged=judged,
            notes=list(_notes(estimates, design.level)),
            warnings=list(self._warnings(estimates, shares)),
            hidden=[self._study.response.column],
        )

    def _localised(self) -> Solution:
        """The first round fits one level alone, for its weights."""
        cells = self._cells
        thresholds = dict(zip(cells.every, cells.plain_thresholds(), strict=True))
        middle = int(np.argmin(np.abs(np.subtract(self._levels, 0.5))))
        fitted = [middle]
        for turn in range(1, _MAX_ROUNDS + 1):
            responses = cells.responses(thresholds, fitted)
            solution = solve(make_analysis(self._call, responses))
            is_settled = is_whole = len(responses) == cells.count
            read = cells.every if is_whole else cells.for_pilot()
            for cell, share in zip(cells.every, cells.shares(solution, read), strict=True):
                moved = share.threshold(self._levels[cell.level])
                is_far = abs(share.moved(moved)) > _MAX_DISTANCE * share.variance**0.5
                is_costly = share.variance_at(moved) > _MAX_COST * share.variance
                is_settled &= cell.scope > 0 or not (is_far or is_costly)
                thresholds[cell] = moved
            if is_settled or turn == _MAX_ROUNDS:
                break
            fitted = list(range(cells.count))
        return solution

    def _rows(self) -> Iterator[_Row]:
        """By scope: the effects at each level, and then the arms' quantiles."""
        question, outcome = self.designs[0].question, self._study.response.column
        arms = np.eye(len(question.means))
        for scope, group in enumerate([None, *self._study.groups]):
            for parameter in question.parameters:
                signs = parameter.solve(arms)
                for level, q in enumerate(self._levels):
                    pair = (
                        Cell(level, scope, int(arm)) for arm in (signs.argmax(), signs.argmin())
                    )
                    yield _Row(Label(outcome, None, group, parameter.term, at=q), *pair)
            for arm, term in enumerate(question.means):
                for level, q in enumerate(self._levels):
                    name = term.replace("mean", "quantile", 1)
                    label = Label(outcome, None, group, name, not question.parameters, at=q)
                    yield _Row(label, Cell(level, scope, arm))

    def _estimates(
        self, rows: Sequence[_Row], shares: Sequence[Share], covariance: Floats, df: Floats
    ) -> tuple[Estimates, Floats]:
        """From the cells' shares and their covariance; and the rows' slopes in those shares."""
        places = {cell: place for place, cell in enumerate(self._cells.every)}
        quantiles = [
            share.quantile(self._levels[cell.level], self._limits)
            for cell, share in zip(places, shares, strict=True)
        ]
        spread = np.sqrt(np.diag(covariance)).clip(min=1e-300)
        critical = critical_value(self.designs[0].level, df)
        slopes = -np.array([own.se(z) for own, z in zip(quantiles, critical, strict=True)]) / spread
        signs, row_df = np.zeros((len(rows), len(places))), np.empty(len(rows))
        inverted: dict[int, OneQuantile | Difference] = {}
        for number, row in enumerate(rows):
            own = places[row.cell]
            signs[number, own], row_df[number], inverted[number] = 1, df[own], quantiles[own]
            if row.control is not None:
                other = places[row.control]
                correlation = covariance[own, other] / spread[own] / spread[other]
                inverted[number] = Difference(quantiles[own], quantiles[other], correlation)
                signs[number, other], row_df[number] = -1, min(df[own], df[other])
        jacobian, zeros = signs * slopes, np.zeros(len(rows))
        estimates = Estimates(
            [row.label for row in rows],
            np.array([own.value for own in inverted.values()]),
            jacobian @ covariance @ jacobian.T,
            row_df,
            zeros,
            zeros * np.nan,
            inverted=inverted,
        )
        return estimates, jacobian

    def _rival(self, rows: Sequence[_Row], shares: Sequence[Share], df: Floats) -> Comparator:
        root = self._cells.root(shares)
        found = self._estimates(rows, shares, root.T @ root, df)[0]
        return Comparator(found.values, found.se)

    def _question(self) -> Question:
        question, outcome = self.designs[0].question, self._study.response.column
        what = "the median" if self._levels[0] == 0.5 else f"the {self._levels[0]:g} quantile"
        if not question.parameters:
            return replace(question, name="Quantile", phrase=f"{what} of {outcome}")
        row = next(self._rows())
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

    def _warnings(self, estimates: Estimates, shares: Sequence[Share]) -> Iterator[str]:
        ends = estimates.intervals(self.designs[0].level)
        if open_ended := np.flatnonzero(np.isinf(ends).any(axis=1)).tolist():
            yield (
                "Too few labeled rows lie beyond the quantile to give "
                f"{wording.table_rows(open_ended)} both ends of an interval. Label more rows, or "
                "choose a level nearer the middle."
            )
            return
        beyond = [
            min(q := self._levels[cell.level], 1 - q) * effective_size(share.weight)
            for cell, share in zip(self._cells.every, shares, strict=True)
        ]
        if min(beyond) < _MIN_BEYOND:
            level = self._levels[self._cells.every[int(np.argmin(beyond))].level]
            yield (
                f"Small sample: in effect only {wording.count(min(beyond), 'labeled row')} lie "
                f"beyond a {level:g} quantile, so its interval is rough. Label more rows, or "
                "choose a level nearer the middle."
            )


def _notes(estimates: Estimates, level: float) -> Iterator[str]:
    if tied := estimates.at_atoms(level):
        yield (
            f"In {wording.table_rows(tied)}, many outcomes are tied at or near the quantile. The "
            "interval allows for that, and may be a single value. The standard error is only "
            "a rough guide."
        )
