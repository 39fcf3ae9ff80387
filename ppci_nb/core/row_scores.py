"""Each row's debiased score, kept so that further questions need no refit.

The rows are the labeled ones, and then the sample of the unlabeled ones. For any f(Z) that the
treatment does not alter, Σ f × `values` estimates the target's mean of f × the effect: the
representer of f m is f α.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.debiasing import Debiased
from ppci_nb.core.estimation import Solution
from ppci_nb.core.finite_sample import size_of_an_error
from ppci_nb.core.influence import Influence
from ppci_nb.core.means import Targeted
from ppci_nb.core.scores import Scores
from ppci_nb.core.small_samples import effective_units, unseen_variance
from ppci_nb.core.sums import Contributions, Sums, Units
from ppci_nb.data import Rows
from ppci_nb.errors import Message


@dataclass(frozen=True, eq=False)
class Correction:
    """Weights times residuals, with an entry for each row."""

    weight: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class RowScores:
    """Of one combination of a design's components, averaged over the repeats."""

    strata: tuple[Rows, ...]
    mass: Floats
    """Each row's share of the target."""
    among: Floats
    """One in the rows that the effect is averaged over, such as the treated."""
    side: Floats
    """The sign that its weight should have, if that is known; else zero."""
    plug_in: Floats
    """m(X, γ)."""
    by_predictions: Correction
    """α (μ − γ), in every row."""
    by_labels: Correction
    """α (Y − μ) / π, in the labeled rows."""
    finite_sample_share: float
    """The share that finite samples add to the variance of the noise, for the whole effect."""
    error_size: float
    """See `finite_sample.size_of_an_error`."""
    has_fixed_sizes: bool
    unlabeled_rows: int
    """In all, and not only in the sample."""
    keys: tuple[Units | None, ...]
    """For each stratum; see `Design.keys_rows`."""

    @classmethod
    def of(cls, solution: Solution, number: int, combination: int = 0) -> RowScores:
        return cls.of_repeats([repeat.debiased[number] for repeat in solution.repeats], combination)

    @classmethod
    def of_repeats(cls, every: Sequence[Debiased], combination: int = 0) -> RowScores:
        design, strata = every[0].design, every[0].fit.held.strata
        along = design.combinations[combination]
        parts = np.swapaxes([_parts(fit.fit, along) for fit in every], 0, 1)
        added = np.mean([fit.finite_sample[0, combination] for fit in every])
        noise = np.mean(
            [
                fit.along(Contributions.of(fit.residual_part, design.labeled.cluster).root())[
                    0, combination
                ]
                for fit in every
            ]
        )
        source = design.study.unlabeled if design.unlabeled is not None else None
        return cls(
            (design.study.labeled, *([] if source is None else [source.sample])),
            np.concatenate([kappa * stratum.share for stratum, kappa in strata]),
            np.concatenate([stratum.sample.contrast.denominator for stratum, _ in strata]),
            parts[0][0],
            parts[1].mean(axis=0),
            _averaged(*parts[2:4]),
            _averaged(*parts[4:]),
            float(np.clip(added / (noise or np.inf), 0.0, None)),
            size_of_an_error(every[0].fit.held, parts[5][0, : len(design.labeled)]),
            not design.one_sample,
            0 if source is None else source.size,
            (
                design.labeled_keys,
                *([] if source is None else [design.unlabeled_keys(source.sample)]),
            ),
        )

    @property
    def values(self) -> Floats:
        corrections = (one.weight * one.residual for one in (self.by_predictions, self.by_labels))
        return self.mass * self.plug_in + sum(corrections)

    @property
    def weight(self) -> Floats:
        return self.by_labels.weight

    @property
    def noise(self) -> Floats:
        return self.by_labels.weight * self.by_labels.residual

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

    def influence(self, values: Floats, errors: Floats, slopes: Floats) -> Influence:
        """Of P estimates that are linear in the scores, to first order.

        `errors` are the rows' contributions, and `slopes` the derivatives in each row's score.
        Both are (rows, P).
        """
        size, cluster, keys = self.labeled_rows, self.strata[0].cluster, self.keys[0]
        by_stratum = np.split(errors, [size])[: len(self.strata)]
        if self.has_fixed_sizes:
            by_stratum = [
                part - np.outer(rows.weight / rows.weight.sum(), part.sum(axis=0))
                for rows, part in zip(self.strata, by_stratum, strict=True)
            ]
        unlabeled, clusters = None, np.inf
        if len(self.strata) > 1:
            rows = self.strata[1]
            unlabeled = Contributions.of(by_stratum[1], rows.cluster, self.keys[1])
            clusters = Sums.of(rows, errors[size:, :0], None).clusters
        weights, residual = slopes[:size] * self.weight[:size, None], self.by_labels.residual[:size]
        through_residuals = weights * residual[:, None]
        unseen = unseen_variance(weights, residual, self.error_size)
        widened = Contributions.of(
            np.sqrt(self.finite_sample_share) * through_residuals, cluster, keys
        )
        return Influence.of_rows(
            values,
            through_residuals,
            by_stratum[0] - through_residuals,
            weights,
            cluster,
            keys,
            unlabeled,
            clusters,
            widened.apart(0) + Contributions(np.diag(np.sqrt(unseen))),
        )

    @property
    def effective_units(self) -> float:
        """How many equally informative labeled rows, or clusters, the whole effect rests on."""
        weights = self.weight[: self.labeled_rows, None]
        return float(effective_units(weights, self.strata[0].cluster)[0])

    @property
    def notes(self) -> list[Message]:
        if len(self.strata) == 1 or len(self.strata[1]) == self.unlabeled_rows:
            return []
        return [
            Message(
                f"This uses a random {len(self.strata[1]):,} of the {self.unlabeled_rows:,} "
                "unlabeled rows, as no more are held in memory. The intervals allow for that.",
                "sample-of-rows",
            )
        ]


def _parts(fit: Targeted, along: Floats) -> Floats:
    """(6, rows): `side`, `plug_in`, and each correction's two parts, for one draw of the folds."""
    held = fit.held

    def of_rows(scores: Scores, fold: int) -> Floats:
        update, sample, nil = fit.updates[fold], scores.sample, np.zeros(len(scores.sample))
        plug_in, is_labeled = scores.plug_in(update) @ along, not np.isnan(sample.y[0])
        if not (is_labeled or held.design.has_surrogates):
            return np.column_stack([nil, plug_in, nil, nil, nil, nil])
        in_arm, fitted, factor = (
            along[scores.component],
            scores.fitted(update),
            sample.points.factor,
        )
        side = nil if factor is None else np.sign(in_arm * factor)
        gap = [in_arm * scores.riesz, fitted - scores.regression(update)]
        error = [in_arm * scores.residual_weight, sample.y - fitted] if is_labeled else [nil, nil]
        return np.column_stack(
            [side, plug_in, *(gap if held.design.has_surrogates else [nil, nil]), *error]
        )

    parts = []
    for stratum, kappa in held.strata:
        parts.append(found := stratum.gather(of_rows))
        found[:, [2, 4]] *= np.outer(stratum.share, [kappa, 1.0])
    return np.vstack(parts).T


def _averaged(weights: Floats, residuals: Floats) -> Correction:
    """Over the repeats, so that their product is the average product."""
    weight, product = weights.mean(axis=0), np.mean(weights * residuals, axis=0)
    return Correction(weight, np.divide(product, weight, out=0 * product, where=weight != 0))
