"""The bias that is left: what the regression misses, times how far the weights leave it unbalanced.

If δ is what the regression misses, the estimate's bias is mean α δ − L(δ). Here δ is fitted to the
held-out residuals of one half of the rows, and that imbalance is taken on the other half; then the
halves change places. So the fit's noise is independent of the imbalance, and averages out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Reals
from ppci_nb.checks.common import subsample, without_slopes
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import Stratum
from ppci_nb.core.nuisances import extended_layout, filled
from ppci_nb.core.replicate import Replicate
from ppci_nb.core.row_scores import RowScores
from ppci_nb.core.scores import Update
from ppci_nb.data.hashing import mix
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.followups.benchmarks import with_sample_only
from ppci_nb.followups.refining import needs_refining, refined
from ppci_nb.learners.contrast import Term
from ppci_nb.learners.features.bases import Columns
from ppci_nb.learners.features.inputs import Inputs
from ppci_nb.learners.features.training import Sample, cluster_sums
from ppci_nb.learners.riesz.problem import arm_indicators, arm_of

# In the estimate's standard errors. Past the second, a 95% interval covers two times in three.
NOTEWORTHY, _MAX_BIAS = 1.0, 1.5
# In the check's standard errors: for a part to count, and for their sum to be believed.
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
# Beyond this the fit is slow, and the probes have the power to judge alone.
_MAX_ROWS_TO_REFINE = 10_000
_PARTS = ("lines", "levels", "curves", "pairs")
_RIDGE_ROWS = 5.0
_MAX_PRODUCTS = 40
_MAX_PAIRED = 150
_MIN_Z = 4.0
# By how many numbers a grid spans: its cells along each, and among how many numbers it is sought.
_GRIDS = {1: (24, None), 2: (8, 7), 3: (4, 4)}
_REACH = 2.5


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
    bias, bias_se, part = _bias(replicate, _FIRST_LOOK)
    is_partial = any(len(stratum.sample) > _FIRST_LOOK for stratum, _ in replicate.held.strata)
    is_plain = abs(bias) > 2 * max(_MAX_BIAS * se, _MIN_Z * bias_se)
    if (
        is_partial
        and not is_plain
        and (abs(bias) > NOTEWORTHY * se or _MIN_Z * bias_se > 2 * _MAX_BIAS * se)
    ):
        bias, bias_se, part = _bias(replicate, _CLOSER_LOOK)
    size = abs(bias) / max(se, bias_se * _MIN_Z / _MAX_BIAS)
    missed = _MISSED[part]
    if size <= _MAX_BIAS and len(design.labeled) <= _MAX_ROWS_TO_REFINE and needs_refining(design):
        excess = _excess(replicate)
        if abs(excess) > size * se:
            bias, size, missed = excess, abs(excess) / se, "a pattern in the outcome"
    remedy = _REMEDY_FOR_DEFAULTS if replicate.held.has_finite_sample_term else REMEDY
    warning = Message(
        f"The regression misses {missed} that the weights do not balance either, which "
        f"biases the estimate by about {wording.number(bias)}, or {abs(bias) / se:.1f} standard "
        f"errors. {remedy}",
        "leftover-bias",
    )
    warnings = [warning] if size > _MAX_BIAS else []
    return {"bias": bias, "se": bias_se, "size": size, "remedy": remedy, "warnings": warnings}


def _bias(replicate: Replicate, most: int) -> tuple[float, float, str]:
    """The sum of the parts that stand out from noise, its standard error, and the largest part."""
    by_half, covariance = np.zeros((2, len(_PARTS))), np.zeros((len(_PARTS),) * 2)
    for layout, strata in _stages(replicate, most):
        for rows, parts in zip(strata, _contributions(layout, strata), strict=True):
            by_half += np.eye(2)[:, rows.half] @ parts.T
            centred = cluster_sums(parts.T - parts.mean(axis=1), rows.cluster)
            covariance += centred.T @ centred
    sums = by_half.sum(axis=0)
    counted = np.abs(sums) > _MIN_PART_Z * np.sqrt(np.diag(covariance))
    # A pattern shows in both halves, and a wild outcome in one.
    counted &= (by_half * np.sign(sums)).min(axis=0) > _MIN_SHARE_OF_A_HALF * np.abs(sums)
    se = float(np.sqrt(covariance[np.ix_(counted, counted)].sum().clip(min=0)))
    return float(sums @ counted), se, _PARTS[np.argmax(np.abs(sums * counted))]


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
            terms = [Term(sample.points, weight), *functional] if is_labeled else functional
            of_outcome.append(_Rows(sample.points, share, residual, terms, half, sample.cluster))
            continue
        riesz, surrogate_residual = stratum.gather(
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
        of_surrogate.append(
            _Rows(sample.points, kappa * share, surrogate_residual, terms, half, sample.cluster)
        )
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
    rows = np.sort(weighted[subsample(len(weighted), most)])
    sample = filled(stratum.sample.take(rows), held.nuisances[0].fill)
    unit = rows if held.split.clusters is None or sample.cluster is None else sample.cluster
    half = (mix(unit, 0) % np.uint64(2)).astype(np.int64)
    return rows, stratum.share[rows] / stratum.share[rows].sum(), sample, half


def _contributions(layout: Layout, strata: list[_Rows]) -> list[Floats]:
    """By stratum, (_PARTS, rows): each row's part of the imbalance of the other half's probe."""
    inputs = Inputs.fit(layout, strata[0].points.thinned(_FIRST_LOOK))
    tables: dict[tuple[int, int], _Features] = {}

    def table(points: Points) -> _Features:
        key = id(points.z), id(points.d) * layout.continuous
        if key not in tables:
            tables[key] = _table(inputs, points)
        return tables[key]

    known = [rows for rows in strata if rows.residual is not None]
    features = [table(rows.points) for rows in known]
    values, codes = np.hstack([t.values for t in features]), np.hstack([t.codes for t in features])
    joined = _Features(values, codes, features[0].numbers)
    share, residual, half = (
        np.concatenate([getattr(rows, name) for rows in known])
        for name in ("share", "residual", "half")
    )
    arm = np.concatenate([arm_of(layout, rows.points) for rows in known])
    probes = {}
    for cell in np.ndindex(2, layout.arms):
        inside = np.flatnonzero((half == cell[0]) & (arm == cell[1]) & (share > 0))
        if len(inside) >= _MIN_ROWS:
            probes[cell] = _Probe(joined.take(inside), share[inside], residual[inside])

    found = []
    for rows in strata:
        # Terms mostly share their covariates, which are then read once for each arm.
        weights: dict[_Features, Floats] = {}
        for term in rows.terms:
            by_arm = arm_indicators(layout, term.points) * term.coefficient
            weights[table(term.points)] = weights.get(table(term.points), 0.0) + by_arm
        found.append(total := np.zeros((len(_PARTS), len(rows.share))))
        for at, by_arm in weights.items():
            for (fitted_half, code), probe in probes.items():
                other = np.flatnonzero((rows.half != fitted_half) & (by_arm[code] != 0))
                total[:, other] += probe(at.take(other)) * by_arm[code, other]
    return found


def _table(inputs: Inputs, points: Points) -> _Features:
    dose = [points.d.clip(-4, 4)] if inputs.layout.continuous else []
    basis, numbers = inputs.dense, list(range(len(dose)))
    if inputs.rotation is None:
        basis = Columns(inputs.bounded)
        numbers += (len(dose) + np.searchsorted(inputs.bounded, inputs.numbers)).tolist()
    values = np.vstack([*dose, basis(inputs(points)).T], dtype=np.float32)
    codes = np.empty((0, len(points)), np.int64) if points.codes is None else points.codes.T
    return _Features(values, codes, numbers)


def _excess(replicate: Replicate) -> float:
    """The estimate, less what it would be if the default regression took up what the user's left.

    Penalised weights balance only part of a pattern that the regression misses, and a probe of the
    residuals sees only part of it, or none. This costs one fit of the default regression.
    """
    design, scores = replicate.held.design, RowScores.of_repeats([replicate.debiased])
    better = refined(scores, replace(design, study=with_sample_only(design.study)), 0)
    return float((scores.values - better.values).sum() / (scores.mass @ scores.among))


@dataclass(frozen=True, eq=False)
class _Features:
    """Some rows, with each array as (columns, rows)."""

    values: Reals
    """Standardised and bounded, in single precision."""
    codes: Integers
    numbers: list[int]
    """The columns of `values` that are no indicators."""

    def take(self, rows: Integers) -> _Features:
        return _Features(
            self.values.take(rows, axis=1), self.codes.take(rows, axis=1), self.numbers
        )


_Fit = Callable[[_Features], Reals]


class _Probe:
    """What can still be predicted of some residuals, by means that share no choice with the models.

    It is a sum of fits, each to what those before it left. They are hardly shrunk. They are judged
    on other rows, where their noise averages out, whereas shrinkage would hide just the faint and
    widespread patterns that the models are apt to miss.
    """

    def __init__(self, table: _Features, weight: Reals, residual: Reals) -> None:
        self._table, self._weight = table, weight / weight.mean()
        # The outcome's units could overflow single precision.
        self._unit = float(np.abs(residual).max()) or 1.0
        self._left = (residual - np.average(residual, weights=weight)) / self._unit
        self._fits: list[tuple[str, _Fit, float]] = []
        x = table.values
        self._centre = (x @ self._weight / len(weight)).astype(x.dtype)[:, None]
        scaled = (x - self._centre) * np.sqrt(self._weight, dtype=x.dtype)
        gram = (scaled @ scaled.T).astype(float) + (_RIDGE_ROWS + len(x) / 4) * np.eye(len(x))
        self._whitening = np.linalg.inv(np.linalg.cholesky(gram / len(weight))).astype(x.dtype)
        white = self._whitening @ (x - self._centre)

        slopes = (white @ self._score() / len(weight)) @ self._whitening
        self._add("lines", lambda rows: slopes @ rows.values)
        for column in range(len(table.codes)):
            known = pd.Index(np.unique(table.codes[column]))
            self._add_cells("levels", partial(_level, column, known), len(known) + 1)
        notable = self._add_products()
        for columns in self._grids(notable + (slopes * len(weight) ** 0.5) ** 2 / self._noise()):
            size = _GRIDS[len(columns)][0]
            self._add_cells("curves", partial(_cell, columns, size), size ** len(columns), _MIN_Z)
        self._add_pairs(white[:_MAX_PAIRED])

    def __call__(self, table: _Features) -> Reals:
        """(_PARTS, rows)."""
        parts = np.zeros((len(_PARTS), table.values.shape[1]))
        for part, fit, mean in self._fits:
            parts[_PARTS.index(part)] += fit(table) - mean
        return self._unit * parts

    def _score(self) -> Reals:
        return (self._weight * self._left).astype(np.float32)

    def _noise(self) -> float:
        return float(np.mean(self._score() ** 2)) or 1.0

    def _add(self, part: str, fit: _Fit) -> None:
        fitted = fit(self._table)
        mean = float(np.average(fitted, weights=self._weight))
        self._left = self._left - (fitted - mean)
        self._fits.append((part, fit, mean))

    def _add_cells(
        self, part: str, cell: Callable[[_Features], Integers], count: int, least_z: float = -np.inf
    ) -> None:
        """The mean in each cell, if these differ by more than sampling noise explains."""
        cells, score = cell(self._table), self._weight * self._left
        sums, squares = np.bincount(cells, score, count), np.bincount(cells, score**2, count)
        t2 = sums[squares > 0] ** 2 / squares[squares > 0]
        if t2.sum() - len(t2) > least_z * np.sqrt(2 * len(t2) + 1):
            means = sums / (np.bincount(cells, self._weight, count) + 0.5)
            self._add(part, lambda rows: means[cell(rows)])

    def _add_products(self) -> Reals:
        """The squares and products that stand out singly. Returns each column's largest t²."""
        x, score = self._table.values - self._centre, self._score()
        spread = x * x * np.abs(score)
        t2 = ((x * score) @ x.T) ** 2 / (spread @ spread.T + 1e-20)
        left, right = np.nonzero(np.triu(t2 > 4 * np.log(len(x) + 1) + 6))
        best = np.argsort(-t2[left, right])[:_MAX_PRODUCTS]
        # Their factors come too, as the lines were fitted without them.
        left, right = left[best], right[best]
        factors = np.union1d(left, right)

        def features(rows: _Features) -> Reals:
            first, second = (rows.values[j] - self._centre[j] for j in (left, right))
            return np.vstack([first * second, rows.values[factors]], dtype=float)

        if len(best):
            columns = features(self._table)
            columns -= np.average(columns, axis=1, weights=self._weight)[:, None]
            gram = (columns * self._weight) @ columns.T + _RIDGE_ROWS * np.eye(len(columns))
            slopes = np.linalg.solve(gram, columns @ score)
            self._add("curves", lambda rows: slopes @ features(rows))
        return t2.max(axis=0, initial=0.0)

    def _grids(self, importance: Reals) -> Iterator[tuple[int, ...]]:
        ranked = sorted(self._table.numbers, key=lambda j: -importance[j])
        for span, (_, most) in _GRIDS.items():
            yield from combinations(ranked[:most], span)

    def _add_pairs(self, white: Reals) -> None:
        """All squares and products at once. Those of whitened columns are nearly uncorrelated."""
        squares = white * white * np.sqrt(self._weight, dtype=white.dtype)
        sizes = squares @ squares.T + len(self._weight) / 10
        form = np.triu((white * self._score()) @ white.T / sizes)
        whitening = self._whitening[: len(white), : len(white)]
        form, centre = whitening.T @ form @ whitening, self._centre[: len(white)]

        def fit(rows: _Features) -> Reals:
            x = rows.values[: len(form)] - centre
            return np.einsum("ij,ij->j", x, form @ x)

        # As far as they are correlated after all, their separate slopes add up to too much.
        fitted = fit(self._table)
        fitted -= np.average(fitted, weights=self._weight)
        form *= min(self._score() @ fitted / (self._weight @ fitted**2 + 1e-300), 1.0)
        self._add("pairs", fit)


def _level(column: int, known: pd.Index, table: _Features) -> Integers:
    return known.get_indexer(table.codes[column]) % (len(known) + 1)


def _cell(columns: tuple[int, ...], size: int, table: _Features) -> Integers:
    cell = 0
    for j in columns:
        along = table.values[j] * np.float32(size / (2 * _REACH)) + np.float32(size / 2)
        cell = cell * size + np.minimum(np.maximum(along, 0), size - 1).astype(np.int64)
    return np.asarray(cell)


def section(records: Records) -> Section:
    record = records["leftover"]
    noteworthy = record["size"] > NOTEWORTHY
    finding = (
        "No pattern that both the regression and the weights miss could move the estimate much."
    )
    if noteworthy:
        finding = (
            "A pattern that both the regression and the weights miss moves the estimate by about "
            f"{wording.number(record['bias'])}."
        )
    explanation = (
        "Either model can make up for the other. This looks afresh for lines, levels, curves and "
        "interactions that predict the held-out residuals and are also out of balance. It cannot "
        "see a confounder that is not among the columns."
    )
    if record.get("only_curves"):
        finding += " The release that saved this result looked only for squares and products."
    return Section(
        "Leftover bias",
        finding,
        verdict(record, noteworthy),
        record.get("remedy", REMEDY) if noteworthy else "",
        [explanation],
    )


TOPIC = Topic(
    "leftover",
    distil,
    section,
    diagnostics={"leftover_bias": lambda records: records["leftover"]["bias"]},
)
