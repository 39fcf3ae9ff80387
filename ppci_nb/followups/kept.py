"""The effects whose rows' scores a result keeps in memory, for asking who benefits."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ppci_nb.core.answer import Answer
from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Label
from ppci_nb.core.row_scores import RowScores
from ppci_nb.data.layout import Treatment
from ppci_nb.errors import InputError, Message, did_you_mean
from ppci_nb.estimands.declaration import Feature
from ppci_nb.followups.benchmarks import with_sample_only
from ppci_nb.followups.refining import needs_refining, refined
from ppci_nb.io.origin import Header, Origin, listed, show

_NO_ROW_SCORES = (
    "This needs each row's own score, which a fit with per=, or with a predicted treatment or "
    "covariate, does not have. Use by= in estimate."
)
_OTHER_ROW = "row= must be an effect for everyone, not a group's or an arm's mean. Choose another."


@dataclass(frozen=True, eq=False)
class KeptEffect:
    """One row of the table, as a difference in the outcome's own units."""

    as_fitted: RowScores
    design: Design
    combination: int
    label: Label
    covariates: tuple[Hashable, ...]
    treatment: Treatment | None
    arms: tuple[int, int] | str
    """The treated and the control arm, for learning a policy; or why none can be learned."""
    notes: tuple[str, ...]

    @cached_property
    def scores(self) -> RowScores:
        if not needs_refining(self.design):
            return self.as_fitted
        return refined(self.as_fitted, self.design, self.combination)

    @property
    def has_sides(self) -> bool:
        return self.design.question.has_sides

    @property
    def header(self) -> Header:
        return Header(self.covariates, Origin("the covariates of this fit"))

    def column(self, name: Hashable) -> Hashable:
        if (found := self.header.find(name)) is None:
            hint = (
                did_you_mean(name, self.covariates) or f" They are {listed(self.covariates, 12)}."
            )
            raise InputError(
                f"{show(name)} is not among the covariates of this fit.{hint} To use another "
                "column, fit again with it among the covariates.",
                code="unknown-column",
                column=name,
            )
        return found

    def frame(self) -> pd.DataFrame:
        return self.as_fitted.frame(list(self.covariates))


def kept_effects(answer: Answer) -> list[KeptEffect | str]:
    """For each row of the table, its scores or why there are none."""
    labels, refusal = (
        answer.estimates.labels,
        answer.call.estimand.refuses.get(Feature.WHO_BENEFITS),
    )
    if refusal or not answer.is_direct or answer.design.study.response.per is not None:
        return [refusal or _NO_ROW_SCORES] * len(labels)
    return [
        _kept(answer, label) if label.is_leading and label.group is None else _OTHER_ROW
        for label in labels
    ]


def _kept(answer: Answer, label: Label) -> KeptEffect:
    findings = answer.findings[label.design]
    study, question = findings.design.study, findings.design.question
    terms = [parameter.term for parameter in question.parameters]
    number = terms.index(label.term) if terms else 0
    assert answer.solution is not None
    scores, refuses = (
        RowScores.of(answer.solution, label.design, number),
        answer.call.estimand.refuses,
    )
    arms: tuple[int, int] | str = refuses.get(Feature.LEARN_POLICY, "")
    if not arms:
        signs = np.sum(list(question.means.values()), axis=0) * question.differences[number]
        arms = int(signs.argmax()), int(signs.argmin())
    notes = scores.notes
    if question.scale != "difference":
        notes.append(
            Message(
                "Effects here are differences, though the fit's own is a ratio.", "reading-guide"
            )
        )
    if findings.regression_draws is not None:
        notes.append(
            Message("This uses the cross-fitted guide, not the Bayesian model.", "reading-guide")
        )
    roles, unused = study.roles, {study.roles.needs.treatment, *study.roles.needs.carried}
    shared = set.intersection(*({*rows.frame.columns} for rows in scores.strata)) - unused
    covariates = tuple(
        n for n in study.labeled.frame if n in shared or n in (roles.covariates or ())
    )
    return KeptEffect(
        scores,
        replace(findings.design, study=with_sample_only(study)),
        number,
        label,
        covariates,
        study.layout.treatment,
        arms,
        (*notes,),
    )
