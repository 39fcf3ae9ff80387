"""Quantiles of the outcome, and their differences between arms."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question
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
from ppci_nb.estimands.references import Citations, Reference
from ppci_nb.estimands.treatment import ATE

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
        yield "We applied it to the chance of an outcome up to a threshold, and inverted that."

    @property
    def response(self) -> str:
        return "the indicator of that event"

    def intervals(self, cite: Citations, level: str, clustered: str, distribution: str) -> str:
        source = cite(_WOODRUFF)
        return f"The {level} confidence intervals invert those of that chance {source}{clustered}."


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
        is_several = isinstance(self.q, Iterable) and not isinstance(self.q, str)
        if isinstance(self.q, Iterable) and is_several:
            object.__setattr__(self, "q", list(self.q))
        given = self.q if isinstance(self.q, list) else [self.q]
        if not given or not all(isinstance(q, Real) and 0 < float(q) < 1 for q in given):
            raise InputError(
                "q must be a number between 0 and 1, such as 0.5 for the median, or a list of "
                f"them, not {self.q!r}."
            )
        if len(set(given)) < len(given):
            raise InputError(f"q has a level twice in {self.q!r}. Give each once.")
        if self.treatment is None and not (self.treated is None and self.control is None):
            raise InputError("treated= and control= are values of a treatment. Name its column.")

    @property
    def levels(self) -> list[float]:
        return [float(q) for q in (self.q if isinstance(self.q, Sequence) else [self.q])]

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
