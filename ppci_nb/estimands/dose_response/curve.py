"""`DoseResponse`: the projection of E γ(d, Z) on a spline b(d), under the tapered spread of doses.

With m and α those of the tapered mean, β solves

    Σ [ m(X, b (γ − bᵀβ)) + b(D) α (Y − γ) ] = 0,

since the representer of f ↦ m(X, b f) is b(D) α. With predictions, Y is their pseudo-outcome.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.choices import make_analysis
from ppci_nb.core.curves import Curve, Projected, inverse, knots_for, points_within, spline
from ppci_nb.core.estimates import Label
from ppci_nb.core.estimation import VarianceParts, solve
from ppci_nb.core.findings import answer_of
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.problem import Along, Derived, Problem
from ppci_nb.core.row_scores import RowScores
from ppci_nb.core.scores import Scores
from ppci_nb.core.sums import variances
from ppci_nb.data.calls import Call
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.base import treatment_of
from ppci_nb.estimands.dose_response import DoseResponse, Span
from ppci_nb.io.origin import show

_CHECKS = (
    *("copies", "judge", "overlap", "extrapolation", "holes", "weights", "balance", "samples"),
    *("predictions", "size", "regression", "leftover"),
)


class DoseCurve(Problem):
    def __init__(self, call: Call, estimand: DoseResponse) -> None:
        self._analysis, self._knots = make_analysis(call), estimand.knots
        self.designs = self._analysis.designs
        if len(self.designs) > 1:
            raise InputError(
                f"The outcome {show(self.designs[0].study.response.column)} holds classes, and a "
                "curve needs numbers. Make a column that is 1 for one class and 0 for the rest."
            )

    def answer(self) -> Derived:
        auxiliary, design = answer_of(solve(self._analysis)), self.designs[0]
        study, span, treatment = design.study, design.question.contrast, treatment_of(design.study)
        assert isinstance(span, Span)
        scores = RowScores.of(auxiliary.solution, 0)
        fit = _Fit(scores, [own.debiased[0].fit.held for own in auxiliary.solution.repeats], span)
        doses = treatment.center + treatment.scale * span.doses
        low, high = treatment.center + treatment.scale * np.array(span.shown)
        at = points_within(doses, low, high).round(12 - int(np.log10(np.abs(doses).max())))
        knots = knots_for(doses[span.taper(span.doses) > 0], len(doses), self._knots)
        label = Label(study.response.column, None, None, "mean")
        try:
            curve = Curve.of(fit.project, knots, at, label)
        except np.linalg.LinAlgError:
            raise InputError(
                f"The doses of {show(treatment.name)} are too few for {len(knots)} knots. Give "
                "fewer as knots=."
            ) from None
        parts, contributions = fit.parts(knots, curve)
        return Derived(
            auxiliary.solution,
            curve.estimates,
            auxiliary.findings,
            asked=replace(
                design.question,
                phrase=f"the mean of {study.response.phrase} if everyone had {treatment.name} = "
                f"{wording.number(at[0])}, the lowest dose on the curve",
            ),
            sampled=design,
            variance_parts=parts,
            contributions=contributions,
            along=Along(str(treatment.name), curve.equality),
            models=auxiliary.findings[0].models,
            only_checks=_CHECKS,
            notes=[
                Message(
                    f"The curve is a natural spline with {len(knots)} knots. The checks are "
                    "for its average over the doses.",
                    "reading-guide",
                ),
                *scores.notes,
            ],
            warnings=curve.warnings,
            hidden=[study.response.column],
            settings={"knots": len(knots)},
        )


class _Fit:
    """Doses are in the user's units. Arrays have the rows of `RowScores`."""

    def __init__(self, scores: RowScores, helds: Sequence[HeldOut], span: Span) -> None:
        self._scores, treatment = scores, treatment_of(helds[0].design.study)
        samples = [stratum.sample for stratum, _ in helds[0].strata]
        terms = list(zip(*(sample.contrast.terms for sample in samples), strict=True))
        doses = np.array([np.concatenate([own.points.d for own in pair]) for pair in terms])
        self._doses = treatment.center + treatment.scale * doses
        self._masses = scores.mass * [np.concatenate([own.coefficient for own in p]) for p in terms]
        self._fitted = np.mean(
            [np.vstack([s.gather(_at_terms) for s, _ in held.strata]).T for held in helds], axis=0
        )
        # All of a row's score that is taken at its own dose.
        self._at_own = scores.values - np.sum(self._masses * self._fitted, axis=0)
        own = np.concatenate([sample.points.d for sample in samples])
        own = np.nan_to_num(own).clip(span.doses[0], span.doses[-1])
        self._own = treatment.center + treatment.scale * own

    def project(self, knots: Floats) -> Projected:
        beta, slopes, noise, averaging = self._solved(knots)
        return Projected(
            beta,
            self._scores.root(noise + averaging, slopes),
            lambda combinations: self._scores.effective_units(slopes @ combinations.T),
        )

    def parts(self, knots: Floats, curve: Curve) -> tuple[list[VarianceParts], Floats]:
        """For each point; and the labeled rows' contributions to the first."""
        _, slopes, noise, averaging = self._solved(knots)
        is_labeled = (np.arange(len(noise)) < self._scores.labeled_rows)[:, None]
        root = partial(self._scores.root, slopes=0 * slopes)
        labeled, unlabeled = (
            variances(root(averaging * own) @ curve.combinations.T)
            for own in (is_labeled, ~is_labeled)
        )
        total = curve.estimates.se**2
        rest = (total - labeled - unlabeled).clip(min=0)
        rows = np.column_stack([rest, labeled, unlabeled, np.nan * total, total])
        first = (noise + averaging)[: self._scores.labeled_rows] @ curve.combinations[0]
        return [VarianceParts(*row) for row in rows.tolist()], first

    def _solved(self, knots: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """β; and by row, its slopes, its errors through the residuals, and its other errors."""
        at_terms, own = spline(knots, self._doses), spline(knots, self._own)
        weighted = at_terms * self._masses[..., None]
        back = inverse(np.einsum("jnp,jnq->pq", weighted, at_terms, optimize=True))
        beta = back @ (np.einsum("jnp,jn->p", weighted, self._fitted) + self._at_own @ own)
        rows = np.einsum("jnp,jn->np", weighted, self._fitted - at_terms @ beta)
        noise = own * self._scores.noise[:, None]
        return beta, own @ back, noise @ back, (rows + own * self._at_own[:, None] - noise) @ back


def _at_terms(scores: Scores, fold: int) -> Floats:
    return np.column_stack(list(scores.unmoved_terms()))
