"""Accuracy, precision, recall, specificity, F1 and AUC, against true classes that few rows have.

With C the classifier's verdict, all but the last are maps of E[C Y], E[(1 − C) Y] and E[C (1 − Y)].
For
scores s, with F₀(s) the share of the negatives below s, G₁(s) that of the positives above it and
A the plug-in AUC, the AUC is the mean of

    A + Y (F₀(s) − A) / p + (1 − Y) (G₁(s) − A) / (1 − p).
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.core.curves import scarce
from ppci_nb.core.estimates import Label
from ppci_nb.core.imputed.moments import MomentRows
from ppci_nb.data.calls import Call
from ppci_nb.data.design import refuse_missing
from ppci_nb.data.kinds import holds_amounts, numbers
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError, Message, did_you_mean
from ppci_nb.estimands.base import Engine, Estimand, Influence, Moment
from ppci_nb.estimands.declaration import (
    NEED_A_CONTRAST,
    Words,
    choice,
    flag,
    number,
    refusing,
)
from ppci_nb.estimands.prose import Prose, names
from ppci_nb.estimands.references import Citations
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import distinct, loosely
from ppci_nb.ranges import brief, is_number

METRICS = ("accuracy", "precision", "recall", "specificity", "f1", "auc")
_IN_WORDS = {"f1": "F1 score", "auc": "AUC"}

Terms = dict[tuple[str | None, str], Floats]
"""By subject, which is a classifier or a class, and by metric."""


class _Prose(Prose):
    is_debiased = False
    headline = "{}"
    corrected = "Each rate behind them"

    @property
    def subject(self) -> str:
        return "classification metrics"

    def title(self, outcomes: str) -> str:
        return f"Metrics of {names(self.fit.settings['classifiers'])} against {outcomes}"

    @property
    def plain_method(self) -> str:
        return "the sample’s rates"

    def opening(self, cite: Citations) -> str:
        settings = self.fit.settings
        metrics = names([_IN_WORDS.get(name, name) for name in settings["metrics"]])
        cut = (
            ""
            if settings["threshold"] is None
            else f", with scores cut at {settings['threshold']:g}"
        )
        return (
            f"We estimated the {metrics} of {names(settings['classifiers'])} against "
            f"{self.fit.outcomes[0]}{cut}."
        )

    def likewise(self) -> Iterator[str]:
        if self.fit.settings["has_classes"]:
            yield "for each class against the rest, and took the classes’ unweighted means"

    def covariates(self) -> Iterator[str]:
        yield from ()  # They only help to impute.


@dataclass(frozen=True)
class Metrics(Estimand):
    """How well a classifier, or each of several, tells the outcome's true class.

    A classifier's column holds classes, or scores, which count as yes from `threshold` up and also
    get an AUC. `metric` comes first in the table. Further classifiers are followed by their
    differences from the first. With more than two classes, the table has the accuracy and the
    means over the classes, and then each class against the rest.
    """

    classifier: Hashable | Sequence[Hashable] = flag(
        "columns",
        "The columns with each classifier's class or score, in every row.",
        label="Classifiers",
        may_be_covariate=False,
    )
    metric: str = choice("The one that comes first.", METRICS, label="Headline metric")
    threshold: float = number("A score counts as yes from here up.", 0.5, advanced=True)

    words = Words(
        "Classifier metrics",
        help="A classifier's accuracy, precision, recall, specificity, F1 and AUC.",
        example="--outcome spam --classifier score --predictions judge",
        question="How good is a classifier?",
        hints={"outcome": "The true class, in the rows that have a label."},
        order=13,
    )
    prose = _Prose
    refuses = refusing(
        *NEED_A_CONTRAST,
        predicted_inputs="The covariates only help to predict the true class, so a "
        "predicted one adds nothing to its own prediction. List that prediction as a covariate.",
    )

    def __post_init__(self) -> None:
        if not (isinstance(self.metric, str) and self.metric in METRICS):
            raise InputError(
                f"metric= cannot be {self.metric!r}.{did_you_mean(self.metric, METRICS)} It takes "
                f"{', '.join(METRICS)}.",
                code="bad-option",
                option="metric",
            )
        if not is_number(self.threshold):
            raise InputError(
                f"threshold= must be a number, not {brief(self.threshold)}.",
                code="bad-option",
                option="threshold",
            )
        if not (given := as_names(self.classifier)) or len({*given}) < len(given):
            raise InputError(
                "Name each classifier once, and at least one.",
                code="bad-option",
                option="classifier",
            )
        if not isinstance(self.classifier, Hashable):
            object.__setattr__(self, "classifier", list(given))

    @property
    def takes_small_groups(self) -> bool:
        return True

    @property
    def swaying_columns(self) -> tuple[Hashable, ...]:
        return self.columns

    def prepared(self, call: Call) -> Call:
        """Classes that are coded as numbers are no amounts here."""
        for outcome in call.named.outcomes:
            column = call.frame[outcome]
            codes = distinct(column)[1] if holds_amounts(column) else []
            if len(codes) > MAX_CLASSES or any(isinstance(loosely(c), float) for c in codes):
                raise InputError(
                    f"Metrics needs the true class as the outcome, and {show(outcome)} holds "
                    f"amounts, such as {listed(codes, 3)}. Cut it into classes.",
                    code="bad-values",
                    option="outcome",
                    column=outcome,
                )
            if len(codes) > 2:
                read = [outcome, *self._found(call), *call.named.predictions.get(outcome, ())]
                call = call.with_codes_as_classes(read)
        return call

    def for_choosing(self, call: Call, label_weight: Floats | None) -> Call:
        return self.prepared(call)

    def estimate(self, engine: Engine) -> Answer:
        call, (truth,) = engine.call, engine.observability.outcomes
        truth = truth if truth.levels else truth.as_classes()
        classifiers = [
            _Classifier.of(call, name, truth, self.threshold) for name in self._found(call)
        ]
        has_auc = call.small_groups is None and any(one.is_score for one in classifiers)
        self._refuse_auc(classifiers[0], has_auc)
        moments, rarer = dict[str, Moment](), 1.0
        for place, one in enumerate(classifiers):
            moments |= {f"{name} {place}": Moment(partial(one.part, name)) for name in _PARTS}
            if has_auc and one.is_score:
                of_auc, rarer = _auc_moments(engine, one)
                moments |= {f"{name} {place}": Moment(f) for name, f in of_auc.items()}
        order = [self.metric, *(name for name in METRICS if name != self.metric)]
        influence = _table(engine.debias(**moments), classifiers, truth, order, rarer)
        bounds = np.array(
            [(-1.0 if " − " in (label.subject or "") else 0.0, 1.0) for label in influence.labels]
        )
        places = [f"of {label.full_term}{label.in_group}" for label in influence.labels]
        answer = engine.answer(
            influence,
            estimates=engine.as_shares(influence, bounds),
            bounds=bounds,
            warnings=[*scarce(influence.df, places), *_of_silent(classifiers, call, truth)],
            settings={
                "classifiers": [str(one.column) for one in classifiers],
                "metrics": [name for name in order if name != "auc" or has_auc],
                "threshold": self.threshold if any(one.is_score for one in classifiers) else None,
                "has_classes": not truth.is_number,
            },
        )
        metric = _IN_WORDS.get(self.metric, self.metric)
        if not truth.is_number and self.metric != "accuracy":
            metric = f"mean {metric} over the classes"
        phrase = f"the {metric} of {classifiers[0].column} against {truth.column}"
        question = replace(answer.question, name="Metrics", phrase=phrase, are_outcome_means=False)
        return replace(answer, question=question)

    def _found(self, call: Call) -> list[Hashable]:
        return [
            call.header.require(name, "a classifier", option="classifier") for name in self.columns
        ]

    def _refuse_auc(self, first: _Classifier, has_auc: bool) -> None:
        if self.metric == "auc" and not (first.is_score and has_auc):
            lack = (
                "fewer or larger groups"
                if first.is_score
                else "scores for an outcome of no and yes"
            )
            raise InputError(
                f"The AUC of {show(first.column)} needs {lack}. Choose another metric.",
                code="unsupported",
                option="metric",
            )


_PARTS = ("hit", "miss", "alarm")


@dataclass(frozen=True, eq=False)
class _Classifier:
    column: Hashable
    truth: Variable
    threshold: float | None
    """None if it gives classes."""

    @classmethod
    def of(cls, call: Call, name: Hashable, truth: Variable, threshold: float) -> _Classifier:
        column, origin = call.frame[name], call.header.origin
        codes, values = distinct(column)
        refuse_missing(column, codes < 0, origin, "a classifier's answers", "classifier")
        assert truth.classes is not None
        is_known = truth.classes.places(pd.Series(values, dtype=object)) >= 0
        if truth.is_number and holds_amounts(column) and not is_known.all():
            return cls(name, truth, threshold)
        if not is_known.any():
            raise InputError(
                f"The classifier {show(name)} gives {listed(values, 3)}, and the classes of "
                f"{show(truth.column)} are {listed(truth.levels, 4)}. Write them alike. A score "
                "needs an outcome of no and yes, or of 0 and 1.",
                code="unknown-level",
                option="classifier",
                column=name,
            )
        return cls(name, truth, None)

    @property
    def is_score(self) -> bool:
        return self.threshold is not None

    def says(self, values: Any, label: Hashable | None) -> Floats:
        """Whether it gives that class; or yes, if the class is None."""
        classes = self.truth.classes
        assert classes is not None
        if self.threshold is not None:
            return (np.asarray(values, float) >= self.threshold).astype(float)
        place = 1 if label is None else classes.levels.index(label)
        return 1.0 * (classes.places(pd.Series(values)) == place)

    def is_true(self, y: Floats) -> Floats:
        """The higher of two numbers is the yes."""
        amounts = self.truth.amounts
        return (y - amounts[0]) / np.ptp(amounts) if len(amounts) else y

    def part(self, name: str, rows: MomentRows) -> Floats:
        said, y = self.says(rows[self.column], rows.label), self.is_true(rows.y)
        return {"hit": said * y, "miss": (1 - said) * y, "alarm": said * (1 - y)}[name]


def _auc_moments(
    engine: Engine, one: _Classifier
) -> tuple[dict[str, Callable[[MomentRows], Floats]], float]:
    """Among all the rows; and with groups, among those of a row's own.

    Both are times the rarer class's share, which is returned. A label then moves them by about as
    much as it moves any other moment.
    """
    frame, mass, totals = engine.pseudo_outcomes()
    scores = numbers(frame[one.column], engine.call.header.origin)
    positive = one.is_true(totals) + (mass - 1) * one.is_true(np.zeros(1))
    everyone = _Placements.of(scores, mass, positive)
    rarer = min(everyone.prevalence, 1 - everyone.prevalence)
    moments = {"auc": lambda rows: rarer * everyone(rows[one.column], one.is_true(rows.y))}
    if (by := engine.call.options["by"]) is None:
        return moments, rarer
    by = engine.call.header.require(by, "by=")
    members = frame.groupby(by, observed=True).indices.items()
    groups = {name: _Placements.of(scores[at], mass[at], positive[at]) for name, at in members}

    def within(rows: MomentRows) -> Floats:
        values = np.zeros(len(rows.y))
        for name, placements in groups.items():
            at = rows[by] == name
            values[at] = placements(rows[one.column][at], one.is_true(rows.y[at]))
        return rarer * values

    return moments | {"auc within": within}, rarer


@dataclass(frozen=True, eq=False)
class _Placements:
    scores: Floats
    """The different ones, ascending."""
    below: Floats
    """(2, 1 + scores): the share of the negatives, and of the positives, under each."""
    prevalence: float

    @classmethod
    def of(cls, scores: Floats, mass: Floats, positive: Floats) -> _Placements:
        """`positive` is the part of each row's mass that is in that class."""
        values, place = np.unique(scores, return_inverse=True)
        masses = np.array([np.bincount(place, part) for part in (mass - positive, positive)])
        totals = masses.sum(axis=1, keepdims=True)
        if totals.min() <= 1e-9 * totals.sum():
            raise InputError(
                "The AUC needs labels of both classes, in every group too. Label more rows.",
                code="undefined-estimate",
            )
        below = np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0))) / totals
        return cls(values, below, float(totals[1, 0] / totals.sum()))

    def __call__(self, scores: Any, y: Floats) -> Floats:
        """Ties count a half."""
        ends = (
            np.searchsorted(self.scores, np.asarray(scores, float), side)
            for side in ("left", "right")
        )  # type: ignore[call-overload]
        negatives, positives = np.mean([self.below[:, end] for end in ends], axis=0)
        auc, p = (
            np.diff(self.below[1]) @ (self.below[0, 1:] + self.below[0, :-1]) / 2,
            self.prevalence,
        )
        return np.asarray(
            auc + y * (negatives - auc) / p + (1 - y) * (1 - positives - auc) / (1 - p)
        )


def _table(
    means: Influence,
    classifiers: Sequence[_Classifier],
    truth: Variable,
    order: Sequence[str],
    rarer: float,
) -> Influence:
    classes = [response.label for response in truth.responses]
    # The classes' moments are mapped together, so their class goes into the term.
    labels = [
        replace(a, label=None, term=f"{a.term} {classes.index(a.label)}") for a in means.labels
    ]

    def terms(**moments: Floats) -> dict[str, Floats]:
        moments |= {
            name: value / rarer for name, value in moments.items() if name.startswith("auc")
        }
        every = [
            _of_classifier(moments, place, classes, order) for place in range(len(classifiers))
        ]
        subjects = [str(one.column) if classifiers[1:] else None for one in classifiers]
        found: Terms = {}
        for name, of_one in zip(subjects, every, strict=True):
            for (of_class, metric), value in of_one.items():
                found[", ".join(filter(None, [name, of_class])) or None, metric] = value
        for name, of_one in zip(subjects[1:], every[1:], strict=True):
            for key in (key for key in of_one if key[0] is None and key in every[0]):
                found[f"{name} − {subjects[0]}", key[1]] = of_one[key] - every[0][key]
        keys[:] = found
        return {str(place): value for place, value in enumerate(found.values())}

    keys: list[tuple[str | None, str]] = []
    mapped, rows = replace(means, labels=labels).map(terms), dict[int, Label]()
    for row, label in enumerate(mapped.labels):
        subject, metric = keys[int(label.term)]
        if metric != ("auc within" if label.group is None else "auc"):
            rows[row] = replace(label, subject=subject, term=metric.removesuffix(" within"))
    return replace(mapped.take(list(rows)), labels=list(rows.values()))


def _of_classifier(
    moments: dict[str, Floats], place: int, classes: Sequence[Hashable], order: Sequence[str]
) -> Terms:
    by_class = [
        _rates(*(moments[f"{name} {place} {k}"] for name in _PARTS)) for k in range(len(classes))
    ]
    overall = {name: np.mean([rates[name] for rates in by_class], axis=0) for name in by_class[0]}
    if len(classes) > 1:
        overall["accuracy"] = np.sum([moments[f"hit {place} {k}"] for k in range(len(classes))], 0)
    for name in ("auc", "auc within"):
        if f"{name} {place} 0" in moments:
            overall[name] = moments[f"{name} {place} 0"]
    wanted = [name for metric in order for name in (metric, f"{metric} within") if name in overall]
    found: Terms = {(None, name): overall[name] for name in wanted}
    for label, rates in zip(classes, by_class, strict=True) if len(classes) > 1 else ():
        found |= {(str(label), name): rates[name] for name in wanted if name != "accuracy"}
    return found


def _rates(hit: Floats, miss: Floats, false_alarm: Floats) -> dict[str, Floats]:
    """A class that is never given has a precision of zero, as in scikit-learn."""
    said, truth = hit + false_alarm, hit + miss
    return {
        "accuracy": 1 - miss - false_alarm,
        "precision": np.where(said > 1e-12, hit / said, 0.0),
        "recall": hit / truth,
        "specificity": 1 - false_alarm / (1 - truth),
        "f1": 2 * hit / (said + truth),
    }


def _of_silent(
    classifiers: Sequence[_Classifier], call: Call, truth: Variable
) -> Iterator[Message]:
    for one in classifiers:
        values = call.frame[one.column]
        values = numbers(values, call.header.origin) if one.is_score else values
        never = [r.label or "yes" for r in truth.responses if not one.says(values, r.label).any()]
        if never:
            cut = f" at the threshold {one.threshold:g}" if one.is_score else ""
            yield Message(
                f"The classifier {show(one.column)} never gives {listed(never)}"
                f"{cut}, so its precision there is undefined, and is given as zero.",
                "undefined-precision",
                column=one.column,
            )
