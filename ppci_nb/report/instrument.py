"""The first stage of a LATE, and the confidence set that does not rest on its strength."""

import numpy as np

from ppci_nb import wording
from ppci_nb.inference.findings import Answer
from ppci_nb.inference.ratios import Fieller
from ppci_nb.inference.tails import critical_value
from ppci_nb.report.topic import Record, Records, Section, Topic

_MIN_F = 10.0


def distil(answer: Answer) -> Record | None:
    if not answer.question.reads_denominator:
        return None
    estimates, design = answer.estimates, answer.design
    parts = estimates.take([2, 1])  # The reduced form, and the first stage.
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
        "is_one_sided": bool(any(np.ptp(rows.y[rows.points.d == arm]) == 0 for arm in (0, 1))),
        "is_binary": bool(np.isin(rows.y, (0, 1)).all()),
    }
    doubt = (
        f"Weak instrument: {_first_stage(record)}, where {_MIN_F:g} or more is wanted. The "
        "estimate and its standard error cannot be relied on. Report the robust set, which is "
        f"{_in_words(pieces, estimates.se[0])}."
    )
    is_weak = record["f"] < _MIN_F or not np.isfinite(pieces).all()
    return record | {"doubts": [doubt] if is_weak else []}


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
    return Section("The instrument", finding, explanation=[" ".join(explanation)])


TOPIC = Topic(
    "instrument",
    distil,
    section,
    diagnostics={
        "robust_set": lambda records: list(map(tuple, records["instrument"]["robust_set"])),
        "first_stage": lambda records: records["instrument"]["first_stage"],
        "first_stage_f": lambda records: records["instrument"]["f"],
    },
)
