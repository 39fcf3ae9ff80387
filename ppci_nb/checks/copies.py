"""Is any row counted twice? The interval takes every row for a new draw."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppci_nb import wording
from ppci_nb.core.findings import Findings
from ppci_nb.data.duplicate_rows import repeated_pool, repeated_rows, shared_rows
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message

_MAX_NARROWING = 1.05
_MIN_SHARE_IN_BOTH = 0.05
_JOIN_REMEDY = (
    "If a join made the copies, drop them; if they belong, pass the id of what is repeated as "
    "cluster=."
)


class _Finding(NamedTuple):
    text: str
    warning: Message | None = None


def distil(findings: Findings) -> Record | None:
    findings = findings.as_given or findings
    found = [*_in_labeled(findings), *_in_both(findings), *_in_unlabeled(findings)]
    if not found:
        return None
    found.sort(key=lambda finding: finding.warning is None)
    return {
        "findings": [finding.text for finding in found],
        "warnings": [finding.warning for finding in found if finding.warning],
    }


def _in_labeled(findings: Findings) -> Iterator[_Finding]:
    study = findings.design.study
    repeats = repeated_rows(study.labeled, study.layout)
    if repeats is None:
        return
    factor = repeats.inflation**0.5
    text = (
        f"about {wording.percent(repeats.share)} of the labeled rows duplicate "
        "another, outcome included, far more often than chance explains."
    )
    if repeats.like_resampling:
        text += " They look drawn with replacement, and the interval is for the table drawn from."
    text += f" With each counted once, the interval is about {factor:.2f} times as wide."
    yield _repeated(text, factor > _MAX_NARROWING and not repeats.like_resampling)


def _repeated(text: str, is_warning: bool) -> _Finding:
    warning = Message(f"Repeated rows: {text} {_JOIN_REMEDY}", "repeated-rows")
    return _Finding(wording.sentence(f"{text} {_JOIN_REMEDY}"), warning if is_warning else None)


def _in_unlabeled(findings: Findings) -> Iterator[_Finding]:
    study, variance = findings.design.study, float(findings.estimates.se[0]) ** 2
    pool = study.unlabeled
    # A sample of the rows holds too few of each row's copies.
    if pool is None or len(pool.sample) < pool.size or variance == 0:
        return
    if repeats := repeated_pool(pool.sample, study.layout):
        share = findings.parts.unlabeled_averaging / variance
        factor = (1 + share * (repeats.inflation - 1)) ** 0.5
        text = (
            f"each unlabeled row is duplicated, {repeats.inflation:.0f} times in "
            f"all. With each counted once, the interval is about {factor:.2f} times as wide."
        )
        yield _repeated(text, factor > _MAX_NARROWING)


def _in_both(findings: Findings) -> Iterator[_Finding]:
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
        yield _Finding(f"{text} That does no harm, as the unlabeled rows alone are the target.")
        return
    twice = min(design.kappa * shared.share, 0.5)
    effects = findings.replicates[0].effect[shared.examples]
    move = twice / (1 - twice) * abs(float(np.mean(effects)) - findings.estimates.values[0])
    text += (
        " They count twice in the target, which narrows the interval and moves the estimate by "
        f"about {move / (se or np.inf):.1f} standard errors. Remove them from the unlabeled rows, "
        "or pass target='unlabeled' if those are the whole population."
    )
    warning = Message(text, "rows-in-both-tables")
    yield _Finding(text, warning if shared.share >= _MIN_SHARE_IN_BOTH else None)


def section(records: Records) -> Section:
    record = records["copies"]
    first, *others = record["findings"]
    return Section("Repeated rows", first, verdict(record, True), explanation=others)


TOPIC = Topic("copies", distil, section)
