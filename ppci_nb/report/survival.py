"""Each arm's survival curve, with a band."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.groups import simultaneous
from ppci_nb.display.topic import Record, Records, Section, Topic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("estimate", "low", "high", "simultaneous_low", "simultaneous_high")


def distil(answer: Answer) -> Record | None:
    if (estimates := answer.survival) is None:
        return None
    columns = simultaneous(estimates, answer.design.level, answer.design.seed)
    return {
        "term": [label.term for label in estimates.labels],
        "at": np.array([label.at for label in estimates.labels]),
        **{name: columns[name] for name in _COLUMNS},
    }


def frame(records: Records) -> pd.DataFrame:
    return pd.DataFrame(records["survival"], copy=True)


def section(records: Records) -> Section:
    return Section(
        "Survival curves",
        "The bands hold at all the plotted times together.",
        explanation=[
            "The curves are for everyone. Between the table's times they may use a simpler "
            "regression, so asking about such a time may give a slightly different answer. "
            'result.diagnostics["survival_curves"] has their points.'
        ],
        plots=["survival"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    figure, (axes,) = style.canvas(3.2)
    overview, described = records["overview"], []
    for term, rows in frame(records).groupby("term", sort=False):
        at = np.append(0.0, rows["at"])
        curve, low, high = (np.append(1.0, rows[name]) for name in _COLUMNS[:1] + _COLUMNS[3:])
        name = wording.shortened(str(term).removeprefix("survival at "))
        (line,) = axes.plot(at, curve, linewidth=2, label=name)
        axes.fill_between(at, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        described.append(f"{name}: {curve[-1]:.2f} at {at[-1]:g}")
    axes.set_xlabel(wording.shortened(overview["outcome"], 60))
    axes.set_ylabel(f"survival, with a {wording.level(overview['level'])} band")
    axes.margins(x=0)
    style.legend(figure, axes)
    return style.finished(figure, f"Survival curves. {'; '.join(described)}.")


TOPIC = Topic("survival", distil, section, {"survival": draw}, {"survival_curves": frame})
