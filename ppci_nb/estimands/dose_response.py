"""The mean outcome along a continuous treatment.

E γ(d, Z) at one dose has no representer. What has one is its mean over the doses as they are spread
in the data, tapered to nothing at the ends of a range: α = taper(D) f(D) / f(D | Z). This is that
mean. The engine projects it on a spline in the dose, which gives the curve.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.answer import Along, Answer
from ppci_nb.core.curves import Curves, check_knots, knots_for, points_within, spline
from ppci_nb.core.estimates import Label
from ppci_nb.core.influence import FullDataInfluence
from ppci_nb.core.projection import Basis, DoseScores
from ppci_nb.data.hashing import mix
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.base import (
    Engine,
    Estimand,
    Influence,
    Question,
    causal_assumptions,
    treatment_of,
)
from ppci_nb.estimands.declaration import Feature, Words, flag, refusing, treatment_column
from ppci_nb.estimands.prose import OfMeans
from ppci_nb.estimands.references import Citations
from ppci_nb.io.origin import show
from ppci_nb.learners.contrast import Contrast, Term
from ppci_nb.ranges import brief, is_number

_DOSES_PER_ROW = 10
# Shares of the labeled doses: left out at each end, and over which the taper falls beyond that.
_TAIL, _TAPER = 0.1, 0.08
# A dose is supported if this share of the target could have had it, by these tails of the errors.
_SUPPORTED, _RAREST = 0.9, 0.005
_PILE = 0.05
_CHECKS = (
    *("copies", "judge", "overlap", "extrapolation", "unseen", "weights", "balance", "samples"),
    *("predictions", "size", "regression", "leftover"),
)


class _Prose(OfMeans):
    has_finite_sample_term = False

    @property
    def subject(self) -> str:
        return "dose-response curve"

    @property
    def short_subject(self) -> str:
        return "Dose-response"

    @property
    def has_tests(self) -> bool:
        return False

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        return f"{super().row_name(term, point, is_leading)} at {self.fit.axis} = {point}"

    def opening(self, cite: Citations) -> str:
        fit, knots = self.fit, self.fit.settings.get("knots")
        what = "the share of a class" if fit.has_classes else "the mean"
        return (
            f"We estimated the dose-response curve: {what} of {fit.outcomes[0]} if everyone had "
            f"the same {fit.axis}, from {fit.points[0]} to {fit.points[-1]}, as a natural spline"
            f"{f' with {knots} knots' if knots else ''}."
        )

    def likewise(self) -> Iterator[str]:
        if self.fit.has_classes:
            yield "for each other class"

    def estimator(self, cite: Citations) -> Iterator[str]:
        yield "The curve is the projection of the debiased scores on the spline."


@dataclass(frozen=True)
class DoseResponse(Estimand):
    """The mean outcome if everyone had one dose of `treatment`, for each of a range of doses.

    `result.table` has a row for each dose, in `at`, and its simultaneous intervals are a band for
    the whole curve. By default the range is where the data support it; `doses=(low, high)` sets it.
    The curve is a spline, with more `knots` the more labels there are.
    """

    treatment: Hashable = treatment_column("dose")
    doses: tuple[float, float] | None = flag(
        "pair", "The lowest and the highest dose of the curve.", None, advanced=True
    )
    knots: int | None = flag("integer", "The knots of its spline.", None, advanced=True)

    words = Words(
        "Dose-response curve",
        help="The mean outcome if everyone had the same dose, along the doses that the data "
        "support.",
        example="--outcome earnings --treatment hours",
        question="How does the outcome change along a dose?",
        saved_as=("Mean outcome",),
        order=6,
    )
    prose = _Prose
    refuses = refusing(
        Feature.TARGET_LAW,
        Feature.LEARN_POLICY,
        per="A ratio of two curves is not a spline in the dose, so the band would not cover it. "
        "Give both columns as outcomes, and divide at one dose with result.combine.",
        who_benefits="A row's effect is a whole curve here, and not one number to explain. Use "
        "by= in estimate, or ask this of an AME or a Shift.",
    )

    def __post_init__(self) -> None:
        check_knots(self.knots)
        ends = self.doses if isinstance(self.doses, tuple | list) else ()
        is_range = (
            len(ends) == 2
            and all(is_number(end) or end in (-np.inf, np.inf) for end in ends)
            and ends[0] < ends[1]
        )
        if self.doses is not None and not is_range:
            raise InputError(
                f"doses= must be two numbers, the lower first, not {brief(self.doses)}.",
                code="bad-option",
                option="doses",
            )

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return Needs(self.treatment, "continuous")

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment, span = treatment_of(study), Span.of(study, self.doses)
        return Question(
            "Mean outcome",
            f"the mean of {study.response.phrase} over a range of doses of {treatment.name}",
            span,
            causal_assumptions(treatment, "each kind of row could have had each dose on the curve"),
            means={"mean": (1.0,)},
            are_outcome_means=True,
            notes=span.notes,
            warnings=span.warnings,
        )

    def estimate(self, engine: Engine) -> Answer:
        engine = engine.on(replace(engine.call, keys_rows=True))  # The classes' curves covary.
        solution = engine.cross_fit()
        designs = solution.analysis.designs
        study, span = designs[0].study, designs[0].question.contrast
        assert isinstance(span, Span)
        treatment = treatment_of(study)
        doses = treatment.center + treatment.scale * span.doses
        low, high = treatment.center + treatment.scale * np.array(span.shown)
        at = points_within(doses, low, high).round(12 - int(np.log10(np.abs(doses).max())))
        knots = knots_for(doses[span.taper(span.doses) > 0], len(doses), self.knots)

        def basis(knots: Floats) -> Basis:
            def at_doses(dose: Floats) -> Floats:
                inside = dose.clip(span.doses[0], span.doses[-1])  # Beyond it, no row has weight.
                return spline(knots, treatment.center + treatment.scale * inside)

            return at_doses

        def with_finer(knots: Floats) -> Influence:
            fits = solution.repeats[0].debiased
            return Influence.stack([DoseScores(fit).coefficients(basis(knots)) for fit in fits])

        try:
            at_knots, confounding = engine.project(solution, basis(knots), spline(knots, at))
        except np.linalg.LinAlgError:
            raise InputError(
                f"The doses of {show(treatment.name)} are too few for {len(knots)} knots"
                f"{' in one of the groups' if study.groups else ''}. Give fewer as knots=.",
                code="too-few-rows",
                option="knots",
            ) from None
        labels = [
            Label(study.response.column, design.study.response.label, group, "mean", design=number)
            for number, design in enumerate(designs)
            for group in (None, *study.groups)
        ]
        curves = Curves.of(at_knots, with_finer, knots, at, labels)
        guide = (
            f"The curve is a natural spline with {len(knots)} knots. The checks are for its "
            "average over the doses."
        )
        phrase = (
            f"the mean of {study.response.phrase} if everyone had {treatment.name} = "
            f"{wording.number(at[0])}, the lowest dose on the curve"
        )
        answer = engine.answer(
            curves.influence,
            question=replace(designs[0].question, phrase=phrase),
            along=Along(str(treatment.name), curves.equality),
            confounding=confounding,
            only_checks=_CHECKS,
            notes=[Message(guide, "reading-guide")],
            warnings=curves.warnings,
            settings={"knots": len(knots)},
        )
        return replace(answer, partly_observed=answer.partly_observed or [study.response.column])

    def full_data(self, engine: Engine) -> tuple[Sequence[Label], FullDataInfluence]:
        """Labels are chosen for the curve's average over the doses."""
        influence = engine.table_of_means().influence
        assert influence.full_data is not None
        return influence.labels, influence.full_data

    @property
    def error_scale(self) -> Literal["linear"]:
        return "linear"


@dataclass(frozen=True, eq=False)
class Span:
    """The standardised doses that the curve is fitted over. Calling it gives rows' contrast."""

    doses: Floats
    """Those of the labeled rows, ascending."""
    shown: tuple[float, float]
    """The range that is reported, beyond which the taper starts."""
    notes: tuple[Message, ...]
    warnings: tuple[Message, ...]

    @classmethod
    def of(cls, study: Study, asked: tuple[float, float] | None) -> Span:
        treatment = treatment_of(study)
        doses, piles = _without_piles(np.sort(study.labeled.points.d[study.labeled.weight > 0]))

        def in_units(*values: float) -> list[str]:
            return [wording.number(treatment.center + treatment.scale * dose) for dose in values]

        notes = tuple(
            Message(
                f"Many rows have {treatment.name} = {pile}, where the outcome may jump, so the "
                "curve leaves that dose out. To compare it with the rest, use ATE.",
                "piled-dose",
            )
            for pile in in_units(*piles)
        )
        supported, warnings = doses[_is_supported(study, doses)], list[Message]()
        if asked is None:
            tails = np.quantile(doses, [_TAIL, 1 - _TAIL], method="nearest")
            inside = supported[(supported >= tails[0]) & (supported <= tails[1])]
        else:
            low, high = (np.array(asked) - treatment.center) / treatment.scale + [-1e-9, 1e-9]
            inside = doses[(doses >= low) & (doses <= high)]
        if len(np.unique(inside)) < 3:
            raise InputError(
                _no_range(treatment.name, asked, len(supported) < len(doses) / 2),
                code="no-overlap",
                option="doses",
            )
        if not np.isin(inside[[0, -1]], supported).all():
            where = " to ".join(in_units(*supported[[0, -1]])) if len(supported) else "no range"
            warnings.append(
                Message(
                    f"Poor overlap: most kinds of row are seen at {treatment.name} of {where}, and "
                    "doses= goes beyond that. The curve there is extrapolated, which its band may "
                    "not allow for.",
                    "poor-overlap",
                    option="doses",
                )
            )
        start, stop = np.searchsorted(doses, inside[0]), np.searchsorted(doses, inside[-1], "right")
        margin = round(_TAPER * len(doses))
        fitted = doses[max(start - margin, 0) : stop + margin]
        return cls(fitted, (inside[0], inside[-1]), notes, tuple(warnings))

    def taper(self, dose: Floats) -> Floats:
        (low, high), (first, last) = self.shown, self.doses[[0, -1]]
        rise = (dose - first) / (low - first) if low > first else dose >= low
        fall = (last - dose) / (last - high) if last > high else dose <= high
        return np.nan_to_num(np.minimum(rise, fall).clip(0, 1) * 1.0)

    def __call__(self, rows: Rows) -> Contrast:
        """Each row takes evenly spaced quantiles from a start of its own, so none has a pile."""
        start, terms = mix(rows.position, 0) / 2.0**64, []
        for step in range(_DOSES_PER_ROW):
            place = ((start + step) / _DOSES_PER_ROW * len(self.doses)).astype(np.int64)
            dose = self.doses[place.clip(max=len(self.doses) - 1)]
            taper = self.taper(dose)
            terms.append(Term(rows.points.at(dose, taper), taper / _DOSES_PER_ROW))
        observed = rows.points.at(rows.points.d, self.taper(rows.points.d))
        return Contrast(
            observed, tuple(terms), np.sum([term.coefficient for term in terms], axis=0)
        )


def _without_piles(doses: Floats) -> tuple[Floats, list[float]]:
    """An end of the range that many rows share, as the zero of those who take none."""
    values, counts = np.unique(doses, return_counts=True)
    piles = [
        float(values[end])
        for end, inner in ((0, 1), (-1, -2))
        if counts[end] > max(_PILE * len(doses), 4 * counts[inner])
    ]
    return doses[~np.isin(doses, piles)], piles


def _is_supported(study: Study, doses: Floats) -> Mask:
    """By a ridge regression of the dose on the covariates, whose errors are taken to be alike."""
    from sklearn.linear_model import RidgeCV

    labeled = study.labeled
    if not labeled.points.z.shape[1]:
        return np.ones(len(doses), dtype=bool)
    z, others = np.nan_to_num(labeled.points.z), study.unlabeled
    model = RidgeCV(np.geomspace(1, 100 * len(z), 12)).fit(z, labeled.points.d)
    low, high = np.quantile(labeled.points.d - model.predict(z), [_RAREST, 1 - _RAREST])
    target = z if others is None else np.vstack([z, np.nan_to_num(others.sample.points.z)])
    usual = np.sort(model.predict(target))
    within = np.searchsorted(usual, doses - low + 1e-9) - np.searchsorted(
        usual, doses - high - 1e-9
    )
    return within >= _SUPPORTED * len(usual)


def _no_range(name: Hashable, asked: object, is_confounded: bool) -> str:
    if asked is not None:
        return (
            f"The labeled rows have under three values of {name!r} within doses={asked}. Widen it."
        )
    if is_confounded:
        return (
            f"No overlap: the covariates so nearly settle {name!r} that no range of doses is open "
            "to most rows, and there is no curve for everyone. Use AME or Shift, which keep each "
            "row near its own dose."
        )
    return f"Most rows have one of two values of {name!r}, too few for a curve. Use ATE."
