"""Columns that name or number the rows instead of describing them."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.kinds import MANY_LEVELS, Category, Number
from ppci_nb.data.screens.evidence import Evidence, Suspicion
from ppci_nb.data.texts.declaration import holds_prose
from ppci_nb.data.texts.vectors import holds_vectors
from ppci_nb.io.origin import show

_MIN_ROWS = 20
_ID_NAME = re.compile(
    r"(?i:(.*[_. ])?(id|uuid|guid|identifier)|id[_. ].*|unnamed: \d+|seqn|index|idx|key|row|obs"
    r"|(hh|p|case|user|patient|subject|resp|record|row|person|customer)[_. ]?(id|no|nr|number))"
    r"|.*[a-z0-9]I[dD]"
)


def find_identifiers(evidence: Evidence) -> Iterator[Suspicion]:
    rows = evidence.selection.rows
    if rows < _MIN_ROWS:
        return
    for name, covariate in evidence.selection.covariates.items():
        if isinstance(covariate.kind, Category):
            kind = covariate.kind
            # A few labeled rows from many stores are all from different ones.
            if kind.amounts is not None or kind.all_levels < 0.3 * kind.all_rows:
                continue
            seen = int((kind.codes(evidence.selection.cleaned[name]) >= 0).sum())
            if len(kind.levels) >= max(0.9 * seen, _MIN_ROWS):
                finding = f"{show(name)} looks like an id: nearly every row has its own value"
                advice = ""
                values = pd.Series(kind.levels[:100])
                if holds_prose(values) or holds_vectors(values):
                    finding = f"{show(name)} holds texts or vectors, which need a role"
                    advice = "If the label was read from it, name it in predictions=."
                yield Suspicion("identifier-covariate", (name,), finding, True, advice)
        elif isinstance(covariate.kind, Number) and covariate.features:
            yield from _whole_numbers(covariate, evidence)


def find_unreadable(evidence: Evidence, named: Collection[Hashable]) -> Iterator[Suspicion]:
    """Named covariates, such as ids, that are categories of single rows."""
    selection = evidence.selection
    for name in (name for name in selection.covariates if name in named):
        kind = selection.covariates[name].kind
        if not isinstance(kind, Category) or kind.amounts is not None or selection.rows < _MIN_ROWS:
            continue
        codes = kind.codes(selection.cleaned[name])
        lone = np.sum(np.bincount(codes[codes >= 0]) == 1)
        if (
            lone > max(np.sum(codes >= 0) / 2, MANY_LEVELS)
            and kind.all_levels > 0.3 * kind.all_rows
        ):
            finding = (
                f"The covariate {show(name)} adjusts for next to nothing: most rows have a value "
                "of their own, as ids do. If it confounds, the estimate is biased. If its spelling "
                f"matters, list it as ppci.Text({show(name)})."
            )
            yield Suspicion("unreadable-covariate", (name,), finding, certain=False)


def _whole_numbers(covariate: Covariate, evidence: Evidence) -> Iterator[Suspicion]:
    name, values = covariate.name, evidence.selection.cleaned[covariate.name]
    if covariate.features[0].kind != "number" or (values[:8] % 1 > 0).any():
        return
    named = _ID_NAME.fullmatch(str(name).strip()) is not None
    rising = bool((values[1:] > values[:-1]).all())
    if not (named or rising) or (values % 1 > 0).any():
        return
    distinct = len(np.unique(values))
    if distinct >= 0.9 * len(values):
        counter = np.ptp(values) <= 3 * np.ptp(evidence.places)
        # A counter that predicts the outcome may be time, in a table sorted by it.
        certain = named or bool(counter and not _predicts(values, evidence))
        pattern = "rise down the table" if rising else "do not repeat"
        finding = f"{show(name)} looks like an id: its values are whole numbers that {pattern}"
        yield Suspicion("identifier-covariate", (name,), finding, certain)
    elif distinct > MANY_LEVELS:
        finding = f"{show(name)} is named like an id, but its {distinct:,} values count as amounts"
        yield Suspicion(
            "identifier-covariate",
            (name,),
            finding,
            False,
            "If it groups the rows, pass it as cluster.",
        )


def _predicts(values: Floats, evidence: Evidence) -> bool:
    if np.ptp(evidence.y) == 0:
        return False
    correlation = np.corrcoef(values, evidence.y / np.ptp(evidence.y))[0, 1]
    return bool(abs(correlation) * len(values) ** 0.5 > 4)
