"""The columns that describe how rows were sampled: clusters, weights, groups and labeling."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.hashing import mix, word
from ppci_nb.data.kinds import MISSING, UNSEEN, Category, Number, infer_kind, numbers
from ppci_nb.errors import InputError
from ppci_nb.io.origin import Origin, listed, show
from ppci_nb.io.spelling import distinct, in_order, is_missing, loosely, truth

MAX_GROUPS = 50


def read_predictions(column: pd.Series, origin: Origin) -> Floats:
    """NaN where the model gave none."""
    return np.array(numbers(column, origin, answers=True))


def _complete(column: pd.Series, origin: Origin, role: str, option: str) -> Floats:
    values = np.array(numbers(column, origin))
    refuse_missing(column, np.isnan(values), origin, role, option)
    return values


def refuse_missing(
    column: pd.Series,
    missing: NDArray[np.bool_],
    origin: Origin,
    role: str,
    option: str | None = None,
) -> None:
    if missing.any():
        remedy = "Fill them in, or drop those rows."
        raise origin.refuse(
            column,
            missing,
            f"holds {role}, and has missing values",
            remedy,
            code="missing-values",
            option=option,
        )


def remedy_for_two_tables(target: object) -> str:
    """For rows of the first table that lack a label. It must leave the target as it is."""
    if target == "pooled":
        return "Move those rows to the unlabeled table, or stack both tables and pass that one."
    if target in ("unlabeled", 0):
        return (
            "They are no part of the target, so drop them. That supposes, as for any missing "
            "label, that the covariates explain which rows have one."
        )
    alone = "For the population behind this whole table, pass it alone, with target='pooled'."
    if target in ("labeled", 1):
        return f"{alone} For that of its labeled rows, drop the others."
    return (
        f"Estimate for each table apart, and mix the two. {alone} For the other, drop those rows."
    )


def read_weights(column: pd.Series, origin: Origin) -> Floats:
    weights = _complete(column, origin, "the weights", "weights")
    if (weights < 0).any():
        remedy = "Sampling weights are zero or more."
        raise origin.refuse(
            column,
            weights < 0,
            "has negative weights",
            remedy,
            code="out-of-range",
            option="weights",
        )
    return weights


def read_labeling(column: pd.Series, origin: Origin) -> Floats:
    probabilities = _complete(column, origin, "the labeling probabilities", "labeling")
    outside = (probabilities <= 0) | (probabilities > 1)
    if outside.any():
        problem = "has labeling probabilities outside (0, 1]"
        remedy = "Give each row's chance of being labeled, and drop rows that had none."
        raise origin.refuse(
            column, outside, problem, remedy, code="out-of-range", option="labeling"
        )
    return probabilities


def read_clusters(column: pd.Series, origin: Origin) -> NDArray[np.uint64]:
    """A hash of each id, which is the same for 7, 7.0 and '7'."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return mix(column.to_numpy(), 0)
    codes, ids = distinct(column)
    refuse_missing(column, codes == MISSING, origin, "the clusters", "cluster")
    return mix(np.array([word(value) for value in ids], dtype=np.uint64), 0)[codes]


def group_kind(column: pd.Series) -> Category:
    """A category, whatever the column holds, encoded as it would be if it were not `by`."""
    kind = infer_kind(column)
    if isinstance(kind, Category):
        return kind
    found = {loosely(value): value for value in distinct(column)[1] if not is_missing(value)}
    if kind == Number(boolean=True):
        return Category(tuple(sorted({bool(truth(value)) for value in found.values()})))
    levels = [value if isinstance(key, str) else key for key, value in found.items()]
    return Category(tuple(in_order(levels) if len(levels) == 2 else levels))


def sorted_groups(column: pd.Series, kind: Category, origin: Origin) -> Category:
    """The groups of `by`: in the order of an ordered categorical, and otherwise ascending."""
    if len(kind.levels) > MAX_GROUPS:
        raise InputError(
            f"by={show(column.name)} has {len(kind.levels):,} different values in {origin.table}, "
            f"and at most {MAX_GROUPS} groups are allowed, except for a mean, a metric, an ATE or "
            "an ATT. Bin it first, as pandas.qcut does.",
            code="too-many-levels",
            option="by",
            column=column.name,
        )
    levels = in_order(kind.levels)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        places = dict.fromkeys(kind.codes(column.cat.categories).tolist())
        levels = [kind.levels[place] for place in places if place >= 0]
    return Category(tuple(levels))


def levels_in_order(column: pd.Series) -> tuple[list[Hashable], Integers]:
    """A cleaned column's values, ascending, and each row's place among them."""
    codes, values = distinct(column)
    refuse_missing(column, codes == MISSING, Origin("the data"), "the groups", "by")
    levels = in_order(values)
    places = {level: place for place, level in enumerate(levels)}
    return levels, np.array([places[value] for value in values], np.int64)[codes]


def read_groups(column: pd.Series, groups: Category, origin: Origin) -> Integers:
    codes = groups.codes(column)
    refuse_missing(column, codes == MISSING, origin, "the groups", "by")
    if (codes == UNSEEN).any():
        problem = "has groups with no labeled rows, and so no overlap"
        remedy = f"Drop those rows, or merge them into the groups {listed(groups.levels)}."
        raise origin.refuse(
            column, codes == UNSEEN, problem, remedy, code="no-overlap", option="by"
        )
    return codes
