"""Effects and means when the treatment or a covariate is known only in the labeled rows.

The labeled rows, weighted up to the target, give γ, α and the usual score Γ = m + α (Y − γ). Its
mean over imputed values of the hidden columns then corrects their estimate, as in `controls`.
Imputed rows never train γ or α, since a wrong imputation would spoil both at once.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.debiasing import for_few_clusters
from ppci_nb.core.design import Analysis, Design
from ppci_nb.core.estimation import Repeat, VarianceParts, solve
from ppci_nb.core.findings import answer_of
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.imputed.auxiliary import auxiliary_means, every_judgement, target_weights
from ppci_nb.core.imputed.controls import (
    Controls,
    Corrected,
    Linearised,
    corrected,
    in_target,
    least_noise,
    over_repeats,
    target_is_larger,
)
from ppci_nb.core.imputed.imputation import Imputation, Imputed, Predicted, complete, true_beliefs
from ppci_nb.core.imputed.passes import over_unlabeled, summed
from ppci_nb.core.inflation import inflation
from ppci_nb.core.means import means_jacobian, means_of, spread
from ppci_nb.core.nuisances import Nuisances
from ppci_nb.core.problem import Comparator, Derived, Problem
from ppci_nb.core.question import Question
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Sums
from ppci_nb.data import Rows, Study
from ppci_nb.data.calls import Call
from ppci_nb.data.hidden import Observability
from ppci_nb.data.points import spaced
from ppci_nb.data.records import Codec, Response
from ppci_nb.errors import InputError
from ppci_nb.learners.features.training import Sample

_JACKKNIFE_ROWS, _RIVAL_ROWS = 4_000, 10_000


class PredictedInputs(Problem):
    def __init__(self, call: Call, hidden: Observability) -> None:
        named, self._hidden = call.named, hidden
        self._call = call.as_if_complete(call.frame.iloc[np.flatnonzero(hidden.is_labeled)])
        self._studies = self._call.studies()
        self.designs = make_analysis(self._call, self._studies).designs
        roles = self._studies[0].roles
        read = (*named.responses, roles.needs.treatment, roles.by, *(roles.covariates or ()))
        read += tuple(map(call.header.find, call.covariates or ()))
        read += (*roles.needs.covariates, *roles.needs.carried)
        self._auxiliary = auxiliary_means(call, hidden, [name for name in read if name is not None])
        self._truth = true_beliefs(hidden, call.frame)
        self.designs = [*self.designs, *self._auxiliary.designs]

    def answer(self) -> Derived:
        auxiliary, hidden = answer_of(solve(self._auxiliary)), self._hidden
        helds = [[own.fit.held for own in one.debiased] for one in auxiliary.solution.repeats]
        weight = np.mean([target_weights(own[0]) for own in helds], axis=0)
        labeled = answer_of(solve(make_analysis(self._call, _weighted(self._studies, weight))))
        solution, level = labeled.solution, labeled.design.level
        repeats = list(map(self._corrected, helds, solution.repeats))
        means, root = over_repeats(repeats)
        jacobian = solution.table.jacobian(means)
        parts = np.mean([own.parts(jacobian) for own in repeats], axis=0)
        parts[:, 3] = labeled.estimates.se**2
        return Derived(
            solution,
            solution.table.estimates(means, root, solution.df(jacobian), level),
            [*labeled.findings, *auxiliary.findings],
            asked=labeled.question,
            sampled=auxiliary.design,
            variance_parts=[VarianceParts(*row) for row in parts.tolist()],
            contributions=np.mean([own.contributions @ jacobian[0] for own in repeats], axis=0),
            labels_alone=Comparator(labeled.estimates.values, labeled.estimates.se),
            naive=self._at_their_word(helds[0], labeled.estimates.labels),
            judged=every_judgement(auxiliary.design, hidden, self._truth, weight),
            notes=hidden.notes,
            warnings=hidden.warnings,
            hidden=hidden.columns,
        )

    def _corrected(self, helds: Sequence[HeldOut], repeat: Repeat) -> Corrected:
        hidden, sampled, designs = self._hidden, helds[0].design, repeat.analysis.designs
        rows, own = sampled.study.labeled, repeat.debiased[0].fit.held
        imputation, score = Imputation.of(hidden, helds, self._truth), _Scorer.of(hidden, repeat)
        fold, share = own.labeled.fold, own.labeled.share

        def over_rows(some: Rows) -> Sums:
            completions = imputation.fitted(some, imputation.unlabeled_folds(some))
            return summed(some, score(completions, split.unlabeled(some) % split.folds))

        split, width = own.split, sum(design.raw_means for design in designs)
        imputed = score(imputation.fitted(rows, helds[0].labeled.fold), fold)
        sums = over_unlabeled(sampled, over_rows, operator.add, width + rows.points.z.shape[1])
        raw = sampled.sampling.plug_in(helds[0].labeled.share @ imputed, sums.mean)
        means, jacobian = _means(designs, raw)
        in_labeled, unlabeled = in_target(sampled, imputed, sums, jacobian.T)
        controls = Controls(
            [_linearised(designs, imputed, share)],
            [Linearised(means, in_labeled)],
            unlabeled,
            target_is_larger(sampled),
        )
        true = Linearised(repeat.means, np.hstack([d.noise + d.averaging for d in repeat.debiased]))
        gradients = block_diag(*(d.jacobian for d in repeat.debiased)).T

        def rows_of(beliefs: Predicted) -> Floats:
            scores = score([complete(hidden, rows, beliefs)], fold)
            return share[:, None] * (scores - share @ scores) @ gradients

        floor = least_noise(helds, self._truth, rows_of, _sizes(repeat))
        found = corrected(true, controls, rows.cluster, floor)
        second_order = _second_order(sampled, designs, imputation, score)
        total = np.vstack([found.total, second_order])
        for debiased, place in zip(repeat.debiased, repeat.analysis.places, strict=True):
            wanted = debiased.along(total[:, place]) * for_few_clusters(debiased.design)
            wanted += debiased.allowance.clip(min=0)
            total[:, place] @= inflation(total[:, place], debiased.design.combinations, wanted)
        return replace(found, total=total)

    def _at_their_word(
        self, helds: Sequence[HeldOut], labels: Sequence[object]
    ) -> Comparator | None:
        """The same analysis of a bounded sample of the target, with predictions for labels."""
        imputation, design = Imputation.of(self._hidden, helds, self._truth), helds[0].design
        assert design.study.unlabeled is not None
        frames, weights, size = [], [], 0
        strata = (design.study.labeled, design.study.unlabeled.sample)
        for rows, whole, kappa in zip(
            strata,
            (len(strata[0]), design.study.unlabeled.size),
            (design.kappa, 1 - design.kappa),
            strict=True,
        ):
            size += whole * (kappa > 0)
            rows = rows.take(spaced(len(rows), max(round(kappa * _RIVAL_ROWS), 1)))
            if kappa == 0 or not rows.weight.any():
                continue
            if (word := imputation.naive(rows, imputation.unlabeled_folds(rows))) is None:
                return None
            frame = word.frame
            for own in self._hidden.outcomes:
                belief = word.outcomes[own.column]
                frame[own.column] = own.expected(belief) if own.is_number else own.likeliest(belief)
            if (cluster := self._studies[0].roles.cluster) is not None:
                frame[cluster] = frame.get(
                    cluster, rows.position if rows.cluster is None else rows.cluster
                )
            frames.append(frame)
            weights.append(kappa * rows.weight / rows.weight.sum())
        frame = pd.concat(frames, ignore_index=True)
        call = replace(self._call, frame=frame)
        try:
            call = call.having(covariates=self._studies[0].roles.covariates, repeats=1)
            found = solve(
                make_analysis(call, _weighted(call.studies(), np.concatenate(weights)))
            ).estimates
        except InputError:  # As when the model never predicts one of the arms.
            return None
        if list(found.labels) != list(labels):
            return None
        caveat = f"from {len(frame):,} of the {size:,} rows" if len(frame) < size else ""
        return Comparator(found.values, found.se, caveat)


def without_idle_predictions(call: Call, hidden: Observability) -> Analysis:
    """Where every row has the predicted inputs. Their predictions are still no covariates."""
    named = call.named
    idle = {name for key in named.predicted_inputs for name in named.predictions[key]}
    idle -= {*hidden.prediction_columns}
    kept = call.frame.loc[:, [name not in idle for name in call.frame.columns]]
    call = replace(call, frame=kept).having(predictions=dict(hidden.predictions))
    return make_analysis(
        call, [replace(s, notes=(*s.notes, *hidden.notes)) for s in call.studies()]
    )


def _weighted(studies: Sequence[Study], weight: Floats) -> list[Study]:
    weight = weight / weight.mean()
    return [replace(study, labeled=replace(study.labeled, weight=weight)) for study in studies]


@dataclass(frozen=True, eq=False)
class _Scorer:
    """The full-data score of every design, as raw means side by side."""

    hidden: Observability
    codec: Codec
    groups: int
    designs: Sequence[tuple[Question, Response, Sequence[Nuisances]]]

    @classmethod
    def of(cls, hidden: Observability, repeat: Repeat) -> _Scorer:
        first = repeat.analysis.designs[0]
        designs = [
            (own.design.question, own.design.study.response, own.fit.held.nuisances)
            for own in repeat.debiased
        ]
        return cls(hidden.past_the_labels(), first.study.codec, first.groups, designs)

    @property
    def folds(self) -> int:
        return len(self.designs[0][2])

    def __call__(self, completions: Iterable[Imputed], fold: Integers) -> Floats:
        return np.sum([own.chance[:, None] * self._of(own, fold) for own in completions], axis=0)

    def _of(self, completion: Imputed, fold: Integers) -> Floats:
        rows, columns = self.codec.recoded(completion.frame), []
        variables = {own.column: own for own in self.hidden.outcomes}
        for question, response, nuisances in self.designs:
            y = variables[response.column].expected(completion.outcomes[response.column], response)
            sample = Sample.of(replace(rows, y=y), question.contrast(rows))
            values = np.empty((len(rows), question.components))
            for number in np.unique(fold):
                own = np.flatnonzero(fold == number)
                scores = Scores(question, sample.take(own), nuisances[number])
                residual = y[own] - scores.regression(Update())
                values[own] = scores.plug_in(Update())
                values[own] += scores.in_own_component(scores.riesz * residual)
            columns.append(spread(values, sample.contrast.denominator, sample.group, self.groups))
        return np.hstack(columns)


def _means(designs: Sequence[Design], raw: Floats) -> tuple[Floats, Floats]:
    """All K means from the designs' raw means, and the derivative."""
    own = np.split(raw, np.cumsum([design.raw_means for design in designs])[:-1])
    means = np.concatenate(list(map(means_of, designs, own)))
    return means, block_diag(*map(means_jacobian, designs, own))


def _linearised(designs: Sequence[Design], scores: Floats, share: Floats) -> Linearised:
    means, jacobian = _means(designs, share @ scores)
    return Linearised(means, share[:, None] * (scores - share @ scores) @ jacobian.T)


def _sizes(repeat: Repeat) -> Floats:
    """(K,): about how many labeled rows bear on each mean."""
    sizes = []
    for own in repeat.debiased:
        design, held = own.design, own.fit.held
        counts = np.bincount(
            held.part(held.labeled), None, design.groups * design.question.components
        )
        sizes.append(design.scopes @ counts.reshape(design.groups, -1))
    return np.concatenate(sizes, axis=None).clip(min=1)


def _second_order(
    sampled: Design, designs: Sequence[Design], imputation: Imputation, score: _Scorer
) -> Floats:
    """A root of the variance of E[(α̂ − α)(γ̂ − γ)], by a jackknife over the folds.

    That product is small beside the error of the labeled rows alone, but imputed rows do nothing
    to reduce it. The jackknife doubles the variance of such a product, so it is halved.
    """
    assert sampled.study.unlabeled is not None
    rows = sampled.study.unlabeled.sample
    rows = rows.take(spaced(len(rows), _JACKKNIFE_ROWS))
    labeled = sampled.study.labeled  # They have every group, which a sample may lack.
    by_fold = np.zeros((score.folds, sum(design.raw_means for design in designs)))
    for own in (rows, labeled):
        completions = list(imputation.fitted(own, imputation.unlabeled_folds(own)))
        share = own.weight / (own.weight.mean() or 1.0) / (len(rows) + len(labeled))
        by_fold += [share @ score(completions, np.full(len(own), n)) for n in range(score.folds)]
    means = np.array([_means(designs, raw)[0] for raw in by_fold])
    return np.sqrt((score.folds - 1) / score.folds / 2) * (means - means.mean(axis=0))
