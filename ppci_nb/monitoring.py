"""`monitor`: the analysis as it would have stood at each of several looks."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from ppci_nb import progress, wording
from ppci_nb.analysis import answer_to, checked, open_call, with_defaults
from ppci_nb.arrays import Floats, Mask
from ppci_nb.core.answer import Answer
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.data.design import refuse_missing
from ppci_nb.data.kinds import holds_amounts, numbers
from ppci_nb.data.outcomes import as_names
from ppci_nb.display.topic import plain
from ppci_nb.errors import InputError, Message, PPCIWarning
from ppci_nb.estimands import Estimand
from ppci_nb.io.origin import Origin, show
from ppci_nb.options import explaining_slips
from ppci_nb.parallel import single_threaded_blas
from ppci_nb.report import table
from ppci_nb.report.anytime import MIN_LABELS, anytime_ends, checked_plan
from ppci_nb.report.distillation import records_of
from ppci_nb.report.monitor import Monitor

_MAX_LOOKS, _SIGNIFICANCE, _DRIFT_Z = 1_000, 0.001, 3.5
_TOO_EARLY = (
    "too-few-rows",
    "too-few-clusters",
    "constant-column",
    "undefined-estimate",
    "separation",
)


@explaining_slips
def monitor(
    data: Any,
    *,
    time: Hashable,
    planned: float,
    outcome: Any,
    estimand: Estimand,
    looks: int | Sequence[Any] = 20,
    label_time: Hashable | None = None,
    **options: Any,
) -> Monitor:
    """The estimate as the rows came in, with intervals that hold at all the looks together.

    Each look fits afresh on the rows so far, and follows the first row of the result's table.

    Args:
        time: The column with each row's arrival, as a number or a date.
        planned: The number of labels at which the intervals are tightest. Fix it beforehand.
        looks: How many, after equal numbers of rows; or the times themselves.
        label_time: The column with each label's arrival, if labels come later than their rows.
        options: Those of `estimate`. A second table is the same at every look.
    """
    planned, options = checked_plan(planned), {**options, "outcome": outcome}
    with single_threaded_blas():
        call = open_call(data, estimand, options, is_kept=True)
        column = call.header.require(time, "the time", option="time")
        arrival = _times(call.frame[column], call.header.origin, "time")
        is_labeled = has_label(call.frame[call.named.outcomes[0]], call.header.origin)
        ready, late = _labels_ready(call, label_time, arrival, is_labeled)
        moments = _looks(looks, arrival, ready[is_labeled])
        roles = [call.options[role] for role in ("cluster", "by")]
        named = {*map(call.header.find, [*(call.covariates or ()), *estimand.columns, *roles])}
        call = call.without({column, call.header.find(label_time)} - named - {None})
        rows, answer = [], None
        with progress.stage("Looking", len(moments)) as advance:
            for moment in moments:
                answer = None  # So that the last look's fits are not held during this one's.
                has_come = is_labeled & (ready <= moment).to_numpy()
                answer = _at(call, (arrival <= moment).to_numpy(), has_come, moment == moments[-1])
                rows.append(_row(answer, int(has_come.sum()), planned))
                advance(1)
        assert answer is not None
        columns = pd.DataFrame(rows, columns=["n_labeled", "estimate", "se", "low", "high"])
        are_dates = arrival.dtype.kind == "M"
        record = {
            "time": str(column),
            "at": [moment.isoformat() for moment in moments]
            if are_dates
            else list(map(float, moments)),
            "are_dates": are_dates,
            "is_zoned": getattr(arrival.dtype, "tz", None) is not None,
            "planned": planned,
            "columns": {name: values.to_numpy() for name, values in columns.items()},
            "warnings": [*late, *_of_drift(columns.dropna())],
        }
        found = Monitor({**records_of(answer, with_defaults(options)), "monitor": plain(record)})
    for warning in found.warnings:
        warnings.warn(warning, PPCIWarning, stacklevel=3)
    return found


def _times(column: pd.Series, origin: Origin, option: str, needed: Mask | bool = True) -> pd.Series:
    if column.dtype.kind == "M":
        times = column
    elif holds_amounts(column):
        times = pd.Series(numbers(column, origin), column.index)
    else:
        times = pd.to_datetime(column, format="ISO8601", errors="coerce")
        if (is_bad := (times.isna() & column.notna()).to_numpy()).any():
            remedy = "Give numbers, or dates such as 2024-01-31."
            raise origin.refuse(
                column, is_bad, "has values that are no times", remedy, option=option
            )
    refuse_missing(column, times.isna().to_numpy() & needed, origin, "the times", option)
    return times


def _labels_ready(
    call: Call, label_time: Hashable | None, arrival: pd.Series, is_labeled: Mask
) -> tuple[pd.Series, list[Message]]:
    """When each label came, and a warning if that was late in a way that may matter."""
    outcome = call.named.outcomes[0]
    risk = "If some values come sooner than others, the looks are biased toward those."
    remedy = "Keep only the rows that have had time to get their label."
    if label_time is None:
        if (
            is_labeled.all()
            or (trend := spearmanr(arrival.rank(), is_labeled)).statistic > 0
            or not trend.pvalue < _SIGNIFICANCE
        ):
            return arrival, []
        text = (
            f"Labels arrive late: the newer rows more often lack {show(outcome)}. {risk} {remedy}"
        )
        return arrival, [Message(text, "late-labels", column=outcome)]
    name = call.header.require(label_time, "the labels' times", option="label_time")
    ready = _times(call.frame[name], call.header.origin, "label_time", is_labeled)
    if (ready.dtype.kind == "M") != (arrival.dtype.kind == "M"):
        raise InputError(
            "time= and label_time= must both be dates, or both be numbers.",
            code="bad-values",
            option="label_time",
        )
    if (is_early := (ready < arrival).to_numpy() & is_labeled).any():
        problem, advice = (
            "has labels that come before their rows",
            "Give each label's own time, and not its delay.",
        )
        raise call.header.origin.refuse(
            call.frame[name], is_early, problem, advice, option="label_time"
        )
    delay, values = (
        (ready - arrival)[is_labeled].rank(),
        pd.factorize(call.frame[outcome][is_labeled], sort=True)[0],
    )
    if (
        delay.nunique() == 1
        or not np.ptp(values)
        or not spearmanr(delay, values).pvalue < _SIGNIFICANCE
    ):
        return ready, []
    text = (
        f"Labels arrive late, and sooner for some values of {show(outcome)} than for others, so "
        f"the looks are biased toward those. {remedy}"
    )
    return ready, [Message(text, "late-labels", column=outcome)]


def _looks(looks: Any, arrival: pd.Series, ready: pd.Series) -> list[Any]:
    if (
        isinstance(looks, Integral)
        and not isinstance(looks, bool)
        and 1 <= int(looks) <= _MAX_LOOKS
        and len(arrival)
    ):
        places = -(-np.arange(1, int(looks) + 1) * len(arrival) // int(looks)) - 1
        moments = arrival.sort_values().iloc[places].tolist()
        return sorted({*moments[:-1], max([moments[-1], *ready.nlargest(1)])})
    try:
        if isinstance(looks, Integral) or not 0 < len(as_names(looks)) <= _MAX_LOOKS:
            raise ValueError
        return sorted({*pd.Series(list(as_names(looks))).astype(arrival.dtype)})
    except (TypeError, ValueError):
        raise InputError(
            f"looks= is a number from 1 to {_MAX_LOOKS:,}, or a list of times, not {looks!r}.",
            code="bad-option",
            option="looks",
        ) from None


def _at(call: Call, has_arrived: Mask, has_label_yet: Mask, is_last: bool) -> Answer | None:
    """None for a look that comes too early."""
    if has_label_yet.sum() < MIN_LABELS and not is_last:
        return None
    frame = call.frame.copy(deep=False)
    is_pending = has_label(frame[call.named.outcomes[0]], call.header.origin) & ~has_label_yet
    for name in call.named.outcomes if is_pending[has_arrived].any() else ():
        frame[name] = frame[name].mask(is_pending)
    panels = [
        replace(panel, ratings=np.where(is_pending[:, None], np.nan, panel.ratings)[has_arrived])
        for panel in call.panels
    ]
    so_far = replace(call, frame=frame[has_arrived], given=None, panels=panels)
    if has_label_yet[has_arrived].all() and call.second is None and not call.named.predicted_inputs:
        predictions = {*call.named.prediction_columns}
        so_far = so_far.without(predictions).having(predictions=None, labeling="auto")
    try:
        return answer_to(checked(so_far))
    except InputError as error:
        if is_last or error.code not in _TOO_EARLY:
            raise
        return None


def _row(answer: Answer | None, labels: int, planned: float) -> list[float]:
    if answer is None:
        return [labels, np.nan, np.nan, -np.inf, np.inf]
    low, high = anytime_ends(table.distil(answer), labels, planned, answer.design.level)[:, 0]
    return [labels, answer.estimates.values[0], answer.estimates.se[0], low, high]


def _of_drift(looks: pd.DataFrame) -> Iterator[Message]:
    """An estimate less a later one that includes its rows has the difference of their variances."""
    last = looks.iloc[-1]
    earlier = looks[looks["n_labeled"].between(0.2 * last.n_labeled, 0.7 * last.n_labeled)]
    variance: Floats = np.maximum(
        earlier["se"] ** 2 - last.se**2, last.se**2 * (last.n_labeled / earlier["n_labeled"] - 1)
    )
    z = np.abs(earlier["estimate"] - last.estimate) / np.sqrt(variance)
    if np.any(z > _DRIFT_Z):
        then = earlier.loc[z.idxmax()]
        yield Message(
            f"The estimate has drifted, from {wording.number(then.estimate, then.se)} at "
            f"{then.n_labeled:,.0f} labels to {wording.number(last.estimate, last.se)}. Each "
            "interval is for the rows up to its look, and says nothing of later ones.",
            "drift",
        )
