"""Do the arms have the sizes, and the balance, that `propensity=` foretells?

A score test of Σ (1{D = d} − e_d); and if e varies, also of the same sum along e. Where whole
clusters were assigned, each counts once. Balance is the same test along each covariate.
"""

from collections.abc import Iterator
from functools import partial
from operator import add

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.design import Design
from ppci_nb.core.findings import Findings
from ppci_nb.data.assignment import Assignment
from ppci_nb.data.covariates import settles
from ppci_nb.data.design import read_clusters
from ppci_nb.data.records import Rows
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.io.origin import Origin, show

_SIGNIFICANCE = 0.001
_REMEDY = (
    "Rows may have been lost, filtered or logged twice in one arm, which biases the effect. Find "
    "out why before you rely on it; or correct propensity=. If whole groups were assigned, pass "
    "cluster=."
)
_IF_UNBALANCED = (
    "If the treatment affected it, leave it out of the covariates. If the chance of treatment "
    "depended on it, give propensity= as a column, or leave propensity out."
)


def distil(findings: Findings) -> Record | None:
    design = findings.design
    if design.assignment is None or design.companion:
        return None
    record = max(_tests(design, design.assignment), key=lambda test: test["p_value"])
    warning = Message(
        f"Sample-ratio mismatch: {_sizes(record)} ({wording.p_value(record['p_value'])}). "
        f"{_REMEDY}",
        "sample-ratio",
        option="propensity",
    )
    if record["p_value"] < _SIGNIFICANCE:
        return record | {"warnings": [warning]}
    return record | {"warnings": list(_of_imbalance(design, design.assignment))}


def _is_of_the_experiment(design: Design) -> bool:
    """Whether the unlabeled rows must be; if not, they may be of another population."""
    study = design.study
    return study.single_table or design.has_surrogates or study.roles.needs.treatment_in_unlabeled


def _of_imbalance(design: Design, assignment: Assignment) -> Iterator[Message]:
    """Only with every row that was assigned in hand, since those that are labeled may differ."""
    study, others = design.study, design.study.unlabeled
    parts, features = [study.labeled], study.layout.features
    if others is not None and _is_of_the_experiment(design):
        if not others.has_treatment or len(others.sample) < others.size:
            return
        parts.append(others.sample)
    if design.left_out is not None or not features:
        return
    units = pd.concat([_units(assignment, rows) for rows in parts], ignore_index=True)
    z = np.vstack([rows.points.z[rows.points.d >= 0] for rows in parts])
    t = _balance_statistics(units, np.nan_to_num(z), len(assignment.treatment.levels))
    if (p_value := min(2 * t.size * float(ndtr(-t.max())), 1.0)) < _SIGNIFICANCE:
        column = features[int(t.max(axis=0).argmax())].column
        yield Message(
            f"The arms of {assignment.treatment.name} differ in {show(column)} by more than "
            f"randomisation explains ({wording.p_value(p_value)}). {_IF_UNBALANCED}",
            "unbalanced-arms",
            option="propensity",
            column=column,
        )


def _balance_statistics(units: pd.DataFrame, z: Floats, arms: int) -> Floats:
    """(arms, features): |Σ (1{D = d} − e_d) z| over its standard error.

    That is the larger of the design's and the sample's, as either errs low for a rare feature.
    """
    e, z = units[list(range(arms))].to_numpy(float), z - z.mean(axis=0)
    surprise = (units["arm"].to_numpy()[:, None] == np.arange(arms)) - e
    variance = np.maximum((e * (1 - e)).T @ z**2, (surprise**2).T @ z**2)
    if "cluster" in units:
        cluster = units["cluster"].fillna(-1 - units.index.to_series()).to_numpy()
        for arm in range(arms):
            sums = pd.DataFrame(surprise[:, [arm]] * z).groupby(cluster).sum().to_numpy()
            variance[arm] = np.maximum(variance[arm], np.sum(sums**2, axis=0))
    return np.asarray(np.abs(surprise.T @ z) / np.sqrt(variance.clip(min=1e-12)))


def _tests(design: Design, assignment: Assignment) -> Iterator[Record]:
    """A second table that has the treatment may be of the experiment, or of another population."""
    study, others = design.study, design.study.unlabeled
    is_theirs = _is_of_the_experiment(design)
    own = [_units(assignment, study.labeled)]
    if (left_out := design.left_out) is not None:
        arm, name = (
            assignment.treatment.places(left_out[assignment.treatment.name]),
            study.roles.cluster,
        )
        cluster = None if name is None else read_clusters(left_out[name], Origin("the data"))
        own.append(_frame(arm, assignment.chances(left_out), cluster))
    if others is None or not is_theirs:
        yield _test(assignment, own)
    if others is not None and (is_theirs or others.has_treatment):
        if (
            others.reduce is None
            or len(others.sample) == others.size
            or study.labeled.cluster is not None
        ):
            yield _test(
                assignment,
                [*own, _units(assignment, others.sample)],
                len(others.sample) < others.size,
            )
        else:
            yield _test(assignment, own, False, others.reduce(partial(_of_rows, assignment), add))


def _units(assignment: Assignment, rows: Rows) -> pd.DataFrame:
    return _frame(
        np.nan_to_num(rows.points.d, nan=-1), assignment.chances(rows.frame), rows.cluster
    )


def _frame(arm: np.ndarray, chances: Floats, cluster: np.ndarray | None) -> pd.DataFrame:
    frame = pd.DataFrame(chances).assign(
        arm=arm, **({} if cluster is None else {"cluster": cluster})
    )
    return frame[arm >= 0]


def _of_rows(assignment: Assignment, rows: Rows) -> Floats:
    return _moments(_units(assignment, rows), len(assignment.treatment.levels))


def _moments(units: pd.DataFrame, arms: int) -> Floats:
    """(2 + Q, Q): the observed and the expected sums of Q statistics, then their covariance."""
    e = units[list(range(arms))].to_numpy(float)
    is_in = units["arm"].to_numpy()[:, None] == np.arange(arms)
    factors = np.column_stack([np.ones(len(e)), e[:, 0]])
    observed, expected = (
        (factors[:, :, None] * v[:, None]).reshape(len(e), 2 * arms) for v in (is_in, e)
    )
    own = np.einsum("ij,ik,ia,ab->jakb", factors, factors, e, np.eye(arms), optimize=True)
    covariance = own.reshape(2 * arms, -1) - expected.T @ expected
    return np.vstack([observed.sum(axis=0), expected.sum(axis=0), covariance])


def _test(
    assignment: Assignment,
    parts: list[pd.DataFrame],
    is_sampled: bool = False,
    further: Floats | float = 0.0,
) -> Record:
    """With `is_sampled`, the unlabeled rows in memory stand for many more, so only they count."""
    units, arms = (
        pd.concat(parts[-1:] if is_sampled else parts, ignore_index=True),
        len(assignment.treatment.levels),
    )
    by_cluster = all("cluster" in part for part in parts) and settles(
        units["cluster"].to_numpy(), units["arm"].to_numpy(float)
    )
    moments = _moments(units.drop_duplicates("cluster") if by_cluster else units, arms) + further
    spread, axes = np.linalg.eigh(moments[2:])
    kept = spread > 1e-9 * spread[-1]
    statistic = np.sum(((moments[0] - moments[1]) @ axes[:, kept]) ** 2 / spread[kept])
    return {
        "treatment": str(assignment.treatment.name),
        "arms": list(map(str, assignment.treatment.levels)),
        "unit": "cluster" if by_cluster else "row",
        "observed": moments[0, :arms],
        "expected": moments[1, :arms],
        "p_value": float(chdtrc(kept.sum(), statistic)),
    }


def _sizes(record: Record) -> str:
    observed, expected = (
        " : ".join(f"{n:,.0f}" for n in record[name]) for name in ("observed", "expected")
    )
    return (
        f"the arms of {record['treatment']} have {observed} {record['unit']}s, where {expected} "
        "were expected"
    )


def section(records: Records) -> Section:
    record = records["sample_ratio"]
    columns = zip(record["arms"], record["observed"], record["expected"], strict=True)
    rows = [[wording.shortened(arm), f"{seen:,.0f}", f"{due:,.1f}"] for arm, seen, due in columns]
    return Section(
        "Sample ratio",
        f"{wording.sentence(_sizes(record))} ({wording.p_value(record['p_value'])}).",
        verdict(record),
        _advice(record),
        ["The treatment was randomised, so no check of confounding applies."],
        [Table(["Arm", "Observed", "Expected"], rows)],
    )


def _advice(record: Record) -> str:
    if record["p_value"] < _SIGNIFICANCE:
        return _REMEDY
    return " ".join(record["warnings"])


def _diagnostic(records: Records) -> Record:
    record = records["sample_ratio"]
    by_arm = {
        name: dict(zip(record["arms"], record[name].tolist(), strict=True))
        for name in ("observed", "expected")
    }
    return {"p_value": record["p_value"], **by_arm}


TOPIC = Topic("sample_ratio", distil, section, diagnostics={"sample_ratio": _diagnostic})
