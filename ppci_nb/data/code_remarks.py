"""What the report says about missing codes and value labels."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from ppci_nb.data.kinds import holds_amounts, numbers
from ppci_nb.data.missing_codes import holds, suspicion
from ppci_nb.data.recoding import Gaps
from ppci_nb.data.treatment import Treatment
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, counted, show
from ppci_nb.io.spelling import control_among, side
from ppci_nb.io.value_labels import Labels, as_codes
from ppci_nb.wording import listed

_OF_A_SCALE = re.compile(
    r"(?i)\d|agree|satisf|likely|\b(very|somewhat|strongly|extremely|slightly|not at all|never"
    r"|always|often|poor|good|bad|low|high|mild|severe|worse|better|less|more|none)\b"
)
_SHOWN = 7


def suspected_codes(
    frame: pd.DataFrame,
    names: Iterable[Hashable],
    labels: Mapping[Hashable, Labels],
    origin: Origin,
) -> Iterator[Message]:
    for name in names:
        if name in frame.columns and isinstance(column := frame[name], pd.Series):
            own = labels.get(name, {})
            column = as_codes(column, own)
            with suppress(InputError):  # It is refused where its role is read.
                if column.dtype.kind != "m" and holds_amounts(column):
                    yield from filter(None, [suspicion(name, numbers(column, origin), own, origin)])


def gaps_note(given: pd.DataFrame, gaps: Gaps, origin: Origin) -> Iterator[Message]:
    """A code for all columns may hit a real value, so the note says where it did."""
    counts = {n: int(holds(column, gaps[n]).sum()) for n, column in given.items() if n in gaps}
    hit = [f"{count:,} in {show(name)}" for name, count in counts.items() if count]
    if len(hit) > 20:
        hit[20:] = [f"some in {counted(len(hit) - 20, 'other column')}"]
    if gaps:
        yield Message(
            f"Values of {origin.table} that missing= makes gaps: {listed(hit) or 'none'}.",
            "declared-missing-codes",
            option="missing",
        )


def on_coded_outcome(column: pd.Series, labels: Labels) -> tuple[list[Message], list[Message]]:
    """Notes and doubts on an outcome whose codes are used in place of its labels."""
    codes = np.unique(column.dropna()).tolist() if column.dtype.kind in "iuf" else []
    if not codes or not all(code in labels for code in codes):
        return [], []
    words = [labels[code] for code in codes]
    pairs = [f"{show(code)} is {show(labels[code])}" for code in codes]
    pairs[_SHOWN:] = ["so on"] * (len(pairs) > _SHOWN)
    finding = f"The outcome {show(column.name)} is used by its codes: {listed(pairs)}."
    if len(codes) == 2 and side(words[0]) == 1 and side(words[1]) == 0:
        return [], [
            Message(
                f"{finding} So a higher value means {show(words[1])}.",
                "reversed-codes",
                option="outcome",
                column=column.name,
            )
        ]
    if len(codes) <= 2 or sum(bool(_OF_A_SCALE.search(word)) for word in words) >= 2:
        return [Message(finding, "coded-outcome", option="outcome", column=column.name)], []
    return [], [
        Message(
            f"{finding} If these are classes and no scale, a mean of them means nothing: pass "
            f"categorical={[column.name]!r} for the share of each.",
            "classes-as-amounts",
            option="outcome",
            column=column.name,
        )
    ]


def on_coded_treatment(treatment: Treatment) -> Iterator[Message]:
    if treatment.stored == (0, 1) and control_among(treatment.levels) == 1:
        zero, one = map(show, treatment.levels)
        yield (
            Message(
                f"In the treatment {show(treatment.name)}, {zero} is stored as 0 and so is the "
                f"control, though {one} reads like one. To compare them the other way, pass "
                f"control={one} to the estimand.",
                "reversed-codes",
                option="treatment",
                column=treatment.name,
            )
        )
