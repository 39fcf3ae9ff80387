"""Shares of classes in the unlabeled rows, if the judge errs there as it does in the labeled ones.

With f the judge's verdict as K − 1 contrasts, and a_k = E[f | Y = k] in the labeled rows, the
shares θ solve Σ θ_k a_k = E f in the unlabeled rows, and Σ θ_k = 1. For two classes that is
θ = (P(Ŷ = 1) − fpr) / (tpr − fpr).
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.imputed.moments import Moment, MomentRows
from ppci_nb.core.influence import Influence, Parts
from ppci_nb.core.ratios import Fieller
from ppci_nb.core.small_samples import unseen_variance
from ppci_nb.core.sums import Contributions
from ppci_nb.core.tails import critical_value
from ppci_nb.data import design, read_table
from ppci_nb.data.calls import Call, labeling_column
from ppci_nb.data.kinds import holds_amounts, numbers
from ppci_nb.data.observability import Observability
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, Origin, listed, show

_CLEAR_OF_ZERO = 3.0
_IS_LABELED, _TRUTH, _GROUP, _CLUSTER, _WEIGHT = "labeled", "truth", "group", "cluster", "weight"


@dataclass(frozen=True, eq=False)
class BothTables:
    """All the rows as one complete table, whose plain means are all that is needed."""

    frame: pd.DataFrame
    variable: Variable
    judges: Sequence[Hashable]

    @classmethod
    def of(cls, call: Call, observability: Observability) -> BothTables:
        (variable,), is_labeled = observability.outcomes, observability.is_labeled
        judges = observability.predictions.get(variable.column, ())
        if not (variable.levels and judges) or (call.second is None and is_labeled.all()):
            raise InputError(
                "shift='label' needs an outcome of classes or of no and yes, a judge's verdicts "
                "in predictions=, and unlabeled rows.",
                code="missing-option",
                option="shift",
            )
        others = read_table(call.options["unlabeled"]) if call.second else call.frame[~is_labeled]
        labeled, origin = call.frame[is_labeled], observability.origin
        own = _columns(call, variable, judges, labeled, origin)
        own[_TRUTH] = variable.read(labeled[variable.column], origin).argmax(axis=1)
        if (name := labeling_column(call.options["labeling"])) is not None:
            own[_WEIGHT] /= design.read_labeling(
                labeled[call.header.require(name, "labeling=")], origin
            )
        target = _columns(call, variable, judges, others, observability.unlabeled_origin)
        target[_TRUTH] = -1
        for part in (own, target):
            part[_WEIGHT] /= part[_WEIGHT].mean()
        frame = pd.concat([own, target], ignore_index=True)
        if call.second is None:  # The checks name rows by their places.
            frame = frame.set_axis(np.argsort(~is_labeled, kind="stable")).sort_index()
        frame[_IS_LABELED] = 1.0 * (frame[_TRUTH] >= 0)
        if _CLUSTER in frame:  # A table without them has a cluster for each row.
            frame[_CLUSTER] = frame[_CLUSTER].fillna(
                "row " + frame.index.astype(str).to_series(index=frame.index)
            )
        return cls(frame, variable, judges)

    @property
    def columns(self) -> tuple[str, ...]:
        return (_TRUTH, *(f"verdict {k}" for k in range(1, len(self.variable.levels))))

    def call(self, asked: Call) -> Call:
        return Call(self.frame, None, asked.estimand, {**asked.options, **self._options()})

    def _options(self) -> dict[str, object]:
        present = {"by": _GROUP, "cluster": _CLUSTER, "weights": _WEIGHT}
        roles = {role: name if name in self.frame else None for role, name in present.items()}
        plain = {"labeling": "auto", "target": "pooled", "regression": "auto", "method": "ee"}
        none = dict.fromkeys(("predictions", "unlabeled", "missing", "bounds"))
        return {"outcome": _IS_LABELED, "covariates": [], "repeats": 1, **roles, **plain, **none}

    def moments(self) -> dict[str, Moment]:
        """For the unlabeled rows and then each class: its share, and its sums of the verdicts."""
        count = len(self.variable.levels)
        return {
            f"{k} {j}": Moment(partial(_moment, k, j))
            for k in range(-1, count)
            for j in range(count)
        }

    def shares(self, means: Influence, level: float) -> tuple[Influence, Estimates, list[Message]]:
        """From the means of the `moments`: by group, and within that by class."""
        variable, count = self.variable, len(self.variable.levels)
        groups = list(dict.fromkeys(label.group for label in means.labels))
        means, fewest = self._with_unseen_errors(means, groups)

        def solved(**sums: Floats) -> dict[str, Floats]:
            table = np.array(
                [
                    [sums[f"{k} {j}"] / sums[f"{k} 0"] for k in range(-1, count)]
                    for j in range(count)
                ]
            )
            table = np.moveaxis(table, (0, 1), (-2, -1))
            rates, target = table[..., 1:], table[..., :1]
            # By Cramer's rule each share is a ratio, whose bottom is zero for a judge by chance.
            found = {"bottom": np.linalg.det(rates)}
            for place, response in enumerate(variable.responses):
                values = variable.expected(np.eye(count), response)
                tops = [
                    np.linalg.det(np.where(np.arange(count) == k, target, rates))
                    for k in range(count)
                ]
                found[f"top {place}"] = np.tensordot(values, tops, 1)
            return found

        parts, width = means.map(solved), 1 + len(variable.responses)
        critical = critical_value(level, np.maximum(fewest - 1, 1))
        strength = np.abs(parts.values[::width]) / parts.se[::width].clip(min=1e-300) / critical
        self._refuse_chance(groups, strength)
        shares = parts.map(
            lambda bottom, **tops: {name: top / bottom for name, top in tops.items()}
        )
        labels = [
            Label(variable.column, r.label, g, "mean") for g in groups for r in variable.responses
        ]
        shares = replace(shares, labels=labels, labels_alone=None, parts=self._parts(shares))
        fieller = {}
        for row in range(len(labels)):
            if strength[group := row // (width - 1)] < _CLEAR_OF_ZERO:
                pair = [group * width + 1 + row % (width - 1), group * width]
                fieller[row] = Fieller(parts.values[pair], parts.covariance[np.ix_(pair, pair)])
        df = np.minimum(shares.df, np.repeat(np.maximum(fewest - 1, 1), width - 1))
        estimates = replace(shares.estimates, fieller=fieller, df=df)
        return shares, estimates, self._of_impossible_shares(estimates, level)

    def _parts(self, shares: Influence) -> Parts:
        """Of the variance: the error rates' and the verdicts'."""
        (rows,) = shares.labeled
        errors, is_labeled = rows.errors[0] @ rows.into, self.frame[_TRUTH].to_numpy() >= 0
        own, others = (
            Contributions.of(errors * at[:, None], rows.cluster).root()
            for at in (is_labeled, ~is_labeled)
        )
        return replace(shares.parts, residual=own, unlabeled=others)

    def _with_unseen_errors(
        self, means: Influence, groups: Sequence[Hashable]
    ) -> tuple[Influence, Floats]:
        """And each group's labels of its rarest class. A judge that never erred still may."""
        places = {(label.group, label.term): row for row, label in enumerate(means.labels)}
        unseen, fewest = np.zeros(len(places)), np.full(len(groups), np.inf)
        for number, group in enumerate(groups):
            rows = (
                self.frame
                if group is None
                else self.frame[self.frame[_GROUP].astype(str) == str(group)]
            )
            for k, level in enumerate(self.variable.levels):
                own = rows[rows[_TRUTH] == k]
                if len(own) < 2:
                    where = "" if group is None else f" in the group {show(group)}"
                    raise InputError(
                        f"Too few rows: {show(level)} has {len(own)} labels{where}, which cannot "
                        "tell how the judge errs in that class. Label more of it.",
                        code="too-few-rows",
                        option="shift",
                    )
                fewest[number] = min(fewest[number], len(own))
                weights = own[[_WEIGHT]].to_numpy() / rows[_WEIGHT].sum()
                for j, name in enumerate(self.columns[1:], 1):
                    verdicts, size = own[name].to_numpy(), float(rows[name].std() * 2)
                    unseen[places[group, f"{k} {j}"]] = unseen_variance(
                        weights, verdicts - verdicts.mean(), size
                    )[0]
        return means.with_errors(means.errors + Contributions(np.diag(np.sqrt(unseen)))), fewest

    def _refuse_chance(self, groups: Sequence[Hashable], strength: Floats) -> None:
        if strength.min() <= 1:
            group = groups[int(strength.argmin())]
            where = "" if group is None else f" in the group {show(group)}"
            raise InputError(
                f"The labels do not show that {listed(self.judges)} tells the classes apart better "
                f"than chance{where}, so its verdicts say nothing of their new mix. Use a better "
                "judge, or label some of the new rows.",
                code="judge-by-chance",
                option="predictions",
            )

    def _of_impossible_shares(self, estimates: Estimates, level: float) -> list[Message]:
        low, high = self.variable.amounts if len(self.variable.amounts) else (0.0, 1.0)
        if np.all((estimates.values >= low) & (estimates.values <= high)):
            return []
        return [
            Message(
                f"An estimate lies outside {low:g} to {high:g}. Either that share is near the end, "
                "or the judge errs differently in the new rows. Label some of them.",
                "estimate-out-of-range",
            )
        ]


def _moment(k: int, j: int, rows: MomentRows) -> Floats:
    return np.asarray(
        (rows[_TRUTH].astype(float) == k) * (rows[f"verdict {j}"] if j else 1.0), float
    )


def _columns(
    call: Call, variable: Variable, judges: Sequence[Hashable], table: pd.DataFrame, origin: Origin
) -> pd.DataFrame:
    header, options = Header(table.columns, origin), call.options
    stated = [_verdicts(variable, table[header.require(j, "predictions")], origin) for j in judges]
    columns = {f"verdict {k}": values for k, values in enumerate(np.mean(stated, axis=0).T, 1)}
    weights = None if options["weights"] is None else header.find(options["weights"])
    columns[_WEIGHT] = (
        np.ones(len(table)) if weights is None else design.read_weights(table[weights], origin)
    )
    if options["by"] is not None:
        columns[_GROUP] = table[header.require(options["by"], "by=")].to_numpy()
    if options["cluster"] is not None and (cluster := header.find(options["cluster"])) is not None:
        columns[_CLUSTER] = np.char.add(
            "cluster ", design.read_clusters(table[cluster], origin).astype(str)
        )
    return pd.DataFrame(columns)


def _verdicts(variable: Variable, column: pd.Series, origin: Origin) -> Floats:
    """(rows, K − 1). No verdict is one more answer, which the judge gives at its own rates."""
    assert variable.classes is not None
    if len(variable.levels) == 2 and holds_amounts(column):
        return np.nan_to_num(numbers(column, origin))[:, None]
    codes = variable.classes.places(column)
    stated = 1.0 * (codes[:, None] == np.arange(len(variable.levels)))
    return (stated[:, 1:] - stated[:, :1] + 1) / 2
