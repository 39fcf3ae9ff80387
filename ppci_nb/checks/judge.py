"""Were the predictions made in the same way for the labeled rows and for the others?

Labeling may follow the predictions, and the covariates may shift, so a mere difference proves
nothing. Each test looks for the particular mark of one mistake.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers
from ppci_nb.checks.common import subsample
from ppci_nb.core.findings import Findings
from ppci_nb.core.sums import effective_size
from ppci_nb.data.encoder import BLANK
from ppci_nb.data.records import Rows, Study
from ppci_nb.display.topic import Record, Records, Section, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.io.origin import show

_MAX_ROWS, _MAX_COLUMNS = 4000, 30
_MAX_STANDARD_ERRORS = 0.25
_MIN_SHARE, _MIN_EXPECTED_ROWS = 0.005, 12
_MIN_SURPRISE_OF_A_MOVE = 3.0
_MOVED_REMEDY = (
    "For that answer, use Mean(shift='label'); to tell which holds, label some rows of the "
    "unlabeled table. If the labeled rows were chosen from the same rows by "
    "their predictions, stack both tables and pass that one."
)
_FAILED_REMEDY = (
    "If the model or judge failed on those rows, or answered on another scale, predict them again. "
    "If rows were chosen for labeling by their predictions, give the chances as labeling=."
)
_TRAINED_REMEDY = (
    "Then the labeled rows understate its errors, so the interval is too narrow and may be off "
    "centre. Give each labeled row a prediction from a model that did not see it, as "
    "cross_val_predict does. If instead rows with extreme predictions were chosen for labeling, "
    "give the chances as labeling=."
)


@dataclass(frozen=True, eq=False)
class _Stratum:
    """A bounded number of rows, with one column of predictions in the user's units."""

    rows: Rows
    places: Integers
    values: Floats
    weight: Floats
    """Sums to one. Known probabilities of labeling make the labeled rows stand for the others."""

    @classmethod
    def of(cls, rows: Rows, study: Study, column: int) -> _Stratum:
        given = np.flatnonzero(rows.predictions[:, column] != BLANK)
        places = given[np.sort(subsample(len(given), _MAX_ROWS))]
        center, scale = study.prediction_units[column]
        weight = rows.weight[places]
        if rows is study.labeled and rows.labeling is not None:
            weight = weight * (1 / rows.labeling[places] - 1)
        values = rows.predictions[places, column] * scale + center
        return cls(rows, places, values, weight / (weight.sum() or 1.0))

    @cached_property
    def size(self) -> float:
        """The number of independent rows that these are worth, at the least."""
        return effective_size(np.bincount(self._units, self.weight).astype(np.float64))

    @cached_property
    def _units(self) -> Integers:
        if self.rows.cluster is None:
            return np.arange(len(self.places))
        return np.unique(self.rows.cluster[self.places], return_inverse=True)[1]

    def mean(self, values: Floats, among: Floats | float = 1.0) -> tuple[float, float]:
        """A weighted mean, and its variance."""
        weight = self.weight * among / (np.sum(self.weight * among) or 1.0)
        mean = float(weight @ values)
        errors = np.bincount(self._units, weight * (values - mean))
        return mean, float(errors @ errors) * len(errors) / max(len(errors) - 1, 1)


@dataclass(frozen=True, eq=False)
class _Comparison:
    labeled: _Stratum
    unlabeled: _Stratum

    @cached_property
    def y(self) -> Floats:
        return self.labeled.rows.y[self.labeled.places]

    @cached_property
    def _inputs(self) -> Floats:
        """The treatment and the covariates that go most with the predictions, in both samples."""
        points = [
            stratum.rows.points.take(stratum.places) for stratum in (self.labeled, self.unlabeled)
        ]
        x = np.nan_to_num(np.vstack([np.column_stack([p.d, p.z]) for p in points])).clip(-8, 8)
        x -= x.mean(axis=0)
        strength = np.abs((self.labeled.values - self.labeled.values.mean()) @ x[: len(self.y)])
        return x[:, np.argsort(-strength)[: min(_MAX_COLUMNS, len(self.y) // 5)]]

    def unexplained(self, labeled: Floats, unlabeled: Floats) -> list[Floats]:
        """Each stratum's values, less what the covariates make of them in the labeled rows."""
        x, n = self._inputs, len(labeled)
        x = x - x[:n].mean(axis=0)
        slopes = np.linalg.solve(x[:n].T @ x[:n] + np.eye(x.shape[1]), x[:n].T @ labeled)
        return np.split(np.concatenate([labeled, unlabeled]) - labeled.mean() - x @ slopes, [n])

    def pooled_unexplained(self, labeled: Floats, unlabeled: Floats) -> list[Floats]:
        """The same from a fit to both strata, which flatters neither."""
        x, values = self._inputs, np.concatenate([labeled, unlabeled])
        slopes = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ values)
        return np.split(values - values.mean() - x @ slopes, [len(labeled)])

    def difference(self, labeled: Floats, unlabeled: Floats) -> tuple[float, float]:
        """The unlabeled mean less the labeled one, as it is and in standard errors."""
        (first, variance), (second, more) = (
            self.labeled.mean(labeled),
            self.unlabeled.mean(unlabeled),
        )
        return second - first, (second - first) / (np.sqrt(variance + more) or 1e-300)


def distil(findings: Findings) -> Record | None:
    findings = findings.as_given or findings
    design, se = findings.design, float(findings.estimates.se[0])
    study = design.study
    if study.unlabeled is None or not design.has_predictions:
        return None
    warnings: list[Message] = []
    notes: list[str] = []
    for column, label in enumerate(study.roles.predictions):
        if study.codec.is_blank_flag(label):
            continue
        name = show(label)
        pair = _Comparison(
            *(_Stratum.of(rows, study, column) for rows in (study.labeled, study.unlabeled.sample))
        )
        if not len(pair.unlabeled.places):
            continue
        if min(pair.labeled.size, pair.unlabeled.size) < 5 or np.ptp(pair.y) == 0:
            continue
        if np.ptp(pair.labeled.values) == 0 or _has_unseen_classes(study, column, pair):
            continue
        is_ours = study.codec.is_held_out(label)
        if not is_ours and (failure := next(_failures(pair), None)):
            how, share = failure
            # A wrong prediction is off by a standard deviation, or by what the means show.
            off = max(
                share,
                abs(pair.difference(pair.labeled.values, pair.unlabeled.values)[0])
                / pair.labeled.values.std(),
            )
            explained = abs(np.corrcoef(pair.labeled.values, pair.y)[0, 1]) * pair.y.std()
            if study.layout.continuous:
                explained *= np.abs(findings.replicates[0].residual_weight).mean()
            move = (1 - design.kappa) * off * explained / (se or np.inf)
            text = (
                f"The predictions {name} {how}. That could move the estimate by {move:.1f} "
                f"standard errors or more. {_FAILED_REMEDY}"
            )
            if move > _MAX_STANDARD_ERRORS:
                warnings.append(Message(text, "failed-predictions", column=label))
            else:
                notes.append(text)
        elif not is_ours and (sign := _sign_of_training(pair)):
            warnings.append(
                Message(
                    f"The predictions {name} seem to come from a model that was trained on the "
                    f"labeled rows: {sign}. {_TRAINED_REMEDY}",
                    "predictions-trained-on-labels",
                    column=label,
                )
            )
        elif _may_be_stale(findings, label) and (gap := _under_label_shift(pair, design.kappa, se)):
            warnings.append(
                Message(
                    f"The predictions {name} have moved between the two tables, by more than the "
                    "covariates explain. The estimate supposes that a prediction means the same in "
                    "both. If instead the outcome has moved, and the model errs as it did, the "
                    f"answer is about {wording.number(abs(gap), se)} "
                    f"{'higher' if gap > 0 else 'lower'}. {_MOVED_REMEDY}",
                    "predictions-moved",
                    column=label,
                )
            )
        elif is_ours:
            continue
        elif len(pair.y) >= 200 and np.allclose(pair.labeled.values, pair.y):
            notes.append(
                f"The predictions {name} match every labeled outcome. If they come from a model "
                "that saw those outcomes, the interval is too narrow."
            )
        elif _is_least_squares(pair) and len(study.labeled) <= _MAX_ROWS:
            notes.append(
                f"The predictions {name} were fitted to the labeled rows, as their errors there "
                "cancel exactly. That is harmless for a calibration or a few coefficients; with "
                "many, predict each labeled row from a model that did not see it."
            )
    if not (warnings or notes):
        return None
    return {"findings": [*warnings, *notes], "warnings": warnings}


def _may_be_stale(findings: Findings, label: Hashable) -> bool:
    """In one table, labels that follow the predictions are the premise. An effect has its check."""
    study = findings.design.study
    is_of_a_mean = study.layout.treatment is None and label != study.response.per
    return is_of_a_mean and not study.single_table


def _under_label_shift(pair: _Comparison, kappa: float, se: float) -> float:
    """How far the mean would differ if P(Ŷ | Y), and not P(Y | Ŷ), were alike in both tables.

    A shift δ in Ŷ then means δ / β in Y, and not b δ, for the slopes β of Ŷ on Y and b of Y on Ŷ,
    given the covariates. It is zero unless both δ and that difference are clear.
    """
    values = pair.labeled.values, pair.unlabeled.values
    shift, surprise = pair.difference(*pair.pooled_unexplained(*values))
    predicted, y = pair.unexplained(*values)[0], pair.unexplained(pair.y, 0 * values[1])[0]
    product = predicted @ y
    is_related = abs(product) > 3 * np.linalg.norm(predicted * y)
    if abs(surprise) < _MIN_SURPRISE_OF_A_MOVE or not is_related:
        return 0.0
    gap = (1 - kappa) * shift * (y @ y / product - product / (predicted @ predicted))
    return float(gap) if abs(gap) > se else 0.0


def _has_unseen_classes(study: Study, column: int, pair: _Comparison) -> bool:
    """A third value in a class's indicator stands for those, which have a warning already."""
    is_indicator = study.codec.is_indicator(study.roles.predictions[column])
    return is_indicator and not np.isin(pair.unlabeled.values.round(6), (0, 1)).all()


def _failures(pair: _Comparison) -> Iterator[tuple[str, float]]:
    """What looks wrong, each with the share of the unlabeled rows that it concerns."""
    labeled, unlabeled = pair.labeled, pair.unlabeled
    least = max(_MIN_SHARE, _MIN_EXPECTED_ROWS * (1 / labeled.size + 1 / unlabeled.size))
    values, level = np.unique(unlabeled.values, return_inverse=True)
    shares = np.bincount(level, unlabeled.weight)
    for place in np.argsort(-shares)[:12]:
        if shares[place] >= min(least, 0.999):
            yield from _filled_in(pair, float(values[place]))
    yield from _on_another_scale(pair, least)


def _filled_in(pair: _Comparison, value: float) -> Iterator[tuple[str, float]]:
    labeled, unlabeled = pair.labeled, pair.unlabeled
    # The tolerance lets a value that went through single precision still tie.
    near = 1e-6 * np.ptp(labeled.values)
    here, there = (
        (np.abs(s.values - value) <= near).astype(np.float64) for s in (labeled, unlabeled)
    )
    before, after = float(labeled.weight @ here), float(unlabeled.weight @ there)
    noise = np.sqrt(
        max(before * (1 - before), after * (1 - after)) * (1 / labeled.size + 1 / unlabeled.size)
    )
    is_constant = after > 0.999 and unlabeled.size * (1 - before) > _MIN_EXPECTED_ROWS
    if not (is_constant or after - before > 3.4 * noise):
        return
    is_new = before < 0.02 * after and before < 0.005
    if not (is_constant or is_new):
        excess, surprise = pair.difference(*pair.pooled_unexplained(here, there))
        if surprise < 4.5 or excess < (after - before) / 3:
            return
        labeling_is_known = labeled.rows.labeling is not None
        if not (
            labeling_is_known
            or _is_a_spike(pair, here, there)
            or _has_a_run(unlabeled, there, before)
        ):
            return
    shown = show(round(value, 9) + 0.0) if abs(value) > 1e-9 * np.ptp(labeled.values) else "0"
    how = (
        f"are exactly {shown} in {wording.percent(min(after, 1))} of the unlabeled rows, and in "
        f"{wording.percent(before)} of the labeled ones"
    )
    yield how, (after - before) / (1 - before)


def _is_a_spike(pair: _Comparison, here: Floats, there: Floats) -> bool:
    """Whether one value alone is in excess. Labeling by a score would tilt the other values too."""
    labeled, unlabeled = pair.labeled, pair.unlabeled
    before, after = labeled.weight @ here, unlabeled.weight @ there
    if (
        len(np.unique(labeled.values)) < 5
        or there.all()
        or after * (1 - before) < 1.7 * before * (1 - after)
    ):
        return False
    cuts = np.quantile(unlabeled.values[there == 0], np.linspace(0.1, 0.9, 9), method="lower")
    below = [
        (stratum.weight * (1 - at))
        @ (stratum.values[:, None] <= cuts)
        / (stratum.weight @ (1 - at))
        for stratum, at in ((labeled, here), (unlabeled, there))
    ]
    noise = np.sqrt(1 / (labeled.size * (1 - before)) + 1 / (unlabeled.size * (1 - after)))
    if np.abs(below[0] - below[1]).max() > 1.3 * noise:
        return False
    distances = [
        np.abs(stratum.values - unlabeled.values[there.argmax()])
        for stratum in (labeled, unlabeled)
    ]
    first, variance = labeled.mean(distances[0], 1 - here)
    second, more = unlabeled.mean(distances[1], 1 - there)
    if first - second > 2 * np.sqrt(variance + more):
        return False
    # It must stand out from its neighbours, too.
    reach = np.quantile(distances[1][there == 0], 0.4) * (1 + 1e-6)
    first, variance = labeled.mean(here, 1.0 * (distances[0] <= reach))
    second, more = unlabeled.mean(there, 1.0 * (distances[1] <= reach))
    return bool(second - first > 3.5 * np.sqrt(variance + more))


def _has_a_run(unlabeled: _Stratum, there: Floats, usual: float) -> bool:
    """Whether the excess lies in one stretch of the table, as when a job stops part of the way."""
    edges = np.flatnonzero(np.diff(there, prepend=0, append=0))
    longest = int((edges[1::2] - edges[::2]).max())
    rest = (there.sum() - longest) / max(len(there) - longest, 1)
    # In a table sorted by the predictions, the value occurs nowhere else.
    is_long = longest > 0.03 * len(there) and longest * -np.log(max(rest, 1e-9)) > 30
    return bool(is_long and rest > 0.5 * usual and abs(rest - usual) < (there.mean() - usual) / 2)


def _on_another_scale(pair: _Comparison, least: float) -> Iterator[tuple[str, float]]:
    labeled, unlabeled = pair.labeled, pair.unlabeled
    low, high = labeled.values.min(), labeled.values.max()
    span = f"the labeled rows' run from {wording.number(low)} to {wording.number(high)}"
    beyond = _share_beyond(labeled.values, unlabeled.values, unlabeled.weight)
    if beyond >= least:
        # Covariates that shift take the predictions with them, but leave them as related.
        here, there = pair.unexplained(labeled.values, unlabeled.values)
        if _share_beyond(here, there, unlabeled.weight) >= least:
            share = wording.percent(beyond)
            yield f"are out of range in {share} of the unlabeled rows: {span}", beyond
    if (
        unlabeled.size > 100
        and _share_outside(unlabeled.values, labeled.values, labeled.weight) > 0.3
    ):
        # A target that is narrow in its covariates is narrow in what they predict.
        here, there = pair.unexplained(labeled.values, unlabeled.values)
        if _share_outside(unlabeled.values - there, labeled.values - here, labeled.weight) < 0.15:
            ends = wording.interval(unlabeled.values.min(), unlabeled.values.max())
            yield f"run only from {ends} in the unlabeled rows, while {span}", 1.0
    # Some rows may be on a smaller scale, as 0 to 1 is beside 0 to 100.
    for part in (0.011, 0.11) if 0 <= low < 0.5 * high else ():
        before, after = (
            float(stratum.weight @ (stratum.values <= part * high))
            for stratum in (labeled, unlabeled)
        )
        if after > max(15 * (before + 2 / labeled.size), 0.1):
            rows = f"{wording.percent(min(after, 1))} of the unlabeled rows"
            yield f"are under {wording.number(part * high)} in {rows}, while {span}", after - before


def _share_outside(bounds: Floats, values: Floats, weight: Floats) -> float:
    slack = 1e-6 * np.ptp(values) + 1e-12 * np.abs(values).max()
    return float(weight @ ((values < bounds.min() - slack) | (values > bounds.max() + slack)))


def _share_beyond(labeled: Floats, unlabeled: Floats, weight: Floats) -> float:
    """The share that is a standard deviation out of range, or just out of it if half of all is."""
    distance = np.maximum(labeled.min() - unlabeled, unlabeled - labeled.max())
    outside = float(weight @ (distance > 1e-6 * labeled.std()))
    return outside if outside > 0.5 else float(weight @ (distance > labeled.std()))


def _sign_of_training(pair: _Comparison) -> str | None:
    """A fit follows its training noise: it is unbiased there, too timid, and more spread out."""
    labeled, unlabeled, y = pair.labeled, pair.unlabeled, pair.y
    errors = y - labeled.values
    if errors.std() < 0.003 * y.std() and len(np.unique(y)) > 4 and len(y) >= 20:
        return "they reproduce every labeled outcome"
    bias, bias_variance = labeled.mean(errors)
    if abs(bias) > max(3 * bias_variance**0.5, 0.15 * y.std()):
        return None
    timidity, variance = labeled.mean(errors * (labeled.values - labeled.mean(labeled.values)[0]))
    is_timid = timidity > 3 * variance**0.5
    if not is_timid and errors.std() > 0.1 * y.std():
        return None
    if (
        is_timid
        and abs(errors.mean()) < 1e-3 * bias_variance**0.5
        and len(np.unique(labeled.values)) > 20
    ):
        return "their errors there cancel exactly, and they follow the outcomes' noise"
    # Errors that cancel closely are a second sign, so the spread need not prove as much.
    least_surprise = 2.5 if timidity > 6 * variance**0.5 and bias**2 < bias_variance else 3.3
    left = pair.pooled_unexplained(labeled.values, unlabeled.values)
    spreads = [
        np.abs(part - stratum.mean(part)[0])
        for part, stratum in zip(left, (labeled, unlabeled), strict=True)
    ]
    ratio = labeled.mean(spreads[0])[0] / (unlabeled.mean(spreads[1])[0] or 1e-300)
    if ratio < 1.08 or pair.difference(*spreads)[1] > -least_surprise:
        return None
    # Labeling that favours high predictions moves their mean, and wider covariates their fit.
    shift, surprise = pair.difference(*left)
    fits = [stratum.values - part for part, stratum in zip(left, (labeled, unlabeled), strict=True)]
    widened = fits[0].var() > ratio * fits[1].var() and fits[0].std() > 0.2 * left[0].std()
    is_moved = abs(pair.difference(labeled.values, unlabeled.values)[1]) > 3
    if widened or (is_moved and np.corrcoef(labeled.values, y)[0, 1] ** 2 < 0.7):
        return None
    if abs(surprise) > 3 and abs(shift) > 0.15 * left[0].std():
        return None
    return (
        f"they fit those closely, and are {wording.number(ratio)} times as spread out there as in "
        "the unlabeled rows"
    )


def _is_least_squares(pair: _Comparison) -> bool:
    errors, values = pair.y - pair.labeled.values, pair.labeled.values
    limit = 1e-4 * errors.std() / len(errors) ** 0.5
    along = errors @ (values - values.mean()) / len(errors) / values.std()
    return bool(abs(errors.mean()) < limit and abs(along) < limit)


def section(records: Records) -> Section:
    record = records["judge"]
    first, *others = record["findings"]
    return Section("Source of the predictions", first, verdict(record, True), explanation=others)


TOPIC = Topic("judge", distil, section)
