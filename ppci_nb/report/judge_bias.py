"""Which judge buys the most, and how its bias differs between the systems or the groups."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.answer import Answer, Judged
from ppci_nb.data.design import levels_in_order
from ppci_nb.display.topic import Record, Records, Section, Table, Topic
from ppci_nb.report.labels import restored, stored

_AT_EACH_END, _MIN_LABELS = 4, 3


def distil(answer: Answer) -> Record | None:
    """For the first outcome, if it is judged."""
    outcome, study = answer.estimates.labels[0].outcome, answer.sampling_design.study
    judges = [one for one in answer.judged if one.variable.column == outcome]
    by = answer.levels or answer.call.small_groups or study.roles.by
    if not judges or (by is None and len(judges) == 1 and not judges[0].missing):
        return None
    names, group = list[Hashable]([None]), np.zeros(len(study.labeled), np.int64)
    if by is not None and by in study.labeled.frame:
        names, group = levels_in_order(study.labeled.frame[by])
    labeled = len(study.labeled) / (
        len(study.labeled) + (study.unlabeled.size if study.unlabeled else 0)
    )
    explained = np.array([_explained(one, group) for one in judges])
    best = judges[int(explained.argmax())]
    errors = _errors(best)
    return {
        "judges": {
            "judge": [str(one.name) for one in judges],
            "missing": np.array([one.missing for one in judges]),
            "bias": np.array([np.average(_errors(one), weights=one.weight) for one in judges]),
            "explained": explained,
            "worth": 1 / (1 - explained * (1 - labeled)).clip(min=labeled),
        },
        "best": str(best.name),
        "is_of_classes": not best.variable.is_number,
        "by": None if names == [None] else stored(by),
        "groups": list(map(stored, names)),
        "by_group": _by_group(errors, best.weight, group),
    }


def _errors(judged: Judged) -> Floats:
    """The prediction less the truth; or for classes, whether it is wrong."""
    variable = judged.variable
    if variable.is_number:
        return np.nan_to_num(variable.expected(judged.predicted) - variable.expected(judged.truth))
    return 1 - np.sum(np.nan_to_num(judged.predicted) * judged.truth, axis=1)


def _explained(judged: Judged, group: Integers) -> float:
    """The share of the labels' variance within the groups that a line in this judge explains."""
    x, y = judged.predicted, judged.truth
    if judged.variable.is_number:
        x, y = (judged.variable.expected(part)[:, None] for part in (x, y))
    x = pd.DataFrame(x).fillna(pd.DataFrame(x).mean()).fillna(0.0)
    x, y = (
        (part - part.groupby(group).transform("mean")).to_numpy() for part in (x, pd.DataFrame(y))
    )
    left, df = y - x @ np.linalg.lstsq(x, y)[0], len(y) - group.max() - 1
    unexplained = np.sum(left**2) / (np.sum(y**2) or np.inf) * df / max(df - x.shape[1], 1)
    return float(np.clip(1 - unexplained, 0, 1)) if np.any(y) else 0.0


def _by_group(errors: Floats, weight: Floats, group: Integers) -> Record:
    """The standard errors take the noise from all the groups, and the rows for independent."""
    total, counts = np.bincount(group, weight), np.bincount(group, weight > 0)
    share = weight / total.clip(min=1e-300)[group]
    bias = np.bincount(group, share * errors)
    squares = np.sum((errors - bias[group])[weight > 0] ** 2)
    noise = squares / (df if (df := counts.sum() - np.count_nonzero(counts)) > 0 else np.nan)
    known = np.where(total > 0, 1.0, np.nan)
    return {
        "n": counts.astype(int),
        "bias": bias * known,
        "se": np.sqrt(noise * np.bincount(group, share**2)) * known,
    }


def judges_frame(records: Records) -> pd.DataFrame:
    return pd.DataFrame(records["judge_bias"]["judges"], copy=True)


def bias_frame(records: Records) -> pd.DataFrame:
    record = records["judge_bias"]
    return pd.DataFrame(
        {"group": list(map(restored, record["groups"])), **record["by_group"]}, copy=True
    )


def section(records: Records) -> Section:
    record, judges = records["judge_bias"], judges_frame(records)
    measure = "Error rate" if record["is_of_classes"] else "Bias"
    top = judges.loc[judges["worth"].idxmax()]
    finding = f"With {top.judge} alone, each label counts as about {top.worth:.1f}."
    if len(judges) > 1:
        finding = f"Of the {len(judges)} judges, {top.judge} buys the most. {finding}"
    cells = [
        [
            wording.shortened(row.judge),
            wording.percent(row.missing),
            wording.number(row.bias, 1),
            wording.percent(row.explained),
            f"{row.worth:.1f}",
        ]
        for row in judges.sort_values("worth", ascending=False).itertuples()
    ]
    tables = [Table(["", "No answer", measure, "Explains", "A label counts as"], cells)]
    rows = bias_frame(records).query(f"n >= {_MIN_LABELS}").sort_values("bias", ascending=False)
    if record["by"] is not None and len(rows) > 1:
        by, (high, low) = restored(record["by"]), rows.iloc[[0, -1]].itertuples()
        finding += (
            f" Its {measure.lower()} runs from {wording.number(low.bias, 10 * low.se)} for {by} = "
            f"{low.group} to {wording.number(high.bias, 10 * high.se)} for {high.group}. The "
            "estimates correct for that."
        )
        if len(rows) > 2 * _AT_EACH_END:
            rows = pd.concat([rows[:_AT_EACH_END], rows[-_AT_EACH_END:]])
        cells = [
            [
                wording.shortened(str(row.group)),
                f"{row.n:,}",
                *(wording.number(v, 10 * row.se) for v in (row.bias, row.se)),
            ]
            for row in rows.itertuples()
        ]
        tables.append(Table([wording.shortened(str(by)), "Labels", measure, "SE"], cells))
    explanation = [
        "Explains is the share of the labels' variance, within any groups, that the judge accounts "
        'for. result.diagnostics has "judges", and "judge_bias" for every group.'
    ]
    return Section("The judge", finding, explanation=explanation, tables=tables)


TOPIC = Topic(
    "judge_bias", distil, section, diagnostics={"judges": judges_frame, "judge_bias": bias_frame}
)
