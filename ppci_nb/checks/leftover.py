"""The bias that is left: what the regression misses, times how far the weights leave it unbalanced.

If δ is what the regression misses, the estimate's bias is mean α δ − L(δ). Here δ is fitted to the
held-out residuals of one half of the rows, and that imbalance is taken on the other half; then the
halves change places. So the fit's noise is independent of the imbalance, and averages out.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.checks import second_opinion
from ppci_nb.checks.common import some_of, without_slopes
from ppci_nb.checks.probes import PARTS, Probe, Table
from ppci_nb.core.findings import Findings, Replicate
from ppci_nb.core.heldout import Stratum
from ppci_nb.core.nuisances import extended_layout, filled
from ppci_nb.core.scores import Update
from ppci_nb.data.hashing import mix
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.display.topic import Record
from ppci_nb.learners.contrast import Term
from ppci_nb.learners.features.bases import Columns
from ppci_nb.learners.features.clustering import cluster_sums
from ppci_nb.learners.features.inputs import Inputs
from ppci_nb.learners.features.training import Sample
from ppci_nb.learners.riesz.problem import arm_indicators, arm_of

# In the estimate's standard errors. Past the second, a 95% interval covers two times in three.
NOTEWORTHY, _MAX_BIAS = 1.0, 1.5
# In the check's own standard errors: for a part to count, and for their sum to be believed.
_MIN_PART_Z, _MIN_Z = 2.0, 3.0
_MIN_SHARE_OF_A_HALF = 0.2
_FIRST_LOOK, _CLOSER_LOOK = 12_000, 200_000
_MIN_ROWS = 15
_MISSED = {
    "lines": "a trend in the outcome",
    "levels": "differences between the levels of a category",
    "curves": "a curve in the outcome",
    "pairs": "a curve or many small interactions in the outcome",
}
REMEDY = "Use a more flexible regression= or riesz=, such as the defaults."
_REMEDY_FOR_DEFAULTS = (
    "Add columns that state what matters, such as a known product or index; compare with another "
    "regression=; or label more rows."
)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some rows of one stratum, for one of the regressions."""

    points: Points
    share: Floats
    residual: Floats | None
    terms: list[Term]
    """Those of mean α f − L(f), each row's share included."""
    half: Integers
    cluster: NDArray[np.uint64] | None


def distil(findings: Findings) -> Record | None:
    replicate, se = findings.replicates[0], findings.estimates.se[0]
    design = findings.design
    if se == 0 or not (
        design.study.layout.features or design.study.layout.continuous or design.has_surrogates
    ):
        return None
    bias, own_se, part = _bias(replicate, _FIRST_LOOK)
    is_partial = any(len(stratum.sample) > _FIRST_LOOK for stratum, _ in replicate.held.strata)
    if is_partial and (abs(bias) > NOTEWORTHY * se or _MIN_Z * own_se > 2 * _MAX_BIAS * se):
        bias, own_se, part = _bias(replicate, _CLOSER_LOOK)
    size = abs(bias) / max(se, own_se * _MIN_Z / _MAX_BIAS)
    missed = _MISSED[part]
    if size <= _MAX_BIAS and second_opinion.applies(replicate):
        excess = second_opinion.excess(replicate)
        if abs(excess) > size * se:
            bias, size, missed = excess, abs(excess) / se, "a pattern in the outcome"
    remedy = _REMEDY_FOR_DEFAULTS if replicate.held.has_finite_sample_term else REMEDY
    warning = (
        f"The regression misses {missed} that the weights do not balance either, which "
        f"biases the estimate by about {wording.number(bias)}, or {abs(bias) / se:.1f} standard "
        f"errors. {remedy}"
    )
    warnings = [warning] if size > _MAX_BIAS else []
    return {"bias": bias, "se": own_se, "size": size, "remedy": remedy, "warnings": warnings}


def _bias(replicate: Replicate, most: int) -> tuple[float, float, str]:
    """The sum of the parts that stand out from chance, its standard error, and the largest part."""
    by_half, covariance = np.zeros((2, len(PARTS))), np.zeros((len(PARTS),) * 2)
    for layout, strata in _stages(replicate, most):
        for rows, own in zip(strata, _contributions(layout, strata), strict=True):
            by_half += np.eye(2)[:, rows.half] @ own.T
            centred = cluster_sums(own.T - own.mean(axis=1), rows.cluster)
            covariance += centred.T @ centred
    sums = by_half.sum(axis=0)
    counted = np.abs(sums) > _MIN_PART_Z * np.sqrt(np.diag(covariance))
    # A pattern shows in both halves, and a wild outcome in one.
    counted &= (by_half * np.sign(sums)).min(axis=0) > _MIN_SHARE_OF_A_HALF * np.abs(sums)
    se = float(np.sqrt(covariance[np.ix_(counted, counted)].sum().clip(min=0)))
    return float(sums @ counted), se, PARTS[np.argmax(np.abs(sums * counted))]


def _stages(replicate: Replicate, most: int) -> Iterator[tuple[Layout, list[_Rows]]]:
    """One for γ. With predictions there is another for μ, and γ is fitted to μ in all rows."""
    held, gradient = replicate.held, replicate.gradient
    design, layout = held.design, held.design.study.layout
    of_outcome, of_surrogate = [], []
    for stratum, kappa in held.strata:
        picked, share, sample, half = _some(replicate, stratum, most)
        is_labeled = stratum is held.labeled
        weight = share * replicate.residual_weight[picked] if is_labeled else 0 * share
        residual = sample.y - replicate.fitted[picked] if is_labeled else None
        functional = [
            Term(term.points, -kappa * share * gradient[term.component] * term.coefficient)
            for term in without_slopes(sample.contrast.terms)
        ]
        if not design.has_surrogates:
            terms = [Term(sample.points, weight)] * is_labeled + functional
            of_outcome.append(_Rows(sample.points, share, residual, terms, half, sample.cluster))
            continue
        riesz, gap = stratum.gather(
            lambda scores, fold: np.column_stack(
                [
                    scores.riesz * gradient[scores.component],
                    scores.fitted(Update()) - scores.regression(Update()),
                ]
            )
        )[picked].T
        riesz, points = kappa * share * riesz, sample.extended_points
        terms = [Term(points, weight - riesz)]
        of_outcome.append(_Rows(points, share, residual, terms, half, sample.cluster))
        terms = [Term(sample.points, riesz), *functional]
        of_surrogate.append(_Rows(sample.points, kappa * share, gap, terms, half, sample.cluster))
    yield extended_layout(design.study), of_outcome
    if of_surrogate and not design.is_mean and (layout.features or layout.continuous):
        yield layout, of_surrogate


def _some(
    replicate: Replicate, stratum: Stratum, most: int
) -> tuple[Integers, Floats, Sample, Integers]:
    """A bounded sample of the rows that have weight: places, shares, the rows and their halves."""
    held, weighted = replicate.held, np.flatnonzero(stratum.share > 0)
    # A policy's integral evaluates each row at many doses.
    most = most * 4 // max(len(stratum.sample.contrast.terms), 4)
    rows = np.sort(weighted[some_of(len(weighted), most)])
    sample = filled(stratum.sample.take(rows), held.nuisances[0].fill)
    unit = rows if held.split.clusters is None or sample.cluster is None else sample.cluster
    half = (mix(unit, 0) % np.uint64(2)).astype(np.int64)
    return rows, stratum.share[rows] / stratum.share[rows].sum(), sample, half


def _contributions(layout: Layout, strata: list[_Rows]) -> list[Floats]:
    """By stratum, (PARTS, rows): each row's part of the imbalance of the other half's probe."""
    inputs = Inputs.fit(layout, strata[0].points)
    tables: dict[tuple[int, int], Table] = {}

    def table(points: Points) -> Table:
        key = id(points.z), id(points.d) * layout.continuous
        if key not in tables:
            tables[key] = _table(inputs, points)
        return tables[key]

    known = [rows for rows in strata if rows.residual is not None]
    own = [table(rows.points) for rows in known]
    values, codes = np.hstack([t.values for t in own]), np.hstack([t.codes for t in own])
    joined = Table(values, codes, own[0].numbers)
    share, residual, half = (
        np.concatenate([getattr(rows, name) for rows in known])
        for name in ("share", "residual", "half")
    )
    arm = np.concatenate([arm_of(layout, rows.points) for rows in known])
    probes = {}
    for cell in np.ndindex(2, layout.arms):
        inside = np.flatnonzero((half == cell[0]) & (arm == cell[1]) & (share > 0))
        if len(inside) >= _MIN_ROWS:
            probes[cell] = Probe(joined.take(inside), share[inside], residual[inside])

    found = []
    for rows in strata:
        # Terms mostly share their covariates, which are then read once for each arm.
        weights: dict[Table, Floats] = {}
        for term in rows.terms:
            by_arm = arm_indicators(layout, term.points) * term.coefficient
            weights[table(term.points)] = weights.get(table(term.points), 0.0) + by_arm
        found.append(total := np.zeros((len(PARTS), len(rows.share))))
        for at, by_arm in weights.items():
            for (fitted_half, code), probe in probes.items():
                other = np.flatnonzero((rows.half != fitted_half) & (by_arm[code] != 0))
                total[:, other] += probe(at.take(other)) * by_arm[code, other]
    return found


def _table(inputs: Inputs, points: Points) -> Table:
    dose = [points.d.clip(-4, 4)] if inputs.layout.continuous else []
    basis, numbers = inputs.dense, list(range(len(dose)))
    if inputs.rotation is None:
        basis = Columns(inputs.bounded)
        numbers += (len(dose) + np.searchsorted(inputs.bounded, inputs.numbers)).tolist()
    values = np.vstack([*dose, basis(inputs(points)).T], dtype=np.float32)
    codes = np.empty((0, len(points)), np.int64) if points.codes is None else points.codes.T
    return Table(values, codes, numbers)
