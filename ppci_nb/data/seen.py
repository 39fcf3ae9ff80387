"""V: all that every row shows and that the call gives a role. The labels may follow any of it.

The covariates and the treatment are in every model. The rest of V is worked out here: predictions,
other outcomes, a denominator, the sampling weights, and a cluster's size and means. These may
respond to the treatment, so they join a response's own predictions in E[Y | V] and in the
probability of a label, and are never adjusted for.

An *auxiliary* that the labels do not follow is left out, unless it is an outcome. That is safe: it
could move an estimate only through its imbalance between the labeled rows and the rest, which is
what the test measures, and an imbalance that passes it is no larger than a random draw leaves.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.data.covariates import Covariate, center_and_scale, describe
from ppci_nb.data.encoder import Encoder
from ppci_nb.data.hashing import mix
from ppci_nb.data.kinds import AllRows
from ppci_nb.data.label_association import LabelAssociation
from ppci_nb.data.records import Rows
from ppci_nb.data.unlabeled import UnlabeledRows
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, show

# Of the labeled rows, and of the others. Up to here a column is in V, and its blanks are filled in.
_MAX_MISSING_SHARE = 0.1
# With fewer rows on either side, nothing can be learned of how the labels follow a column.
_MIN_ROWS = 10
_MAX_FEATURES, _MAX_CLUSTER_MEANS = 31, 30
# Of the labeled rows, whose clusters a second table must have for a size to mean one thing in both.
_MIN_SHARED = 0.9
# In standard errors: to use an auxiliary, to use one of many means, and to warn of one unused.
_TO_USE, _TO_USE_A_MEAN, _TO_WARN = 2.0, 3.3, 4.5
_FILLING_STREAM = 2**41


@dataclass(frozen=True, eq=False)
class Shown:
    """The call's columns that may be in V, apart from its table, which estimands cut and blank."""

    columns: Mapping[Hashable, pd.Series] = field(default_factory=dict)
    """With an entry for each row of the first table."""
    always: Collection[Hashable] = ()
    """Those to be used whether or not the labels follow them."""
    refusal: str | None = None
    """The remedy, if the method can use no auxiliary."""
    of_other_rows: Collection[Hashable] = ()
    """Those made of a unit's other rows. A cluster's mean of one would hold the row's own label."""

    def take(self, rows: Integers) -> Shown:
        return replace(self, columns={name: c.iloc[rows] for name, c in self.columns.items()})


def is_in_every_row(is_missing: Mask, is_labeled: Mask) -> bool:
    """One that is not may be known just where the label is, and would give that away."""
    sides = is_missing[is_labeled], is_missing[~is_labeled]
    return all(side.sum() <= _MAX_MISSING_SHARE * len(side) for side in sides)


def describe_shown(
    labeled: Mapping[Hashable, pd.Series], all_rows: AllRows, origin: Origin
) -> tuple[Covariate, ...]:
    """The encoding of those columns that vary in the labeled rows."""
    found = []
    for name, column in labeled.items():
        try:
            kind = all_rows.kind(name, column)
            covariate = describe(name, kind, kind.clean(column, origin))
        except InputError:  # Its own role refuses it, if that needs it.
            continue
        features = covariate.features[: len(covariate.features) - covariate.has_missing]
        if 0 < len(features) <= _MAX_FEATURES:
            found.append(replace(covariate, features=features, has_missing=False))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Something in V, as some columns of `Rows.predictions`."""

    column: Hashable
    """The user's column that it comes from."""
    phrase: str
    places: Sequence[int]
    labels: Sequence[str]
    threshold: float = _TO_USE


@dataclass(frozen=True, eq=False)
class Seen:
    """For the responses that one set of rows has."""

    labeled: Rows
    auxiliaries: Sequence[Auxiliary] = ()
    warnings: Sequence[Message] = ()

    @classmethod
    def of(
        cls,
        labeled: Rows,
        unlabeled: UnlabeledRows,
        encoder: Encoder,
        shown: Shown,
        shared: Collection[Hashable],
        is_one_table: bool,
    ) -> Seen:
        """Appends the auxiliaries to the predictions of `unlabeled` too.

        `shared` are the columns of predictions that all the responses have already.
        """
        own = encoder.prediction_columns(shared)
        of_columns = list(_of_columns(encoder, shared))
        deriving, derived = _Derived.of(labeled, unlabeled, encoder, shown, is_one_table)
        if not (of_columns or derived):
            return cls(labeled)
        both = deriving(labeled), deriving(unlabeled.sample)
        association = LabelAssociation(*both, own, encoder.layout.arms)
        values = np.vstack([rows.predictions for rows in both])
        obstacle = shown.refusal or _obstacle(encoder, both[1], is_one_table, bool(own))
        used, warnings = list[Auxiliary](), list[Message]()
        for one in (*of_columns, *derived):
            block = values[:, one.places]
            is_missing = np.isnan(block).sum(axis=1) > 0
            is_whole = is_in_every_row(is_missing, np.arange(len(block)) < len(labeled))
            if is_whole and obstacle is None:
                if one.column in shown.always or association.exceeds(block, one.threshold):
                    used.append(one)
                continue
            is_testable = min(map(np.sum, np.split(~is_missing, [len(labeled)]))) >= _MIN_ROWS
            if is_testable and not warnings and association.exceeds(block, _TO_WARN):
                warnings.append(_unused(one, obstacle if is_whole else None))
        if not used:
            return cls(labeled, (), warnings)
        filling, used = _Filled.of(both, association, used, encoder.layout.arms)
        unlabeled.extend(deriving)
        unlabeled.extend(filling)
        unlabeled.has_treatment = True
        return cls(filling(both[0]), used, warnings)

    def beside(self, predictions: Collection[Hashable]) -> list[Auxiliary]:
        """For a response that has these columns of predictions of its own."""
        return [one for one in self.auxiliaries if one.column not in predictions]


def _of_columns(encoder: Encoder, shared: Collection[Hashable]) -> Iterator[Auxiliary]:
    """The other responses' predictions, and then the call's further columns."""
    start = 0
    blocks = [(one.column, [*map(str, one.names)]) for one in encoder.predictors]
    blocks += [(one.name, [feature.label for feature in one.features]) for one in encoder.shown]
    for name, labels in blocks:
        if name not in shared:
            yield Auxiliary(name, str(name), range(start, start + len(labels)), labels)
        start += len(labels)


def _obstacle(
    encoder: Encoder, unlabeled: Rows, is_one_table: bool, has_predictions: bool
) -> str | None:
    """Why the arms cannot be compared in all the rows, as an auxiliary needs; as a remedy."""
    treatment = encoder.layout.treatment
    if treatment is None or has_predictions:
        return None
    adjust = "If the treatment cannot affect it, put it in a column and list that as a covariate"
    d = unlabeled.points.d
    if np.isnan(d).mean() > _MAX_MISSING_SHARE:
        return f"{adjust}. If it can, give every row its {show(treatment.name)}."
    # The treatment of a second table, as of a population beside a trial, may be confounded.
    if not is_one_table or not all(np.any(d == arm) for arm in range(len(treatment.levels))):
        return f"{adjust}. If it can, give it as predictions=."
    return None


def _unused(one: Auxiliary, remedy: str | None) -> Message:
    if remedy is None:
        why = "too many rows lack it"
        remedy = (
            f"Fill in its missing values, or estimate from the rows that have {show(one.column)}, "
            "if those are a fair sample."
        )
    else:
        why = "this call cannot use it"
    return Message(
        f"Which rows have a label depends on {one.phrase}, and {why}, so the estimate may be "
        f"biased. {remedy}",
        "labels-follow-unused",
        column=one.column,
    )


@dataclass(frozen=True, eq=False)
class _Derived:
    """Appends the log of the weight, and a cluster's log size and means, all standardised."""

    weight_units: tuple[float, float] | None
    by_cluster: pd.DataFrame | None

    @classmethod
    def of(
        cls,
        labeled: Rows,
        unlabeled: UnlabeledRows,
        encoder: Encoder,
        shown: Shown,
        is_one_table: bool,
    ) -> tuple[_Derived, list[Auxiliary]]:
        roles, sample, found = encoder.roles, unlabeled.sample, list[Auxiliary]()

        def add(column: Hashable, phrase: str, threshold: float = _TO_USE) -> None:
            place = labeled.predictions.shape[1] + len(found)
            found.append(Auxiliary(column, phrase, [place], [phrase], threshold))

        units, table = None, None
        weights = np.append(labeled.weight, sample.weight)
        # Two tables' weights are on scales of their own.
        if is_one_table and np.ptp(positive := weights[weights > 0]) > 0:
            units = center_and_scale(np.log(positive))
            add(roles.weights, f"the weight {roles.weights}")
        if labeled.cluster is not None and sample.cluster is not None:
            table = _cluster_summaries(labeled, unlabeled, encoder, shown, is_one_table)
        for name in () if table is None else table.columns:
            if name is None:
                add(roles.cluster, f"the size of each {roles.cluster}")
            else:
                add(roles.cluster, f"the mean of {name} in each {roles.cluster}", _TO_USE_A_MEAN)
        return cls(units, table), found

    def __call__(self, rows: Rows) -> Rows:
        columns = [rows.predictions]
        if self.weight_units is not None:
            center, scale = self.weight_units
            logs = np.log(rows.weight, out=np.full(len(rows), center), where=rows.weight > 0)
            columns.append((logs[:, None] - center) / scale)
        if self.by_cluster is not None:
            columns.append(self.by_cluster.reindex(rows.cluster).fillna(0.0).to_numpy())
        return replace(rows, predictions=np.hstack(columns))


def _cluster_summaries(
    labeled: Rows, unlabeled: UnlabeledRows, encoder: Encoder, shown: Shown, is_one_table: bool
) -> pd.DataFrame | None:
    """By cluster, over both samples: the log size, in the column None, and some means."""
    layout = encoder.layout
    names = [label for one in _of_columns(encoder, ()) for label in one.labels]
    names += ["" if layout.treatment is None else str(layout.treatment.name)]
    names = [*names, *(feature.label for feature in layout.features)][:_MAX_CLUSTER_MEANS]
    summed = partial(_cluster_sums, len(names))
    others = unlabeled.reduce(summed, _added)
    if not is_one_table and pd.Index(labeled.cluster).isin(others.index).mean() < _MIN_SHARED:
        return None
    own = summed(labeled)
    total = _added(own, others)
    size, sums, counts = np.split(total.to_numpy(), [1, 1 + len(names)], axis=1)
    values = np.hstack([np.log(size), sums / np.where(counts > 0, counts, np.nan)])
    table = pd.DataFrame(values, total.index, pd.Index([None, *names], dtype=object))
    spread = table.std(ddof=0).to_numpy()
    # The mean of a column that only some rows show would hand each of those rows its own value.
    known = [side.sum().to_numpy() for side in (own, others)]
    is_whole = np.all(
        [n[1 + len(names) :] >= (1 - _MAX_MISSING_SHARE) * n[0] for n in known], axis=0
    )
    borrowed = [one for one in _of_columns(encoder, ()) if one.column in shown.of_other_rows]
    is_own = ~np.isin(np.arange(len(names)), [place for one in borrowed for place in one.places])
    kept = (spread > 1e-9) & np.append(True, is_whole & is_own)
    return (table.loc[:, kept] - table.mean().to_numpy()[kept]) / spread[kept]


def _cluster_sums(width: int, rows: Rows) -> pd.DataFrame:
    """The rows, and then the sum and the count of each of the first `width` columns of V."""
    values = np.column_stack([rows.predictions, rows.points.d, rows.points.z[:, :width]])[:, :width]
    parts = [np.ones((len(rows), 1)), np.nan_to_num(values), ~np.isnan(values)]
    return pd.DataFrame(np.hstack(parts)).groupby(rows.cluster).sum()


def _added(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return first.add(second, fill_value=0.0)


@dataclass(frozen=True, eq=False)
class _Filled:
    """Fills the auxiliaries' few blanks by regression, and draws the few unknown treatments."""

    inputs: Integers
    """Which of a row's covariates and predictions the regressions read."""
    slopes: Floats
    """(1 + arms + inputs, columns of predictions)."""
    flagged: Sequence[int]
    """The columns that get an indicator of their blanks, after all the others."""
    of_treatment: Floats
    """(1 + inputs, arms): the unlabeled rows' linear probabilities; or the one mean of a dose."""

    @classmethod
    def of(
        cls, both: Sequence[Rows], association: LabelAssociation, used: list[Auxiliary], arms: int
    ) -> tuple[_Filled, list[Auxiliary]]:
        """With them come the auxiliaries again, each with any indicator."""
        values = np.vstack([rows.predictions for rows in both])
        places = [place for one in used for place in one.places]
        complete = [place for place in places if not np.isnan(values[:, place]).any()]
        width = both[0].points.z.shape[1]
        inputs = np.array([*association.inputs, *(width + place for place in complete)], np.int64)
        x = np.vstack([_regressors(rows, inputs, arms) for rows in both])
        slopes = np.zeros((x.shape[1], values.shape[1]))
        for place in {*places} - {*complete}:
            slopes[:, place] = _least_squares(x, values[:, place], ~np.isnan(values[:, place]))
        flagged, extended = list[int](), []
        for one in used:
            blanks = (np.isnan(rows.predictions[:, one.places[0]]).sum() for rows in both)
            if min(blanks) >= _MIN_ROWS:
                flag, label = values.shape[1] + len(flagged), f"{one.phrase} (missing)"
                flagged.append(one.places[0])
                one = replace(one, places=[*one.places, flag], labels=[*one.labels, label])
            extended.append(one)
        d, x = both[1].points.d, x[len(both[0]) :, : 1 + len(inputs)]
        of_treatment = np.zeros((x.shape[1], arms))
        if np.isnan(d).any():
            of_treatment = _least_squares(x, _arm_columns(d, arms), ~np.isnan(d))
        return cls(inputs, slopes, flagged, of_treatment), extended

    def __call__(self, rows: Rows) -> Rows:
        arms, values = self.of_treatment.shape[1], rows.predictions
        if (is_unknown := np.isnan(rows.points.d)).any():
            mean = _regressors(rows, self.inputs, arms)[:, : len(self.of_treatment)]
            mean = mean @ self.of_treatment
            drawn = mean[:, 0]
            if arms > 1:
                cumulative = mean.clip(min=1e-9).cumsum(axis=1)
                uniform = mix(rows.position, _FILLING_STREAM) / 2.0**64 * cumulative[:, -1]
                drawn = np.sum(cumulative[:, :-1] < uniform[:, None], axis=1)
            rows = replace(rows, points=rows.points.at(np.where(is_unknown, drawn, rows.points.d)))
        flags = 2.0 * np.isnan(values[:, list(self.flagged)])
        if (is_blank := np.isnan(values)).any():
            values = np.where(is_blank, _regressors(rows, self.inputs, arms) @ self.slopes, values)
        return replace(rows, predictions=np.hstack([values, flags]))


def _regressors(rows: Rows, inputs: Integers, arms: int) -> Floats:
    columns = np.hstack([rows.points.z, rows.predictions])[:, inputs]
    treatment = _arm_columns(rows.points.d, arms)
    return np.nan_to_num(np.column_stack([np.ones(len(rows)), columns, treatment]))


def _arm_columns(d: Floats, arms: int) -> Floats:
    return d[:, None] if arms == 1 else 1.0 * (d[:, None] == np.arange(arms))


def _least_squares(x: Floats, y: Floats, rows: Mask) -> Floats:
    x = x[rows]
    return np.asarray(np.linalg.solve(x.T @ x + 1e-3 * np.eye(x.shape[1]), x.T @ y[rows]), float)


def note_on(auxiliaries: Sequence[Auxiliary]) -> Iterator[Message]:
    if phrases := [one.phrase for one in auxiliaries]:
        yield Message(
            f"The labels may follow {wording.some_of(phrases, 6)}, which every row shows. That is "
            "used as a prediction is, and is not adjusted for.",
            "auxiliary-columns",
        )
