"""The effect of one rule for assigning treatment against another."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.data import clean_head
from ppci_nb.data.layout import Treatment
from ppci_nb.data.records import Floats, Needs, Rows, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, causal_assumptions, treatment_of
from ppci_nb.estimands.contrast import Contrast, arm_contrast
from ppci_nb.estimands.density import density_contrast
from ppci_nb.estimands.probing import OfRows, call, columns_read, require_row_wise


@dataclass(frozen=True)
class APE(Estimand):
    """The average policy effect: the mean outcome under `policy` less that under `baseline`.

    For a discrete treatment each is a level, a probability of treating, a column of either, or a
    function of a pandas frame that returns either; with more than two levels, probabilities come
    as a column for each level. `baseline` defaults to the control level, and the treatment's own
    name means current practice.

    For a continuous treatment each is a function that returns the policy's density at the
    frame's dose, such as `lambda rows: norm.pdf(rows["dose"], loc=rows["age"] / 10)`.
    """

    treatment: Hashable
    policy: Any
    baseline: Any = None

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        head = clean_head(frame)
        read = [name for role, rule in self._rules() for name in self._reads(rule, head, role)]
        if any(_alike(name, outcome) for name in read):
            raise InputError(f"A policy cannot depend on the outcome {outcome!r}.")
        others = tuple(dict.fromkeys(name for name in read if not _alike(name, self.treatment)))
        reads_treatment = any(_alike(name, self.treatment) for name in read)
        is_density = reads_treatment and all(
            head[name].nunique() > 10 for name in read if _alike(name, self.treatment)
        )
        # The regression must condition on whatever decides who is treated under the policy.
        return Needs(self.treatment, "either", reads_treatment and not is_density, others)

    def bind(self, study: Study, smooth: bool) -> Question:
        treatment = treatment_of(study)
        default = "" if self.baseline is not None else self._default_baseline(treatment)
        baseline = default if self.baseline is None else self.baseline
        phrase = (
            f"the average effect on {study.roles.outcome} of assigning {treatment.name} by "
            f"{_describe(self.policy, 'the policy')} in place of "
            f"{_describe(baseline, 'the baseline')}"
        )
        assumptions = causal_assumptions(
            treatment, "whatever either policy assigns is seen in similar labeled rows"
        )
        if not treatment.levels:
            contrast, doubts = density_contrast(study, self.policy, baseline)
            return Question("APE", phrase, contrast, assumptions, doubts=doubts)
        new = _probabilities(self.policy, study, "policy=")
        old = _probabilities(baseline, study, "baseline=")
        known = not study.roles.needs.treatment_in_unlabeled
        if not any(np.any(new(frame) != old(frame)) for frame in _frames(study)):
            raise InputError("policy= and baseline= agree in every row, so the effect is zero.")

        def difference(rows: Rows) -> Contrast:
            change = new(rows.frame) - old(rows.frame)
            return arm_contrast(rows.points, change, range(len(treatment.levels)), known)

        return Question("APE", phrase, difference, assumptions)

    def _rules(self) -> tuple[tuple[str, Any], ...]:
        return ("policy=", self.policy), ("baseline=", self.baseline)

    def _reads(self, rule: Any, head: pd.DataFrame, role: str) -> tuple[Hashable, ...]:
        if callable(rule):
            return columns_read(lambda frame: _plain(rule(frame)), head, role)
        own = [name for name in head.columns if _alike(name, self.treatment)]
        column = _column(rule, head, head[own[0]].unique() if own else ())
        return () if column is None else (column,)

    @staticmethod
    def _default_baseline(treatment: Treatment) -> Any:
        if not treatment.levels:
            return None
        if not treatment.control_is_first:
            raise InputError(
                f"The levels of {treatment.name!r} do not tell which is the control. "
                "Say what the policy is compared with by baseline= (--baseline)."
            )
        return treatment.levels[0]


def _alike(left: object, right: object) -> bool:
    return str(left).strip().casefold() == str(right).strip().casefold()


def _column(rule: Any, frame: pd.DataFrame, levels: Sequence[Any]) -> Hashable | None:
    """The column that a rule names. A text that is also a level means the level."""
    if not isinstance(rule, str) or any(_alike(rule, level) for level in levels):
        return None
    if rule in frame.columns:
        return rule
    names = (name for name in frame.columns if isinstance(name, str) and _alike(name, rule))
    return next(names, None)


def _describe(rule: Any, fallback: str) -> str:
    if callable(rule):
        name = getattr(rule, "__name__", "<lambda>")
        return fallback if name == "<lambda>" else f"{name}()"
    return repr(rule) if isinstance(rule, str) else str(rule)


def _plain(answer: Any) -> Any:
    return pd.DataFrame(answer) if isinstance(answer, Mapping) else answer


def _frames(study: Study) -> list[pd.DataFrame]:
    return [study.labeled.frame, *([study.unlabeled.sample.frame] if study.unlabeled else [])]


def _probabilities(rule: Any, study: Study, role: str) -> OfRows:
    """A function from rows to each row's probability of each arm."""
    treatment = treatment_of(study)
    column = _column(rule, study.labeled.frame, treatment.levels)
    if not callable(rule) and np.ndim(rule) > 0:
        raise InputError(f"{role} must be a treatment value, a column's name or a function.")

    def answer(frame: pd.DataFrame) -> Any:
        if callable(rule):
            given = _plain(call(rule, frame, role))
        else:
            given = rule if column is None else frame[column]
        if np.ndim(given) == 0:
            return np.full(len(frame), given)
        if len(given) != len(frame):
            raise InputError(f"{role} gave {len(given)} answers for {len(frame)} rows.")
        return given

    # Decided once: in a single chunk, a probability of 1 looks like the level 1.
    chances = any(_has_fractions(answer(frame), treatment) for frame in _frames(study))

    def probabilities(frame: pd.DataFrame) -> Floats:
        return _as_matrix(answer(frame), treatment, chances, role)

    if callable(rule):
        require_row_wise(probabilities, study.labeled.frame, role)
    return probabilities


def _has_fractions(answer: Any, treatment: Treatment) -> bool:
    if np.ndim(answer) != 1:
        return False
    values = pd.to_numeric(pd.Series(pd.unique(np.asarray(answer))), errors="coerce").astype(float)
    return bool(((values > 0) & (values < 1) & ~values.isin(treatment.levels)).any())


def _as_matrix(answer: Any, treatment: Treatment, chances: bool, role: str) -> Floats:
    arms = len(treatment.levels)
    if np.ndim(answer) == 1 and not chances:
        values = np.asarray(answer)
        if values.dtype == bool and arms == 2 and treatment.control_is_first:
            return np.eye(2)[values.astype(int)]
        return np.eye(arms)[treatment.codes(values, role)]
    try:
        matrix = np.asarray(answer, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{role} mixes probabilities with other values.") from error
    if isinstance(answer, pd.DataFrame):
        matrix = matrix @ np.eye(arms)[treatment.codes(list(answer.columns), role)]
    elif matrix.ndim == 1 and arms == 2 and treatment.control_is_first:
        matrix = np.column_stack([1 - matrix, matrix])
    if matrix.shape[1:] != (arms,):
        raise InputError(
            f"{role} must give a probability for each level of {treatment.name!r} "
            f"({', '.join(map(repr, treatment.levels))}): return a frame with those columns."
        )
    valid = (matrix >= 0).all(axis=1) & (np.abs(matrix.sum(axis=1) - 1) < 1e-6)
    if not valid.all():
        raise InputError(
            f"{role} must give probabilities between 0 and 1 that sum to one over the levels, "
            f"but gave {matrix[~valid][0].round(4).tolist()} for a row."
        )
    return matrix
