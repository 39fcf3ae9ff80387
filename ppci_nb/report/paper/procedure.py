"""The facts about a fit that a paper states, beyond those of its overview.

Their record is optional. For a result that was saved without it, they are read off the other
records as far as those tell, and the rest are None, so that nothing is said of them.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppci_nb.core.findings import Answer
from ppci_nb.core.problem import Derived
from ppci_nb.display.topic import Record, Records

_MEANING = re.compile(r"This is (.*?), ((?:among .* )?in the population behind .*)\.", re.DOTALL)
_FAMILY = re.compile(r" in the (linear|logistic|Poisson) regression of ")


@dataclass(frozen=True)
class Procedure:
    """The fields' names are part of the file format."""

    phrase: str
    """What the first row is, as in "the mean of y"."""
    among: str = ""
    treatment: str | None = None
    is_one_table: bool | None = None
    labeled: Mapping[str, int] = field(default_factory=dict)
    """The labeled rows of each outcome."""
    hidden: Sequence[str] = ()
    """The columns that only the labeled rows have."""
    predictions: Sequence[str] = ()
    """The columns of predictions that were used."""
    denominator_predicts: bool = False
    """Whether a rate's denominator, or a LATE's treatment, was used as a prediction too."""
    denominator_rows: int | None = None
    """The rows that have that column, if they are fewer than have the first outcome."""
    cluster: str | None = None
    clusters: int | None = None
    """Among the labeled rows."""
    link: str | None = None
    """The scale of a TMLE step."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The estimand's own choices, such as a regression's family."""

    @classmethod
    def of(cls, records: Records) -> Procedure:
        if "procedure" not in records:
            return _inferred(records)
        known = cls.__dataclass_fields__
        return cls(**{name: own for name, own in records["procedure"].items() if name in known})


def distil(answer: Answer) -> Record:
    sampled, question = answer.sampling_design, answer.question
    study, derived = sampled.study, answer if isinstance(answer, Derived) else None
    studies = [own.design.study for own in answer.findings if not derived] or [study]
    size = len(study.labeled) + (study.unlabeled.size if study.unlabeled else 0)
    per, treatment = answer.design.study.response.per, answer.design.study.layout.treatment
    name = None if treatment is None or question.name == "DiD" else treatment.name
    name = per if question.reads_denominator else name
    used = [own for own in studies if own.unlabeled is not None]
    predictions = [column for own in used for column in own.roles.predictions if column != per]
    partial = [own.response.column for own in studies if len(own.labeled) < size]
    below = [len(own.labeled) for own in studies if own.response.is_denominator]
    clusters = study.labeled.cluster
    return {
        "phrase": question.phrase,
        "among": question.among,
        "treatment": None if name is None else str(name),
        "is_one_table": any(own.single_table for own in studies),
        "labeled": {str(own.response.column): len(own.labeled) for own in reversed(studies)},
        "hidden": _names(derived.hidden if derived else [own for own in partial if own != per]),
        "predictions": _names(predictions),
        "denominator_predicts": per in study.roles.predictions,
        "denominator_rows": next((rows for rows in below if rows < len(study.labeled)), None),
        "cluster": None if study.roles.cluster is None else str(study.roles.cluster),
        "clusters": None if clusters is None else len(np.unique(clusters)),
        "link": type(answer.design.link).__name__.lower().replace("link", "linear"),
        "settings": derived.settings if derived else {},
    }


def _names(columns: Sequence[Any]) -> list[str]:
    return list(dict.fromkeys(map(str, columns)))


def _inferred(records: Records) -> Procedure:
    """The wording of a file that is already saved can no longer change, so it is safe to read."""
    overview, options = records["overview"], records["provenance"]["options"]
    found = _MEANING.fullmatch(overview["meaning"])
    phrase, population = found.groups() if found else (f"the {overview['estimand']}", "")
    family = _FAMILY.search(phrase) if overview["estimand"] == "Coefficient" else None
    given = options["predictions"] if overview["n_unlabeled"] else None
    named = [*given.values()] if isinstance(given, Mapping) else [given] * (given is not None)
    cluster = re.fullmatch(r"The clusters in (.*) are sampled .*", overview["assumptions"][-1])
    return Procedure(
        phrase,
        population.partition("in the population behind")[0].removeprefix("among ").strip(),
        is_one_table=options["unlabeled"] is None,
        predictions=_names(
            [name for own in named for name in (own if isinstance(own, list) else [own])]
        ),
        cluster=cluster[1] if cluster else None,
        settings={"family": family[1].lower()} if family else {},
    )
