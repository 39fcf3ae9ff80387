"""Survival at given times, and the restricted mean, from times that may be censored.

Each is the mean, or the `ATE`, of a response that `core.survival` makes of the labeled rows.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from ppci_nb import wording
from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.answer import Answer
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.parameters import SCALES, Parameter
from ppci_nb.core.survival.responses import Responses
from ppci_nb.data.calls import Call
from ppci_nb.data.events import read_events, read_times
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.records import Needs, Study
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands.base import Engine, Estimand, Question
from ppci_nb.estimands.declaration import (
    Feature,
    Words,
    choice,
    column,
    control_arm,
    flag,
    refusing,
    treated_arm,
    treatment_column,
)
from ppci_nb.estimands.mean import Mean
from ppci_nb.estimands.prose import OfMeans, names
from ppci_nb.estimands.references import Citations, Reference
from ppci_nb.estimands.treatment import ATE
from ppci_nb.io.origin import show
from ppci_nb.io.spelling import loosely
from ppci_nb.ranges import brief, is_number

_MAX_TIMES, _MIN_AT_RISK, _MAX_BARELY_FOLLOWED = 50, 10, 0.03
# The curves have this many points, or as many as fit in so many rows × points.
_POINTS, _FEWEST_POINTS, _CURVE_CELLS = 24, 6, 600_000
_SEARCHED_CELLS = 30_000  # The same, for the default regression.
# So heavy that pooling with its neighbours leaves a point of the table where it is.
_PINNED = 1e12
_SUMMARIES = {"survival": "survival", "rmst": "restricted mean"}
_SCALES = {
    "difference": "",
    "ratio": ", as the ratio of the two",
    "risk-ratio": ", as the ratio of the two risks of the event",
}
_DOUBLY_ROBUST = Reference(
    ("Rubin, D.", "van der Laan, M. J."),
    2007,
    "A doubly robust censoring unbiased transformation",
    "The International Journal of Biostatistics, 3(1), Article 4",
)


class _Prose(OfMeans):
    @property
    def subject(self) -> str:
        what = (
            "survival"
            if self.fit.settings["summary"] == "survival"
            else "restricted mean survival time"
        )
        return what if self.fit.treatment is None else f"effect of {self.fit.treatment} on {what}"

    def title(self, outcomes: str) -> str:
        return wording.sentence(self.subject)

    def row_name(self, term: str, point: str, is_leading: bool) -> str:
        name = f"{super().row_name(term, point, is_leading)}, {self.fit.outcomes[0]} = {point}"
        return f"{name} ({self.unit})" if is_leading and self.unit else name

    def axis_label(self, outcome: str) -> str:
        return f"{self.subject} ({self.unit})" if self.unit else self.subject

    def likewise(self) -> Iterator[str]:
        if self.fit.points[1:]:
            yield f"at {names(self.fit.points[1:])}"
        yield from super().likewise()

    def estimator(self, cite: Citations) -> Iterator[str]:
        hazards = (
            "Kaplan–Meier hazards"
            if self.fit.settings["is_plain"]
            else "cross-fitted proportional hazards"
        )
        yield (
            f"Censored times were replaced by their doubly robust transformation "
            f"{cite(_DOUBLY_ROBUST)}, with {hazards} for the event ({self.fit.settings['event']}) "
            f"and for censoring{', by arm' if self.fit.treatment else ''}."
        )

    @property
    def response(self) -> str:
        return "that response"


@dataclass(frozen=True)
class Survival(Estimand):
    """The share that is free of an event at each time `at`, or the mean time free of it up to then.

    The outcome is the time at which a row had the event or was censored, and `event` tells which.
    With a `treatment`, the table has the difference at each time, and then each arm's. Censoring
    may follow the covariates, the treatment and any predictions. `result.plot()` draws the curves.

    `scale` is "difference", "ratio", or "risk-ratio" for the risks of the event, 1 − survival.
    """

    treatment: Hashable | None = treatment_column("arms", None)
    _: KW_ONLY
    event: Hashable = column(
        "The column that tells whether the time ended in the event.",
        holds="levels",
        may_be_covariate=False,
    )
    at: float | Sequence[float] = flag("numbers", "The times to estimate at.", label="At times")
    summary: str = choice(
        "The survival at each time, or the restricted mean survival time up to it.",
        ("survival", "rmst"),
    )
    censored: Any = flag(
        "words",
        "The values of the event that mean censoring, unless they are like 0, no or alive.",
        None,
        advanced=True,
    )
    treated: Any = treated_arm()
    control: Any = control_arm()
    scale: str = choice(
        "How the arms are compared. A ratio is of their survival, and a risk-ratio of their risks "
        "of the event.",
        tuple(_SCALES),
    )

    words = Words(
        "Survival",
        help="The share that is free of an event at given times, by arm, from censored times.",
        example="--outcome days --treatment drug --event died --at 365 730",
        question="How long until an event?",
        hints={"outcome": "The time until the event, or until the row was last seen."},
        order=14,
    )
    prose = _Prose
    refuses = refusing(
        Feature.TARGET_LAW,
        Feature.LEARN_POLICY,
        per="A share that survives is no ratio of two columns. Leave per= out.",
        outcomes="Each time has its own column of events. Make a call for each.",
        classes="A time is an amount. The classes belong in event=.",
        predicted_inputs="Censoring must be unrelated to the event given the covariates, so its "
        "model needs them in every row. Use the prediction as a covariate.",
    )

    def __post_init__(self) -> None:
        times = as_names(self.at)
        are_times = all(is_number(t) and float(t) > 0 for t in times)
        if not (are_times and 0 < len({*times}) == len(times) <= _MAX_TIMES):
            raise InputError(
                f"at= takes from 1 to {_MAX_TIMES} different times above zero, not "
                f"{brief(self.at)}.",
                code="bad-option",
                option="at",
            )
        if not (isinstance(self.summary, str) and self.summary in _SUMMARIES):
            raise InputError(
                f"summary= is 'survival' or 'rmst', not {self.summary!r}.",
                code="bad-option",
                option="summary",
            )
        if not (isinstance(self.scale, str) and self.scale in _SCALES):
            raise InputError(
                f"scale= is 'difference', 'ratio' or 'risk-ratio', not {self.scale!r}.",
                code="bad-option",
                option="scale",
            )
        if self.scale != "difference" and self.treatment is None:
            raise InputError(
                f"scale={self.scale!r} compares arms. Name the treatment, or leave scale out.",
                code="conflicting-options",
                option="scale",
            )
        if self.scale == "risk-ratio" and self.summary == "rmst":
            raise InputError(
                "A restricted mean is no risk. Use scale='ratio', or summary='survival'.",
                code="conflicting-options",
                option="scale",
            )

    @property
    def takes_pseudo_outcomes(self) -> bool:
        return False

    def needs(self, frame: pd.DataFrame, outcome: Hashable, covariates: Any) -> Needs:
        return self._plain.needs(frame, outcome, covariates)

    def bind(self, study: Study, smooth: bool) -> Question:
        question, what = self._plain.bind(study, smooth), _SUMMARIES[self.summary]
        censoring = (
            "Censoring tells nothing of when the event would come, given the covariates"
            f"{'' if self.treatment is None else ' and the treatment'}."
        )
        phrase = question.phrase.replace("the mean of", "the", 1).removesuffix(SCALES["ratio"])
        if self.scale == "risk-ratio":
            question = replace(question, parameters=tuple(map(_of_risks, question.parameters)))
        return replace(
            question,
            name="Survival",
            phrase=phrase + _SCALES[self.scale],
            scale=self.scale,
            are_positive=True,
            assumptions=(*question.assumptions, censoring),
            means={
                term.replace("mean", what, 1): weights for term, weights in question.means.items()
            },
        )

    def for_choosing(self, call: Call, label_weight: Floats | None) -> Call:
        raise InputError(
            "A row's label is both its time and its event, which choose does not fill in together. "
            "Choose for an ATE or a Mean of the time.",
            code="unsupported",
        )

    def answer(self, engine: Engine) -> Answer:
        call, origin = engine.call, engine.call.header.origin
        (outcome,), event = (
            call.named.outcomes,
            call.header.require(self.event, "the event", option="event"),
        )
        if event in (outcome, *map(call.header.find, call.covariates or ())):
            raise InputError(
                f"Column {show(event)} is the event, and can have no other role.",
                code="column-in-two-roles",
                option="event",
            )
        is_labeled = ~np.isnan(read_times(call.frame[outcome], origin))
        happened, notes = read_events(call.frame[event][is_labeled], self.censored, origin)
        engine = engine.on(
            replace(call.without({event}), keys_rows=True).having(bounds=None).seeing()
        )
        (study,), at = engine.studies, np.array(as_names(self.at), float)
        warnings = list(_of_follow_up(study, happened, at, call.frame[outcome][is_labeled], call))
        times = _points(study.labeled.y[happened], at, len(happened))
        responses = engine.survival_responses(study, happened, times)
        is_plain = not (study.layout.features or study.surrogate_names or study.unlabeled)
        if is_plain:  # Each arm's mean response is then Kaplan and Meier's estimate itself.
            engine = engine.on(engine.call.having(folds=1, repeats=1))
        asked = self._studies(study, responses, times, at, self.summary)
        answer = self._in_order(engine, engine.table_of_means(asked), asked, at)
        return replace(
            answer,
            title=self._title(str(asked[0].response.name)),
            findings=[
                replace(one, as_given=replace(one, design=replace(one.design, study=study)))
                for one in answer.findings
            ],
            notes=[*answer.notes, *notes],
            warnings=[*answer.warnings, *warnings, *_of_censoring(responses, times, at)],
            settings={"summary": self.summary, "event": str(event), "is_plain": is_plain},
            survival=self._curves(engine, study, responses, times, answer),
        )

    @property
    def _plain(self) -> Estimand:
        if self.treatment is None:
            return Mean()
        scale = "difference" if self.scale == "difference" else "ratio"
        return ATE(self.treatment, self.treated, self.control, scale=scale)

    def _title(self, response: str) -> str:
        if self.scale == "risk-ratio":
            return f"Risk ratio of the event by {response.removeprefix('survival at ')}"
        kind = "ratio of " if self.scale == "ratio" else "effect on "
        return wording.sentence(f"{'' if self.treatment is None else kind}{response}")

    def _studies(
        self, study: Study, responses: Responses, times: Floats, at: Floats, summary: str
    ) -> list[Study]:
        values = responses.survival if summary == "survival" else responses.restricted_mean
        link = "at" if summary == "survival" else "up to"

        def at_time(time: float) -> Study:
            y = values[:, np.searchsorted(times, time)]
            name = f"{_SUMMARIES[summary]} {link} {study.response.column} = {time:.10g}"
            return study.derived(name, lambda rows, source: y)

        return list(map(at_time, at))

    def _in_order(
        self,
        engine: Engine,
        answer: Answer,
        studies: Sequence[Study],
        at: Floats,
        through: Estimates | None = None,
    ) -> Answer:
        """For each group: the differences at each time, and then each arm's curve.

        The curves pass `through` any points of those estimates that they share.
        """
        times = {study.response.column: float(t) for study, t in zip(studies, at, strict=True)}
        outcome, given = studies[0].response.source.column, answer.influence.labels
        groups, terms = (
            [*dict.fromkeys(getattr(a, name) for a in given)] for name in ("group", "term")
        )
        order = sorted(
            range(len(given)),
            key=lambda r: (groups.index(given[r].group), terms.index(given[r].term)),
        )
        labels = [replace(given[r], outcome=outcome, at=times[given[r].outcome]) for r in order]
        influence = replace(answer.influence.take(order), labels=labels)
        is_level = np.array([label.term.startswith(_SUMMARIES[self.summary]) for label in labels])
        span = np.array([1.0 if self.summary == "survival" else label.at for label in labels])
        bounds = np.column_stack([np.where(is_level, 0.0, -span), span])
        if self.scale != "difference":
            bounds[~is_level] = -np.inf, np.inf
        if self.summary == "survival" and influence.draws is None:
            pins = (
                {}
                if through is None
                else dict(zip(map(_point, through.labels), through.values, strict=True))
            )
            values = _never_rising(labels, influence.values, is_level, answer.question, pins)
            influence = replace(influence, values=values)
        estimates = engine.as_shares(influence, bounds)
        if self.scale != "difference":  # The ratios keep the intervals that the engine shaped.
            shaped = answer.estimates.take(order)
            estimates = replace(
                estimates,
                covariance=shaped.covariance,
                null=shaped.null,
                floor=shaped.floor,
                fieller=shaped.fieller,
            )
        assert answer.jacobian is not None
        return replace(
            answer,
            influence=influence,
            estimates=estimates,
            jacobian=answer.jacobian[order],
            bounds=bounds,
        )

    def _curves(
        self, engine: Engine, study: Study, responses: Responses, times: Floats, table: Answer
    ) -> Estimates:
        """For everyone, with the table's weights, which are checked.

        A linear regression is quick at many times. But weights that were fitted beside the default
        one leave curvature to it, so they need that one here too, at fewer times.
        """
        assert table.solution is not None
        regression, points = "linear", times
        if study.layout.features and table.solution.repeats[0].helds[0].has_finite_sample_term:
            regression, points = "auto", _fewer(times, as_names(self.at), len(study.labeled))
        call = engine.call.having(regression=regression, method="ee", repeats=1)
        curves = replace(self, summary="survival", scale="difference")
        studies = self._studies(study, responses, times, points, "survival")
        engine = engine.on(replace(call, estimand=curves))
        answer = engine.table_of_means(studies, weighted_as=table.solution)
        estimates = curves._in_order(engine, answer, studies, points, table.estimates).estimates
        rows = [
            row
            for row, a in enumerate(estimates.labels)
            if a.group is None and a.term.startswith("survival")
        ]
        return estimates.take(rows)


def _of_risks(ratio: Parameter) -> Parameter:
    """The same ratio, of one less each survival."""
    top, bottom = ratio.solve, ratio.denominator
    assert bottom is not None
    return replace(ratio, solve=lambda mu: top(1 - mu), denominator=lambda mu: bottom(1 - mu))


def _points(event_times: Floats, at: Floats, rows: int) -> Floats:
    """Of the curves: the table's, and others evenly spaced from the first events on."""
    count = int(np.clip(_CURVE_CELLS // rows, _FEWEST_POINTS, _POINTS))
    points = at.max() * np.arange(1, count) / count
    is_new = ~np.isclose(points[:, None], at, rtol=1e-8, atol=0).any(axis=1)
    return np.union1d(at, points[is_new & (points >= event_times.min())])


def _fewer(times: Floats, at: Sequence[Any], rows: int) -> Floats:
    count = int(np.clip(_SEARCHED_CELLS // rows, _FEWEST_POINTS, _POINTS // 2))
    return np.union1d(np.array(at, float), times[:: -max(round(len(times) / count), 1)])


def _point(label: Label) -> Hashable:
    return label.group, label.term, label.at


def _never_rising(
    labels: Sequence[Label],
    values: Floats,
    is_level: Mask,
    question: Question,
    pins: Mapping[Hashable, float],
) -> Floats:
    """Each curve's nearest one that falls within zero and one, and the comparisons of those.

    A curve is first moved onto its `pins`, by a shift that is linear between them.
    """
    rows = pd.DataFrame(
        [(str(a.group), a.term, a.at) for a in labels], columns=["group", "term", "at"]
    )
    values, pinned = values.copy(), np.array([pins.get(_point(a), np.nan) for a in labels])
    for _, curve in rows[is_level].sort_values("at").groupby(["group", "term"]):
        own, at = values[curve.index], curve["at"].to_numpy()
        shift = pinned[curve.index] - own
        is_pinned = ~np.isnan(shift)
        own += np.interp(at, [0, *at[is_pinned]], [0, *shift[is_pinned]])
        weights = np.where(is_pinned, _PINNED, 1.0)
        values[curve.index] = isotonic_regression(own, weights=weights, increasing=False).x.clip(
            0, 1
        )
    for _, point in rows.groupby(["group", "at"]):
        means = values[point.index[is_level[point.index]]]
        with np.errstate(divide="ignore", invalid="ignore"):
            values[point.index[~is_level[point.index]]] = [
                one.solve(means) / (one.denominator(means) if one.denominator else 1)
                for one in question.parameters
            ]
    return values


def _of_follow_up(
    study: Study, happened: Mask, at: Floats, given: pd.Series, call: Call
) -> Iterator[Message]:
    """Refuses a time that the rows say nothing of."""
    time, treatment, end = study.labeled.y, study.layout.treatment, at.max()
    if not np.any(happened & (time <= at.min())):
        raise InputError(
            f"No row has the event by {show(given.name)} = {at.min():g}. Check event= and "
            "censored=, or ask about a later time.",
            code="constant-column",
            option="at",
        )
    estimand = call.estimand
    compared = {loosely(estimand.treated), loosely(estimand.control)}
    for arm, level in enumerate([None] if treatment is None else treatment.levels):
        if (
            estimand.treated is not None
            and estimand.control is not None
            and loosely(level) not in compared
        ):
            continue
        own = study.labeled.points.d == arm
        whose = "" if treatment is None else f" with {treatment.name} = {level}"
        is_last = own & (time == time[own].max())
        if time[own].max() < end and not happened[is_last].all():
            problem = f"has no time as late as at={end:g}{whose}. The latest is"
            remedy = "The rows say nothing of survival after that. Give an earlier time."
            raise call.header.origin.refuse(
                given, is_last, problem, remedy, code="out-of-range", option="at"
            )
        if (left := int(np.sum(own & (time >= end)))) < _MIN_AT_RISK and np.any(
            own & ~happened & (time < end)
        ):
            yield Message(
                f"Only {left} of the rows{whose} are still followed at {end:g}, so the interval "
                "there may be too narrow. Give an earlier time.",
                "heavy-censoring",
                option="at",
            )


def _of_censoring(responses: Responses, times: Floats, at: Floats) -> Iterator[Message]:
    is_poor = (responses.barely_followed > _MAX_BARELY_FOLLOWED) & (times <= at.max())
    if is_poor.any():
        yield Message(
            f"From about {times[is_poor][0]:g} on, {responses.barely_followed[is_poor].max():.0%} "
            "of the rows are of kinds that are hardly ever followed so long. Their survival is "
            "extrapolated, which the interval does not allow for. Give an earlier time.",
            "heavy-censoring",
            option="at",
        )
