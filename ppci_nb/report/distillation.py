"""From an answer to the records that a result keeps."""

from collections.abc import Mapping, Sequence
from typing import Any

from ppci_nb.checks import influence
from ppci_nb.checks.others import named
from ppci_nb.core.answer import Answer
from ppci_nb.core.design import Design
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, plain
from ppci_nb.errors import Message
from ppci_nb.report import overview, retained, topics, variance
from ppci_nb.report.paper import procedure
from ppci_nb.report.paper.facts import Facts

_OF_THE_ROWS = {"samples", "copies", "sample_ratio"}
_OF_THE_WEIGHTS = {"overlap", "weights", "balance"}
_OF_A_COMPANION = {*_OF_THE_WEIGHTS, "extrapolation", "leftover", "influence", "estimators"}
_OF_CONFOUNDING = {"overlap", "extrapolation", "unseen", "balance", "leftover", "predictions"}
_OF_BOTH_SAMPLES = {"samples", "judge", "unseen"}
_OF_THE_ESTIMATE = {"stability", "influence", "estimators"}
"""These would show an auxiliary mean where the reader expects the answer."""
_OF_THE_POSTERIOR = {"sampling", "predictive"}
_WITHOUT_WARNINGS = {"predictive", "stability"}


def records_of(answer: Answer, options: Mapping[str, Any]) -> Records:
    records = {
        topic.name: topic.distil(answer) for topic in (*topics.OF_THE_ANSWER, variance.PARTS)
    }
    by_outcome = [_checks_of(one) for one in answer.by_outcome]
    first, *others = (checked for checks in by_outcome for checked in checks)
    for checked in others:  # The posterior that is shown may be a later design's.
        first |= {
            name: checked[name]
            for name in {*_OF_THE_POSTERIOR, "sample_ratio"} & {*checked} - {*first}
        }
    records |= first
    if (top := records["overview"]) is not None:
        top["meaning"] += overview.on_unstated_target(answer, first.get("samples"))
    records["others"] = _others(answer, by_outcome)
    shifted = [[bool(c.get("samples", {}).get("differ")) for c in checks] for checks in by_outcome]
    records["followups"] = retained.distil(answer, shifted)
    records["procedure"] = procedure.distil(answer, records["overview"] or {})
    records["provenance"] = overview.provenance(options)
    kept = {name: plain(record) for name, record in records.items() if record is not None}
    kept["overview"] |= Facts(kept).axis_labels
    return kept


def _checks_of(answer: Answer) -> list[dict[str, Record]]:
    """For each design behind one outcome's answer."""
    wanted = {topic.name for topic in topics.CHECKS}
    if answer.only_checks is not None:
        wanted = {*answer.only_checks, *_OF_THE_POSTERIOR}
    if not answer.is_direct:
        wanted -= _OF_THE_ESTIMATE
    checks: list[dict[str, Record]] = []
    for number, findings in enumerate(answer.findings):
        checks.append(_checked(findings, answer.findings[:number], checks, {*wanted}))
    # The designs before it have only labeled rows, and borrow what it shows of the others.
    place = [findings.design for findings in answer.findings].index(answer.sampling_design)
    for checked in checks[:place]:
        checked |= {name: checks[place][name] for name in _OF_BOTH_SAMPLES & {*checks[place]}}
    if not answer.is_direct and (dominance := influence.of_answer(answer)) is not None:
        checks[0]["influence"] = dominance
    return checks


def _checked(
    findings: Findings, earlier: Sequence[Findings], theirs: Sequence[Records], wanted: set[str]
) -> dict[str, Record]:
    """One design's checks. Those of rows or weights that an earlier design has are taken over."""
    design, records = findings.design, dict[str, Record]()
    if design.assignment is not None:
        wanted -= _OF_CONFOUNDING if design.has_known_weights else {"predictions"}
    if design.companion:
        wanted &= _OF_A_COMPANION
    elif design.predicts_itself:
        wanted -= {"judge", "regression", "leftover", "extrapolation"}
    if design.question.reads_denominator and design.study.response.is_denominator:
        wanted -= {"size"}  # An arm in which no one takes the treatment is no small sample.
    for other, its in zip(earlier, theirs, strict=True):
        shared = _WITHOUT_WARNINGS & {*its}
        if other.design.study.is_labeled is design.study.is_labeled:
            shared |= _OF_THE_ROWS
        if _weights(other) == _weights(findings):
            shared |= _OF_THE_WEIGHTS
        records |= {name: its[name] for name in shared & wanted if name in its}
        wanted -= shared
    made = {topic.name: topic.distil(findings) for topic in topics.CHECKS if topic.name in wanted}
    if earlier and (predictive := made.get("predictive")):  # It is shown among another's checks.
        predictive["of"] = {"outcome": str(design.study.response.name)}
    return records | {name: record for name, record in made.items() if record is not None}


def _weights(findings: Findings) -> tuple[int, int]:
    fits = findings.replicates[0].held.nuisances[0]
    return id(fits.representer), id(fits.labeling)


def _others(answer: Answer, by_outcome: Sequence[Sequence[Records]]) -> Record | None:
    """Each further warning once, with the designs that it is about."""
    names, found = [], []
    for one, checks in zip(answer.by_outcome, by_outcome, strict=True):
        for findings, records in zip(one.findings, checks, strict=True):
            given = [*findings.warnings, *(one.warnings if findings is one.findings[0] else ())]
            is_of_outcome = one is not answer.by_outcome[0] and findings is one.findings[0]
            name = str(one.estimates.labels[0].outcome) if is_of_outcome else _name(findings.design)
            names.append(one.names_of_fits.get(findings.design, name))
            found.append(topics.warnings({"fits": {"warnings": given}, **records}))
    if len(found) == 1:
        return None
    (first, *others), names = found, names[1:]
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
