"""The first stage of a LATE, and the confidence set that does not rest on its strength."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.ratios import Fieller
from ppci_nb.core.tails import critical_value, share_below
from ppci_nb.display.topic import Record, Records, Section, Topic
from ppci_nb.errors import Message

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_F = 10.0


def distil(answer: Answer) -> Record | None:
    if not answer.question.reads_denominator:
        return None
    estimates, design = answer.estimates, answer.design
    # After the effects come the first class's first stage and its reduced form.
    first_stage = next(row for row, label in enumerate(estimates.labels) if not label.is_leading)
    parts = estimates.take([first_stage + 1, first_stage])
    assert answer.solution is not None
    critical = float(critical_value(design.level, estimates.df[0]))
    pieces = Fieller(parts.values, parts.covariance).confidence_set(critical)
    taken = answer.solution.analysis.designs[answer.solution.analysis.denominators(0)[0]]
    instrument, rows = design.study.layout.treatment, taken.study.labeled
    assert instrument is not None
    record = {
        "treatment": str(design.study.response.per),
        "instrument": str(instrument.name),
        "levels": [str(level) for level in instrument.levels],
        "first_stage": parts.values[1],
        "se": parts.se[1],
        "f": (parts.values[1] / parts.se[1]) ** 2 if parts.se[1] > 0 else np.inf,
        "robust_set": pieces,
        "is_one_sided": any(
            bool(np.all(rows.y[rows.points.d == arm] == end))
            for arm in (0, 1)
            for end in (rows.y.min(), rows.y.max())
        ),
        "is_binary": bool(np.isin(rows.y, (0, 1)).all()),
    }
    warning = Message(
        f"Weak instrument: {_first_stage(record)}, where {_MIN_F:g} or more is wanted. The "
        "estimate and its standard error cannot be relied on. Report the robust set, which is "
        f"{_in_words(pieces, estimates.se[0])}.",
        "weak-instrument",
        option="instrument",
    )
    is_weak = record["f"] < _MIN_F or not np.isfinite(pieces).all()
    return record | {"warnings": [warning] if is_weak else []}


def _first_stage(record: Record) -> str:
    without, with_it = record["levels"]
    return (
        f"{record['instrument']} = {with_it} against {without} moves {record['treatment']} by "
        f"{wording.number(record['first_stage'], record['se'])} (standard error "
        f"{wording.number(record['se'])}), which gives F = {record['f']:,.1f}"
    )


def _in_words(pieces: list[tuple[float, float]], precision: float) -> str:
    if len(pieces) == 2:
        low, high = (wording.number(end) for end in (pieces[0][1], pieces[1][0]))
        return f"every value up to {low} and every value from {high}"
    return "every value" if np.isinf(pieces[0]).all() else wording.interval(*pieces[0], precision)


def section(records: Records) -> Section:
    record, overview = records["instrument"], records["overview"]
    finding = (
        f"In the first stage, {_first_stage(record)}. The {wording.level(overview['level'])} set "
        "that holds however weak the instrument is "
        f"{_in_words(record['robust_set'], overview['se'])}."
    )
    if overview["responses"] > 1:
        finding += f" That is for {overview['outcome']}."
    explanation = ["The first stage is the share of rows that the instrument moves."]
    if not record["is_binary"]:
        explanation = [
            f"As {record['treatment']} is an amount, the effect is an average for each unit of it, "
            "in which a row counts by how far the instrument moves it."
        ]
    if record["is_one_sided"]:
        explanation.append(
            f"Under one value of {record['instrument']}, {record['treatment']} never varies, so "
            "monotonicity holds by design."
        )
    return Section(
        "The instrument", finding, explanation=[" ".join(explanation)], plots=["instrument"]
    )


def draw(records: Records) -> Figure:
    """The p-value of each possible effect. The robust set is where that is over the line."""
    from ppci_nb.display import figure as style

    overview, table = records["overview"], records["table"]
    rows = int(np.argmin(table["is_leading"])) + np.array([1, 0])
    pieces, alpha = records["instrument"]["robust_set"], 1 - overview["level"]
    ratio = Fieller(table["columns"]["estimate"][rows], table["covariance"][np.ix_(rows, rows)])
    marks = np.array(
        [0.0, *np.ravel(pieces), *overview["estimate"] + np.array([-1, 1]) * overview["se"]]
    )
    marks = marks[np.isfinite(marks)]
    margin = 0.4 * np.ptp(marks) or 1.0
    effects = np.linspace(marks.min() - margin, marks.max() + margin, 600)
    p_values = 2 * share_below([-ratio.statistic(effect) for effect in effects], table["df"][0])
    figure, (axes,) = style.canvas(2.4)
    label = f"{wording.level(overview['level'])} robust set"
    axes.fill_between(
        effects, p_values, where=p_values >= alpha, color=style.BLUE, alpha=0.25, lw=0, label=label
    )
    axes.plot(effects, p_values, color=style.BLUE)
    axes.axhline(
        alpha, color=style.GREY, linewidth=0.8, linestyle=(0, (3, 3)), label=f"p = {alpha:g}"
    )
    axes.set(
        xlabel=wording.shortened(f"possible effect on {overview['outcome']}", 60),
        ylabel="p-value",
        ylim=(0, 1.03),
    )
    style.legend(figure, axes)
    inside = _in_words(pieces, overview["se"])
    return style.finished(figure, f"The p-value of each possible effect. The set is {inside}.")


TOPIC = Topic(
    "instrument",
    distil,
    section,
    {"instrument": draw},
    {
        "robust_set": lambda records: list(map(tuple, records["instrument"]["robust_set"])),
        "first_stage": lambda records: records["instrument"]["first_stage"],
        "first_stage_f": lambda records: records["instrument"]["f"],
    },
)
