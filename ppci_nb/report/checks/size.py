"""Whether there are enough rows, events and clusters for a large-sample interval."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ppci_nb.inference.findings import Findings
from ppci_nb.report import wording
from ppci_nb.report.checks.common import aligned_weights, arm_names, arm_of, effective_size, rows_in
from ppci_nb.report.topic import Record, Records, Section, Table, Topic, verdict

_LEAST_ROWS, _LEAST_IN_RARE_ARM, _LEAST_IN_GROUP = 50, 100, 20
_RARE_ARM = 1 / 8
_LEAST_EVENTS = 15
_LEAST_CLUSTERS, _LEAST_CLUSTERS_IN_ARM = 15, 6
_REMEDY = "Treat the interval as rough, or collect more outcomes."

_Count = tuple[str, int, int]
"""What is counted, how many there are, and how many are wanted."""


def distil(findings: Findings) -> Record:
    cells = _Cells(findings)
    counts = [*cells.rows(), *cells.events(), *cells.groups(), *cells.clusters()]
    scarce = [f"{found:,} {what}" for what, found, wanted in counts if found < wanted]
    doubt = (
        f"Small sample: there are only {'; '.join(scarce)}. The interval is a large-sample "
        f"approximation and may be too narrow. {_REMEDY}"
    )
    return {"counts": counts, "doubts": [doubt] if scarce else []}


def _plenty(count: _Count) -> float:
    return count[1] / count[2]


@dataclass
class _Cells:
    """The labeled rows that have any weight. Each method gives its scarcest count."""

    findings: Findings

    def __post_init__(self) -> None:
        design, held = self.findings.design, self.findings.replicates[0].held
        self.study, self.sample, self.names = design.study, held.labeled.sample, arm_names(design)
        self.weight = aligned_weights(held)
        self.weight = self.weight if self.weight.any() else held.labeled.share
        self.used = self.weight != 0
        self.arm = arm_of(design, self.sample.points.d)[self.used]
        self.sizes = np.bincount(self.arm, minlength=len(self.names))
        self.arms = np.flatnonzero(self.sizes)

    def rows(self) -> Iterator[_Count]:
        # The larger arm can be the scarcer once weighted, as the controls of an ATT often are.
        yield min(map(self._rows_of, self.arms.tolist()), key=_plenty)

    def _rows_of(self, arm: int) -> _Count:
        effective = round(effective_size(self.weight[self.used].compress(self.arm == arm)))
        # A rare arm's few rows stand for many others, so errors in their weights count for more.
        rare = self.sizes[arm] < _RARE_ARM * self.sizes.max()
        wanted = _LEAST_IN_RARE_ARM if rare else _LEAST_ROWS
        if self.sizes[arm] < wanted:
            return rows_in(self.names[arm]), self.sizes[arm], wanted
        return rows_in(self.names[arm], "effective labeled rows"), effective, wanted

    def events(self) -> Iterator[_Count]:
        """An outcome that mostly takes one value, binary or not, is learned from the exceptions."""
        every, y = self.sample.y, self.sample.y[self.used]
        low, high = every.min(), every.max()
        binary = low < high and bool(np.all((every == low) | (every == high)))
        some = np.sort(y[:: max(len(y) // 1000, 1)])
        events = np.bincount(self.arm, y != some[len(some) // 2], len(self.names))
        events = np.minimum(events, self.sizes - events) if binary else events
        arm = self.arms[events[self.arms].argmin()]
        if binary or events[arm] < self.sizes[arm] / 2:
            value = "the rarer value" if binary else "other than the usual value"
            both = filter(None, [self.names[arm], f"{value} of {self.study.roles.outcome}"])
            yield rows_in(" and ".join(both)), int(events[arm]), _LEAST_EVENTS

    def groups(self) -> Iterator[_Count]:
        if self.study.groups:
            cells = np.bincount(self.sample.group[self.used] * len(self.names) + self.arm)
            place = min(np.flatnonzero(cells), key=lambda place: cells[place])
            group, arm = divmod(place, len(self.names))
            both = [f"{self.study.roles.by} = {self.study.groups[group]}", self.names[arm]]
            yield rows_in(" and ".join(filter(None, both))), cells[place], _LEAST_IN_GROUP

    def clusters(self) -> Iterator[_Count]:
        if self.sample.cluster is None:
            return
        yield "effective clusters", round(self.findings.estimates.freedom[0] + 1), _LEAST_CLUSTERS
        if len(self.names) > 1:
            clusters = self.sample.cluster[self.used]
            found, arm = min((len(np.unique(clusters[self.arm == arm])), arm) for arm in self.arms)
            yield rows_in(self.names[arm], "clusters"), found, _LEAST_CLUSTERS_IN_ARM


def section(records: Records) -> Section:
    record = records["size"]
    what, found, wanted = min(record["counts"], key=_plenty)
    if record["doubts"]:
        finding = f"There are only {found:,} {what}."
    else:
        finding = f"Large enough; the tightest count is {found:,} {what}, where {wanted} would do."
    rows = [
        [wording.sentence(what), f"{found:,}", f"{least}"]
        for what, found, least in record["counts"]
    ]
    explanation = (
        "The interval is a large-sample approximation, and tends to be too narrow below these "
        "rules of thumb. An effective count allows for uneven weights."
    )
    return Section(
        "Sample size",
        finding,
        verdict(record),
        _REMEDY if record["doubts"] else "",
        [explanation],
        [Table(["Count", "Found", "Wanted"], rows)],
    )


TOPIC = Topic("size", distil, section)
