"""Quantiles of the outcome, and their differences between arms."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.data.calls import Call
from ppci_nb.data.kinds import numbers
from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Engine, Estimand, Question
from ppci_nb.estimands.declaration import (
    Feature,
    Words,
    column,
    control_arm,
    flag,
    refusing,
    treated_arm,
)
from ppci_nb.estimands.mean import Mean
from ppci_nb.estimands.prose import OfAComparison, Prose, names
from ppci_nb.estimands.quantile.table import Quantiles
from ppci_nb.estimands.references import Citations, Reference
from ppci_nb.estimands.treatment import ATE
from ppci_nb.ranges import brief, is_number, require_few

_WOODRUFF = Reference(
    ("Woodruff, R. S.",),
    1952,
    "Confidence intervals for medians and other position measures",
    "Journal of the American Statistical Association, 47(260), 635–646",
)


class _Prose(OfAComparison):
    """Without a treatment it compares nothing, and is written of as a mean is."""

    @property
    def subject(self) -> str:
        return "quantile treatment effect" if self.fit.is_effect else "quantile"

    def title(self, outcomes: str) -> str:
        return super().title(outcomes) if self.fit.is_effect else f"Quantile of {outcomes}"

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        name = super().row_name(term, point, is_leading and self.fit.is_effect)
        return f"{name}, q = {point}"

    def opening(self, cite: Citations) -> str:
        return super().opening(cite) if self.fit.is_effect else Prose.opening(self, cite)

    def likewise(self) -> Iterator[str]:
        if others := self.fit.points[1:]:
            yield f"at the level{'s' if others[1:] else ''} {names(others)}"
        yield from super().likewise()

    def estimator(self, cite: Citations) -> Iterator[str]:
        yield "We applied it to the probability of an outcome up to a threshold, and inverted that."

    @property
    def response(self) -> str:
        return "the indicator of that event"

    def intervals(self, cite: Citations, level: str, clustered: str, distribution: str) -> str:
        source = cite(_WOODRUFF)
        return f"The {level} confidence intervals invert the probability’s {source}{clustered}."


@dataclass(frozen=True)
class Quantile(Estimand):
    """The value that a share `q` of the outcomes do not exceed. `q` may be a list.

    With a `treatment`, it is the quantile if everyone were treated less that if no one were, which
    is not a quantile of the effects. `treated` and `control` are as for `ATE`.
    """

    q: float | Sequence[float] = flag(
        "numbers",
        "The levels, each between 0 and 1. The median is 0.5.",
        0.5,
        label="Quantile levels",
        hint="Between 0 and 1, such as 0.25 0.5 0.75. The median is 0.5.",
    )
    treatment: Hashable | None = column(
        "The column of a treatment, for the difference between its arms' quantiles.",
        None,
        holds="arms",
        hint="Optional. With one, its two arms are compared.",
    )
    treated: Any = treated_arm()
    control: Any = control_arm()

    words = Words(
        "Quantiles of the outcome",
        help="The outcome's median or other quantiles, or how a treatment would move them.",
        example="--outcome earnings --q 0.25 0.5 0.75 --predictions predicted",
        question="What is the median, or another quantile?",
        saved_as=("Quantile", "Quantile effect"),
        order=10,
    )
    prose = _Prose
    sensitivity_caveat = (
        "The bounds are those on the share of outcomes up to the quantile, carried over to first "
        "order, and the variation is that of the indicator."
    )
    refuses = refusing(
        Feature.TARGET_LAW,
        Feature.LEARN_POLICY,
        classes="Classes have no order, and so no quantiles. For the share of each, use Mean or "
        "ATE; or code them as numbers, if they are ranks.",
        per="per= divides one mean by another, and a quantile is not a mean. Make a column of each "
        "row's ratio, and give that as the outcome.",
        who_benefits="A quantile of everyone is not an average of the quantiles of its parts, so "
        "it cannot be split by covariates. Use by= in estimate.",
    )

    def __post_init__(self) -> None:
        require_few("q", self.q)
        is_several = isinstance(self.q, Iterable) and not isinstance(self.q, str)
        if isinstance(self.q, Iterable) and is_several:
            object.__setattr__(self, "q", list(self.q))
        given = self.q if isinstance(self.q, list) else [self.q]
        if not given or not all(is_number(q) and 0 < float(q) < 1 for q in given):
            raise InputError(
                "q must be a number between 0 and 1, such as 0.5 for the median, or a list of "
                f"them, not {brief(self.q)}.",
                code="bad-option",
                option="q",
            )
        if len(set(given)) < len(given):
            raise InputError(
                f"q has a level twice in {brief(self.q)}. Give each once.",
                code="bad-option",
                option="q",
            )
        if self.treatment is None and not (self.treated is None and self.control is None):
            raise InputError(
                "treated= and control= are values of a treatment. Name its column.",
                code="missing-option",
                option="treatment",
            )

    @property
    def streams_one_table(self) -> bool:
        return True

    @property
    def levels(self) -> list[float]:
        return [float(q) for q in (self.q if isinstance(self.q, Sequence) else [self.q])]

    def estimate(self, engine: Engine) -> Answer:
        return Quantiles(engine, self.levels).answer()

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        return self.of_shares.needs(frame, outcome, covariates)

    def bind(self, study: Study, smooth: bool) -> Question:
        """What is debiased is the share of outcomes up to a threshold, in each arm."""
        return self.of_shares.bind(study, smooth)

    @property
    def of_shares(self) -> Estimand:
        return Mean() if self.treatment is None else ATE(self.treatment, self.treated, self.control)

    def for_choosing(self, call: Call, label_weight: Floats | None) -> Call:
        """To first order it is the mean of t + (q − 1{Y ≤ t}) / f(t), with f the density."""
        call = replace(call, estimand=self.of_shares)
        if label_weight is None:
            return call
        frame, is_labeled = call.frame.drop(columns=[*call.named.outcomes]), label_weight > 0
        arm = np.zeros(len(frame), dtype=np.int64)
        if self.treatment is not None:
            arm = pd.factorize(frame[call.header.require(self.treatment, "the treatment")])[0]
        predictions = {name: call.named.predictions[name] for name in call.named.predicted_inputs}
        outcomes = []
        for outcome in call.named.outcomes:
            y = numbers(call.frame[outcome], call.header.origin)
            for level in self.levels:
                values = np.full(len(y), np.nan)
                for code in np.unique(arm[is_labeled]):
                    rows = is_labeled & (arm == code)
                    values[rows] = _linearised(y[rows], label_weight[rows], level)
                outcomes.append(name := f"{outcome} at {level:g}")
                frame[name], predictions[name] = values, call.named.predictions_of(outcome)
        return replace(call, frame=frame).having(outcome=outcomes, predictions=predictions)


def _linearised(y: Floats, weight: Floats, level: float) -> Floats:
    """1 / f is the slope of the quantile function, over two standard errors on each side."""
    step = 2 * np.sqrt(level * (1 - level) / len(y))
    levels = np.clip([level - step, level, level + step], 0, 1)
    low, middle, high = np.quantile(y, levels, weights=weight, method="inverted_cdf")
    return middle + (level - (y <= middle)) * (high - low) / (levels[2] - levels[0])
