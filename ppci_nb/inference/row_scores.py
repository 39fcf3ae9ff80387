"""Each row's debiased score, kept so that further questions need no refit.

The rows are the labeled ones, and then the sample of the unlabeled ones. For any f(Z) that the
treatment does not alter, Σ f × `values` estimates the target's mean of f × the effect: the
representer of f m is f α.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data import Rows
from ppci_nb.inference.estimation import Solution
from ppci_nb.inference.means import Targeted
from ppci_nb.inference.sums import Contributions, Units, by_cluster, effective_size


@dataclass(frozen=True, eq=False)
class RowScores:
    """Of one combination of a design's components, averaged over the repeats."""

    strata: tuple[Rows, ...]
    mass: Floats
    """Each row's share of the target."""
    among: Floats
    """One in the rows that the effect is averaged over, such as the treated."""
    effect: Floats
    """m(X, γ), with the predictions' term."""
    weight: Floats
    """Of the residual; zero in unlabeled rows."""
    residual: Floats
    widening: float
    """The share that finite samples add to the variance of the noise, for the whole effect."""
    has_fixed_sizes: bool
    unlabeled_rows: int
    """In all, and not only in the sample."""

    @classmethod
    def of(cls, solution: Solution, number: int, combination: int = 0) -> RowScores:
        every = [repeat.debiased[number] for repeat in solution.repeats]
        design, strata = every[0].design, every[0].fit.held.strata
        along = design.combinations[combination]
        effects, weights, residuals = np.swapaxes([_parts(own.fit, along) for own in every], 0, 1)
        mean_weight = weights.mean(axis=0)
        corrections = np.mean(weights * residuals, axis=0)
        added = np.mean([own.allowance[0, combination] for own in every])
        noise = np.mean(
            [
                own.along(Contributions.of(own.noise, design.labeled.cluster).root())[
                    0, combination
                ]
                for own in every
            ]
        )
        source = design.study.unlabeled if design.unlabeled is not None else None
        return cls(
            (design.study.labeled, *([] if source is None else [source.sample])),
            np.concatenate([kappa * stratum.share for stratum, kappa in strata]),
            np.concatenate([stratum.sample.contrast.denominator for stratum, _ in strata]),
            effects.mean(axis=0),
            mean_weight,
            np.divide(corrections, mean_weight, out=0 * corrections, where=mean_weight != 0),
            float(np.clip(added / (noise or np.inf), 0.0, None)),
            not design.one_sample,
            0 if source is None else source.size,
        )

    @property
    def values(self) -> Floats:
        return self.mass * self.effect + self.weight * self.residual

    @property
    def labeled_rows(self) -> int:
        return len(self.strata[0])

    @property
    def units(self) -> Units | None:
        """The clusters, if every row has one."""
        clusters = [rows.cluster for rows in self.strata if rows.cluster is not None]
        return np.concatenate(clusters) if len(clusters) == len(self.strata) else None

    def frame(self, columns: list[Hashable]) -> pd.DataFrame:
        return pd.concat([rows.frame[columns] for rows in self.strata], ignore_index=True)

    def root(self, rows: Floats, slopes: Floats) -> Floats:
        """Of the covariance of P estimates. Both arrays are (rows, P).

        `rows` are the contributions to their errors, and `slopes` their derivatives in `values`.
        """
        total, start = Contributions(rows[:0]), 0
        for stratum in self.strata:
            own, start = rows[start : start + len(stratum)], start + len(stratum)
            if self.has_fixed_sizes:
                own = own - np.outer(stratum.weight / stratum.weight.sum(), own.sum(axis=0))
            total += Contributions.of(own, stratum.cluster)
        noise = (slopes * (self.weight * self.residual)[:, None])[: self.labeled_rows]
        added = Contributions.of(noise, self.strata[0].cluster).root()
        return np.vstack([total.root(), np.sqrt(self.widening) * added])

    def effective_units(self, slopes: Floats) -> Floats:
        """(P,): how many equally informative labeled rows, or clusters, each estimate rests on."""
        loads = (slopes * self.weight[:, None])[: self.labeled_rows] ** 2
        if (cluster := self.strata[0].cluster) is not None:
            loads = by_cluster(loads, cluster).to_numpy()
        return np.array([effective_size(own) for own in loads.T])

    @property
    def notes(self) -> list[str]:
        if len(self.strata) == 1 or len(self.strata[1]) == self.unlabeled_rows:
            return []
        return [
            f"This uses a random {len(self.strata[1]):,} of the {self.unlabeled_rows:,} unlabeled "
            "rows, as no more are held in memory. The intervals allow for that."
        ]


def _parts(fit: Targeted, along: Floats) -> Floats:
    """(3, rows): `effect`, `weight` and `residual` under one draw of the folds."""
    held, labeled = fit.held, fit.held.labeled
    effects = [
        stratum.gather(lambda scores, fold: scores.effects(fit.updates[fold])) @ along
        for stratum, _ in held.strata
    ]
    fitted = labeled.gather(lambda scores, fold: scores.fitted(fit.updates[fold]))
    in_arm = along[held.design.question.component(labeled.sample.points)]
    parts = np.zeros((3, sum(map(len, effects))))
    parts[0] = np.concatenate(effects)
    parts[1:, : len(fitted)] = (
        labeled.share * held.residual_weight * in_arm,
        labeled.sample.y - fitted,
    )
    return parts
