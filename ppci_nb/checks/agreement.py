"""How good the predictions are, from the labeled rows weighted up to the target."""

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer, Judged
from ppci_nb.core.sums import Contributions, Units, effective_size
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record, Records, Section, Table, Topic

_NONE = [np.nan] * 3
_MAX_CLASSES_SHOWN = 30


def distil(answer: Answer) -> Record | None:
    """Each measure has an estimate, and the ends of its interval."""
    z = float(critical_value(answer.design.level, np.inf))
    measures: dict[tuple[str, str], list[Record]] = {}
    for one in answer.by_outcome:
        for judged in one.judged:
            measure = _of_classes if judged.variable.levels else _of_amounts
            found = measure(judged, one.sampling_design.labeled.cluster, z)
            measures.setdefault((str(judged.variable.column), str(judged.name)), found)
    rows = [
        {"column": column, "predictions": name, **row}
        for (column, name), found in measures.items()
        for row in found
    ]
    return {"rows": rows} if rows else None


def _of_classes(judged: Judged, cluster: Units | None, z: float) -> list[Record]:
    """A probability counts as its likeliest class, and an answer such as "unsure" as none."""
    truth, weight = judged.truth.argmax(axis=1), judged.weight
    stated = np.where(np.isnan(judged.predicted[:, 0]), -1, judged.predicted.argmax(axis=1))
    is_right = 1.0 * (stated == truth)
    found = [("agreement", "", _share(is_right, weight, cluster, z))]
    for code, level in enumerate(judged.variable.levels):
        found += [
            (name, str(level), _share(is_right, weight * (among == code), cluster, z))
            for name, among in (("precision", stated), ("recall", truth))
        ]
    return [{"measure": name, "class": level, "values": values} for name, level, values in found]


def _of_amounts(judged: Judged, cluster: Units | None, z: float) -> list[Record]:
    share = judged.weight / judged.weight.sum()
    predicted = np.nan_to_num(judged.predicted)  # A row that has none has no weight.
    error = predicted[:, 0] - judged.truth[:, 0]
    bias = share @ error
    margin = z * _variance(share * (error - bias), cluster) ** 0.5
    both = np.hstack([judged.truth, predicted])
    both = both - share @ both
    spreads, correlation = np.sqrt(share @ both**2), _NONE
    if spreads.all():
        a, b = (both / spreads).T
        r = float(np.clip(share @ (a * b), -1 + 1e-12, 1 - 1e-12))
        # The interval is symmetric in Fisher's z, with no assumption of normal values.
        se = _variance(share * (a * b - r * (a**2 + b**2) / 2), cluster) ** 0.5 / (1 - r**2)
        correlation = np.tanh(np.arctanh(r) + z * se * np.array([0, -1, 1])).tolist()
    return [
        {"measure": "correlation", "class": "", "values": correlation},
        {"measure": "mean error", "class": "", "values": [bias, bias - margin, bias + margin]},
    ]


def _share(is_hit: Floats, weight: Floats, cluster: Units | None, z: float) -> list[float]:
    """Wilson's interval, for as many independent rows as these are worth."""
    if not weight.any():
        return _NONE
    share = weight / weight.sum()
    p, size = float(np.clip(share @ is_hit, 0, 1)), effective_size(share)
    if cluster is not None and (variance := _variance(share * (is_hit - p), cluster)) > 1e-20:
        size = min(size, p * (1 - p) / variance)
    centre = (p + z**2 / (2 * size)) / (1 + z**2 / size)
    margin = z * np.sqrt(p * (1 - p) / size + z**2 / (4 * size**2)) / (1 + z**2 / size)
    return [p, max(centre - margin, 0.0), min(centre + margin, 1.0)]


def _variance(contributions: Floats, cluster: Units | None) -> float:
    return float(Contributions.of(contributions[:, None], cluster).covariance[0, 0])


def frame(records: Records) -> pd.DataFrame:
    rows = pd.DataFrame(records["agreement"]["rows"])
    values = pd.DataFrame(rows.pop("values").tolist(), columns=["estimate", "low", "high"])
    return rows.join(values)


def section(records: Records) -> Section:
    rows, findings, cells = frame(records), [], []
    is_one = len(rows.groupby(["column", "predictions"])) == 1
    for (column, name), measures in rows.groupby(["column", "predictions"], sort=False):
        first, second = measures.iloc[0], measures.iloc[1]
        if first.measure == "agreement":
            findings.append(f"{name} agrees with {column} in {_percent(first)} of rows.")
        else:
            findings.append(
                f"{name} has a correlation of {_figure(first)} with {column}, and a mean error of "
                f"{_figure(second)}."
            )
        for level, pair in measures[measures["class"] != ""].groupby("class", sort=False):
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
