"""From an engine's fits to means in cells: for small groups, and for the levels of a column."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers
from ppci_nb.core.cells.means import CellMeans, calibrated
from ppci_nb.core.cells.rows import CellRows, cell_sums, unmet
from ppci_nb.core.estimates import Label
from ppci_nb.core.estimation import Solution
from ppci_nb.core.imputed.auxiliary import Imputations, points_of
from ppci_nb.core.imputed.regressions import OfOutcome
from ppci_nb.core.influence import Comparator, FullDataInfluence
from ppci_nb.core.readings import Linearisation, Reading
from ppci_nb.core.small_groups import SmallGroups
from ppci_nb.core.sums import Contributions
from ppci_nb.data.design import levels_in_order
from ppci_nb.data.records import Rows


def small_groups_of_means(solution: Solution, by: Hashable) -> SmallGroups:
    """The solution's K means in each group."""
    designs = solution.analysis.designs
    helds = zip(*(repeat.helds for repeat in solution.repeats), strict=True)
    every = [CellRows.of(repeats, [by], [by]) for repeats in helds]
    is_mean, found = designs[0].study.layout.treatment is None, []
    for rows in CellRows.side_by_side(every):
        names, cell = levels_in_order(rows.frame[by])
        if is_mean and len(rows.fitted) == rows.labeled:
            rows = rows.having(0 * rows.fitted, rows.y)
        elif is_mean and designs[0].study.response.label is None:
            rows = calibrated(rows, cell)
        means = CellMeans.of(rows, cell, designs[0].of_these_rows)
        found.append(means.small_groups(names, predicts=is_mean))
    return SmallGroups.stack(found)


def small_groups_of_moments(
    imputations: Imputations, functions: Mapping[str, OfOutcome], by: Hashable
) -> SmallGroups:
    """By response, and then by moment. Each is imputed as if it were linear in the outcome."""
    rows = _outcome_rows(imputations, list(imputations.design.study.labeled.frame), [by])
    frame, fitted, true = rows.frame, [], []
    for (_, response), mean, y in zip(imputations.responses, rows.fitted.T, rows.y.T, strict=True):
        low, high = y.min(), y.max()
        for function in functions.values():
            ends = [function(frame, np.full(len(frame), end), response) for end in (low, high)]
            fitted.append(ends[0] + (ends[1] - ends[0]) * (mean - low) / (high - low or 1.0))
            true.append(function(frame.iloc[: len(y)], y, response))
    rows = rows.having(np.transpose(fitted) * (not imputations.is_complete), np.transpose(true))
    names, cell = levels_in_order(frame[by])
    means = CellMeans.of(rows, cell, imputations.design.of_these_rows)
    return means.small_groups(names, predicts=True)


def debiased_totals(imputations: Imputations) -> tuple[pd.DataFrame, Floats, Floats]:
    """The rows, their masses m, and m μ + w (Y − μ) for the first response."""
    rows = _outcome_rows(imputations, list(imputations.design.study.labeled.frame), [])
    totals, weight = rows.mass * rows.fitted[:, 0], rows.weight[:, 0]
    totals[: rows.labeled] += weight / weight.sum() * rows.residual[:, 0]
    return rows.frame, rows.mass, totals


def pseudo_outcomes(imputations: Imputations) -> Floats:
    """μ + (S / π)(Y − μ) for the first response, in the order of a single table."""
    rows, study = _outcome_rows(imputations, [], []), imputations.design.study
    values, weight = rows.fitted[:, 0].copy(), rows.weight[:, 0] / rows.weight[:, 0].sum()
    values[: rows.labeled] += (
        weight / rows.mass[: rows.labeled].clip(min=1e-300) * rows.residual[:, 0]
    )
    return values[np.argsort(np.argsort(~study.is_labeled, kind="stable"))]


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """Each response's mean at each level of a column, for everyone or within groups."""

    imputations: Imputations
    columns: Sequence[Hashable]
    """The groups' column, if any, and then that of the levels."""
    cells: pd.MultiIndex
    means: CellMeans

    @classmethod
    def of(cls, imputations: Imputations, columns: Sequence[Hashable]) -> LevelMeans:
        rows = _outcome_rows(imputations, columns, columns)
        names, codes = zip(*(levels_in_order(rows.frame[name]) for name in columns), strict=True)
        found, cell = np.unique(
            np.ravel_multi_index(codes, [*map(len, names)]), return_inverse=True
        )
        levels = [pd.Index(level, dtype=object, tupleize_cols=False) for level in names]
        cells = pd.MultiIndex(levels, np.unravel_index(found, [*map(len, names)]))
        if imputations.is_tuned and len(imputations.responses) == 1:
            rows = calibrated(rows, cell)
        return cls(
            imputations, columns, cells, CellMeans.of(rows, cell, imputations.design.of_these_rows)
        )

    @property
    def unlabeled(self) -> list[tuple[Hashable, ...]]:
        """The cells that have no label, and so no estimate."""
        return self.cells[np.isnan(self.means.values[:, 0])].tolist()

    def linearisation(self) -> Linearisation:
        """By response, then group, then level; without the cells that have no label."""
        means, responses = self.means, [response for _, response in self.imputations.responses]
        known = np.flatnonzero(~np.isnan(means.values[:, 0])).tolist()
        places = [cell * len(responses) + k for k in range(len(responses)) for cell in known]
        labels = [
            Label(response.column, response.label, cell[0] if cell[1:] else None, str(cell[-1]))
            for response in responses
            for cell in self.cells[known]
        ]
        alone = self._labels_alone().influence()
        influence = replace(
            means.influence(),
            labels_alone=Comparator(alone.values, alone.root),
            naive=self._naive(),
            full_data=self._full_data() if self.imputations.is_complete else None,
        )
        return Linearisation(
            replace(influence.take(places), labels=labels),
            means.plug_in_values.ravel()[places],
            lambda: self._readings(places),
            not self.imputations.is_complete,
        )

    def _full_data(self) -> FullDataInfluence:
        """1{cell} (y − θ) / P(cell)."""
        means, codec = self.means, self.imputations.design.study.codec
        shares, count = np.bincount(means.cell, means.rows.mass), means.values.shape[1]

        def at(frame: pd.DataFrame) -> tuple[Floats, Floats]:
            is_in = self._cell(codec.recoded(frame))[:, None] == np.arange(len(shares))
            scaled = np.repeat(is_in / shares.clip(min=1e-300), count, axis=1)
            slopes = scaled[..., None] * np.tile(np.eye(count), (len(shares), 1))
            return -scaled * np.nan_to_num(means.values).ravel(), slopes

        return FullDataInfluence([response for _, response in self.imputations.responses], at)

    def _labels_alone(self) -> CellMeans:
        rows, cell = self.means.rows, self.means.cell
        plain = rows.having(0 * rows.fitted, rows.y)
        return CellMeans.of(plain, cell, self.imputations.design.of_these_rows)

    def _naive(self) -> Comparator | None:
        """From the rows in memory."""
        imputations, stated = self.imputations, []
        if imputations.is_complete:
            return None
        imputation, strata = imputations.imputation(0), self._strata()
        for rows, is_labeled, _ in strata:
            if (naive := imputation.naive(rows, imputation.folds(rows, is_labeled))) is None:
                return None
            responses = imputations.responses
            stated.append([v.expected(naive.outcomes[v.column], r) for v, r in responses])
        values, cell = np.hstack(stated).T, np.concatenate([self._cell(s[0]) for s in strata])
        count, mass = len(self.cells), np.concatenate([mass for *_, mass in strata])
        share = (mass / np.bincount(cell, mass, count).clip(min=1e-300)[cell])[:, None]
        means = cell_sums(cell, share * values, count)
        errors = share * (values - means[cell])
        variances = cell_sums(cell, errors**2, count)
        return Comparator(means.ravel(), Contributions(np.diag(np.sqrt(variances.ravel()))).root())

    def _readings(self, places: Sequence[int]) -> Iterator[Reading]:
        imputations, means = self.imputations, self.means
        design, (variable,) = imputations.design, imputations.modelled.variables
        studies, (_, slopes) = imputations.studies_of(variable), _into_responses(imputations)
        imputation, strata = imputations.imputation(0), self._strata()
        cells = [self._cell(rows) for rows, *_ in strata]
        total = np.bincount(np.concatenate(cells), np.concatenate([mass for *_, mass in strata]))
        for (rows, is_labeled, mass), cell in zip(strata, cells, strict=True):
            rows = replace(rows, points=unmet(rows.points, design.study.layout, self.columns))
            in_target = mass / total.clip(min=1e-300)[cell]
            in_estimate = in_target - (means.weight[:, 0] if is_labeled else 0.0)
            predicted = imputations.truth
            if not imputations.is_complete:
                predicted = imputation.predicted(rows, imputation.folds(rows, is_labeled))
            fitted = predicted[variable.column][:, -len(studies) :]
            for study, values, slope in zip(studies, fitted.T, slopes, strict=True):
                toward = np.kron(np.eye(len(self.cells)), slope)[:, places][cell]
                scaled = (part[:, None] * toward for part in (in_estimate, in_target))
                yield Reading(
                    study, points_of(rows), design.units(rows, is_labeled), values, *scaled
                )

    def _strata(self) -> list[tuple[Rows, bool, Floats]]:
        """The rows in memory, whether they are labeled, and their shares of the target."""
        design = self.imputations.design
        strata = [(design.study.labeled, True, design.kappa)]
        if design.unlabeled is not None and design.study.unlabeled is not None:
            strata.append((design.study.unlabeled.sample, False, 1 - design.kappa))
        return [
            (rows, is_own, kappa * rows.weight / rows.weight.sum())
            for rows, is_own, kappa in strata
        ]

    def _cell(self, rows: Rows) -> Integers:
        values = [rows.frame[name].astype(object) for name in self.columns]
        return self.cells.get_indexer(pd.MultiIndex.from_arrays(values))


def _outcome_rows(
    imputations: Imputations, columns: Sequence[Hashable], cells: Sequence[Hashable]
) -> CellRows:
    """With a quantity for each response."""
    repeats = range(len(imputations.solution.repeats))
    helds = zip(*map(imputations.helds, repeats), strict=True)
    (rows,) = CellRows.side_by_side([CellRows.of(one, columns, cells) for one in helds])
    offsets, slopes = _into_responses(imputations)
    fitted = (offsets + rows.fitted @ slopes) * (not imputations.is_complete)
    return rows.having(fitted, (offsets + rows.y @ slopes).round(12))


def _into_responses(imputations: Imputations) -> tuple[Floats, Floats]:
    """Offsets and slopes from what was modelled. Two classes have one model, the second's."""
    responses = imputations.responses
    variable = responses[0][0]
    if len(variable.levels) != 2:
        return np.zeros(len(responses)), np.eye(len(responses))
    first, second = np.transpose([variable.expected(np.eye(2), r) for _, r in responses])
    return first, (second - first)[None]
