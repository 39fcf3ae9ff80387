"""A user's own linear functional."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.data.treatment import MAX_ARMS
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands import support
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.declaration import Feature, Words, flag, refusing
from ppci_nb.estimands.probing import Preview, columns_read, require_row_wise
from ppci_nb.estimands.prose import OfMeans
from ppci_nb.estimands.tracing import ROLE, Map, Trace, linear_trace, trace
from ppci_nb.io.origin import show
from ppci_nb.learners.contrast import Contrast, Term, arm_contrast


class _Prose(OfMeans):
    @property
    def subject(self) -> str:
        return "custom functional"


@dataclass(frozen=True)
class Functional(Estimand):
    """The target population's mean of `m(rows, gamma)`, for any `m` that is linear in `gamma`.

    `rows` is a pandas frame, and `gamma` takes a frame like it and returns an array:
    `lambda rows, gamma: gamma(rows.assign(d=1)) - gamma(rows.assign(d=0))`.

    - `m` must be a weighted sum of `gamma`'s values for the same row. Constants, products, ratios,
      thresholds and means over rows are refused. For an effect within a group, use `by=`.
    - The first column that `m` alters is the treatment, so leave it out of `covariates=`. Any
      others that it alters are covariates.
    - Columns derived from an altered one, such as its square, do not follow it. Leave them out.
    - A column that `m` only reads is adjusted for unless `covariates=` omits it.
    """

    m: Map = flag("function", "The function m(rows, gamma).", label="Function")

    words = Words(
        "A functional of your own",
        help="The mean of m(rows, gamma), for any function m that is linear in the regression "
        "gamma.",
        example="--outcome earnings --m {code}contrast",
        question="Something else, which a function of mine defines",
        is_causal=True,
        order=1000,
    )
    prose = _Prose
    refuses = refusing(
        Feature.PER,
        Feature.LEARN_POLICY,
        who_benefits="A functional may alter the covariates themselves, and then a row's score is "
        "not its effect given them. Use by= in estimate.",
    )

    def __post_init__(self) -> None:
        if not callable(self.m):
            raise InputError(
                f"Functional takes a function m(rows, gamma), not {self.m!r}.",
                code="bad-function",
                option="m",
            )

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        preview = Preview(frame, outcome)
        rows = preview.rows.drop(columns=[preview.outcome])
        traced = linear_trace(self.m, rows)
        altered = traced.altered()
        name, kind = _treatment(preview, traced, altered)
        if name is not None and name in map(preview.header.find, covariates or ()):
            raise InputError(
                f"{ROLE} alters {show(name)}, which is therefore the treatment, and always in the "
                "regression. Leave it out of covariates.",
                code="column-in-two-roles",
                option="covariates",
            )

        def behaviour(rows: pd.DataFrame) -> Any:
            again = trace(self.m, rows)
            values = (asked[name] for asked in again.asked for name in altered)
            return np.array([*again.coefficients, *values], dtype=object)

        read = columns_read(behaviour, rows, ROLE, name)
        # Being read, as a weight is, does not stop a column from being adjusted for by default.
        adjusted = (*altered, *(read if covariates is None else ()))
        return Needs(
            name,
            kind,
            name in read,
            covariates=tuple(other for other in dict.fromkeys(adjusted) if other != name),
            carried=tuple(other for other in read if other != name and other not in adjusted),
        )

    def bind(self, study: Study, smooth: bool) -> Question:
        m, layout, needs = self.m, study.layout, study.roles.needs
        traced = linear_trace(m, study.labeled.frame)
        terms = _terms(traced, study.labeled.points, layout)
        require_row_wise(lambda rows: _on_a_wave(trace(m, rows), layout), traced.rows, ROLE)
        _require_modelled(traced, layout)
        if not np.any(_on_a_wave(traced, layout)):
            raise InputError(
                f"{ROLE} is zero in every labeled row, whatever the regression.",
                code="zero-effect",
                option="m",
            )
        # Then the representer's sign is known, which every loss but the squared needs.
        by_arm = (
            not (layout.continuous or needs.treatment_in_unlabeled)
            and set(needs.carried) <= set(study.roles.covariates or ())
            and all(term.points.z is study.labeled.points.z for term in terms)
        )
        calls = len(terms)

        def contrast(rows: Rows) -> Contrast:
            terms = _terms(linear_trace(m, rows.frame), rows.points, layout)
            if by_arm and all(term.points.z is rows.points.z for term in terms):
                coefficients, every = np.zeros((len(rows), layout.arms)), np.arange(len(rows))
                for term in terms:
                    coefficients[every, term.points.d.astype(int)] += term.coefficient
                return arm_contrast(rows.points, coefficients, range(layout.arms), known=True)
            if by_arm or len(terms) != calls:
                raise InputError(
                    f"{ROLE} uses gamma differently in the labeled and the unlabeled rows. It must "
                    "make the same calls, and alter the same columns, in any table.",
                    code="bad-function",
                    option="m",
                )
            return Contrast.of(rows.points, *terms)

        return Question(
            "Functional",
            f"the mean of a custom functional of the regression of {study.response.phrase}",
            contrast,
            ("Overlap: labeled rows resemble every row at which the functional calls gamma.",),
            warnings=tuple(d for name in traced.altered() for d in _warnings(traced, name, smooth)),
        )


def _treatment(preview: Preview, traced: Trace, altered: list[Hashable]) -> tuple[Hashable, Any]:
    """The altered column to model as the treatment, if any can be, and its kind."""
    for name in altered:
        treatment = preview.as_treatment(name)
        if treatment is None or (len(altered) > 1 and traced.rows[name].isna().any()):
            continue
        if not treatment.levels:
            return name, "continuous"
        with suppress(InputError):
            for asked in traced.asked:
                treatment.codes(asked.get(name, []), ROLE)
            return name, "discrete"
        # Between or beyond a few numeric levels, they are doses.
        is_dose = len(treatment.levels) > 2 and traced.rows[name].dtype.kind == "f"
        return name, "continuous" if is_dose else "discrete"
    return None, "either"


def _terms(traced: Trace, observed: Points, layout: Layout) -> list[Term]:
    terms = []
    for asked, coefficient in zip(traced.asked, traced.coefficients, strict=True):
        points = layout.encode(asked)
        unknown = np.isnan(points.z) & ~np.isnan(observed.z)
        if unknown.any() or np.isnan(points.d).any():
            features = (
                f.column for f, bad in zip(layout.features, unknown.T, strict=True) if any(bad)
            )
            name = next(features, layout.treatment and layout.treatment.name)
            raise InputError(
                f"{ROLE} sets {show(name)} to a gap, or to a level that no labeled row has. Use "
                "values that the labeled rows have.",
                code="unseen-level",
                option="m",
            )
        same_levels = np.array_equal(np.asarray(points.codes), np.asarray(observed.codes))
        if same_levels and np.array_equal(points.z, observed.z, equal_nan=True):
            points = observed.at(points.d)  # One matrix serves all the terms.
        terms.append(Term(points, coefficient))
    return terms


def _on_a_wave(traced: Trace, layout: Layout) -> Floats:
    """The functional of a function that answers to every column, with rounding error removed."""
    direction = np.cos(np.arange(len(layout.features)))
    waves = [
        np.sin(0.7 + 1.3 * points.d + np.nan_to_num(points.z) @ direction)
        for points in map(layout.encode, traced.asked)
    ]
    values = np.sum(traced.coefficients * waves, axis=0)
    return np.where(np.abs(values) > 1e-14 * np.abs(traced.coefficients).sum(axis=0), values, 0.0)


def _require_modelled(traced: Trace, layout: Layout) -> None:
    modelled = {covariate.name for covariate in layout.covariates}
    for name in traced.altered():
        if name not in modelled and not (layout.treatment and layout.treatment.name == name):
            raise InputError(
                f"{ROLE} alters {show(name)}, which the regression leaves out: in the labeled "
                "rows it is constant, a copy of another column, or not among the covariates.",
                code="constant-column",
                option="m",
            )


def _warnings(traced: Trace, name: Hashable, smooth: bool) -> tuple[Message, ...]:
    column = traced.rows[name]
    if column.dtype.kind not in "fi":
        return ()
    known = column.notna().to_numpy()
    seen = column.to_numpy(dtype=float)[known]
    used = (traced.coefficients != 0)[:, known]
    moved = [
        np.where(counts, pd.to_numeric(asked[name]).to_numpy(dtype=float)[known], seen)
        for asked, counts in zip(traced.asked, used, strict=True)
    ]
    sizes = np.abs(traced.coefficients).sum(axis=1)
    outside = [support.share_outside(seen, doses) for doses in moved]
    # A few far nodes of a quadrature count for little.
    warnings = support.beyond_range(min(max(outside), float(sizes @ outside / sizes.max())), name)
    warnings += support.step_too_small(
        max(np.abs(d - seen).max() for d in moved), seen, name, smooth
    )
    return warnings + (support.set_doses(seen, moved, name) if column.nunique() > MAX_ARMS else ())
