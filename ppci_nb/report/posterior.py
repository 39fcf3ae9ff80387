"""The corrected posterior of the effect beside the plug-in posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.groups import leading_rows
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.errors import Message
from ppci_nb.report.overview import first_row, notation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_IN_A_TAIL = 5
_LARGE_CORRECTION = 2.0


def distil(answer: Answer) -> Record | None:
    regression, drawn = answer.posterior, answer.influence.draws
    estimates, level = answer.estimates, answer.design.level
    if regression is None or drawn is None:
        return None
    shape = (*regression.run.positions.shape[:2], -1)
    needed = int(np.ceil(2 * _MIN_IN_A_TAIL / (1 - level) - 1e-6))
    warning = Message(
        f"{wording.count(regression.count, 'draw')} cannot place the ends of a "
        f"{wording.level(level)} interval. Raise ppci.Bayes(draws=) to "
        f"{-(-needed // shape[0]):,} or more.",
        "few-draws",
        option="regression",
    )
    rows = leading_rows(estimates)
    labels = [estimates.labels[row] for row in rows]
    has_terms = len({label.term_at for label in labels}) > 1
    names = ([label.group, label.term_at if has_terms else None] for label in labels)
    return {
        "sampler": regression.run.sampler,
        "theta": drawn.corrected[:, rows].reshape(shape),
        "plug_in": drawn.plug_in[:, rows].reshape(shape),
        "table": drawn.corrected.reshape(shape),
        "estimates": [
            ", ".join(str(p) for p in name if p is not None) or "(all)" for name in names
        ],
        "parameters": regression.parameters,
        "axes": {name: axis for name, axis in regression.axes.items() if len(axis[1])},
        "warnings": [warning] if regression.count < needed else [],
    }


def section(records: Records) -> Section:
    record, overview = records["posterior"], records["overview"]
    theta, plug_in, se = record["theta"][..., 0], record["plug_in"][..., 0], overview["se"]
    tails = [(1 - overview["level"]) / 2, (1 + overview["level"]) / 2]
    written = notation(overview)
    moved = overview["estimate"] - plug_in.mean()
    kind = "approximate (SVI) draws" if record["sampler"] == "svi" else "draws"
    finding = (
        f"From {theta.size:,} {kind} of the regression, each corrected with the weights. The "
        f"correction moves the mean by {written.number(moved, se)}."
    )
    advice = (
        "That is over two standard deviations, so the model misses something that matters and the "
        "answer leans on the weights. A more flexible model would make it safer."
    )
    rows = [
        [name, written.number(mean, se), written.size(sd, se), written.interval(low, high, se)]
        for name, (mean, sd), (low, high) in (
            ("Corrected (reported)", (overview["estimate"], se), overview["ci"]),
            ("Plug-in", (plug_in.mean(), plug_in.std()), np.quantile(plug_in, tails)),
        )
    ]
    explanation = (
        "The plug-in posterior trusts the model, and holds the covariates fixed. The corrected one "
        "allows for the model being wrong and for the sampling of the rows."
    )
    header = ["Posterior", "Mean", "SD", f"{wording.level(overview['level'])} interval"]
    return Section(
        "Posterior",
        finding,
        advice=advice if abs(moved) > _LARGE_CORRECTION * se > 0 else "",
        explanation=[explanation],
        tables=[Table(header, rows)],
        plots=["posterior"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style
    from ppci_nb.display.plots import smoothed

    record, overview = records["posterior"], records["overview"]
    theta, plug_in = record["theta"][..., 0].ravel(), record["plug_in"][..., 0].ravel()
    ends = np.quantile([theta, plug_in], [0.002, 0.998], axis=1)
    margin = 0.15 * np.ptp(ends)
    if margin <= 1e-11 * np.abs(ends).max():
        return style.message("Every draw has the same value.")
    span = ends.min() - margin, ends.max() + margin
    figure, (axes,) = style.canvas(2.3)
    x, corrected = smoothed(theta, *span)
    axes.plot(x, corrected, color=style.BLUE, linewidth=2, label="corrected")
    inside = (x >= overview["ci"][0]) & (x <= overview["ci"][1])
    name = f"{wording.level(overview['level'])} {overview['interval']}"
    axes.fill_between(x, corrected, where=inside, color=style.BLUE, alpha=0.2, lw=0, label=name)
    x, plain = smoothed(plug_in, *span)
    axes.plot(x, plain, "--", color=style.ORANGE, linewidth=1.6, label="plug-in")
    top = min(max(plain.max(), corrected.max()), 3 * corrected.max())
    axes.set(xlabel=first_row(overview), xlim=span, ylim=(0, 1.05 * top))
    style.write_ticks(axes.xaxis, notation(overview))
    style.without_y_axis(axes)
    style.legend(figure, axes)
    alt = f"The corrected and the plug-in posterior. {section(records).finding}"
    return style.finished(figure, alt)


TOPIC = Topic("posterior", distil, section, {"posterior": draw})
