"""Whether there are enough rows, events and clusters for a large-sample interval."""

import numpy as np

from ppci_nb.inference.findings import Findings
from ppci_nb.report import wording
from ppci_nb.report.checks.common import arm_names, arm_of, rows_in
from ppci_nb.report.topic import Record, Records, Section, Topic, verdict

_LEAST_ROWS, _LEAST_IN_GROUP = 40, 20
_LEAST_EVENTS = 15
_LEAST_CLUSTERS, _LEAST_CLUSTERS_IN_ARM = 15, 6
_REMEDY = "Treat the interval as rough, or collect more outcomes."


def distil(findings: Findings) -> Record:
    design, held = findings.design, findings.replicates[0].held
    study, sample, names = design.study, held.labeled.sample, arm_names(design)
    used = (held.alpha != 0) & (sample.weight > 0)
    used = used if used.any() else sample.weight > 0
    arm, y = arm_of(design, sample.points.d)[used], sample.y[used]
    rows = np.bincount(arm, minlength=len(names))
    arms = np.flatnonzero(rows)
    smallest = arms[rows[arms].argmin()]
    facts = [f"{rows[smallest]:,} {rows_in(names[smallest])}"]
    scarce = facts[:] if rows[smallest] < _LEAST_ROWS else []

    # An outcome that nearly always takes one value, binary or not, is learned from the exceptions.
    common = np.sort(y[:: max(len(y) // 1000, 1)])
    exceptions = np.bincount(arm, y != common[len(common) // 2], len(names))
    low, high = sample.y.min(), sample.y.max()
    binary = low < high and bool(np.all((sample.y == low) | (sample.y == high)))
    events = np.minimum(exceptions, rows - exceptions) if binary else exceptions
    rarest = arms[events[arms].argmin()]
    if binary or events[rarest] < rows[rarest] / 2:
        kind = "with the rarer value of" if binary else "off the usual value of"
        facts.append(
            f"{wording.count(events[rarest], 'labeled row')} {kind} {study.roles.outcome}"
            + (f" among those with {names[rarest]}" if names[rarest] else "")
        )
        scarce += facts[-1:] if events[rarest] < _LEAST_EVENTS else []

    if study.groups:
        cell = sample.group[used] * len(names) + arm
        cells = np.bincount(cell, minlength=len(study.groups) * len(names))
        place = min(np.flatnonzero(cells), key=lambda place: cells[place])
        group, code = divmod(place, len(names))
        both = filter(None, [f"{study.roles.by} = {study.groups[group]}", names[code]])
        facts.append(f"{cells[place]:,} {rows_in(' and '.join(both))}")
        scarce += facts[-1:] if cells[place] < _LEAST_IN_GROUP else []

    if sample.cluster is not None:
        clusters, effective = sample.cluster[used], findings.estimates.freedom[0] + 1
        facts.append(f"{len(np.unique(clusters)):,} clusters, which count as {effective:,.0f}")
        scarce += facts[-1:] if effective < _LEAST_CLUSTERS else []
        fewest, code = min((len(np.unique(clusters[arm == code])), code) for code in arms)
        if fewest < _LEAST_CLUSTERS_IN_ARM and names[code]:
            scarce.append(f"{fewest} {rows_in(names[code], 'clusters')}")

    doubt = f"Small sample: there are only {', and '.join(scarce)}. The interval is a large-sample "
    doubt += f"approximation and may be too narrow. {_REMEDY}"
    return {"facts": facts, "scarce": scarce, "doubts": [doubt] if scarce else []}


def section(records: Records) -> Section:
    record = records["size"]
    facts = record["scarce"] or record["facts"]
    explanation = (
        f"The interval is a large-sample approximation. It is doubted with under {_LEAST_ROWS} "
        f"labeled rows in an arm ({_LEAST_IN_GROUP} within a group), under {_LEAST_EVENTS} events "
        f"in an arm, or under {_LEAST_CLUSTERS} effective clusters. Rows with no weight are not "
        "counted."
    )
    return Section(
        "Sample size",
        f"There are {'only ' if record['scarce'] else ''}{', and '.join(facts)}.",
        verdict(record),
        _REMEDY if record["scarce"] else "",
        [explanation],
    )


TOPIC = Topic("size", distil, section)
