"""The denominator of a ratio metric, as a further response."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ppci_nb.data.kinds import GAP
from ppci_nb.data.records import Roles
from ppci_nb.data.responses import Observed, read_responses
from ppci_nb.io.origin import Origin
from ppci_nb.io.spelling import distinct, is_gap
from ppci_nb.io.streams.sources import Source


def with_denominator(
    numerators: Sequence[Observed],
    roles: Roles,
    frame: pd.DataFrame,
    second: Source | None,
    origin: Origin,
    uses_unlabeled: bool,
) -> list[Observed]:
    """The numerators, and then `roles.per` for each set of labeled rows that needs it.

    A ratio is precise because the errors of its two parts cancel, so both are estimated from the
    same labeled rows where they can be. If the unlabeled rows have the denominator too, it joins
    the predictions of both.
    """
    per = roles.per
    (denominator,) = read_responses(frame, replace(roles, outcome=per, predictions=()), origin)
    if np.isnan(denominator.values).any():
        shared = dict.fromkeys(name for seen in numerators for name in seen.predictions)
        return [*numerators, replace(denominator, predictions=tuple(shared))]
    needed = [name for name in (per, roles.needs.treatment) if name is not None]
    predicts = uses_unlabeled and all(_is_complete(name, frame, second) for name in needed)
    above: list[Observed] = []
    below: dict[bytes, Observed] = {}
    for seen in numerators:
        unseen = np.isnan(seen.values)
        if predicts and (second is not None or unseen.any()):
            seen = replace(seen, predictions=tuple(dict.fromkeys((*seen.predictions, per))))
        above.append(seen)
        values = np.where(unseen, np.nan, denominator.values)
        below.setdefault(
            unseen.tobytes(), replace(denominator, values=values, predictions=seen.predictions)
        )
    return [*above, *below.values()]


def _is_complete(name: Hashable, frame: pd.DataFrame, second: Source | None) -> bool:
    """Whether the unlabeled rows have this column, as far as those that are cheap to read tell."""
    column = frame[name]
    if second is not None:
        spellings = second.header.spellings(name)
        if len(spellings) != 1 or second.is_empty(spellings[0]):
            return False
        column = second.preview(spellings)[spellings[0]]
    codes, values = distinct(column)
    return not ((codes == GAP).any() or any(map(is_gap, values)))
