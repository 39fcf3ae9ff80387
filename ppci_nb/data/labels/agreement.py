"""How well the labelers agree, by their own answers, and whatever was settled since."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppci_nb.data.labels.filling import agree
from ppci_nb.data.labels.settling import Verdict, own_answers
from ppci_nb.io.spelling import loosely, tidy, truth


@dataclass(frozen=True)
class Agreement:
    """On one column's cells that several people answered. The alphas are Krippendorff's."""

    n_shared: int
    n_agreed: int
    alpha_nominal: float
    """NaN if all answers are the same."""
    alpha_interval: float
    """NaN too unless they are numbers, with more than two values."""

    @classmethod
    def of(cls, cells: Sequence[Sequence[Any]]) -> Agreement:
        classes = [[*map(_as_a_class, answers)] for answers in cells]
        values = {value for answers in classes for value in answers}
        are_amounts = len(values) > 2 and not any(isinstance(value, str) for value in values)
        return cls(
            len(cells),
            sum(len({*answers}) == 1 for answers in classes),
            _alpha(classes, _unlike_pairs),
            _alpha(classes, _squared_differences) if are_amounts else np.nan,
        )


def agreements(verdicts: Sequence[Verdict]) -> dict[str, Agreement]:
    """For each column in which people met."""
    settlers, shared = _settlers(verdicts), defaultdict(list)
    for verdict in verdicts:
        answers = own_answers([e for e in verdict.heard if (e.source, e.who) not in settlers])
        if len(answers) > 1:
            shared[verdict.cell[1]].append([said.value for said in answers])
    return {name: Agreement.of(cells) for name, cells in shared.items()}


def _settlers(verdicts: Sequence[Verdict]) -> set[tuple[str, str | None]]:
    """Voices that only spoke where others had differed, as settling sheets do under any name."""
    only_settles: dict[tuple[str, str | None], bool] = {}
    for verdict in verdicts:
        labels = [said for said in verdict.heard if said.value is not None]
        for turn, said in enumerate(labels):
            voice = said.source, said.who
            earlier = [old.value for old in labels[:turn] if (old.source, old.who) != voice]
            is_after_a_dispute = not all(agree(value, earlier[0]) for value in earlier)
            only_settles[voice] = only_settles.get(voice, True) and is_after_a_dispute
    return {voice for voice, settles in only_settles.items() if settles}


def _as_a_class(label: Any) -> Hashable:
    """The same for labels that `agree`."""
    return loosely(tidy(label)) if (side := truth(tidy(label))) is None else side


def _alpha(cells: Sequence[Sequence[Any]], spread: Callable[[Sequence[Any]], float]) -> float:
    """`spread` sums the distances between all ordered pairs of some answers."""
    every = [answer for answers in cells for answer in answers]
    by_chance = spread(every) / (len(every) - 1)
    observed = sum(spread(answers) / (len(answers) - 1) for answers in cells)
    return 1 - observed / by_chance if by_chance else np.nan


def _unlike_pairs(answers: Sequence[Any]) -> float:
    return len(answers) ** 2 - sum(count**2 for count in Counter(answers).values())


def _squared_differences(answers: Sequence[Any]) -> float:
    return float(2 * len(answers) ** 2 * np.var(np.array(answers, dtype=float)))
