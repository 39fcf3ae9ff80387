"""Whether each ratio in the table has an interval of the usual kind."""

from collections.abc import Iterator, Sequence

import numpy as np

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.estimates import Label
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record
from ppci_nb.errors import Message

_MAX_NAMED = 4
_IN_RANGE = "method='tmle' keeps every mean inside it."


def distil(answer: Answer) -> Record:
    estimates, level = answer.estimates, answer.design.level
    sets = {
        row: ratio.confidence_set(float(critical_value(level, estimates.df[row])))
        for row, ratio in estimates.fieller.items()
    }
    return {
        "fieller": [{"row": row, "set": pieces} for row, pieces in sets.items()],
        "at_atoms": estimates.at_atoms(level),
        "warnings": [
            *_unbounded(answer, sets),
            *_unclear_denominators(answer),
            *_out_of_range(answer),
        ],
    }


def _unbounded(answer: Answer, sets: dict[int, list[tuple[float, float]]]) -> Iterator[Message]:
    rows = [row for row, pieces in sets.items() if not np.isfinite(pieces).all()]
    # Of a weak instrument, the first row has a warning already.
    rows = [row for row in rows if row or not answer.question.reads_denominator]
    if not rows:
        return
    pieces = " or ".join(wording.interval(*piece) for piece in sets[rows[0]])
    yield (
        Message(
            "The denominator may be zero in "
            f"{_named([answer.estimates.labels[row] for row in rows])}, so the data set no limit "
            f"on the ratio: Fieller's confidence set {'for the first ' if len(rows) > 1 else ''}is "
            f"{pieces}. Report the difference, or the two means.",
            "unbounded-ratio",
        )
    )


def _unclear_denominators(answer: Answer) -> Iterator[Message]:
    """A comparison of two rates has two denominators, which Fieller's method does not cover."""
    estimates = answer.estimates
    if answer.design.study.response.per is None or not answer.design.question.parameters:
        return
    labels = [
        estimates.labels[row] for row in estimates.fieller if not estimates.labels[row].is_leading
    ]
    if labels:
        yield (
            Message(
                f"The mean of {answer.design.study.response.per} is not clearly away from zero in "
                f"{_named(labels)}, so the interval for the effect on that rate cannot be relied "
                "on. Give both columns as outcomes instead of using per=.",
                "unstable-ratio",
                option="per",
            )
        )


def _out_of_range(answer: Answer) -> Iterator[Message]:
    estimates, labels = answer.estimates, []
    if not answer.is_table_of_means:
        return
    for label, value in zip(estimates.labels, estimates.values, strict=True):
        design = answer.findings[label.design].design
        is_mean = design.question.are_outcome_means and design.study.response.per is None
        is_mean &= not (label.is_leading and design.question.parameters)
        if is_mean and design.bounds is not None and design.method == "ee":
            low, high = design.bounds
            if abs(np.clip(value, low, high) - value) > 1e-6 * (high - low):
                labels.append(label)
    if labels:
        remedy = _IN_RANGE if answer.is_direct else "Label more rows."
        yield Message(
            f"The estimating equation puts {_named(labels)} outside the outcome's range. {remedy}",
            "estimate-out-of-range",
        )


def _named(labels: Sequence[Label]) -> str:
    names = [
        f"“{label.full_term}” of {label.outcome}"
        + ("" if label.group is None else f" in {label.group}")
        for label in labels[:_MAX_NAMED]
    ]
    more = [wording.count(len(labels) - _MAX_NAMED, "more row")] if len(labels) > _MAX_NAMED else []
    return wording.listed(names + more)
