"""The raters behind `Ratings`: their agreement, their harshness, and what another rating buys."""

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer
from ppci_nb.core.scores import Update
from ppci_nb.data.ratings import Panel
from ppci_nb.display.topic import Record, Records, Section, Table, Topic

_MIN_SHARED, _MAX_SHOWN = 5, 30


def distil(answer: Answer) -> Record | None:
    """Of the first panel."""
    if not answer.call.panels:
        return None
    panel = answer.call.panels[0]
    known = 1.0 if panel.is_linked else np.nan
    counts = np.sum(panel.shares > 0, axis=1)[panel.is_rated]
    of_rows = np.nanvar(panel.labels(adjusted=True), ddof=1) - panel.noise * np.mean(1 / counts)
    of_raters = max(panel.offsets.var(ddof=1) - np.mean(np.diag(panel.offset_covariance)), 0.0)
    return {
        "columns": {
            "rater": list(map(str, panel.raters)),
            "n": np.sum(panel.shares > 0, axis=0),
            "mean": pd.DataFrame(panel.ratings).mean().to_numpy(),
            "harshness": -panel.offsets * known,
            "harshness_se": np.sqrt(np.diag(panel.offset_covariance).clip(min=0)) * known,
            "agreement": np.array([_agreement(panel, r) for r in range(len(panel.raters))]),
        },
        "icc": max(of_rows, 0.0) / ((max(of_rows, 0.0) + of_raters + panel.noise) or np.nan),
        "rating_worth": _worth_of_a_rating(answer, panel, counts),
    }


def _agreement(panel: Panel, rater: int) -> float:
    """The correlation with the mean of the others."""
    others = pd.DataFrame(np.delete(panel.ratings - panel.offsets, rater, axis=1)).mean(axis=1)
    pairs = pd.DataFrame({"own": panel.ratings[:, rater], "others": others}).dropna()
    if len(pairs) < _MIN_SHARED or not pairs.std().all():
        return np.nan
    return float(pairs["own"].corr(pairs["others"]))


def _worth_of_a_rating(answer: Answer, panel: Panel, counts: np.ndarray) -> float:
    """For a mean: what one more rating of a least rated row saves, over what a new row does.

    With s² the labels' variance about their model, σ² a rating's noise and k ratings a row, they
    save σ² (1/k − 1/(k + 1)) and s² − σ² (1 − mean 1/k), each over n².
    """
    if (fewest := counts.min()) == len(panel.raters):
        fewest -= 1  # What the last rating bought.
    labeled = answer.findings[-1].replicates[0].held.labeled
    residual = labeled.sample.y - labeled.gather(lambda scores, fold: scores.fitted(Update()))
    if answer.findings[-1].design.study.response.column != panel.name:
        return np.nan
    of_a_row = residual.var() - panel.noise * (1 - np.mean(1 / counts))
    of_a_row = max(of_a_row, residual.var() / 10)
    return float(panel.noise * (1 / fewest - 1 / (fewest + 1)) / of_a_row)


def frame(records: Records) -> pd.DataFrame:
    return pd.DataFrame(records["raters"]["columns"], copy=True)


def section(records: Records) -> Section:
    record = records["raters"]
    finding = "Too few rows have several ratings to tell how well the raters agree."
    if np.isfinite(record["icc"]):
        finding = f"One rater's reliability (the ICC) is {record['icc']:.2f}."
    if np.isfinite(worth := record["rating_worth"]):
        finding += (
            f" Another rating of a rated row buys about {wording.percent(worth)} of what a first "
            "rating of a new row does."
        )
    rows = [
        [
            wording.shortened(row.rater),
            f"{row.n:,}",
            wording.number(row.mean),
            "n/a" if np.isnan(row.harshness_se) else _with_se(row.harshness, row.harshness_se),
            "n/a" if np.isnan(row.agreement) else f"{row.agreement:.2f}",
        ]
        for row in frame(records)[:_MAX_SHOWN].itertuples()
    ]
    return Section(
        "The raters",
        finding,
        explanation=[
            "Harshness is how much lower one rates than the panel, on the same rows, with its "
            "standard error. Agreement is the correlation with the others' mean."
        ],
        tables=[Table(["", "Ratings", "Mean", "Harshness", "Agreement"], rows)],
    )


def _with_se(value: float, se: float) -> str:
    return f"{wording.number(value, 10 * se)} ({wording.number(se, 10 * se)})"


TOPIC = Topic(
    "raters",
    distil,
    section,
    diagnostics={
        "raters": frame,
        "rater_icc": lambda records: records["raters"]["icc"],
        "rating_worth": lambda records: records["raters"]["rating_worth"],
    },
)
