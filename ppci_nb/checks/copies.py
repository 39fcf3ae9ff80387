"""Is any row counted twice? The interval takes every row for a new draw."""

from collections.abc import Iterator

import numpy as np

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.data.copies import repeated_pool, repeated_rows, shared_rows
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict

_MAX_NARROWING = 1.05
_MIN_SHARE_IN_BOTH = 0.05
_JOIN_REMEDY = (
    "If a join made the copies, drop them; if they belong, pass the id of what is repeated as "
    "cluster=."
)

Finding = tuple[str, bool]
"""A text, and whether it is a warning."""


def distil(findings: Findings) -> Record | None:
    found = [*_in_labeled(findings), *_in_both(findings), *_in_unlabeled(findings)]
    if not found:
        return None
    found.sort(key=lambda finding: not finding[1])
    return {
        "findings": [text for text, _ in found],
        "warnings": [text for text, is_warning in found if is_warning],
    }


def _in_labeled(findings: Findings) -> Iterator[Finding]:
    study = findings.design.study
    repeats = repeated_rows(study.labeled, study.layout)
    if repeats is None:
        return
    factor = repeats.inflation**0.5
    text = (
        f"Repeated rows: about {wording.percent(repeats.share)} of the labeled rows duplicate "
        "another, outcome included, far more often than chance explains."
    )
    if repeats.like_resampling:
        text += " They look drawn with replacement, and the interval is for the table drawn from."
    text += f" With each counted once, the interval is about {factor:.2f} times as wide."
    yield f"{text} {_JOIN_REMEDY}", factor > _MAX_NARROWING and not repeats.like_resampling


def _in_unlabeled(findings: Findings) -> Iterator[Finding]:
    study, variance = findings.design.study, float(findings.estimates.se[0]) ** 2
    pool = study.unlabeled
    # A sample of the rows holds too few of each row's copies.
    if pool is None or len(pool.sample) < pool.size or variance == 0:
        return
    if repeats := repeated_pool(pool.sample, study.layout):
        share = findings.parts.unlabeled_averaging / variance
        factor = (1 + share * (repeats.inflation - 1)) ** 0.5
        text = (
            f"Repeated rows: each unlabeled row is duplicated, {repeats.inflation:.0f} times in "
            f"all. With each counted once, the interval is about {factor:.2f} times as wide."
        )
        yield f"{text} {_JOIN_REMEDY}", factor > _MAX_NARROWING


def _in_both(findings: Findings) -> Iterator[Finding]:
    design, se = findings.design, float(findings.estimates.se[0])
    study, pool = design.study, design.study.unlabeled
    if pool is None or design.kappa == 1:
        return
    shared = shared_rows(study.labeled, pool.sample, pool.size, study.layout)
    if shared is None:
        return
    where = "repeated without an outcome" if study.single_table else "in both tables"
    text = (
        f"About {max(shared.share, 0.01):.0%} of the labeled rows are also in the unlabeled "
        f"rows: they are {where}."
    )
    if design.kappa == 0:
        yield f"{text} That does no harm, as the unlabeled rows alone are the target.", False
        return
    twice = min(design.kappa * shared.share, 0.5)
    effects = findings.replicates[0].effect[shared.examples]
    move = twice / (1 - twice) * abs(float(np.mean(effects)) - findings.estimates.values[0])
    text += (
        " They count twice in the target, which narrows the interval and moves the estimate by "
        f"about {move / (se or np.inf):.1f} standard errors. Remove them from the unlabeled rows, "
        "or pass target='unlabeled' if those are the whole population."
    )
    yield text, shared.share >= _MIN_SHARE_IN_BOTH


def section(records: Records) -> Section:
    record = records["copies"]
    first, *others = record["findings"]
    finding = wording.sentence(first.removeprefix("Repeated rows: "))
    return Section("Repeated rows", finding, verdict(record, True), explanation=others)


TOPIC = Topic("copies", distil, section)
