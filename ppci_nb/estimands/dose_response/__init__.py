"""The mean outcome along a continuous treatment.

E γ(d, Z) at one dose has no representer. What has one is its mean over the doses as they are spread
in the data, tapered to nothing at the ends of a range: α = taper(D) f(D) / f(D | Z). This is that
mean. `equations/dose_response.py` multiplies it by functions of the dose to get the curve.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.hashing import mix
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, treatment_of
from ppci_nb.estimands.declaration import Feature, Words, flag, refusing, treatment_column
from ppci_nb.estimands.prose import OfMeans
from ppci_nb.estimands.references import Citations
from ppci_nb.learners.contrast import Contrast, Term

_DOSES_PER_ROW = 10
# Shares of the labeled doses: left out at each end, and over which the taper falls beyond that.
_TAIL, _TAPER = 0.1, 0.08
# A dose is supported if this share of the target could have had it, by these tails of the errors.
_SUPPORTED, _RAREST = 0.9, 0.005
_PILE = 0.05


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
            len(ends) == 2 and all(isinstance(end, Real) for end in ends) and ends[0] < ends[1]
        )
        if self.doses is not None and not is_range:
            raise InputError(f"doses= must be two numbers, the lower first, not {self.doses!r}.")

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


def check_knots(knots: object) -> None:
    if knots is not None and not (isinstance(knots, Integral) and 2 <= int(knots) <= 30):
        raise InputError(f"knots= must be a whole number from 2 to 30, not {knots!r}.")


@dataclass(frozen=True, eq=False)
class Span:
    """The standardised doses that the curve is fitted over. Calling it gives rows' contrast."""

    doses: Floats
    """Those of the labeled rows, ascending."""
    shown: tuple[float, float]
    """The range that is reported, beyond which the taper starts."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, study: Study, asked: tuple[float, float] | None) -> Span:
        treatment = treatment_of(study)
        doses, piles = _without_piles(np.sort(study.labeled.points.d[study.labeled.weight > 0]))

        def in_units(*values: float) -> list[str]:
            return [wording.number(treatment.center + treatment.scale * own) for own in values]

        notes = tuple(
            f"Many rows have {treatment.name} = {pile}, where the outcome may jump, so the curve "
            "leaves that dose out. To compare it with the rest, use ATE."
            for pile in in_units(*piles)
        )
        supported, warnings = doses[_is_supported(study, doses)], list[str]()
        if asked is None:
            tails = np.quantile(doses, [_TAIL, 1 - _TAIL], method="nearest")
            inside = supported[(supported >= tails[0]) & (supported <= tails[1])]
        else:
            low, high = (np.array(asked) - treatment.center) / treatment.scale + [-1e-9, 1e-9]
            inside = doses[(doses >= low) & (doses <= high)]
        if len(np.unique(inside)) < 3:
            raise InputError(_no_range(treatment.name, asked, len(supported) < len(doses) / 2))
        if not np.isin(inside[[0, -1]], supported).all():
            where = " to ".join(in_units(*supported[[0, -1]])) if len(supported) else "no range"
            warnings.append(
                f"Poor overlap: most kinds of row are seen at {treatment.name} of {where}, and "
                "doses= goes beyond that. The curve there is extrapolated, which its band may not "
                "allow for."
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
        return Contrast(observed, tuple(terms), np.sum([own.coefficient for own in terms], axis=0))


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
