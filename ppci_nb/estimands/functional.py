"""A user's own linear functional, traced into terms."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data import clean_head
from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Floats, Needs, Points, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question
from ppci_nb.estimands.contrast import Contrast, Term, arm_contrast
from ppci_nb.estimands.probing import call, columns_read, require_row_wise

Gamma = Callable[[pd.DataFrame], Floats]
_ROLE = "The functional m"
_MOST_LEVELS = 10


@dataclass(frozen=True)
class Functional(Estimand):
    """The target population's mean of `m(rows, gamma)`, for any `m` that is linear in `gamma`.

    `rows` is a pandas frame, and `gamma` takes a frame like it and returns an array:
    `lambda rows, gamma: gamma(rows.assign(d=1)) - gamma(rows.assign(d=0))`.
    If `m` alters just one column, that column is modelled as the treatment.
    """

    m: Callable[[pd.DataFrame, Gamma], Any]

    def __post_init__(self) -> None:
        if not callable(self.m):
            raise InputError(f"Functional takes a function m(rows, gamma), not {self.m!r}.")

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        head = clean_head(frame).drop(columns=outcome, errors="ignore")
        asked, _ = self._trace(head)
        altered = [
            name
            for name in head.columns
            if any(name in rows and not _equal(rows[name], head[name]) for rows in asked)
        ]

        def behaviour(rows: pd.DataFrame) -> Any:
            frames, coefficients = self._trace(rows)
            return np.array([*coefficients, *(f[name] for f in frames for name in altered)], object)

        read = columns_read(behaviour, head, _ROLE)
        if len(altered) != 1:
            return Needs(covariates=tuple(altered), carried=read)
        name = altered[0]
        levels = set(head[name].dropna())
        discrete = len(levels) <= _MOST_LEVELS and all(set(rows[name]) <= levels for rows in asked)
        carried = tuple(other for other in read if other != name)
        return Needs(name, "discrete" if discrete else "either", name in read, carried=carried)

    def bind(self, study: Study, smooth: bool) -> Question:
        layout, needs = study.layout, study.roles.needs
        self._require_linear(study.labeled.frame.iloc[:400], layout)
        by_covariates = set(needs.carried) <= set(study.roles.covariates or ())
        by_arm = layout.arms > 1 and not needs.treatment_in_unlabeled and by_covariates

        def contrast(rows: Rows) -> Contrast:
            terms = self._terms(rows.frame, layout)
            if not by_arm:
                return Contrast.of(rows.points, *terms)
            coefficients = np.zeros((len(rows), layout.arms))
            for term in terms:
                coefficients[np.arange(len(rows)), term.points.d.astype(int)] += term.coefficient
            return arm_contrast(rows.points, coefficients, range(layout.arms), known=True)

        return Question(
            "Functional",
            f"the mean of a custom functional of the regression of {study.roles.outcome}",
            contrast,
            ("Overlap: labeled rows resemble every row at which the functional calls gamma.",),
        )

    def _apply(self, frame: pd.DataFrame, gamma: Gamma) -> Floats:
        values = call(lambda rows: np.asarray(self.m(rows, gamma), dtype=float), frame, _ROLE)
        if values.shape != (len(frame),):
            raise InputError(f"{_ROLE} must return one number for each row, not {values.shape}.")
        return values

    def _trace(self, frame: pd.DataFrame) -> tuple[list[pd.DataFrame], list[Floats]]:
        """The frames that m hands to gamma, and the coefficient of each answer."""
        asked: list[pd.DataFrame] = []

        def with_only(chosen: int) -> Floats:
            asked.clear()

            def gamma(rows: pd.DataFrame) -> Floats:
                if not isinstance(rows, pd.DataFrame) or len(rows) != len(frame):
                    raise InputError(
                        f"{_ROLE} must call gamma with a frame of all the rows. To leave some "
                        "out, multiply by a 0/1 column."
                    )
                asked.append(rows.copy())
                return np.full(len(frame), float(len(asked) - 1 == chosen))

            with np.errstate(all="ignore"):
                return self._apply(frame, gamma)

        with_only(-1)
        if not asked:
            raise InputError(f"{_ROLE} never calls gamma.")
        return asked, [with_only(chosen) for chosen in range(len(asked))]

    def _terms(self, frame: pd.DataFrame, layout: Layout) -> list[Term]:
        asked, coefficients = self._trace(frame)
        if not np.all(np.isfinite(coefficients)):
            raise InputError(f"{_ROLE} is not finite in every row, or not linear in gamma.")
        return [Term(layout.encode(rows), c) for rows, c in zip(asked, coefficients, strict=True)]

    def _require_linear(self, frame: pd.DataFrame, layout: Layout) -> None:
        """Check that the traced terms reproduce m on functions that they were not traced with."""
        terms = self._terms(frame, layout)
        direction = np.cos(np.arange(len(layout.features)))

        def wave(points: Points) -> Floats:
            return np.sin(0.7 + 1.3 * points.d + np.nan_to_num(points.z) @ direction)

        def on_wave(rows: pd.DataFrame, size: float = 1.0) -> Floats:
            with np.errstate(all="ignore"):
                return self._apply(rows, lambda altered: size * wave(layout.encode(altered)))

        traced = sum(term.coefficient * wave(term.points) for term in terms)
        noise = 1e-8 * max(np.abs(term.coefficient).max() for term in terms)
        for size in (1.0, -1e3, 1e9):
            if not np.allclose(on_wave(frame, size) / size, traced, rtol=0, atol=noise):
                raise InputError(
                    f"{_ROLE} is not linear in gamma: for each row it must be a weighted sum of "
                    "gamma's values for that row, with no constant, product, ratio or threshold."
                )
        require_row_wise(on_wave, frame, _ROLE)


def _equal(left: pd.Series, right: pd.Series) -> bool:
    return left.reset_index(drop=True).equals(right.reset_index(drop=True))
