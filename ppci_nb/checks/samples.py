"""Whether the labeled and the unlabeled rows come from one population. Never itself a warning."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.checks.common import arm_names, subsample
from ppci_nb.core.findings import Findings
from ppci_nb.core.sums import by_cluster, effective_size
from ppci_nb.core.tails import share_below
from ppci_nb.data.records import Rows, Study
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIGNIFICANCE = 0.01
_MAX_ROWS = 3000
_SPREAD_CAP = 2.5
_MAX_PLOTTED, _MAX_LISTED = 15, 8


def distil(findings: Findings) -> Record | None:
    study = findings.design.study
    source = study.unlabeled
    if source is None:
        return None
    labels, units = _columns(findings)
    record: Record = {"single_table": study.single_table, "columns": labels, "differ": False}
    if not labels or source.size < 2:
        return record | {"columns": []}
    labeled = _Summary(study, study.labeled, len(study.labeled))
    unlabeled = _Summary(study, source.sample, source.size, source.mean, source.variance)
    # The larger of the two variances keeps rare levels and skewed columns from raising an alarm.
    variance = np.maximum(labeled.variance, unlabeled.variance)
    se = np.sqrt(variance * (labeled.unit_error + unlabeled.unit_error))
    difference = unlabeled.mean - labeled.mean
    t = np.divide(np.abs(difference), se, out=np.zeros_like(difference), where=se > 1e-9)
    t[np.tile(_is_picked_by_the_labels(study, len(labels)), 2)] = 0.0
    each = 2 * share_below(-t, max(min(labeled.units, unlabeled.units) - 1, 1))
    adjusted = np.minimum(each * len(each), 1.0).reshape(2, -1)
    width, centre, scale = len(labels), units[:, 0], units[:, 1]
    spreads = np.sqrt([labeled.variance[:width], unlabeled.variance[:width]])
    pooled = np.sqrt(np.mean(spreads**2, axis=0))
    return record | {
        "differ": adjusted.min() < SIGNIFICANCE,
        "p_value": adjusted.min(),
        "p_mean": adjusted[0],
        "p_spread": adjusted[1],
        "means": centre + scale * np.array([labeled.mean[:width], unlabeled.mean[:width]]),
        "sds": scale * spreads,
        "difference": difference[:width] / np.where(pooled > 1e-9, pooled, 1.0),
        "se": se[:width] / np.where(pooled > 1e-9, pooled, 1.0),
    }


def _columns(findings: Findings) -> tuple[list[str], Floats]:
    """What is compared, with its centre and scale. The treatment counts if the target uses it."""
    study = findings.design.study
    treatment = study.layout.treatment
    found = [(feature.label, feature.center, feature.scale) for feature in study.layout.features]
    found += [(f"{name} (standardised)", 0.0, 1.0) for name in study.surrogate_names]
    if treatment is not None and _uses_treatment(study):
        dose = [(str(treatment.name), treatment.center, treatment.scale)]
        arms = [(name, 0.0, 1.0) for name in arm_names(findings.design)[1:]]
        found += arms if treatment.levels else dose
    return [label for label, *_ in found], np.array([units for _, *units in found])


def _is_picked_by_the_labels(study: Study, width: int) -> Mask:
    """Where rare levels are pooled, the others were kept for being common in the labeled rows."""
    pooled = {covariate.name for covariate in study.layout.covariates if covariate.pooled}
    is_picked = [feature.column in pooled for feature in study.layout.features]
    return np.pad(np.array(is_picked, bool), (0, width - len(is_picked)))


def _uses_treatment(study: Study) -> bool:
    return study.layout.treatment is not None and study.roles.needs.treatment_in_unlabeled


class _Summary:
    """A sample's mean of each column, then of its distance from the labeled centre."""

    def __init__(
        self,
        study: Study,
        rows: Rows,
        size: int,
        mean: Floats | None = None,
        variance: Floats | None = None,
    ) -> None:
        """`mean` and `variance` are the covariates' over all `size` rows, if `rows` has fewer."""
        chosen = subsample(len(rows), _MAX_ROWS) if rows.cluster is None else slice(None)
        d, weight = rows.points.d[chosen], rows.weight[chosen]
        columns = [rows.points.z[chosen], rows.predictions[chosen]]
        if _uses_treatment(study):
            arms = np.arange(1, study.layout.arms)
            columns.append(d[:, None] if study.layout.continuous else d[:, None] == arms)
        values = np.vstack([column.T for column in columns])
        # A capped distance tests the spread without a heavy tail's false alarms.
        values = np.vstack([values, np.minimum(np.abs(values), _SPREAD_CAP)])
        self.mean = _mean(values.T, weight)
        deviations = values - self.mean[:, None]
        self.variance = _mean(deviations.T**2, weight)
        self.units = effective_size(weight)
        self.unit_error = np.full(len(values), 1 / max(self.units, 1.0))
        """The variance of each mean, were the column's variance one."""
        if rows.cluster is not None:
            self._allow_for_clusters(np.nan_to_num(deviations.T), weight, rows)

        covariates = slice(rows.points.z.shape[1])
        self.mean[covariates] = _mean(rows.points.z, rows.weight) if mean is None else mean
        if variance is not None:
            self.variance[covariates] = variance
        if rows.cluster is None:
            self.unit_error[covariates] *= len(weight) / size

    def _allow_for_clusters(self, deviations: Floats, weight: Floats, rows: Rows) -> None:
        assert rows.cluster is not None
        share = (weight / weight.sum())[:, None]
        sums = by_cluster(np.hstack([share, share * deviations]), rows.cluster).to_numpy()
        self.units = effective_size(sums[:, 0])
        robust = (sums[:, 1:] ** 2).sum(axis=0) * self.units / max(self.units - 1, 0.5)
        self.unit_error = np.maximum(self.unit_error, robust / np.maximum(self.variance, 1e-12))


def _mean(values: Floats, weight: Floats) -> Floats:
    """Of each column, without its missing values."""
    sums = weight @ values
    if not np.isnan(sums).any():
        return sums / (weight.sum() or 1.0)
    seen = ~np.isnan(values)
    return weight @ np.where(seen, values, 0.0) / np.maximum(weight @ seen, 1e-300)


def _ranked(record: Record, most: int) -> list[int]:
    p_values = np.minimum(record["p_mean"], record["p_spread"])
    return np.lexsort([-np.abs(record["difference"]), p_values >= SIGNIFICANCE])[:most].tolist()


def section(records: Records) -> Section:
    record, title = records["samples"], "The two samples"
    labels = record["columns"]
    who = "Labeled and unlabeled rows" if record["single_table"] else "They"
    if not labels:
        return Section(title, "There is nothing on which to compare them.", "ok")
    first = _ranked(record, 1)[0]
    name, advice = wording.shortened(labels[first]), ""
    if not record["differ"]:
        finding = f"{who} do not detectably differ ({wording.p_value(record['p_value'])})."
    else:
        if record["p_mean"][first] < SIGNIFICANCE:
            difference = record["difference"][first]
            how = f"{name}, which is {abs(difference):.2f} standard deviations "
            how += f"{'higher' if difference > 0 else 'lower'} in the unlabeled rows"
        else:
            how = f"the spread of {name}"
        finding = f"{who} differ, most in {how}."
        advice = (
            "The estimate allows for this difference, but not for one in what was not measured. "
            "Make sure that the population named at the top is the one you mean, since target= "
            "changes what is estimated."
        )
    rows = [
        [
            wording.shortened(labels[column]),
            *(_mean_and_sd(record, stratum, column) for stratum in (0, 1)),
            f"{record['difference'][column]:+.2f}",
        ]
        for column in _ranked(record, _MAX_LISTED)
    ]
    explanation = (
        f"The mean and the spread of {wording.count(len(labels), 'column')} are compared, at the "
        f"{SIGNIFICANCE:.0%} level for all together, allowing for any weights and clusters."
    )
    header = ["Column", "Labeled mean (sd)", "Unlabeled mean (sd)", "Standardised difference"]
    judged: Verdict = "note" if record["differ"] else "ok"
    return Section(
        title, finding, judged, advice, [explanation], [Table(header, rows)], ["samples"]
    )


def _mean_and_sd(record: Record, stratum: int, column: int) -> str:
    unit = record["sds"][:, column].max()
    mean, sd = (wording.number(record[name][stratum, column], unit) for name in ("means", "sds"))
    return f"{mean} ({sd})"


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record = records["samples"]
    if not record["columns"]:
        return style.message("There is nothing on which to compare the samples.")
    columns = _ranked(record, _MAX_PLOTTED)
    difference, se = record["difference"][columns], record["se"][columns]
    figure, (axes,) = style.canvas(0.8 + 0.2 * len(columns))
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    axes.errorbar(
        difference, range(len(difference)), xerr=1.96 * se, fmt="o", color=style.BLUE, ms=4.5
    )
    style.name_rows(axes, [record["columns"][column] for column in columns])
    axes.set_xlabel("unlabeled mean less labeled mean, in standard deviations, with 95% intervals")
    alt = "The difference between the two samples in each column. "
    return style.finished(figure, alt + section(records).finding)


def _frame(records: Records) -> pd.DataFrame:
    record = records["samples"]
    names = ["labeled_mean", "unlabeled_mean", "labeled_sd", "unlabeled_sd"]
    names += ["difference", "p_mean", "p_spread"]
    if not record["columns"]:
        return pd.DataFrame(columns=names)
    values = np.vstack([record[name] for name in ("means", "sds", *names[4:])])
    return pd.DataFrame(values.T, pd.Index(record["columns"], name="column"), names)


TOPIC = Topic(
    "samples",
    distil,
    section,
    {"samples": draw},
    {"samples_differ": lambda records: records["samples"]["differ"], "samples": _frame},
)
