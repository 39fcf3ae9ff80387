"""Could the unlabeled rows that have no like among the labeled ones move the answer?"""

import numpy as np

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict

PLAUSIBLE_DEVIATIONS = 2.0
_MAX_STANDARD_ERRORS = 0.25
_MAX_LISTED = 6


def distil(findings: Findings) -> Record | None:
    design, se = findings.design, float(findings.estimates.se[0])
    holes = sorted(design.study.holes, key=lambda hole: -hole.share)[:_MAX_LISTED]
    if not holes or se == 0:
        return None
    difference = PLAUSIBLE_DEVIATIONS * float(np.std(design.study.labeled.y))
    if design.study.layout.continuous:  # an effect of a dose has other units than the outcome
        difference *= float(np.abs(findings.replicates[0].residual_weight).mean())
    moves = [(1 - design.kappa) * hole.share * difference / se for hole in holes]
    texts = [
        f"{hole.finding} They could move the estimate by {move:.2f} standard errors."
        for hole, move in zip(holes, moves, strict=True)
    ]
    warnings = [
        f"{text} {hole.remedy}"
        for text, hole, move in zip(texts, holes, moves, strict=True)
        if move > _MAX_STANDARD_ERRORS
    ]
    return {"findings": texts, "remedy": holes[0].remedy, "warnings": warnings}


def section(records: Records) -> Section:
    record = records["holes"]
    how = (
        "That is their share of the target, times a difference of "
        f"{wording.count(PLAUSIBLE_DEVIATIONS, 'standard deviation')} of the outcome."
    )
    first, *others = record["findings"]
    return Section("Unseen values", first, verdict(record, True), record["remedy"], [how, *others])


TOPIC = Topic("holes", distil, section)
