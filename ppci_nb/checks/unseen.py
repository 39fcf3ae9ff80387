"""Could the unlabeled rows that have no like among the labeled ones move the answer?"""

import numpy as np

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message

PLAUSIBLE_DEVIATIONS = 2.0
_MAX_STANDARD_ERRORS = 0.25
_MAX_LISTED = 6


def distil(findings: Findings) -> Record | None:
    design, se = findings.design, float(findings.estimates.se[0])
    cases = sorted(design.study.unseen_levels, key=lambda case: -case.share)[:_MAX_LISTED]
    if not cases or se == 0:
        return None
    difference = PLAUSIBLE_DEVIATIONS * float(np.std(design.study.labeled.y))
    if design.study.layout.continuous:  # an effect of a dose has other units than the outcome
        difference *= float(np.abs(findings.replicates[0].residual_weight).mean())
    moves = [(1 - design.kappa) * case.share * difference / se for case in cases]
    texts = [
        f"{case.finding} They could move the estimate by {move:.2f} standard errors."
        for case, move in zip(cases, moves, strict=True)
    ]
    warnings = [
        Message(f"{text} {case.remedy}", "unseen-level", column=case.column)
        for text, case, move in zip(texts, cases, moves, strict=True)
        if move > _MAX_STANDARD_ERRORS
    ]
    return {"findings": texts, "remedy": cases[0].remedy, "warnings": warnings}


def section(records: Records) -> Section:
    record = records["unseen"]
    how = (
        "That is their share of the target, times a difference of "
        f"{wording.count(PLAUSIBLE_DEVIATIONS, 'standard deviation')} of the outcome."
    )
    first, *others = record["findings"]
    return Section("Unseen values", first, verdict(record, True), record["remedy"], [how, *others])


TOPIC = Topic("unseen", distil, section)
