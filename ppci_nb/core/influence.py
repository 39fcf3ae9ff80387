"""The engine's one currency: estimates, with each row's contribution to their errors.

To first order θ̂ − θ is a sum over the rows. A labeled row adds a *residual* part, w (Y − γ), and a
*plug-in* part; an unlabeled row adds only the latter. A function of the estimates has the same sums
times its Jacobian, so variances, degrees of freedom and draws follow any `map` by themselves.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ppci_nb.arrays import Floats
from ppci_nb.core.estimates import Estimates, Label
from ppci_nb.core.few_events import Cells, Events, SkewedInterval
from ppci_nb.core.small_groups import SmallGroups
from ppci_nb.core.small_samples import degrees_of_freedom, effective_units
from ppci_nb.core.sums import Contributions, Units, by_cluster, compact_root, variances
from ppci_nb.data.records import Response
from ppci_nb.errors import InputError

# Of each standard error, for central differences.
_STEP = 1e-4

OfEstimates = Callable[[Floats], Floats]
"""From (..., K) to (..., P)."""


@dataclass(frozen=True)
class VarianceParts:
    """Of one estimate. The first three make up its variance but for their small covariances."""

    outcome_noise: float
    labeled_averaging: float
    unlabeled_averaging: float
    labels_alone: float
    """The variance with no unlabeled rows. It is comparable only if the samples share one law."""
    within_repeats: float
    """The whole variance but for the scatter of repeats, which labels alone would have too."""


@dataclass(frozen=True, eq=False)
class Parts:
    """Roots of covariances, each (rows, P)."""

    residual: Floats
    plug_in: Floats
    """Of the labeled rows."""
    unlabeled: Floats
    asymptotic: Floats
    """Of the sum of those three."""
    corrected: Floats
    """With the finite-sample term, which is the difference of the last two covariances."""

    @classmethod
    def joined(cls, every: Sequence[Parts], join: Callable[[list[Floats]], Floats]) -> Parts:
        return cls(*(join([getattr(one, part.name) for one in every]) for part in fields(cls)))


@dataclass(frozen=True, eq=False)
class LabeledRows:
    """How one fit's labeled rows bear on K quantities, which `into`, (K, P), maps onward."""

    errors: Sequence[Floats]
    """Each is (n, K), the residual part first. Their sum is the rows' contributions."""
    weights: Floats | None
    """(n, K): on the residuals."""
    cluster: Units | None
    into: Floats
    sample: Hashable = None
    """Fits that share it have the same rows."""
    repeat: int = 0
    events: Events | None = None
    """If the weights are on an outcome with two values."""
    has_df: bool = True
    """False for a mean over independent rows, whose error is taken for normal."""
    df: Floats | None = None
    """(K,): if other rows helped to tell the noise, so that `weights` do not give them."""


@dataclass(frozen=True, eq=False)
class Comparator:
    """Another way to the same P estimates, with NaN where it has no answer."""

    values: Floats
    root: Floats
    caveat: str = ""
    shares_fits: bool = False
    """Whether it reuses our fits, and so shares our finite-sample term, which `root` lacks."""
    is_relative: bool = False
    """Whether `root` is scaled from its own values to ours, so that the variances compare."""

    @property
    def se(self) -> Floats:
        return np.where(np.isnan(self.values), np.nan, np.sqrt(variances(self.root)))


@dataclass(frozen=True, eq=False)
class Draws:
    """Each is (draws, P)."""

    corrected: Floats
    plug_in: Floats
    """With no correction and no Dirichlet weights."""


@dataclass(frozen=True, eq=False)
class FullDataInfluence:
    """ψ = offset + slopes @ y for any row, had it its K responses y. Labels are chosen by it."""

    responses: Sequence[Response]
    at: Callable[[pd.DataFrame], tuple[Floats, Floats]]
    """The offset, (rows, P), and the slopes, (rows, P, K)."""

    def times(self, jacobian: Floats) -> FullDataInfluence:
        def at(frame: pd.DataFrame) -> tuple[Floats, Floats]:
            offset, slopes = self.at(frame)
            return offset @ jacobian.T, jacobian @ slopes

        return FullDataInfluence(self.responses, at)

    @classmethod
    def stack(cls, every: Sequence[FullDataInfluence]) -> FullDataInfluence:
        responses = list(dict.fromkeys(r for one in every for r in one.responses))

        def at(frame: pd.DataFrame) -> tuple[Floats, Floats]:
            offsets, slopes = [], []
            for one in every:
                offset, slope = one.at(frame)
                offsets.append(offset)
                places = [responses.index(response) for response in one.responses]
                slopes.append(slope @ np.eye(len(responses))[places])
            return np.hstack(offsets), np.hstack(slopes)

        return cls(responses, at)


@dataclass(frozen=True, eq=False)
class Influence:
    """P estimates."""

    labels: Sequence[Label]
    """Empty for quantities that are no rows of a table."""
    values: Floats
    errors: Contributions
    """All that the covariance has: the finite-sample term and the scatter of repeats too."""
    parts: Parts
    labeled: Sequence[LabeledRows]
    unlabeled_clusters: float = np.inf
    """Their effective number."""
    labels_alone: Comparator | None = None
    naive: Comparator | None = None
    """With the predictions taken as true."""
    draws: Draws | None = None
    """With them, `values` and `errors` are the posterior's, and `parts` the cross-fitted fit's."""
    full_data: FullDataInfluence | None = None
    small_groups: SmallGroups | None = None
    """The same estimates in each group, if the groups have no rows here."""

    @classmethod
    def of_rows(
        cls,
        values: Floats,
        residual: Floats,
        plug_in: Floats,
        weights: Floats | None,
        cluster: Units | None,
        keys: Units | None = None,
        unlabeled: Contributions | None = None,
        unlabeled_clusters: float = np.inf,
        finite_sample: Contributions | None = None,
    ) -> Influence:
        """From the labeled rows' centred contributions and the weights, each (n, P).

        `keys` name the rows, so that the result can be stacked. `finite_sample` has errors that
        are independent of all the others.
        """
        none = Contributions(residual[:0])
        unlabeled, finite_sample = unlabeled or none, finite_sample or none
        asymptotic = (Contributions.of(residual + plug_in, cluster, keys) + unlabeled).final()
        errors = asymptotic + finite_sample
        parts = Parts(
            Contributions.of(residual, cluster).root(),
            Contributions.of(plug_in, cluster).root(),
            unlabeled.root(),
            asymptotic.root(),
            errors.root(),
        )
        rows = LabeledRows((residual, plug_in), weights, cluster, np.eye(len(values)))
        return cls((), values, errors, parts, [rows], unlabeled_clusters)

    @cached_property
    def root(self) -> Floats:
        return self.errors.root()

    @property
    def covariance(self) -> Floats:
        return self.root.T @ self.root

    @property
    def se(self) -> Floats:
        return np.sqrt(variances(self.root))

    @cached_property
    def units(self) -> Floats:
        """(P,): the fewest effective units that any fit behind each estimate has."""
        by_repeat = np.full((self._repeats, len(self.values)), np.inf)
        for rows in self.labeled:
            used = rows.into.any(axis=0)
            if rows.has_df and rows.weights is not None and used.any():
                if rows.df is None:
                    units = effective_units(rows.weights @ rows.into[:, used], rows.cluster)
                else:
                    units = 1 + np.where(rows.into[:, used] != 0, rows.df[:, None], np.inf).min(0)
                # No weight at all, as on the mean of a constant, sets no limit.
                units = np.where(units > 0, units, np.inf)
                by_repeat[rows.repeat, used] = np.minimum(by_repeat[rows.repeat, used], units)
        return by_repeat.mean(axis=0)

    @cached_property
    def df(self) -> Floats:
        unlabeled, total = variances(self.parts.unlabeled), variances(self.parts.corrected)
        share = np.divide(unlabeled, total, out=np.zeros(len(total)), where=total > 0).clip(0, 1)
        return degrees_of_freedom(self.units, share, self.unlabeled_clusters)

    @property
    def estimates(self) -> Estimates:
        """With tests against zero, and intervals that are symmetric or else from the draws."""
        normal = Estimates.normal(self.labels, self.values, self.root, self.df)
        if self.draws is None:
            return replace(normal, skewed=self.skewed_intervals)
        return replace(normal, draws=self.draws.corrected)

    @cached_property
    def skewed_intervals(self) -> dict[int, SkewedInterval]:
        """For the estimates that rest on few events, as the first draw of the folds shows them."""
        fits = [(rows, rows.events) for rows in self.labeled if rows.events and not rows.repeat]
        if not fits or self.draws is not None:
            return {}
        by_outcome: dict[Hashable, list[tuple[LabeledRows, Events]]] = {}
        for rows, events in fits:
            key = id(events) if events.classes_of is None else (events.classes_of, rows.sample)
            by_outcome.setdefault(key, []).append((rows, events))
        cells = Cells.joined([one for alike in by_outcome.values() for one in _cells(alike)])
        return dict(cells.intervals(self.values, self.se**2))

    def with_events(self, events: Events) -> Influence:
        """For `of_rows` with its weights on those outcomes: adds what their residuals leave out."""
        (rows,) = self.labeled
        (cells,) = _cells([(rows, events)])
        assert rows.weights is not None
        scale = np.sqrt(cells.unseen_variance / variances(rows.weights).clip(min=1e-300))
        # As from fresh errors in the same rows, so that the estimates covary as they should.
        unseen = Contributions(compact_root(rows.weights) * scale)
        found = self.with_errors(self.errors + unseen)
        return replace(found, labeled=[replace(rows, events=events)])

    @cached_property
    def variance_parts(self) -> list[VarianceParts]:
        parts, alone = self.parts, self.labels_alone
        total = variances(parts.corrected)
        finite_sample = total - variances(parts.asymptotic)
        of_labels = np.full(len(total), np.nan) if alone is None else alone.se**2
        if alone is not None and alone.shares_fits:
            of_labels = variances(alone.root) + finite_sample
        columns = (
            variances(parts.residual) + finite_sample,
            variances(parts.plug_in),
            variances(parts.unlabeled),
            of_labels,
            total,
        )
        return [VarianceParts(*row) for row in np.column_stack(columns).tolist()]

    def contributions(self, row: int, by_unit: bool = False) -> Floats:
        """Of the labeled rows to one estimate's error; `by_unit` sums them within clusters.

        They are the rows of the first fit behind it, should its fits differ in their rows.
        """
        behind = [rows for rows in self.labeled if rows.into[:, row].any()] or self.labeled
        alike = [rows for rows in behind if rows.sample == behind[0].sample]
        terms = (errors @ rows.into[:, row] for rows in alike for errors in rows.errors)
        total = reduce(operator.add, terms) / self._repeats
        if not by_unit or behind[0].cluster is None:
            return total
        return by_cluster(total[:, None], behind[0].cluster).to_numpy()[:, 0]

    def map(self, function: Callable[..., Floats | Mapping[str, Floats]]) -> Influence:
        """Any smooth function of the terms, for each outcome, class and group: the delta method.

        `function` takes each term as a keyword, and must work on arrays. It gives one estimate,
        or a dict of them by term.
        """
        places: dict[Label, dict[str, int]] = {}
        for place, label in enumerate(self.labels):
            places.setdefault(replace(label, term=""), {})[label.term] = place

        def by_label(values: Floats) -> dict[Label, Floats]:
            found = {}
            for label, terms in places.items():
                with np.errstate(all="ignore"):
                    made = function(**{term: values[..., place] for term, place in terms.items()})
                for term, value in (made if isinstance(made, Mapping) else {"": made}).items():
                    found[replace(label, term=term)] = value
            return found

        def mapped(values: Floats) -> Floats:
            return np.stack([*by_label(values).values()], axis=-1)

        def jacobian(values: Floats) -> Floats:
            steps, largest = (
                np.maximum(_STEP * self.se, 1e-8 * np.abs(values)),
                np.abs(values).max(),
            )
            # A term that is exactly zero has no scale of its own.
            steps = np.where(steps > 1e-22 * largest, steps, max(1e-8 * largest, 1e-150))
            return (mapped(values + np.diag(steps)) - mapped(values - np.diag(steps))).T / steps / 2

        labels = list(by_label(self.values))
        is_finite = np.isfinite(mapped(self.values)) & np.isfinite(jacobian(self.values)).all(1)
        if not is_finite.all():
            label = labels[int(np.argmin(is_finite))]
            where = "" if label.group is None else f" in the group {label.group!r}"
            raise InputError(
                f"The estimate for {label.outcome}{where} is undefined, as when it divides by a "
                "mean of zero. Label more rows, or merge groups.",
                code="undefined-estimate",
            )
        return self.transformed(labels, mapped, jacobian)

    def linear(self, matrix: Floats, labels: Sequence[Label] = ()) -> Influence:
        """The estimates `matrix` @ θ."""
        return self.transformed(labels, lambda values: values @ matrix.T, lambda values: matrix)

    def exponentiated(self) -> Influence:
        """Ratios, from their logs. What the unlabeled rows gained stays as it was."""
        ratios, alone = self.transformed(self.labels, np.exp, _slopes_of_exp), self.labels_alone
        if alone is not None:
            root = alone.root * ratios.values
            alone = replace(alone, values=np.exp(alone.values), root=root, is_relative=True)
        return replace(ratios, labels_alone=alone)

    def take(self, rows: Sequence[int]) -> Influence:
        labels = [self.labels[row] for row in rows] if self.labels else []
        matrix = np.eye(len(self.values))[list(rows)]
        return self.transformed(labels, lambda values: values[..., list(rows)], lambda _: matrix)

    def transformed(
        self, labels: Sequence[Label], function: OfEstimates, jacobian_at: OfEstimates
    ) -> Influence:
        """The estimates function(θ), whose Jacobian, (P, K), is known."""
        jacobian, draws = jacobian_at(self.values), self.draws

        def compared(other: Comparator | None) -> Comparator | None:
            if other is None:
                return None
            slopes = jacobian if other.shares_fits else jacobian_at(other.values)
            return replace(other, values=function(other.values), root=other.root @ slopes.T)

        return Influence(
            labels,
            function(self.values),
            self.errors @ jacobian.T,
            Parts.joined([self.parts], lambda roots: roots[0] @ jacobian.T),
            [replace(rows, into=rows.into @ jacobian.T) for rows in self.labeled],
            self.unlabeled_clusters,
            compared(self.labels_alone),
            compared(self.naive),
            draws and Draws(function(draws.corrected), function(draws.plug_in)),
            self.full_data and self.full_data.times(jacobian),
            self.small_groups and self.small_groups.transformed(function),
        )

    @classmethod
    def stack(cls, every: Sequence[Influence]) -> Influence:
        """Side by side. They covary through the rows and the clusters that they share.

        `Engine` keys the rows of whatever may be stacked. Unkeyed rows pass for independent.
        """
        if len(every) == 1:
            return every[0]
        sizes = [len(one.values) for one in every]
        places = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        pairs = list(zip(every, places, strict=True))
        draws = [one.draws for one in every if one.draws is not None]
        full_data = [one.full_data for one in every if one.full_data is not None]
        groups = [one.small_groups for one in every if one.small_groups is not None]
        return cls(
            [label for one in every for label in one.labels],
            np.concatenate([one.values for one in every]),
            Contributions.side_by_side([one.errors for one in every]),
            Parts.joined([one.parts for one in every], lambda roots: block_diag(*roots)),
            [
                replace(rows, into=rows.into @ place, sample=(number, rows.sample))
                for number, (one, place) in enumerate(pairs)
                for rows in one.labeled
            ],
            min(one.unlabeled_clusters for one in every),
            _side_by_side([one.labels_alone for one in every], sizes),
            _side_by_side([one.naive for one in every], sizes),
            Draws(np.hstack([d.corrected for d in draws]), np.hstack([d.plug_in for d in draws]))
            if draws
            else None,
            FullDataInfluence.stack(full_data) if len(full_data) == len(every) else None,
            SmallGroups.stack(groups) if groups else None,
        )

    @classmethod
    def pooled(cls, repeats: Sequence[Influence]) -> Influence:
        """Over R draws of the folds: θ = mean θ_r, and Σ = mean of Σ_r + (θ_r − θ)(θ_r − θ)ᵀ."""
        first, scale = repeats[0], 1 / np.sqrt(len(repeats))
        if len(repeats) == 1:
            return first
        values = np.mean([one.values for one in repeats], axis=0)
        scatter = np.array([one.values - values for one in repeats])
        errors = Contributions.of(scatter, None, np.arange(len(repeats), dtype=np.uint64))
        for number, one in enumerate(repeats):
            errors += one.errors.apart(number)

        def averaged(roots: Sequence[Floats]) -> Floats:
            return scale * np.vstack(roots)

        alone = first.labels_alone
        if alone is not None:
            every = [one.labels_alone for one in repeats if one.labels_alone is not None]
            centre = np.mean([one.values for one in every], axis=0)
            alone = replace(alone, values=centre, root=averaged([one.root for one in every]))
        return replace(
            first,
            values=values,
            errors=errors @ (scale * np.eye(len(values))),
            parts=Parts.joined([one.parts for one in repeats], averaged),
            labeled=[
                replace(rows, repeat=number)
                for number, one in enumerate(repeats)
                for rows in one.labeled
            ],
            labels_alone=alone,
        )

    def over_one_table(self, labeled_share: float) -> Influence:
        """If `of_rows` had all of a table's rows: their plug-in part is shared out by number."""
        plug_in = self.parts.plug_in
        labeled, unlabeled = (np.sqrt(s) * plug_in for s in (labeled_share, 1 - labeled_share))
        return replace(self, parts=replace(self.parts, plug_in=labeled, unlabeled=unlabeled))

    def with_errors(self, errors: Contributions) -> Influence:
        """Under another finite-sample term, for one draw of the folds."""
        return replace(self, errors=errors, parts=replace(self.parts, corrected=errors.root()))

    def with_posterior(self, centre: Floats, spread: Floats, draws: Draws) -> Influence:
        """`spread` has the centred draws before they got Student's tails."""
        numbers = np.arange(len(spread), dtype=np.uint64)
        errors = Contributions.of(spread / np.sqrt(len(spread) - 1), None, numbers)
        return replace(self, values=centre, errors=errors, draws=draws)

    @property
    def _repeats(self) -> int:
        return 1 + max(rows.repeat for rows in self.labeled)


def _slopes_of_exp(values: Floats) -> Floats:
    return np.diag(np.exp(values))


def _cells(fits: Sequence[tuple[LabeledRows, Events]]) -> list[Cells]:
    """Of one response; or of an outcome's classes, where a weight that all have counts for none."""
    weights = np.array([np.asarray(rows.weights) @ rows.into for rows, _ in fits])
    errors = [rows.errors[0] @ rows.into for rows, _ in fits]
    if len(fits) > 1:
        common = weights[0] if len(fits) == 2 else np.median(weights, axis=0)
        weights = weights - common
        # A class that no estimate is about has only what their sum's error leaves it.
        weights[np.abs(weights) < 0.2 * np.abs(weights).max(axis=0)] = 0.0
        errors = [np.sum(errors, axis=0) * (of_class != 0) for of_class in weights]
    return [
        Cells.of(events, weight, error, rows.cluster)
        for (rows, events), weight, error in zip(fits, weights, errors, strict=True)
    ]


def _side_by_side(every: Sequence[Comparator | None], sizes: Sequence[int]) -> Comparator | None:
    given = [one for one in every if one is not None]
    if not given:
        return None
    filled = [
        one or Comparator(np.full(size, np.nan), np.zeros((0, size)))
        for one, size in zip(every, sizes, strict=True)
    ]
    return Comparator(
        np.concatenate([one.values for one in filled]),
        block_diag(*(one.root for one in filled)),
        given[0].caveat,
        given[0].shares_fits,
        given[0].is_relative,
    )
