"""What the report says about how the data were read."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ppci_nb.arrays import Integers
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.kinds import MANY_LEVELS, Category, Clock, Date, Number
from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Roles
from ppci_nb.data.selection import Selection
from ppci_nb.io.origin import Header, listed, show
from ppci_nb.io.spelling import as_number
from ppci_nb.io.streams.sources import Source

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
    yield from _calendar_notes(used)
    if codes := [c.name for c in used if _may_be_codes(c, selection.cleaned[c.name])]:
        yield (
            f"The numbers in {listed(codes)} are used as amounts. If they are codes, name them "
            "in categorical= (--categorical), or convert them with .astype('category')."
        )
    for covariate in used:
        yield from _level_notes(covariate, selection.cleaned[covariate.name])
    if len(layout.features) >= selection.rows:
        yield (
            f"There are more covariates ({len(layout.features):,} encoded columns) than labeled "
            f"rows can determine ({selection.rows:,}), so the result assumes that few matter."
        )


def _calendar_notes(covariates: Sequence[Covariate]) -> Iterator[str]:
    alike: dict[str, list[Hashable]] = {}
    for covariate in covariates:
        if isinstance(covariate.kind, Date):
            parts = covariate.calendar.parts if covariate.calendar else []
            alike.setdefault(", ".join(parts), []).append(covariate.name)
    for words, names in alike.items():
        further = f", and by {words}" if words else ""
        yield f"The dates in {listed(names)} are used as a number of days{further}."
    if clocks := [c.name for c in covariates if isinstance(c.kind, Clock)]:
        yield f"The times in {listed(clocks)} are used as hours since midnight."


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
    if covariate.kind.amounts is not None:
        yield f"{name} mixes amounts and words. It is used as a category, and as an amount too."
    elif covariate.pooled:
        yield (
            f"{name} has {len(levels):,} levels. The default models tell them all apart; for any "
            f"other, the {covariate.pooled:,} rarest are pooled."
        )
    elif len(levels) > MANY_LEVELS or (
        len(levels) > 2 and any(as_number(level) is not None for level in levels)
    ):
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


def second_table_notes(
    roles: Roles, outcomes: Iterable[Hashable], labeled: Header, source: Source
) -> Iterator[str]:
    other = source.header
    for name in outcomes:
        is_filled = other.has(name) and not source.is_empty(other.spellings(name)[0])
        if is_filled and name not in roles.predictions:
            yield (
                f"The unlabeled table has a column {show(name)}, like the outcome. Its values are "
                "not used; to use them, move those rows to the labeled table."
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
