"""The effect of one rule for assigning treatment against another."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.parameters import SCALES, check_scale, comparison
from ppci_nb.data.layout import Treatment
from ppci_nb.data.records import Needs, Rows, Study
from ppci_nb.errors import InputError, Message, did_you_mean
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, frames_of, treatment_of
from ppci_nb.estimands.declaration import (
    Feature,
    Words,
    flag,
    refusing,
    scale_of_comparison,
    treatment_column,
)
from ppci_nb.estimands.density import density_contrasts
from ppci_nb.estimands.probing import OfRows, Preview, call, columns_read, require_row_wise
from ppci_nb.estimands.prose import OfAComparison
from ppci_nb.io.origin import listed
from ppci_nb.learners.contrast import Contrast, arm_contrast
from ppci_nb.ranges import LARGEST, brief, is_number, is_whole


class _Prose(OfAComparison):
    full_name = "average policy effect"
    quotes_phrase = True


@dataclass(frozen=True)
class APE(Estimand):
    """The average policy effect: the mean outcome under `policy` less that under `baseline`.

    For a discrete treatment each is a level, a probability of treating, a column of either, or a
    function of a pandas frame that returns either; with more than two levels, probabilities come
    as a dict or a frame with an entry for each level. `baseline` defaults to the control level, and
    the treatment's own name means current practice.

    For a continuous treatment each is a function that returns the policy's density at the
    frame's dose, such as `lambda rows: norm.pdf(rows["dose"], loc=rows["age"] / 10)`.

    `scale` is as for `ATE`. The mean under each rule follows the effect in `result.table`.
    """

    treatment: Hashable = treatment_column(
        "arms or dose", hint="What the rule gives out: an arm or a dose."
    )
    policy: Any = flag(
        "policy",
        "Who is treated: a treatment value, a column, or a function of the rows.",
        label="Who would be treated",
        hint="One value for all, as a column says, or by a function of yours.",
    )
    baseline: Any = flag(
        "policy",
        "The policy to compare with. By default, the control.",
        None,
        label="Compared with",
        hint="Another such rule. By default, no one is treated.",
    )
    scale: str = scale_of_comparison()

    words = Words(
        "Average policy effect",
        help="How the mean outcome would differ under one rule for who is treated rather than "
        "another.",
        example="--outcome earnings --treatment trained --policy eligible",
        question="What would a rule for whom to treat achieve?",
        order=3,
    )
    prose = _Prose
    refuses = refusing(Feature.LEARN_POLICY)

    def __post_init__(self) -> None:
        check_scale(self.scale)
        for role, rule in self._rules():
            if (is_number(rule) or is_whole(rule)) and rule and not 1e-12 <= abs(rule) <= LARGEST:
                raise InputError(
                    f"{role} cannot be {brief(rule)}, which is neither a treatment value nor a "
                    "usable probability.",
                    code="bad-option",
                    option="policy",
                )
            if not (callable(rule) or np.isscalar(rule) or isinstance(rule, Mapping)):
                raise InputError(
                    f"{role} must be a treatment value, a probability, a column's name or a "
                    f"function of the rows, not {'None' if rule is None else type(rule).__name__}. "
                    "Put values in a column of each table, and call a model from a function.",
                    code="bad-option",
                    option="policy",
                )

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        preview = Preview(frame, outcome)
        name = preview.header.require(self.treatment, "the treatment")
        treatment = preview.as_treatment(name)
        if treatment is None:  # Reading the data will say what is wrong with it.
            return Needs(name)
        read = [c for role, rule in self._rules() for c in _reads(rule, preview, treatment, role)]
        if preview.outcome in read:
            raise InputError(
                f"A policy cannot depend on the outcome {outcome!r}. Have it name the columns that "
                "it uses, such as rows[['age', 'income']].",
                code="bad-function",
                option="policy",
            )
        # The regression must condition on whatever decides who is treated under the policy.
        others = tuple(dict.fromkeys(column for column in read if column != name))
        return Needs(name, "either", name in read and bool(treatment.levels), others)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        baseline = _default_baseline(treatment) if self.baseline is None else self.baseline
        phrase = (
            f"the average effect on {study.response.phrase} of assigning {treatment.name} by "
            f"{_describe(self.policy, study, 'the policy')} in place of "
            f"{_describe(baseline, study, 'the baseline')}{SCALES[self.scale]}"
        )
        assumptions = causal_assumptions(
            treatment, "whatever either policy assigns is seen in similar labeled rows"
        )
        warnings: tuple[Message, ...] = ()
        if treatment.levels:
            difference, at_baseline = _discrete_contrasts(study, self.policy, baseline)
        else:
            difference, at_baseline, warnings = density_contrasts(study, self.policy, baseline)
        # The difference has weights of its own, which are zero wherever the two rules agree.
        return Question(
            "APE",
            phrase,
            difference,
            assumptions,
            means={"mean under the policy": (1.0, 1.0), "mean under the baseline": (0.0, 1.0)},
            parameters=(comparison("policy vs baseline", 0, 1, self.scale),),
            companions=(Question("APE", "the baseline mean", at_baseline),),
            are_outcome_means=True,
            scale=self.scale,
            warnings=warnings,
        )

    def _rules(self) -> list[tuple[str, Any]]:
        return [
            ("policy=", self.policy),
            *[("baseline=", self.baseline)] * (self.baseline is not None),
        ]


def _discrete_contrasts(
    study: Study, policy: Any, baseline: Any
) -> list[Callable[[Rows], Contrast]]:
    """Of the policy less the baseline, and of the baseline alone."""
    new, old = (
        _probabilities(policy, study, "policy="),
        _probabilities(baseline, study, "baseline="),
    )
    if not any(np.any(new(frame) != old(frame)) for frame in frames_of(study)):
        raise InputError(
            "policy= and baseline= agree in every row, so the effect is zero.",
            code="zero-effect",
            option="policy",
        )
    arms, known = range(study.layout.arms), not study.roles.needs.treatment_in_unlabeled
    return [
        lambda rows: arm_contrast(rows.points, new(rows.frame) - old(rows.frame), arms, known),
        lambda rows: arm_contrast(rows.points, old(rows.frame), arms, known),
    ]


def _default_baseline(treatment: Treatment) -> Any:
    if not treatment.levels:
        return None
    if not treatment.control_is_first:
        raise InputError(
            f"The levels of {treatment.name!r} do not tell which is the control. "
            "Say what the policy is compared with by baseline= (--baseline).",
            code="missing-option",
            option="baseline",
        )
    return treatment.levels[0]


def _reads(rule: Any, preview: Preview, treatment: Treatment, role: str) -> tuple[Hashable, ...]:
    rows = preview.rows
    if callable(rule):
        return columns_read(
            lambda some: _per_row(rule(some), len(some)), rows, role, treatment.name
        )
    column = _column(rule, rows, treatment)
    if column is None and isinstance(rule, str) and not _is_level(rule, treatment):
        raise InputError(
            f"{role} is {rule!r}, which is neither a column nor a level of {treatment.name!r}."
            f"{did_you_mean(rule, [*treatment.levels, *rows.columns])}",
            code="unknown-level",
            option="policy",
        )
    return () if column is None else (column,)


def _is_level(rule: Any, treatment: Treatment) -> bool:
    with suppress(InputError):
        return bool(treatment.levels and len(treatment.codes([rule], "")))
    return False


def _column(rule: Any, frame: pd.DataFrame, treatment: Treatment) -> Hashable | None:
    """The column that a rule names. A level's own spelling means the level."""
    if not isinstance(rule, str):
        return None
    spelling = rule.strip().casefold()
    if spelling in (str(level).casefold() for level in treatment.levels):
        return None
    names = [
        name for name in frame if isinstance(name, str) and name.strip().casefold() == spelling
    ]
    return rule if rule in names else next(iter(names), None)


def _describe(rule: Any, study: Study, fallback: str) -> str:
    treatment = treatment_of(study)
    if callable(rule):
        name = getattr(rule, "__name__", "<lambda>")
        return fallback if name == "<lambda>" else f"{name}()"
    if (column := _column(rule, study.labeled.frame, treatment)) is not None:
        return "current practice" if column == treatment.name else f"the column {column}"
    if isinstance(rule, Mapping):
        return "the chances " + ", ".join(
            f"{level}: {probability}" for level, probability in rule.items()
        )
    if treatment.levels and _is_level(rule, treatment):
        return f"giving everyone {treatment.levels[treatment.codes([rule], '')[0]]}"
    return f"a chance of {rule}"


def _per_row(answer: Any, size: int) -> Any:
    """A vector, or a table with a column for each level."""
    if isinstance(answer, Mapping):
        return pd.DataFrame({level: _per_row(value, size) for level, value in answer.items()})
    if isinstance(answer, pd.DataFrame) and answer.shape[1] > 1:
        return answer
    values = np.asarray(answer)
    if values.ndim == 0:
        return np.full(size, answer)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _probabilities(rule: Any, study: Study, role: str) -> OfRows:
    """A function from rows to each row's probability of each arm."""
    treatment = treatment_of(study)
    column = _column(rule, study.labeled.frame, treatment)

    def answer(frame: pd.DataFrame) -> Any:
        given = (
            call(rule, frame, role) if callable(rule) else rule if column is None else frame[column]
        )
        given = _per_row(given, len(frame))
        if len(given) != len(frame):
            raise InputError(
                f"{role} gave {len(given)} answers for {len(frame)} rows.",
                code="bad-function",
                option="policy",
            )
        if np.any(pd.isna(given)):
            raise InputError(
                f"{role} gave no answer for some rows. Fill the gaps that it reads.",
                code="bad-function",
                option="policy",
            )
        return given

    # Decided once: in a single chunk, a probability of 1 looks like the level 1.
    are_probabilities = any(_has_fractions(answer(frame), treatment) for frame in frames_of(study))

    def probabilities(frame: pd.DataFrame) -> Floats:
        return _as_matrix(answer(frame), treatment, are_probabilities, role)

    if callable(rule):
        require_row_wise(probabilities, study.labeled.frame, role)
    return probabilities


def _has_fractions(answer: Any, treatment: Treatment) -> bool:
    if np.ndim(answer) != 1:
        return False
    values = pd.to_numeric(pd.Series(pd.unique(np.asarray(answer))), errors="coerce").astype(float)
    return bool(((values > 0) & (values < 1) & ~values.isin(treatment.levels)).any())


def _as_matrix(answer: Any, treatment: Treatment, are_probabilities: bool, role: str) -> Floats:
    arms = len(treatment.levels)
    if np.ndim(answer) == 1 and not are_probabilities:
        values = np.asarray(answer)
        if values.dtype == bool and arms == 2 and treatment.control_is_first:
            return np.eye(2)[values.astype(int)]
        return np.eye(arms)[treatment.codes(values, role)]
    try:
        matrix = np.asarray(answer, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{role} mixes probabilities with other values.", code="bad-function", option="policy"
        ) from error
    if isinstance(answer, pd.DataFrame):
        matrix = matrix @ np.eye(arms)[treatment.codes(list(answer.columns), role)]
    elif matrix.ndim == 2 and not _in_sorted_order(treatment):
        matrix = matrix[:, :0]  # Its columns could be in either order.
    elif matrix.ndim == 1 and arms == 2 and treatment.control_is_first:
        matrix = np.column_stack([1 - matrix, matrix])
    if matrix.shape[1:] != (arms,):
        raise InputError(
            f"{role} must give a probability for each level of {treatment.name!r} "
            f"({listed(treatment.levels, 10)}): return a dict or a frame with those names.",
            code="bad-function",
            option="policy",
        )
    valid = (matrix >= 0).all(axis=1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-6)
    if not valid.all():
        raise InputError(
            f"{role} must give probabilities between 0 and 1 that sum to one over the levels, "
            f"but gave {matrix[~valid][0].round(4).tolist()} for a row.",
            code="bad-function",
            option="policy",
        )
    return matrix


def _in_sorted_order(treatment: Treatment) -> bool:
    """Whether the levels stand as the columns of a classifier's `predict_proba` do."""
    alike = len({isinstance(level, str) for level in treatment.levels}) == 1
    return alike and list(treatment.levels) == sorted(treatment.levels)
