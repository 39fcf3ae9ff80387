"""How much rests on rows so far out that the regression stopped following its lines.

The default regression levels off some way past its training rows. The data cannot say whether the
outcome does, so this is the difference that it makes.
"""

from functools import partial

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks.common import without_slopes
from ppci_nb.core.findings import Findings
from ppci_nb.core.scores import Scores
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message

_NOTEWORTHY, _MAX_STANDARD_ERRORS = 0.25, 1.0
REMEDY = "Check those rows for errors and for other units. If they are right, label some of them."


def distil(findings: Findings) -> Record | None:
    replicate, se = findings.replicates[0], findings.estimates.se[0]
    held, study = replicate.held, findings.design.study
    if not held.has_finite_sample_term:
        return None
    moves = []
    for stratum, kappa in held.strata:
        held_back = partial(_held_back, replicate.gradient, stratum is held.labeled)
        moves.append(kappa * stratum.share * stratum.gather(held_back))
    every = np.concatenate(moves)
    change = float(every.sum())
    if not abs(change) > _NOTEWORTHY * se:
        return None
    shares = np.concatenate([kappa * stratum.share for stratum, kappa in held.strata])
    positions = [
        study.labeled.position,
        *([study.unlabeled.sample.position] if study.unlabeled else []),
    ]
    worst = int(np.abs(every).argmax())
    record: Record = {
        "change": change,
        "share": float(shares @ (every != 0)),
        "row": np.concatenate(positions)[worst],
        "table": "data" if study.single_table or worst < len(moves[0]) else "unlabeled",
    }
    warning = Message(f"Extrapolation: {describe(record)} {REMEDY}", "extrapolation")
    return record | {"warnings": [warning] if abs(change) > _MAX_STANDARD_ERRORS * se else []}


def _held_back(gradient: Floats, is_labeled: bool, scores: Scores, fold: int) -> Floats:
    """How much more each row would add. A labeled row's residual answers for its prediction."""
    fits, sample = scores.nuisances, scores.sample
    if fits.surrogate is not None:  # γ has seen rows like the unlabeled ones, and μ has not.
        if is_labeled:
            return np.zeros(len(sample))
        change = fits.surrogate.held_back(sample.extended_points)
        return gradient[scores.component] * scores.riesz * change
    by_term = [
        gradient[term.component] * term.coefficient * fits.regression.held_back(term.points)
        for term in without_slopes(scores.terms)
    ]
    change = np.sum(by_term, axis=0)
    return change * (fits.regression.held_back(sample.points) == 0) if is_labeled else change


def describe(record: Record) -> str:
    return (
        f"{wording.percent(record['share'])} of the target lies far beyond the labeled rows, "
        "where the regression levels off. If its trends went on instead, the estimate would move "
        f"by {wording.number(record['change'])}. The row that matters most is at position "
        f"{record['row']} of {record['table']} (counting rows from 0)."
    )


def section(records: Records) -> Section:
    record = records["extrapolation"]
    return Section("Extrapolation", describe(record), verdict(record, True), REMEDY)


TOPIC = Topic(
    "extrapolation",
    distil,
    section,
    diagnostics={"extrapolation": lambda records: records["extrapolation"]["change"]},
)
