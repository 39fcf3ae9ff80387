"""The section on how good the predictions are."""

import pandas as pd

from ppci_nb import wording
from ppci_nb.checks.agreement import distil
from ppci_nb.display.topic import Records, Section, Table, Topic

_MAX_CLASSES_SHOWN = 30


def frame(records: Records) -> pd.DataFrame:
    rows = pd.DataFrame(records["agreement"]["rows"])
    values = pd.DataFrame(rows.pop("values").tolist(), columns=["estimate", "low", "high"])
    return rows.join(values)


def section(records: Records) -> Section:
    rows, findings, cells = frame(records), [], []
    is_one = len(rows.groupby(["column", "predictions"])) == 1
    for (column, name), own in rows.groupby(["column", "predictions"], sort=False):
        first, second = own.iloc[0], own.iloc[1]
        if first.measure == "agreement":
            findings.append(f"{name} agrees with {column} in {_percent(first)} of rows.")
        else:
            findings.append(
                f"{name} has a correlation of {_figure(first)} with {column}, and a mean error of "
                f"{_figure(second)}."
            )
        for level, pair in own[own["class"] != ""].groupby("class", sort=False):
            label = wording.shortened(f"{column if is_one else name} = {level}", 34)
            cells.append([label, *(_percent(row) for _, row in pair.iterrows())])
    explanation = [
        "Precision is the share of the rows predicted to be in a class that truly are. Recall is "
        "the share of the class that the model finds. The estimates above allow for these errors."
    ]
    if len(cells) > _MAX_CLASSES_SHOWN:
        explanation.append('result.diagnostics["agreement"] has all the classes.')
    return Section(
        "How good the predictions are",
        " ".join(findings),
        explanation=explanation if cells else [],
        tables=[Table(["", "Precision", "Recall"], cells[:_MAX_CLASSES_SHOWN])] if cells else [],
    )


def _percent(row: pd.Series) -> str:
    if pd.isna(row.estimate):
        return "never predicted"
    return f"{row.estimate:.0%} ({row.low:.0%} to {row.high:.0%})"


def _figure(row: pd.Series) -> str:
    precision = 10 * (row.high - row.low)
    interval = wording.interval(row.low, row.high, precision)
    return f"{wording.number(row.estimate, precision)} ({interval})"


TOPIC = Topic("agreement", distil, section, diagnostics={"agreement": frame})
