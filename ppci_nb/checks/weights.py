"""The weights on the labeled rows: how uneven they are, and how heavy their tail is."""

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks import pareto
from ppci_nb.checks.common import aligned_weights, arm_names, histogram, rows_in
from ppci_nb.core.findings import Findings
from ppci_nb.core.sums import effective_size
from ppci_nb.display.topic import Record
from ppci_nb.learners.riesz.problem import arm_of

_MIN_EFFECTIVE_ROWS, UNEVEN = 60, 0.3
_MAX_SHARE, _OUTSIZED = 0.1, 10
_BINS = 30
REMEDY = (
    "Look for extreme covariate values among the influential rows, restrict the data to where the "
    "rows overlap, or try the default riesz= and loss=."
)


def distil(findings: Findings) -> Record:
    held, design = findings.replicates[0].held, findings.design
    aligned = aligned_weights(held)
    size, arm = np.abs(aligned), arm_of(design.study.layout, held.labeled.sample.points)
    arms = [
        _arm(name, own)
        for code, name in enumerate(arm_names(design))
        if len(own := aligned.compress((arm == code) & (aligned != 0)))
    ]
    # The largest weights are all that Pareto k depends on.
    used = size[size > 0]
    rest = len(used) - pareto.tail_length(len(used))
    return {
        "arms": arms,
        "effective": effective_size(aligned),
        "largest": max((own["largest"] for own in arms), default=0.0),
        "count": len(used),
        "tail": np.partition(used, rest)[rest:] if len(used) else used,
        "reversed": size @ (aligned < 0) / (size.sum() or 1.0),
        "warnings": _warnings(arms),
    }


def _arm(name: str, weights: Floats) -> Record:
    relative = weights / np.abs(weights).mean()
    top = float(np.abs(relative).max())
    bins = np.linspace(min(relative.min(), 0.0), max(relative.max() * 1.02, 2.0), _BINS + 1)
    return {
        "name": name,
        "rows": len(weights),
        "effective": effective_size(weights),
        "largest": top / len(weights),
        "bins": bins,
        "counts": np.rint(histogram(relative, bins) * len(weights)),
    }


def _warnings(arms: list[Record]) -> list[str]:
    if not arms:
        return [
            "Every weight is zero, so nothing corrects the regression and the interval ignores the "
            "outcome's noise. There may be no overlap; try the default riesz= and loss=."
        ]
    for arm in sorted(arms, key=lambda arm: arm["effective"]):
        few = arm["effective"] < min(_MIN_EFFECTIVE_ROWS, UNEVEN * arm["rows"])
        if few or arm["largest"] > max(_MAX_SHARE, _OUTSIZED / arm["rows"]):
            return [f"Weak overlap: {describe(arm)} The interval may be too narrow. {REMEDY}"]
    return []


def describe(arm: Record) -> str:
    return (
        f"once weighted, the {arm['rows']:,} {rows_in(arm['name'])} count as "
        f"{wording.count(arm['effective'], 'effective row')}, and the heaviest has "
        f"{wording.percent(arm['largest'])} of their weight."
    )


def pareto_k(record: Record) -> float | None:
    tail, count = record["tail"], record["count"]
    if count == 0:
        return None
    return pareto.pareto_k(np.append(np.full(count - len(tail), tail.min() / 2), tail))
