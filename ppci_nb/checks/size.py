"""Whether there are enough rows, events and clusters for a large-sample interval."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Integers
from ppci_nb.checks.common import aligned_weights, arm_names
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.sums import effective_size
from ppci_nb.data.records import Study
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.learners.riesz.problem import arm_of

_MIN_ROWS, _MIN_IN_RARE_ARM, _MIN_IN_GROUP = 50, 100, 20
_RARE_ARM = 1 / 8
_MIN_EVENTS, _MIN_EVENTS_IN_GROUP = 15, 10
_MIN_CLUSTERS, _MIN_CLUSTERS_IN_ARM, _MIN_CLUSTERS_IN_GROUP = 15, 6, 4
_MIN_FOR_A_SHARE = 10
REMEDY = "Treat the interval as rough, or collect more data."


class _Count(NamedTuple):
    noun: str
    """In the singular."""
    where: str
    found: int
    wanted: int

    def what(self, singular: bool = False) -> str:
        return f"{self.noun}{'' if singular else 's'}{self.where}"

    @property
    def plenty(self) -> float:
        return self.found / self.wanted


def distil(findings: Findings) -> Record:
    cells = _Cells(findings)
    held, design = findings.replicates[0].held, findings.design
    counts = [*cells.rows(), *cells.events(), *cells.groups()]
    is_a_sum = design.question.scale == "difference" and design.study.response.per is None
    if held.is_saturated and is_a_sum:  # Its interval is made for few labels and few events.
        counts = [
            count._replace(wanted=_MIN_FOR_A_SHARE) for count in (*cells.rows(), *cells.groups())
        ]
    counts += [*cells.clusters(), *_target_rows(held)]
    record: Record = {"counts": [[count.what(), count.found, count.wanted] for count in counts]}
    scarce = [count for count in counts if count.found < count.wanted]
    return record | {"warnings": [_warning(scarce)] if scarce else []}


def _warning(scarce: list[_Count]) -> Message:
    counted = "; ".join(f"{count.found:,} {count.what(count.found == 1)}" for count in scarce)
    return Message(
        f"Small sample: there {'is' if scarce[0].found == 1 else 'are'} only {counted}. The "
        f"interval is a large-sample approximation and may be too narrow. {REMEDY}",
        "small-sample",
    )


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
        self.arm = arm_of(self.study.layout, self.sample.points)[self.used]
        self.sizes = np.bincount(self.arm, minlength=len(self.names))
        self.arms = np.flatnonzero(self.sizes)

    def rows(self) -> Iterator[_Count]:
        # The larger arm can be the scarcer once weighted, as the controls of an ATT often are.
        yield min(map(self._rows_of, self.arms.tolist()), key=lambda count: count.plenty)

    def _rows_of(self, arm: int) -> _Count:
        effective = round(effective_size(self.weight[self.used].compress(self.arm == arm)))
        # A rare arm's few rows stand for many others, so errors in their weights count for more.
        rare = self.sizes[arm] < _RARE_ARM * self.sizes.max()
        wanted = _MIN_IN_RARE_ARM if rare else _MIN_ROWS
        if self.sizes[arm] < wanted:
            return _Count("labeled row", _with(self.names[arm]), self.sizes[arm], wanted)
        return _Count("effective labeled row", _with(self.names[arm]), effective, wanted)

    def _partitions(self) -> Iterator[tuple[Integers, list[str]]]:
        """Each row's cell and the cells' names: by arm, and then by group and arm."""
        yield self.arm, self.names
        if self.study.groups:
            names = [_both(group, arm) for group in _group_names(self.study) for arm in self.names]
            yield self.sample.group[self.used] * len(self.names) + self.arm, names

    def events(self) -> Iterator[_Count]:
        """An outcome that mostly takes one value, binary or not, is learned from the exceptions."""
        every, y = self.sample.y, self.sample.y[self.used]
        low, high = every.min(), every.max()
        binary = low < high and bool(np.all((every == low) | (every == high)))
        some = np.sort(y[:: max(len(y) // 1000, 1)])
        value = "the rarer value" if binary else "other than the usual value"
        least = [_MIN_EVENTS]
        if not self.study.response.is_for_everyone:
            least.append(_MIN_EVENTS_IN_GROUP)
        for (cell, names), wanted in zip(self._partitions(), least, strict=False):
            sizes, events = np.bincount(cell), np.bincount(cell, y != some[len(some) // 2])
            events = np.minimum(events, sizes - events) if binary else events
            place = np.where(sizes > 0, events, np.inf).argmin()
            if binary or events[place] < sizes[place] / 2:
                what = _both(names[place], f"{value} of {self.study.roles.outcome}")
                yield _Count("labeled row", _with(what), int(events[place]), wanted)

    def groups(self) -> Iterator[_Count]:
        for cell, names in islice(self._partitions(), 1, None):
            places, sizes = np.unique(cell, return_counts=True)
            smallest = names[places[sizes.argmin()]]
            yield _Count("labeled row", _with(smallest), sizes.min(), _MIN_IN_GROUP)

    def clusters(self) -> Iterator[_Count]:
        if self.sample.cluster is None:
            return
        effective = round(self.findings.estimates.df[0] + 1)
        yield _Count("effective cluster", "", effective, _MIN_CLUSTERS)
        clusters = pd.Series(self.sample.cluster[self.used])
        least = _MIN_CLUSTERS_IN_ARM, _MIN_CLUSTERS_IN_GROUP
        for (cell, names), wanted in zip(self._partitions(), least, strict=False):
            if len(names) > 1:
                counts = clusters.groupby(cell).nunique()
                yield _Count("cluster", _with(names[counts.idxmin()]), counts.min(), wanted)


def _target_rows(held: HeldOut) -> Iterator[_Count]:
    """Labeled rows that count for little in the target cannot make up for few unlabeled ones."""
    design, source = held.design, held.design.study.unlabeled
    if held.unlabeled is None or source is None or design.one_sample:
        return
    totals, squares = np.zeros((2, design.groups))
    sampled = 1.0, len(held.unlabeled.sample) / source.size
    for (stratum, kappa), thinning in zip(held.strata, sampled, strict=True):
        mass = kappa * stratum.share * stratum.sample.contrast.denominator
        totals += np.bincount(stratum.sample.group, mass, design.groups)
        squares += np.bincount(stratum.sample.group, mass**2, design.groups) * thinning
    effective = totals**2 / np.where(squares > 0, squares, 1.0)
    name = (_group_names(design.study) or [""])[effective.argmin()]
    where = f" of the target{_with(name)}"
    yield _Count("effective row", where, round(effective.min()), _MIN_IN_GROUP)


def _group_names(study: Study) -> list[str]:
    return [f"{study.roles.by} = {group}" for group in study.groups]


def _with(cell: str) -> str:
    return f" with {cell}" if cell else ""


def _both(first: str, second: str) -> str:
    return " and ".join(filter(None, [first, second]))


def section(records: Records) -> Section:
    record = records["size"]
    what, found, wanted = min(record["counts"], key=lambda count: count[1] / count[2])
    if record["warnings"]:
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
        REMEDY if record["warnings"] else "",
        [explanation],
        [Table(["Count", "Found", "Wanted"], rows)],
    )


TOPIC = Topic("size", distil, section)
