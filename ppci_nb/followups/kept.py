"""The effects whose rows' scores a result keeps in memory, for asking who benefits."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ppci_nb.core.design import Design
from ppci_nb.core.estimates import Label
from ppci_nb.core.findings import Answer
from ppci_nb.core.problem import Derived
from ppci_nb.core.row_scores import RowScores
from ppci_nb.data.layout import Treatment
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.followups.benchmarks import with_sample_only
from ppci_nb.followups.refining import needs_refining, refined
from ppci_nb.io.origin import Header, Origin, listed, show

# Their maps alter no covariate, so a function of the covariates may multiply their scores.
_ESTIMANDS = ("ATE", "ATT", "APE", "AME", "Shift", "Mean")
_OTHER_ESTIMAND = (
    f"This needs each row's own score, which only {', '.join(_ESTIMANDS[:-1])} and Mean have, "
    "with no per= and no predicted treatment or covariate. Use by= in estimate, or make a call on "
    "the rows of each group."
)
_OTHER_ROW = "row= must be an effect for everyone, not a group's or an arm's mean. Choose another."


@dataclass(frozen=True, eq=False)
class KeptEffect:
    """One row of the table, as a difference in the outcome's own units."""

    as_fitted: RowScores
    design: Design
    combination: int
    label: Label
    estimand: str
    covariates: tuple[Hashable, ...]
    treatment: Treatment | None
    arms: tuple[int, int] | None
    """The treated and the control arm of an ATE."""
    notes: tuple[str, ...]

    @cached_property
    def scores(self) -> RowScores:
        if not needs_refining(self.design):
            return self.as_fitted
        return refined(self.as_fitted, self.design, self.combination)

    @property
    def has_sides(self) -> bool:
        """Whether the weights of each sign stand, by themselves, for all that is averaged over."""
        return self.estimand in ("ATE", "ATT", "Mean")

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
                "column, fit again with it among the covariates."
            )
        return found

    def frame(self) -> pd.DataFrame:
        return self.as_fitted.frame(list(self.covariates))


def kept_effects(answer: Answer) -> list[KeptEffect | str]:
    """For each row of the table, its scores or why there are none."""
    labels, question = answer.estimates.labels, answer.question
    if isinstance(answer, Derived) or question.name not in _ESTIMANDS:
        return [_OTHER_ESTIMAND] * len(labels)
    if answer.design.study.response.per is not None:
        return [_OTHER_ESTIMAND] * len(labels)
    return [
        _kept(answer, label) if label.is_leading and label.group is None else _OTHER_ROW
        for label in labels
    ]


def _kept(answer: Answer, label: Label) -> KeptEffect:
    findings = answer.findings[label.design]
    study, question = findings.design.study, findings.design.question
    terms = [own.term for own in question.parameters]
    number = terms.index(label.term) if terms else 0
    scores, arms = RowScores.of(answer.solution, label.design, number), None
    if question.name == "ATE":
        signs = np.sum(list(question.means.values()), axis=0) * question.differences[number]
        arms = int(signs.argmax()), int(signs.argmin())
    notes = scores.notes
    if question.scale != "difference":
        notes.append("Effects here are differences, though the fit's own is a ratio.")
    if findings.regression_draws is not None:
        notes.append("This uses the cross-fitted guide, not the Bayesian model.")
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
        question.name,
        covariates,
        study.layout.treatment,
        arms,
        (*notes,),
    )
