"""Each comparison's effect, with every row's contribution to its error.

With covariates it is debiased as any ATT is. With none it is a difference of means. A group too
small to be cross-fitted is compared with a ridge regression of the others on the covariates.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.estimation import solve
from ppci_nb.core.findings import Answer, answer_of
from ppci_nb.core.sums import effective_size
from ppci_nb.data.calls import Call
from ppci_nb.estimands import Mean
from ppci_nb.estimands.did import SignedArms
from ppci_nb.estimands.did.comparisons import Comparison
from ppci_nb.estimands.did.outcomes import Outcomes
from ppci_nb.estimands.did.table import LongTable

_MIN_ROWS, _MIN_CLUSTERS = 15, 8
_RIDGE, _MAX_LEVERAGE = 1.0, 0.9
# Of the untreated rows' effective number, under the regression's weights, over the cohort's size.
_MIN_RELATIVE_SIZE = 0.25
_ARM, _CLUSTER, _WEIGHT = "DiD group", "DiD cluster", "DiD weight"


@dataclass(frozen=True, eq=False)
class Effect:
    value: float
    errors: Floats
    """For each of the comparison's rows."""
    stand_ins: Floats | None = None
    """Like `errors`, if the cohort is one cluster: the controls' errors stand in for its own."""
    is_extrapolated: bool = False


class Effects:
    def __init__(self, table: LongTable, outcomes: Outcomes) -> None:
        self._table, self._outcomes = table, outcomes
        self.answers: list[Answer] = []
        """Of those that were cross-fitted."""
        self.linear: set[int] = set()
        """The cohorts that were too small for that."""

    def of(self, comparisons: Sequence[Comparison]) -> Iterator[tuple[int, Effect]]:
        """By their places. Those with the same rows share their folds and their weights."""
        table, alike = self._table, dict[tuple[object, ...], list[int]]()
        for place, own in enumerate(comparisons):
            unit = table.adoption.unit
            rows = own.rows if unit is None or table.has_changing_inputs else unit[own.rows]
            alike.setdefault((rows.tobytes(), own.arm.tobytes()), []).append(place)
        for places in alike.values():
            some = [comparisons[place] for place in places]
            yield from zip(places, self._of_same_rows(some), strict=True)

    def _of_same_rows(self, some: Sequence[Comparison]) -> list[Effect]:
        table, first = self._table, some[0]
        values = [self._outcomes.of_comparison(own) for own in some]
        cluster = table.cluster[first.rows]
        z = np.empty((len(first.rows), 0))
        if table.covariates:
            clusters = pd.Series(cluster).groupby(first.arm).nunique().min()
            is_large = np.bincount(first.arm).min() >= _MIN_ROWS and all(map(np.ptp, values))
            if is_large and clusters >= max(_MIN_CLUSTERS, table.call.options["folds"]):
                return self._cross_fitted(some, values)
            self.linear.add(first.cohort)
            noise = np.random.default_rng(0).normal(size=len(z))
            (study,) = self._call(first, {"a stand-in outcome": noise}).studies()
            z = np.nan_to_num(study.labeled.points.z)
        return [_linear(first, y, z, table.weight[first.rows], cluster) for y in values]

    def _cross_fitted(self, some: Sequence[Comparison], values: Sequence[Floats]) -> list[Effect]:
        table, first, names = self._table, some[0], self._table.adoption.names
        columns = {
            f"{table.outcome} of cohort {names[own.cohort]} in {names[own.period]}": y
            for own, y in zip(some, values, strict=True)
        }
        call = self._call(first, columns)
        call.frame[_ARM] = np.array([*first.signs])[first.arm]
        solution = solve(make_analysis(replace(call, estimand=SignedArms(_ARM, first.signs))))
        self.answers.append(answer_of(solution))
        effects = []
        for number, gradient in enumerate(solution.jacobian):
            errors = np.mean([own.influence(number, gradient) for own in solution.repeats], axis=0)
            seen = np.linalg.norm(np.bincount(table.cluster[first.rows], errors))
            # The standard error has the allowances for finite samples.
            errors *= solution.estimates.se[number] / (seen or 1.0)
            effects.append(Effect(float(solution.estimates.values[number]), errors))
        return effects

    def _call(self, own: Comparison, outcomes: dict[str, Floats]) -> Call:
        table = self._table
        frame = table.call.frame.iloc[own.rows][list(table.covariates)]
        cluster, weight = table.cluster[own.rows], table.weight[own.rows]
        roles = {
            "cluster": _CLUSTER if len(np.unique(cluster)) < len(cluster) else None,
            "weights": _WEIGHT if np.ptp(weight) > 0 else None,
        }
        design = zip(roles.values(), (cluster, weight), strict=True)
        frame = frame.assign(**outcomes, **{name: values for name, values in design if name})
        call = Call(frame, None, Mean(), table.call.options)
        return call.having(
            outcome=[*outcomes], predictions=None, labeling="auto", bounds=None, **roles
        ).having(covariates=None if table.call.covariates is None else table.covariates)


def _linear(own: Comparison, y: Floats, z: Floats, weight: Floats, cluster: Integers) -> Effect:
    """Each other arm's regression is read at the cohort's covariates, so it is a weighted mean."""
    is_last = own.arm == len(own.signs) - 1
    share = weight[is_last] / weight[is_last].sum()
    errors, stand_ins = np.zeros((2, len(y)))
    effect, sizes, is_lone = y[is_last], [], _for_few(cluster[is_last]) == 0
    for arm, sign in enumerate([*own.signs.values()][:-1]):
        inside = own.arm == arm
        mass = weight[inside] / weight[inside].mean()
        centre = np.average(z[inside], axis=0, weights=mass)
        x, there = z[inside] - centre, z[is_last] - centre
        solver = np.linalg.solve(x.T * mass @ x + _RIDGE * np.eye(len(centre)), x.T * mass)
        level, slopes = np.average(y[inside], weights=mass), solver @ y[inside]
        effect = effect + sign * (level + there @ slopes)
        implied = mass / mass.sum() + share @ there @ solver
        leverage = np.einsum("np,pn->n", x, solver).clip(max=_MAX_LEVERAGE)
        residual = (y[inside] - level - x @ slopes) / np.sqrt(1 - leverage)
        errors[inside] = sign * implied * residual * _for_few(cluster[inside])
        sizes.append(effective_size(implied) / min(effective_size(mass), effective_size(share)))
        if is_lone and arm < len(own.signs) // 2:  # The arms of the controls come first.
            stand_ins[inside] = errors[inside] * np.sqrt(len(np.unique(cluster[inside])))
    value = float(share @ effect)
    errors[is_last] = share * (effect - value) * _for_few(cluster[is_last])
    return Effect(value, errors, stand_ins if is_lone else None, min(sizes) < _MIN_RELATIVE_SIZE)


def _for_few(cluster: Integers) -> float:
    """Makes up for errors taken about their own mean. One cluster shows none of its own."""
    count = len(np.unique(cluster))
    return float(np.sqrt(count / (count - 1))) if count > 1 else 0.0
