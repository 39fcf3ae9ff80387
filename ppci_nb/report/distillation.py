"""From an answer to the records that a result keeps."""

from collections.abc import Mapping, Sequence
from typing import Any

from ppci_nb.checks.others import named
from ppci_nb.core.design import Design
from ppci_nb.core.findings import Answer, Findings
from ppci_nb.core.problem import Derived
from ppci_nb.display.topic import Record, Records, plain
from ppci_nb.errors import Message
from ppci_nb.report import overview, retained, topics, variance
from ppci_nb.report.paper import procedure

_OF_THE_ROWS = {"samples", "copies"}
_OF_THE_WEIGHTS = {"overlap", "weights", "balance"}
_OF_A_COMPANION = {*_OF_THE_WEIGHTS, "extrapolation", "leftover", "influence", "estimators"}
_OF_BOTH_SAMPLES = {"samples", "judge", "unseen"}
_OF_THE_ESTIMATE = {"stability", "influence", "estimators"}
"""These would show an auxiliary mean where the reader expects the answer."""
_WITHOUT_WARNINGS = {"predictive", "stability"}


def records_of(answer: Answer, options: Mapping[str, Any]) -> Records:
    records = {
        topic.name: topic.distil(answer) for topic in (*topics.OF_THE_ANSWER, variance.PARTS)
    }
    checked: list[Records] = []
    for number, findings in enumerate(answer.findings):
        checked.append(_checked(findings, answer.findings[:number], checked, _wanted(answer)))
    if answer.sampling_design is not answer.design:
        place = [own.design for own in answer.findings].index(answer.sampling_design)
        lent = {name: own for name, own in checked[place].items() if name in _OF_BOTH_SAMPLES}
        checked[: len(answer.solution.analysis.designs)] = [
            {**own, **lent} for own in checked[: len(answer.solution.analysis.designs)]
        ]
    records |= checked[0]
    records["others"] = _others(answer, checked)
    shifted = [bool(own.get("samples", {}).get("differ")) for own in checked]
    open_ended = (records["table"] or {})["open_ended"]
    records["followups"] = retained.distil(answer, shifted, open_ended)
    records["procedure"] = procedure.distil(answer, records["overview"] or {})
    records["provenance"] = overview.provenance(options)
    return {name: plain(record) for name, record in records.items() if record is not None}


def _wanted(answer: Answer) -> set[str]:
    every = {topic.name for topic in topics.CHECKS}
    if not isinstance(answer, Derived):
        return every
    return every - _OF_THE_ESTIMATE if answer.only_checks is None else set(answer.only_checks)


def _checked(
    findings: Findings, earlier: Sequence[Findings], theirs: Sequence[Records], wanted: set[str]
) -> Records:
    """One design's checks. Those of rows or weights that an earlier design has are taken over."""
    design, records = findings.design, dict[str, Record]()
    if design.companion:
        wanted &= _OF_A_COMPANION
    elif design.predicts_itself:
        wanted -= {"judge", "regression", "leftover", "extrapolation"}
    if design.question.reads_denominator and design.study.response.is_denominator:
        wanted -= {"size"}  # An arm in which no one takes the treatment is no small sample.
    for other, its in zip(earlier, theirs, strict=True):
        shared = set(_WITHOUT_WARNINGS)
        if other.design.study.is_labeled is design.study.is_labeled:
            shared |= _OF_THE_ROWS
        if _weights(other) == _weights(findings):
            shared |= _OF_THE_WEIGHTS
        records |= {name: its[name] for name in shared & wanted if name in its}
        wanted -= shared
    made = {topic.name: topic.distil(findings) for topic in topics.CHECKS if topic.name in wanted}
    return records | {name: record for name, record in made.items() if record is not None}


def _weights(findings: Findings) -> tuple[int, int]:
    fits = findings.replicates[0].held.nuisances[0]
    return id(fits.representer), id(fits.labeling)


def _others(answer: Answer, checked: Sequence[Records]) -> Record | None:
    """Each further warning once, with the designs that it is about."""
    if len(checked) == 1:
        return None
    first, *others = (
        topics.warnings({"fits": {"warnings": findings.warnings}, **records})
        for findings, records in zip(answer.findings, checked, strict=True)
    )
    names = [_name(findings.design) for findings in answer.findings[1:]]
    about: dict[Message, dict[str, None]] = {}
    for name, warnings in zip(names, others, strict=True):
        for warning in warnings:
            if warning not in first:
                about.setdefault(warning, {})[name] = None
    return {
        "names": list(dict.fromkeys(names)),
        "warnings": [
            warning.reworded(f"For {named(list(names))}: {warning}")
            for warning, names in about.items()
        ],
    }


def _name(design: Design) -> str:
    response = str(design.study.response.name)
    return f"{design.question.phrase} of {response}" if design.companion else response
