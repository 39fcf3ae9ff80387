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
from ppci_nb.errors import Message
from ppci_nb.io.origin import Header, listed, only, show
from ppci_nb.io.spelling import as_number
from ppci_nb.io.streams.sources import Source

_CODE_NAME = re.compile(
    r"(?i)(.*[_. ])?(code|fips|zip|zipcode|postcode|naics|state|county|country|province|region"
    r"|district|site|race|ethnicity|religion|marital|occupation|industry|birthplace)"
)


def default_covariate_notes(layout: Layout) -> Iterator[Message]:
    """A consequence of the treatment can pass every screen and check, and hide the effect."""
    if layout.treatment is not None and layout.covariates:
        yield (
            Message(
                "No covariates were named, so the other columns are adjusted for. One that "
                f"{show(layout.treatment.name)} can affect, or that is part of the outcome, biases "
                "the estimate, and the checks may not show it. List the covariates that came "
                "before the treatment.",
                "default-covariates",
                option="covariates",
            )
        )


def covariate_notes(selection: Selection, layout: Layout) -> Iterator[Message]:
    treatment = layout.treatment
    if treatment and treatment.levels and treatment.control_is_first and treatment.levels[0] != 0:
        yield (
            Message(
                f"Of the treatment's levels {listed(treatment.levels, 10)}, the first is the "
                "control unless the estimand names another.",
                "control-level",
                column=treatment.name,
            )
        )
    if constant := [c.name for c in selection.covariates.values() if not c.features]:
        yield Message(
            f"Left out, as constant or empty in the labeled rows: {listed(constant)}.",
            "constant-column",
            column=only(constant),
        )
    for twin, original in list(selection.twins.items())[:6]:
        yield Message(
            f"{show(twin)} is left out, as it duplicates {show(original)}.",
            "duplicate-covariate",
            column=twin,
        )
    if len(selection.twins) > 6:
        yield Message(
            f"Also left out as duplicates: {listed(list(selection.twins)[6:])}.",
            "duplicate-covariate",
        )
    used = layout.covariates
    if incomplete := [c.name for c in used if c.has_missing]:
        yield (
            Message(
                f"Missing values in {listed(incomplete)} are imputed within each fold, and an "
                "indicator of each column's gaps is adjusted for.",
                "imputed-covariate",
                column=only(incomplete),
            )
        )
    yield from _calendar_notes(used)
    if codes := [c.name for c in used if _may_be_codes(c, selection.cleaned[c.name])]:
        yield (
            Message(
                f"The numbers in {listed(codes)} are used as amounts. If they are codes, name them "
                "in categorical= (--categorical), or convert them with .astype('category').",
                "classes-as-amounts",
                column=only(codes),
            )
        )
    for covariate in used:
        yield from _level_notes(covariate, selection.cleaned[covariate.name])
    if len(layout.features) >= selection.rows:
        yield (
            Message(
                f"There are more covariates ({len(layout.features):,} encoded columns) than "
                f"labeled rows can determine ({selection.rows:,}), so the result assumes that few "
                "matter.",
                "many-covariates",
            )
        )


def _calendar_notes(covariates: Sequence[Covariate]) -> Iterator[Message]:
    alike: dict[str, list[Hashable]] = {}
    for covariate in covariates:
        if isinstance(covariate.kind, Date):
            parts = covariate.calendar.parts if covariate.calendar else []
            alike.setdefault(", ".join(parts), []).append(covariate.name)
    for words, names in alike.items():
        further = f", and by {words}" if words else ""
        yield Message(
            f"The dates in {listed(names)} are used as a number of days{further}.",
            "column-encoding",
            column=only(names),
        )
    if clocks := [c.name for c in covariates if isinstance(c.kind, Clock)]:
        yield Message(
            f"The times in {listed(clocks)} are used as hours since midnight.",
            "column-encoding",
            column=only(clocks),
        )


def _may_be_codes(covariate: Covariate, values: Any) -> bool:
    """Whole numbers alone do not tell a code from a count, so the name has to suggest it."""
    return (
        isinstance(covariate.kind, Number)
        and covariate.features[0].kind == "number"
        and _CODE_NAME.fullmatch(str(covariate.name).strip()) is not None
        and not (values % 1 > 0).any()
    )


def _level_notes(covariate: Covariate, values: Any) -> Iterator[Message]:
    if not isinstance(covariate.kind, Category):
        return
    name, levels = show(covariate.name), covariate.kind.levels
    if covariate.kind.amounts is not None:
        yield Message(
            f"{name} mixes amounts and words. It is used as a category, and as an amount too.",
            "column-encoding",
            column=covariate.name,
        )
    elif covariate.pooled:
        yield (
            Message(
                f"{name} has {len(levels):,} levels. The default models tell them all apart; for "
                f"the checks and for any other model, the {covariate.pooled:,} rarest are pooled.",
                "column-encoding",
                column=covariate.name,
            )
        )
    elif len(levels) > MANY_LEVELS or (
        len(levels) > 2 and any(as_number(level) is not None for level in levels)
    ):
        yield Message(
            f"{name} is a category with {len(levels)} levels.",
            "column-encoding",
            column=covariate.name,
        )
    if len(levels) <= MANY_LEVELS:  # among more, a level of one row is no surprise
        counts = _level_counts(covariate.kind, values)
        if lone := [levels[place] for place in np.flatnonzero(counts == 1)]:
            which = f"each of {listed(lone)}" if len(lone) > 1 else listed(lone)
            yield (
                Message(
                    f"In {name}, only one labeled row has {which}. "
                    "A misspelling counts as a level of its own.",
                    "suspected-misspelling",
                    column=covariate.name,
                )
            )
    spellings: dict[str, object] = {}
    for level in levels:
        if (other := spellings.setdefault(str(level).casefold(), level)) is not level:
            yield Message(
                f"In {name}, {show(other)} and {show(level)} count as different levels.",
                "suspected-misspelling",
                column=covariate.name,
            )
            break


def _level_counts(kind: Category, values: Any) -> Integers:
    codes = kind.codes(values)
    return np.bincount(codes[codes >= 0])


def second_table_notes(
    roles: Roles, outcomes: Iterable[Hashable], labeled: Header, source: Source
) -> Iterator[Message]:
    other = source.header
    for name in outcomes:
        is_filled = other.has(name) and not source.is_empty(other.spellings(name)[0])
        if is_filled and name not in roles.predictions:
            yield (
                Message(
                    f"The unlabeled table has a column {show(name)}, like the outcome. Its values "
                    "are not used; to use them, move those rows to the labeled table.",
                    "unused-values",
                    column=name,
                )
            )
    if roles.weights is not None:
        here, there = labeled.has(roles.weights), other.has(roles.weights)
        where = "both tables" if here and there else f"the {'' if here else 'un'}labeled table"
        rest = "" if here and there else "; the rows of the other table count equally"
        yield Message(
            f"The weights {show(roles.weights)} are in {where}{rest}.",
            "weights-by-table",
            column=roles.weights,
        )


def of_unclustered_table(roles: Roles, source: Source) -> Iterator[Message]:
    if roles.cluster is not None and not source.header.has(roles.cluster):
        name = show(roles.cluster)
        yield Message(
            f"The unlabeled table has no column {name}, so its rows count as independent. If they "
            f"come in clusters, the interval may be far too narrow. Give that table the column "
            f"{name}: with its clusters, or with an id of its own for each independent row.",
            "unclustered-table",
            option="cluster",
            column=roles.cluster,
        )
