"""Where the uncertainty comes from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.report.gain import gain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHORT_OF_UNLABELED = 0.25
_PARTS = {
    "outcome_noise": "Noise in the outcomes",
    "labeled_averaging": "Averaging over labeled rows",
    "unlabeled_averaging": "Averaging over unlabeled rows",
}


def _distil_parts(answer: Answer) -> Record:
    return {name: getattr(answer.parts[0], name) for name in _PARTS}


def _shares(records: Records) -> list[float]:
    parts = [max(records["variance"][name], 0.0) for name in _PARTS]
    return [part / (sum(parts) or 1.0) for part in parts]


def _in_words(shares: list[float]) -> str:
    return (
        f"Noise in the outcomes makes up {wording.percent(shares[0])} of the variance, and "
        f"averaging over the target's rows {wording.percent(shares[1] + shares[2])}."
    )


def _section(records: Records) -> Section | None:
    shares, se = _shares(records), records["overview"]["se"]
    if not any(shares):  # As for a quantile among tied values.
        return None
    rows = [
        [
            title,
            wording.number(math.sqrt(max(records["variance"][name], 0.0)), se),
            wording.percent(share),
        ]
        for (name, title), share in zip(_PARTS.items(), shares, strict=True)
    ]
    short = shares[2] > _SHORT_OF_UNLABELED
    finding = _in_words(shares) + " Much of that is for want of unlabeled rows." * short
    explanation = (
        "Unlabeled rows shrink only the averaging. The noise takes more labels, better covariates "
        "or a model's predictions of the outcome. result.plan() gives the width at other sizes."
    )
    return Section(
        "Variance",
        finding,
        "note" if short else "ok",
        "More unlabeled rows would narrow the interval noticeably." if short else "",
        [explanation],
        tables=[Table(["Part", "Standard error from it alone", "Share of variance"], rows)],
        plots=["variance"],
    )


def _draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    shares, ratio = _shares(records), gain(records)
    bars = {"This analysis": shares}
    if ratio is not None and records["gain"]["predictions"]:
        bars["Labels alone"] = [0.0, 0.0, 0.0]
    elif ratio is not None:
        bars["Labels alone"] = [min(shares[0], ratio), max(ratio - shares[0], 0.0), 0.0]
    lengths = np.array(list(bars.values()))
    figure, (axes,) = style.canvas(0.95 + 0.3 * len(bars))
    colours = (style.BLUE, style.ORANGE, style.INK)
    for part, (title, colour) in enumerate(zip(_PARTS.values(), colours, strict=True)):
        left = lengths[:, :part].sum(axis=1)
        axes.barh(range(len(bars)), lengths[:, part], 0.62, left, color=colour, label=title.lower())
    if ratio is not None and records["gain"]["predictions"]:
        axes.barh(1, ratio, 0.62, color=style.GREY)  # Its parts are not those of this analysis.
    style.name_rows(axes, list(bars))
    axes.set_xlabel("variance, as a multiple of this analysis's")
    style.legend(figure, axes)
    return style.finished(figure, f"The variance in its three parts. {_in_words(shares)}")


PARTS = Topic(
    "variance",
    _distil_parts,
    _section,
    {"variance": _draw},
    {"variance_parts": lambda records: dict(records["variance"]), "gain": gain},
)
