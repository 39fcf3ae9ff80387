"""What the report says about how the data were read: notes, and doubts that become warnings."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator
from typing import Any

import numpy as np

from ppci_nb.data.covariates import MANY_LEVELS, Covariate
from ppci_nb.data.kinds import Category, Date, Number
from ppci_nb.data.layout import Layout, standardise
from ppci_nb.data.origin import Header, counted, listed, show
from ppci_nb.data.records import Integers, Roles, Rows
from ppci_nb.data.selection import Selection, agree
from ppci_nb.data.streams.sources import Source
from ppci_nb.data.unlabeled import UnlabeledRows
from ppci_nb.errors import InputError

_NEGLIGIBLE_SHARE = 0.02
_CODE_NAME = re.compile(
    r"(?i)(.*[_. ])?(code|fips|zip|zipcode|postcode|naics|state|county|country|province|region"
    r"|district|site|race|ethnicity|religion|marital|occupation|industry|birthplace)"
)


def default_covariate_notes(layout: Layout) -> Iterator[str]:
    """A consequence of the treatment can pass every screen and check, and hide the effect."""
    if layout.treatment is not None and layout.covariates:
        yield (
            "No covariates were named, so the other columns are adjusted for. One that "
            f"{show(layout.treatment.name)} can affect, or that is part of the outcome, biases the "
            "estimate, and the checks may not show it. List the covariates that came before the "
            "treatment."
        )


def covariate_notes(selection: Selection, layout: Layout) -> Iterator[str]:
    treatment = layout.treatment
    if treatment and treatment.levels and treatment.control_is_first and treatment.levels[0] != 0:
        yield (
            f"Of the treatment's levels {listed(treatment.levels, 10)}, the first is the control "
            "unless the estimand names another."
        )
    if constant := [c.name for c in selection.covariates.values() if not c.features]:
        yield f"Left out, as constant or empty in the labeled rows: {listed(constant)}."
    for twin, original in list(selection.twins.items())[:6]:
        yield f"{show(twin)} is left out, as it duplicates {show(original)}."
    if len(selection.twins) > 6:
        yield f"Also left out as duplicates: {listed(list(selection.twins)[6:])}."
    used = layout.covariates
    if gaps := [c.name for c in used if c.has_gaps]:
        yield (
            f"Missing values in {listed(gaps)} are imputed within each fold, and an indicator "
            "of each column's gaps is adjusted for."
        )
    if dates := [c.name for c in used if isinstance(c.kind, Date)]:
        yield f"The dates in {listed(dates)} are used as a number of days."
    if codes := [c.name for c in used if _may_be_codes(c, selection.cleaned[c.name])]:
        yield (
            f"The numbers in {listed(codes)} are used as amounts. If they are codes, convert them "
            "with .astype('category'), or in a file write them as words."
        )
    for covariate in used:
        yield from _level_notes(covariate, selection.cleaned[covariate.name])
    if len(layout.features) >= selection.rows:
        yield (
            f"There are more covariates ({len(layout.features):,} encoded columns) than labeled "
            f"rows can determine ({selection.rows:,}), so the result assumes that few matter."
        )


def _may_be_codes(covariate: Covariate, values: Any) -> bool:
    """Whole numbers alone do not tell a code from a count, so the name has to suggest it."""
    return (
        isinstance(covariate.kind, Number)
        and covariate.features[0].kind == "number"
        and _CODE_NAME.fullmatch(str(covariate.name).strip()) is not None
        and not (values % 1 > 0).any()
    )


def _level_notes(covariate: Covariate, values: Any) -> Iterator[str]:
    if not isinstance(covariate.kind, Category):
        return
    name, levels = show(covariate.name), covariate.kind.levels
    if covariate.pooled:
        yield (
            f"{name} has {len(levels):,} levels. The default models tell them all apart; for any "
            f"other, the {covariate.pooled:,} rarest are pooled."
        )
    elif len(levels) > MANY_LEVELS or (len(levels) > 2 and isinstance(levels[0], int | float)):
        yield f"{name} is a category with {len(levels)} levels."
    if len(levels) <= MANY_LEVELS:  # among more, a level of one row is no surprise
        counts = _level_counts(covariate.kind, values)
        if lone := [levels[place] for place in np.flatnonzero(counts == 1)]:
            yield (
                f"In {name}, only one labeled row has {'each of ' * (len(lone) > 1)}"
                f"{listed(lone)}. A misspelling counts as a level of its own."
            )
    spellings: dict[str, object] = {}
    for level in levels:
        if (other := spellings.setdefault(str(level).casefold(), level)) is not level:
            yield f"In {name}, {show(other)} and {show(level)} count as different levels."
            break


def _level_counts(kind: Category, values: Any) -> Integers:
    codes = kind.codes(values)
    return np.bincount(codes[codes >= 0])


def second_table_notes(roles: Roles, labeled: Header, source: Source) -> Iterator[str]:
    other = source.header
    if other.has(roles.outcome) and not source.is_empty(other.spellings(roles.outcome)[0]):
        yield (
            f"The unlabeled table has a column {show(roles.outcome)}, like the outcome. Its "
            "values are not used; to use them, move those rows to the labeled table."
        )
    if roles.weights is not None:
        here, there = labeled.has(roles.weights), other.has(roles.weights)
        where = "both tables" if here and there else f"the {'' if here else 'un'}labeled table"
        rest = "" if here and there else "; the rows of the other table count equally"
        yield f"The weights {show(roles.weights)} are in {where}{rest}."
    if roles.cluster is not None and not other.has(roles.cluster):
        yield (
            f"The unlabeled table has no column {show(roles.cluster)}, so its rows count as "
            "independent of one another and of the labeled rows."
        )


def compare_tables(
    selection: Selection,
    labeled: Rows,
    unlabeled: UnlabeledRows,
    single_table: bool,
    named: Collection[Hashable],
) -> tuple[list[str], list[str]]:
    """Notes and doubts on values that the unlabeled rows have and the labeled rows lack."""
    notes: list[str] = []
    doubts = [*_differing_twins(selection, unlabeled.sample)]
    for name, covariate in selection.covariates.items():
        if name in unlabeled.unfamiliar:
            expected = _is_expected(covariate, selection, unlabeled)
            (notes if expected else doubts).append(_unfamiliar(covariate, unlabeled, name in named))
    new_gaps: list[tuple[Hashable, float]] = []
    often: list[tuple[Hashable, float]] = []
    start = 0
    for covariate in selection.active():
        gaps, start = int(unlabeled.gaps[start]), start + len(covariate.features)
        if covariate.name in unlabeled.unfamiliar and not covariate.pooled:
            gaps -= unlabeled.unfamiliar[covariate.name].rows  # they too are NaN in z
        if gaps == unlabeled.size and not single_table:
            raise InputError(
                f"The covariate {show(covariate.name)} is missing in every row of "
                f"{unlabeled.origin.table}. Fill it in, or list the covariates without it."
            )
        if gaps > 0 and not covariate.has_gaps:
            # So many gaps that the labeled rows should have had some too.
            share = gaps / unlabeled.size
            surprising = gaps * np.log1p(len(labeled) / unlabeled.size) > 9
            (often if surprising and share > _NEGLIGIBLE_SHARE else new_gaps).append(
                (covariate.name, share)
            )
    if new_gaps:
        notes.append(
            f"Missing values in {listed(name for name, _ in new_gaps)}, which only unlabeled rows "
            "have, are imputed within each fold."
        )
    if often:
        doubts.append(
            f"Missing values in {listed(name for name, _ in often)} affect up to "
            f"{max(share for _, share in often):.0%} of the unlabeled rows and no labeled row, so "
            "there is no overlap for those rows. They are imputed as typical. If a column was "
            "measured only with the outcome, list the covariates without it."
        )
    return notes, doubts


def _is_expected(covariate: Covariate, selection: Selection, unlabeled: UnlabeledRows) -> bool:
    """Whether new levels are no commoner than the levels seen once foretell (Good and Turing)."""
    if not (covariate.pooled and isinstance(covariate.kind, Category)):
        return False
    once = int((_level_counts(covariate.kind, selection.cleaned[covariate.name]) == 1).sum())
    share = unlabeled.unfamiliar[covariate.name].rows / unlabeled.size
    return bool(share <= (once + 3 * once**0.5) / selection.rows)


def _unfamiliar(covariate: Covariate, unlabeled: UnlabeledRows, named: bool) -> str:
    found, name = unlabeled.unfamiliar[covariate.name], show(covariate.name)
    examples = ", ".join(found.examples)
    rows = f"{counted(found.rows, 'unlabeled row')} ({found.rows / unlabeled.size:.1%})"
    if covariate.features or covariate.pooled:
        treated_as = "pooled with the rare levels" if covariate.pooled else "imputed as typical"
        return (
            f"In {name}, values such as {examples} occur in {rows} and in no labeled row, so there "
            f"is no overlap for them. They are {treated_as}. Correct their spelling, label some "
            "of those rows, or drop them."
        )
    if found.rows == unlabeled.size and not named:
        return (
            f"{name} only records which rows are labeled: it has one value in those, and others "
            f"({examples}) in all the rest. It cannot be adjusted for, and is left out of the "
            "covariates. If it describes the units, the two samples have no overlap; if not, list "
            "the covariates without it."
        )
    return (
        f"{name} never varies in the labeled rows, but has other values, such as {examples}, in "
        f"{rows}. There is no overlap for those, and the result assumes that {name} does not "
        "matter. Label some of them, or drop them."
    )


def _differing_twins(selection: Selection, sample: Rows) -> Iterator[str]:
    for pair in selection.twins.items():
        if not all(name in sample.frame.columns for name in pair):
            continue
        cleaned = {name: sample.frame[name].to_numpy() for name in pair}
        twin, original = (
            standardise([selection.covariates[name]], cleaned, len(sample)) for name in pair
        )
        if not agree(twin, original, tolerance=1e-4):
            yield (
                f"{show(pair[0])} duplicates {show(pair[1])} in the labeled rows but not in the "
                "unlabeled ones, so there is no overlap where they differ. The result assumes "
                f"that only {show(pair[1])} matters."
            )
