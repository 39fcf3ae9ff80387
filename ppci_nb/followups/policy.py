"""Learn a rule on half of the rows, and measure it on the other half.

Against a baseline p₀, its gain is the held-out mean of (p − p₀) (score − cost). One split is valid
even where the effect does not vary. An average over folds is not, as the rules then never settle.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.estimates import Estimates
from ppci_nb.core.row_scores import RowScores
from ppci_nb.data.hashing import mix
from ppci_nb.data.points import spaced
from ppci_nb.errors import InputError, Message
from ppci_nb.followups.kept import KeptEffect
from ppci_nb.followups.rules import Rule, Search, Tree, decide, in_words

BASELINES = ("over treating nobody", "over treating everybody")
_FOLDS, _MIN_LEAF, _LEAF_SHARE = 5, 15, 0.04
_SEARCHED_UNLABELED = 10_000
_MIN_UNITS, _MIN_IN_ARM = 10, 10


@dataclass(frozen=True, eq=False)
class Learned:
    rule: Rule
    gains: Estimates
    """Over each of `BASELINES`, for each row of the target."""
    leaves: pd.DataFrame
    """Each one's decision, and its share of the held-out rows and their effect."""
    held_out: int
    """Labeled rows."""
    warnings: Sequence[Message]


def learn_policy(
    effect: KeptEffect, columns: Sequence[Hashable], depth: int, cost: float, sign: int, seed: int
) -> Learned:
    """`sign` is −1 if a lower outcome is better."""
    if isinstance(effect.arms, str):
        raise InputError(effect.arms, code="unsupported")
    assert effect.treatment is not None
    scores, frame = effect.scores, effect.frame()[list(columns)]
    part = _parts(scores, seed)
    gains, is_held_out = sign * scores.values - cost * scores.mass, part >= _FOLDS
    if (
        min(np.sum((scores.weight != 0) & (is_held_out == side)) for side in (True, False))
        < _MIN_LEAF
    ):
        raise InputError(
            "There are too few labeled rows to learn a rule on half of them. Label more.",
            code="too-few-rows",
        )
    tree = _tree(frame, gains, scores, part, depth)
    treated, control = (effect.treatment.levels[arm] for arm in effect.arms)
    rule = Rule(tree, treated, control, {n: effect.design.study.codec.kinds[n] for n in columns})
    treats, mass = decide(tree, frame), scores.mass * is_held_out
    slopes = (treats[:, None] - np.array([0.0, 1.0])) * is_held_out[:, None] / mass.sum()
    values = gains @ slopes
    errors = slopes * gains[:, None] - np.outer(mass / mass.sum(), values)
    labels = [replace(effect.label, term=term) for term in BASELINES]
    influence = replace(scores.influence(values + 0.0, errors, slopes), labels=labels)
    return Learned(
        rule,
        influence.estimates,
        _leaves(rule, frame, scores, is_held_out),
        int(is_held_out[: scores.labeled_rows].sum()),
        _warnings(scores, slopes, influence.df),
    )


def _parts(scores: RowScores, seed: int) -> Integers:
    """The first `_FOLDS` parts choose the rule, and the rest measure it. Clusters stay whole."""
    keys = [
        mix(rows.position, seed + 1 + number) if rows.cluster is None else mix(rows.cluster, seed)
        for number, rows in enumerate(scores.strata)
    ]
    # Labeled units are dealt out evenly, and any other row goes by its own key.
    units, every = np.unique(keys[0]), np.concatenate(keys)
    place = np.searchsorted(units, every).clip(max=len(units) - 1)
    dealt = np.where(units[place] == every, place, (every % np.uint64(2 * _FOLDS)).astype(np.int64))
    return dealt // 2 % _FOLDS + _FOLDS * (dealt % 2)


def _tree(
    frame: pd.DataFrame, gains: Floats, scores: RowScores, part: Integers, depth: int
) -> Tree:
    """As deep as cross-validation within its own half of the rows bears out."""
    training = np.flatnonzero(part < _FOLDS)
    labeled, others = np.split(training, [np.searchsorted(training, scores.labeled_rows)])
    some = others[spaced(len(others), _SEARCHED_UNLABELED)]
    rows = np.concatenate([labeled, some])
    is_labeled, frame, part = rows < scores.labeled_rows, frame.iloc[rows], part[rows]
    gains = gains[rows] * np.where(is_labeled, 1.0, len(others) / max(len(some), 1))
    gains = gains / (np.abs(gains).max() or 1.0)
    fewest = max(_MIN_LEAF, round(_LEAF_SHARE * len(labeled)))

    def search(inside: Mask) -> Callable[[int], Tree]:
        """Its candidate splits follow the gains, so each fold has its own."""
        found = Search(frame[inside], gains[inside], is_labeled[inside], fewest)
        return partial(found.best, np.ones(inside.sum(), dtype=bool))

    folds = [(search(part != fold), part == fold) for fold in range(_FOLDS)]

    def held_out_gain(depth: int) -> float:
        return sum(gains[one] @ decide(best(depth), frame[one]) for best, one in folds)

    chosen = int(np.argmax([held_out_gain(one) for one in range(depth + 1)]))
    return search(np.ones(len(rows), dtype=bool))(chosen)


def _leaves(rule: Rule, frame: pd.DataFrame, scores: RowScores, is_held_out: Mask) -> pd.DataFrame:
    rows = []
    for path, treats in rule.leaves():
        inside = np.all([is_held_out, *(split(frame) == holds for split, holds in path)], axis=0)
        mass, effect, se = scores.mass @ inside, np.nan, np.nan
        if np.count_nonzero(scores.weight * inside) > 1 and mass > 0:
            effect, slopes = scores.values @ inside / mass, inside[:, None] / mass
            errors = slopes * (scores.values - scores.mass * effect)[:, None]
            se = float(scores.influence(np.array([effect]), errors, slopes).se[0])
        rows.append([in_words(path), treats, mass / (scores.mass @ is_held_out), effect, se])
    return pd.DataFrame(rows, columns=["who", "treated", "share", "effect", "se"])


def _warnings(scores: RowScores, slopes: Floats, df: Floats) -> list[Message]:
    warnings = []
    for name, of_gain, degrees in zip(BASELINES, slopes.T, df, strict=True):
        fewest = min(
            np.count_nonzero(of_gain * (scores.side * (scores.weight != 0) == arm))
            for arm in (-1, 1)
        )
        if of_gain.any() and (fewest < _MIN_IN_ARM or degrees + 1 < _MIN_UNITS):
            warnings.append(
                Message(
                    f"Small sample: the gain {name} rests on few held-out labels or clusters, so "
                    "its interval is rough and may be too narrow.",
                    "small-sample",
                )
            )
    return warnings
