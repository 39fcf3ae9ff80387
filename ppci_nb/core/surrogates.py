"""An experiment's effect on an outcome that only another table has, through surrogates S.

With h = E[Y | S, Z] in that table, α the experiment's weights and γ = E[h | D, Z], an arm's mean is

    [ E α h + E ω (Y − h) ]   +   [ E m(γ) + α (h − γ)  −  E α h ],

where ω is the representer, over the first table, of f ↦ E α f in the experiment. The first bracket
is a debiased mean like any other. The second has mean zero, and takes out the covariates' noise.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.estimation import Solution
from ppci_nb.core.influence import Influence
from ppci_nb.core.question import Question
from ppci_nb.core.scores import Scores, Update
from ppci_nb.core.sums import Contributions, Units, by_cluster, variances
from ppci_nb.data.records import Rows, Study
from ppci_nb.learners.contrast import Contrast, Term, mean_contrast
from ppci_nb.learners.features.training import Sample

_MIN_IN_AN_ARM, _ROWS_FOR_A_FEATURE = 15, 5


@dataclass(frozen=True)
class WeightedSums:
    """Means of a regression over the second table, each weighted by one of its `columns`."""

    columns: Sequence[Hashable]
    names_an_arm = False

    @classmethod
    def is_a_contrast(cls) -> bool:
        return False

    def bind(self, study: Study, smooth: bool) -> Question:
        def question(column: Hashable) -> Question:
            return Question("SurrogateIndex", "the weighted mean", partial(_weighted, column))

        first, *others = map(question, self.columns)
        return replace(first, companions=tuple(others))


def _weighted(column: Hashable, rows: Rows) -> Contrast:
    weight = rows.frame[column].to_numpy(float)
    return Contrast.of(rows.points, Term(rows.points.at(rows.points.d), weight))


def index_of(solution: Solution) -> tuple[Floats, Floats]:
    """h, averaged over the repeats: held out in the first table, and in all the second's rows."""
    design = solution.analysis.designs[0]
    assert design.study.unlabeled is not None and design.study.unlabeled.reduce is not None
    helds = [repeat.helds[0] for repeat in solution.repeats]

    def predicted(rows: Rows) -> list[tuple[Integers, Floats]]:
        sample, values = (
            Sample.of(rows, mean_contrast(rows.points)),
            np.zeros(len(rows)),
        )
        for held in helds:
            fold = held.split.unlabeled(rows) % held.split.folds
            for number in np.unique(fold):
                inside = np.flatnonzero(fold == number)
                values[inside] += Scores(
                    design.question, sample.take(inside), held.nuisances[number]
                ).fitted(Update())
        return [(rows.position, values / len(helds))]

    positions, values = map(
        np.concatenate, zip(*design.study.unlabeled.reduce(predicted, list.__add__), strict=True)
    )
    own = [held.labeled.gather(lambda scores, fold: scores.fitted(Update())) for held in helds]
    return np.mean(own, axis=0), values[np.argsort(positions)]


def with_first_table(
    of_index: Influence, weighted: Influence, shift: Floats, keys: Units
) -> Influence:
    """The P estimates `of_index`, moved by `shift`, with the first table's part of their error.

    `weighted` has the first bracket for the same P rows, and `keys` name the first table's rows.
    """
    repeats = 1 + max(rows.repeat for rows in weighted.labeled)
    errors = np.sum([rows.errors[0] @ rows.into for rows in weighted.labeled], axis=0) / repeats
    own = Contributions.of(errors, weighted.labeled[0].cluster, keys).final()
    lacking = variances(weighted.root) - variances(weighted.parts.unlabeled) - variances(own.root())
    total = of_index.errors + own + Contributions(np.diag(np.sqrt(lacking.clip(min=0))))
    parts = replace(
        of_index.parts,
        residual=own.root(),
        plug_in=errors[:0],
        unlabeled=of_index.root,
        asymptotic=(of_index.errors + own).root(),
        corrected=total.root(),
    )
    in_experiment = [replace(rows, sample="experiment", events=None) for rows in of_index.labeled]
    labeled = [replace(rows, events=None) for rows in weighted.labeled] + in_experiment
    return Influence(of_index.labels, of_index.values + shift, total, parts, labeled)


def direct_effect(
    residual: Floats, is_treated: Floats, features: Floats, weight: Floats, cluster: Units | None
) -> dict[str, float] | None:
    """The treatment's coefficient for Y − h, beside the features of S and Z; None with few rows."""
    fewest = min(is_treated.sum(), len(residual) - is_treated.sum())
    if fewest < _MIN_IN_AN_ARM:
        return None
    x = np.column_stack([np.ones(len(residual)), np.nan_to_num(features)])[
        :, : len(residual) // _ROWS_FOR_A_FEATURE
    ]
    root = np.sqrt(weight)[:, None]
    both = root * np.column_stack([is_treated, residual])
    d, y = (both - root * x @ np.linalg.lstsq(root * x, both)[0]).T
    if d @ d < 1e-6 * weight.sum():
        return None
    estimate = d @ y / (d @ d)
    errors = (d * (y - estimate * d) / (d @ d))[:, None]
    errors = errors if cluster is None else by_cluster(errors, cluster).to_numpy()
    se = np.linalg.norm(errors) * np.sqrt(
        len(d) / (len(d) - x.shape[1] - 1) * len(errors) / max(len(errors) - 1, 1)
    )
    return {
        "estimate": estimate,
        "se": se,
        "p_value": 2 * ndtr(-abs(estimate) / max(se, 1e-300)),
        "rows": len(d),
    }
