"""The facts about a fit that a paper states, beyond those of its overview.

A result of an earlier format may lack some. Those are None or empty, and nothing is said of them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppci_nb.core.answer import Answer
from ppci_nb.display.topic import Record, Records
from ppci_nb.estimands.declaration import estimand_saved_as
from ppci_nb.report.overview import drawn_chances
from ppci_nb.wording import Description


@dataclass(frozen=True)
class Procedure:
    """The fields' names are part of the file format."""

    phrase: str
    """What the first row is, as in "the mean of y"."""
    title: str
    is_effect: bool
    """These two outlive the estimand's class, which a process that loads the result may lack."""
    learners: Mapping[str, Mapping[str, str]]
    """The `prose` and the `kind` of each of the overview's models."""
    assumptions: Sequence[str]
    """Those of the overview, as clauses."""
    among: str = ""
    treatment: str | None = None
    is_one_table: bool | None = None
    labeled: Mapping[str, int] = field(default_factory=dict)
    """The labeled rows of each outcome."""
    hidden: Sequence[str] = ()
    """The columns that only the labeled rows have."""
    predictions: Sequence[str] = ()
    """The columns of predictions that were used."""
    texts: Sequence[str] = ()
    """A sentence on the role of each text."""
    auxiliaries: Sequence[str] = ()
    """What else served as a prediction, since the labels may follow it."""
    denominator_predicts: bool = False
    """Whether a rate's denominator, or a LATE's treatment, was used as a prediction too."""
    denominator_rows: int | None = None
    """The rows that have that column, if they are fewer than have the first outcome."""
    chances: Sequence[float] = ()
    """The least and the greatest probability of a label, if `choose` drew the rows."""
    cluster: str | None = None
    clusters: int | None = None
    """Among the labeled rows."""
    poststrata: str | None = None
    """With few labels: "alone" if the cells' shares are the whole estimator, or else "added"."""
    has_few_events: bool = False
    """Whether any interval allows for them."""
    has_shares: bool = False
    """Whether, if not, any is skewed as a share's is."""
    link: str | None = None
    """The scale of a TMLE step."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The estimand's own choices, such as a regression's family."""

    @classmethod
    def of(cls, records: Records) -> Procedure:
        known = cls.__dataclass_fields__
        return cls(**{name: value for name, value in records["procedure"].items() if name in known})


def distil(answer: Answer, overview: Record) -> Record:
    """`overview` must be fresh, with the prose of its descriptions still on them."""
    study, question = answer.sampling_design.study, answer.question
    studies = [one.sampling_design.study for one in answer.by_outcome]
    if answer.is_direct:
        studies = [findings.design.study for findings in answer.findings]
    size = len(study.labeled) + (study.unlabeled.size if study.unlabeled else 0)
    per = answer.design.study.response.per
    name = per if question.reads_denominator else answer.treatment
    used = [one for one in studies if one.unlabeled is not None]
    predictions = [
        column
        for one in used
        for column in one.codec.predicting(one.roles.predictions)
        if column != per
    ]
    partial = [one.response.source.column for one in studies if len(one.labeled) < size]
    below = [len(one.labeled) for one in studies if one.response.is_denominator]
    clusters = study.labeled.cluster
    poststrata = answer.findings[0].replicates[0].held.nuisances[0].poststrata
    return {
        "phrase": question.phrase,
        **_in_words(overview, has_treatment=name is not None),
        "among": question.among,
        "treatment": None if name is None else str(name),
        "is_one_table": any(one.single_table for one in studies),
        "labeled": {
            str(one.response.source.column): len(one.labeled)
            - answer.dropouts.get(one.response.source.column, 0)
            for one in reversed(studies)
        },
        "hidden": _names(
            [n for n in partial if n != per] if answer.is_direct else answer.partly_observed
        ),
        "predictions": _names(predictions),
        "texts": [use.prose for use in answer.call.text_uses],
        "auxiliaries": _names([phrase for one in used for phrase in one.auxiliary_phrases]),
        "denominator_predicts": per in study.roles.predictions,
        "denominator_rows": next((rows for rows in below if rows < len(study.labeled)), None),
        "chances": drawn_chances(answer),
        "cluster": None if study.roles.cluster is None else str(study.roles.cluster),
        "clusters": None if clusters is None else len(np.unique(clusters)),
        "poststrata": poststrata and ("alone" if poststrata.is_saturated else "added"),
        "has_few_events": bool(answer.estimates.skewed and answer.influence.skewed_intervals),
        "has_shares": bool(answer.estimates.skewed),
        "link": type(answer.design.link).__name__.lower().replace("link", "linear"),
        "settings": answer.settings,
    }


def _names(columns: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(map(str, columns)))


def _in_words(overview: Record, has_treatment: bool) -> Record:
    declared = estimand_saved_as(overview["estimand"])
    models = {role: Description.of(model) for role, model in overview["models"].items()}
    return {
        "title": overview["estimand"] if declared is None else declared.words.title,
        "is_effect": has_treatment or (declared is not None and declared.words.is_causal),
        "learners": {
            role: {"prose": model.prose, "kind": model.kind} for role, model in models.items()
        },
        "assumptions": [
            _clause(text)
            for text in overview["assumptions"]
            if Description.of(text).kind != "by design"
        ],
    }


def _clause(sentence: str) -> str:
    if isinstance(sentence, Description):
        return sentence.prose
    first, space, rest = sentence.removesuffix(".").partition(" ")
    return f"{first.lower() if first.istitle() else first}{space}{rest}"
