"""Rows that occur more often than sampling noise explains, within a table or across the two.

Equal rows are no evidence by themselves, since discrete columns repeat. Each test here compares
the ties with what independent draws from any one population could give.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import bdtrc, chdtrc, gammaln, lambertw, xlogy

from ppci_nb.arrays import Floats, Integers
from ppci_nb.data.hashing import mix
from ppci_nb.data.layout import Layout
from ppci_nb.data.records import Rows

_COINCIDENCE = 1e-6
_MAX_ROWS, _GLANCE = 6000, 500
_MIN_GROUPS = 20
_IMPURE = 0.15
_MAX_TIED_BY_BASELINE = 0.1
_MAX_DRAWS_PER_ROW = 1.25
_ENOUGH_COLUMNS, _MAX_COLUMNS = 4, 40
_COARSEST, _FINEST = 0.05, 1e-5


@dataclass(frozen=True)
class Repeats:
    """Copies of rows within one table."""

    share: float
    """Of the rows, those that repeat an earlier one."""
    inflation: float
    """The true variance of a mean over the one that independent rows would have."""
    like_resampling: bool = False


@dataclass(frozen=True, eq=False)
class Shared:
    """Labeled rows that are among the unlabeled rows too."""

    share: float
    """Of the labeled rows."""
    examples: Integers
    """The places of some of them among the labeled rows."""


def repeated_rows(rows: Rows, layout: Layout) -> Repeats | None:
    """Copies among labeled rows, other than those that share a cluster."""
    if _few_ties(rows.y):
        return None
    inputs = _inputs(rows)
    kept = _whole_groups(inputs)
    x, y = pd.factorize(inputs[kept])[0], pd.factorize(rows.y[kept])[0]
    pattern = x * len(y) + y
    if rows.cluster is not None:
        units = pd.DataFrame({"pattern": pattern, "cluster": rows.cluster[kept]})
        first = ~units.duplicated().to_numpy()
        kept, x, y, pattern = kept[first], x[first], y[first], pattern[first]
    firsts, sizes = np.unique(pattern, return_index=True, return_counts=True)[1:]
    if sizes.max() > 1:
        heap = _heaped_size(sizes)
        if heap and not _are_replicates(x, y, heap):
            return _repeats(sizes, heap)
        repeated = firsts[sizes > 1]
        z = rows.points.z[kept[repeated]][:, _numbers(layout)[:_MAX_COLUMNS]]
        fine_inputs = any(_is_fine(column) for column in z.T)
        fine_outcome = len(np.unique(y[repeated])) >= _MIN_GROUPS
        unlike = 1.0 if fine_outcome else _neighbours_differ(rows.take(kept[firsts]))
        if ((fine_inputs or fine_outcome) and _ties_imply(x, y, unlike)) or (
            fine_outcome and _ties_imply(y, x)
        ):
            adjacent = np.mean(pattern[1:] == pattern[:-1]) > 0.5 * (1 - len(sizes) / len(x))
            return _repeats(sizes, 0, not adjacent and _fits_resampling(sizes))
    return _copies_with_additions(rows, layout)


def repeated_pool(rows: Rows, layout: Layout) -> Repeats | None:
    """Copies among all the unlabeled rows. With no outcome, only one number of copies tells."""
    numbers = _numbers(layout)[:_MAX_COLUMNS]
    if rows.cluster is not None or not numbers or _few_ties(rows.points.z[:, numbers[0]]):
        return None
    inputs = _inputs(rows)
    kept = _whole_groups(inputs)
    firsts, sizes = np.unique(inputs[kept], return_index=True, return_counts=True)[1:]
    usual = int(np.median(sizes))
    if usual == 1 or len(sizes) < 5 * _MIN_GROUPS or (sizes % usual > 0).mean() > 0.02:
        return None
    # The cells of a factorial design are equally filled too, but its columns have few values.
    is_fine = any(_is_fine(column) for column in rows.points.z[kept[firsts]][:, numbers].T)
    return _repeats(sizes, usual) if is_fine else None


def shared_rows(labeled: Rows, sample: Rows, size: int, layout: Layout) -> Shared | None:
    """`sample` is drawn from `size` unlabeled rows.

    Of values that occur just twice, independent draws put at most half on one row of each kind,
    however labeling follows the columns. Rows are matched on a grid, in case of rounding.
    """
    chosen = np.random.default_rng(0).choice(len(labeled), min(len(labeled), _MAX_ROWS), False)
    values, grid = _telling_columns(labeled, chosen, sample, layout)
    if not len(values):
        return None
    # The offset keeps round numbers off the grid's lines.
    cells = _fingerprints(np.floor(values.T / grid + 0.381966))
    ordered = np.sort(cells)
    if np.count_nonzero(ordered[1:] == ordered[:-1]) < 4:
        return None
    order = np.argsort(cells)
    tied = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    starts = np.flatnonzero(tied[1:-1] & ~tied[:-2] & ~tied[2:])
    left, right = np.sort([order[starts], order[starts + 1]], axis=0)
    close = ~(np.abs(values[:, left] - values[:, right]) > max(grid / 8, 1e-6)).any(axis=0)
    left, right, n = left[close], right[close], len(chosen)
    is_mixed = (left < n) & (right >= n)
    mixed, within_labeled, theirs = (
        int(is_mixed.sum()),
        int((right < n).sum()),
        int((left >= n).sum()),
    )
    if not mixed:
        return None
    at_random = 2 * n * len(sample) / len(cells) ** 2
    probability = min(
        max(3 * at_random, 2 * np.sqrt((within_labeled + 3) * theirs) / len(left)), 0.5
    )
    if bdtrc(mixed - 1, len(left), probability) > _COINCIDENCE:
        return None
    examples, partners = chosen[left[is_mixed]], right[is_mixed] - n
    if _are_one_cluster(labeled, examples, sample, partners, cells[:n], chosen):
        return None
    # Only a row that has no double for another reason could be found.
    findable = (
        np.isin(cells[:n], ordered[1:][tied[1:-1] & tied[:-2]], invert=True).sum()
        - 2 * within_labeled
    )
    excess = mixed - 2 * np.sqrt(within_labeled * theirs)
    return Shared(min(float(excess / findable * size / len(sample)), 1.0), examples)


def _telling_columns(
    labeled: Rows, chosen: Integers, sample: Rows, layout: Layout
) -> tuple[Floats, float]:
    """A row for each column, over labeled rows and then the others; and a grid that parts them."""
    glance = labeled.points.z[chosen[:_GLANCE]]
    fine: list[int] = []
    for place in _numbers(layout):
        if _is_fine(glance[:, place]):
            fine.append(place)
        if len(fine) == _ENOUGH_COLUMNS:
            break
    places, further = fine, []
    if len(fine) < _ENOUGH_COLUMNS:
        others = [j for j in np.argsort(-np.nanvar(glance, axis=0)).tolist() if j not in fine]
        places = [*fine, *others[:_MAX_COLUMNS]]
        if not np.isnan(sample.points.d).any() and layout.treatment is not None:
            further.append((labeled.points.d, sample.points.d))
        if labeled.points.codes is not None and sample.points.codes is not None:
            further += zip(labeled.points.codes.T % 1009, sample.points.codes.T % 1009, strict=True)
        # A judge that is asked again may answer otherwise, so predictions come last.
        if len(fine) < 2:
            further += zip(labeled.predictions.T, sample.predictions.T, strict=True)
    pairs = [(labeled.points.z[:, j], sample.points.z[:, j]) for j in places] + further
    values = np.array(
        [np.concatenate([of_labeled[chosen], theirs]) for of_labeled, theirs in pairs], dtype=float
    )
    width = len(fine) + sum(_is_fine(of_labeled[chosen[:_GLANCE]]) for of_labeled, _ in further)
    rows = len(chosen) + len(sample)
    return values, min(4 / (100 * rows) ** (1 / width), _COARSEST) if width else _FINEST


def _are_one_cluster(
    labeled: Rows,
    examples: Integers,
    sample: Rows,
    theirs: Integers,
    cells: Floats,
    chosen: Integers,
) -> bool:
    """Whether the pairs are units seen twice, and `cluster=` names the unit."""
    if labeled.cluster is None or sample.cluster is None:
        return False
    together = np.mean(labeled.cluster[examples] == sample.cluster[theirs]) > 0.5
    clusters = len(np.unique(labeled.cluster[chosen]))
    return bool(together and len(np.unique(cells)) < 1.5 * clusters)


def _copies_with_additions(rows: Rows, layout: Layout) -> Repeats | None:
    """Copies that differ in what a join added, but share their outcome and a fine covariate."""
    kept = _whole_groups(rows.y)
    y = pd.factorize(rows.y[kept])[0]
    if rows.cluster is not None:
        first = ~pd.DataFrame({"y": y, "cluster": rows.cluster[kept]}).duplicated().to_numpy()
        kept, y = kept[first], y[first]
    firsts, sizes = np.unique(y, return_index=True, return_counts=True)[1:]
    if np.count_nonzero(sizes > 1) < _MIN_GROUPS:
        return None
    z = rows.points.z[kept]
    for place in _numbers(layout)[:_ENOUGH_COLUMNS]:
        column = z[:, place]
        steps = np.diff(column[firsts][np.argsort(rows.y[kept][firsts])])
        is_its_recoding = (steps >= 0).all() or (steps <= 0).all()
        levels = pd.factorize(column, use_na_sentinel=False)[0]
        if _is_fine(column[firsts]) and not is_its_recoding and _ties_imply(y, levels):
            found = _repeats(sizes, 0, _fits_resampling(sizes))
            # A change from a baseline ties a few distinct rows through that one column.
            others = [*np.delete(z, place, axis=1).T[:_MAX_COLUMNS], rows.points.d[kept]]
            if found.share > _MAX_TIED_BY_BASELINE or any(
                _ties_imply(y, pd.factorize(other, use_na_sentinel=False)[0]) for other in others
            ):
                return found
    return None


def _repeats(sizes: Integers, heap: int, like_resampling: bool = False) -> Repeats:
    """From the sizes of the groups of equal rows. Beyond a heap, they are coincidences."""
    copies = np.minimum(sizes, heap or int(np.quantile(sizes, 0.99, method="higher")))
    share = 1 - (sizes / copies).sum() / sizes.sum()
    return Repeats(float(share), float(sizes @ copies / sizes.sum()), like_resampling)


def _heaped_size(sizes: Integers) -> int:
    """A number of copies that too many rows have, or zero.

    For independent rows, the number of values seen k times, multiplied by k!, is log-convex in k.
    """
    common = int(np.gcd.reduce(sizes))
    # Even a few cells of a discrete table are not all multiples of one number.
    if common > 1 and len(sizes) * np.log(common) > -2 * np.log(_COINCIDENCE):
        return common
    counts = np.bincount(np.minimum(sizes, 102), minlength=103)
    k = np.arange(2, 101)
    # Upper and lower bounds of 3 standard errors, on the scale that evens them out.
    below, above = (np.sqrt(counts[k - 1]) + 1.5) ** 2, (np.sqrt(counts[k + 1]) + 1.5) ** 2
    least = np.maximum(np.sqrt(counts[k]) - 1.5, 0) ** 2
    heaped = (k * least**2 > (k + 1) * below * above) & (counts[k] >= _MIN_GROUPS)
    return int(k[np.argmax(heaped * counts[k] * k)]) if heaped.any() else 0


def _are_replicates(x: Integers, y: Integers, copies: int) -> bool:
    """Whether the design repeats the inputs so many times, each time with a new outcome."""
    sizes = np.bincount(x)
    impure, expected = _impurity(x, y, sizes == copies)
    return impure > _IMPURE * expected and np.mean(sizes[x] == copies) > 0.5


def _ties_imply(a: Integers, b: Integers, unlike: float = 1.0) -> bool:
    """Whether rows that agree in `a` nearly always agree in `b`, far beyond coincidence.

    Of the pairs that merely come close in `a`, the share `unlike` differ in `b`.
    """
    is_tied = np.bincount(a) > 1
    impure, expected = _impurity(a, b, is_tied)
    expected = min(expected, unlike * int(is_tied.sum()))
    return expected >= _MIN_GROUPS and impure <= _IMPURE * expected


def _neighbours_differ(rows: Rows) -> float:
    """How often the next row in the order of the inputs has another outcome.

    That is seldom beside a good classifier's rounded score, whose ties then agree as well.
    """
    columns = np.column_stack([rows.points.d, rows.predictions, rows.points.z[:, :_MAX_COLUMNS]]).T
    finest_first = sorted(columns, key=lambda column: -len(np.unique(column)))
    y = rows.y[np.lexsort(finest_first)]
    return float(np.mean(y[1:] != y[:-1])) if len(y) > 1 else 1.0


def _impurity(a: Integers, b: Integers, groups: NDArray[np.bool_]) -> tuple[int, float]:
    """In how many of these groups of `a` the rows differ in `b`, and in how many if unrelated."""
    leader = np.zeros(len(groups), dtype=np.int64)
    leader[a] = b
    impure = np.bincount(a, b != leader[a]) > 0
    pure_if_unrelated = (np.bincount(b)[leader] / len(b)) ** np.maximum(np.bincount(a) - 1, 0)
    return int(impure[groups].sum()), float((1 - pure_if_unrelated[groups]).sum())


def _fits_resampling(sizes: Integers) -> bool:
    """Whether the numbers of copies are Poisson, as when a table is drawn with replacement."""
    mean = sizes.mean()
    rate = mean + lambertw(-mean * np.exp(-mean)).real
    k = np.arange(1, 4)
    probabilities = np.exp(k * np.log(rate) - gammaln(k + 1)) / np.expm1(rate)
    expected = len(sizes) * np.append(probabilities, max(1 - probabilities.sum(), 1e-12))
    seen = np.bincount(np.minimum(sizes, 4), minlength=5)[1:]
    deviance = 2 * xlogy(seen, seen / expected).sum()
    return bool(rate < _MAX_DRAWS_PER_ROW + 3 / len(sizes) ** 0.5 and chdtrc(2, deviance) > 1e-3)


def _numbers(layout: Layout) -> list[int]:
    """The places in `z` of the user's columns of numbers, without derived ones."""
    places, start = [], 0
    for covariate in layout.covariates:
        if covariate.features[0].kind == "number":
            places.append(start)
        start += len(covariate.features)
    return places


def _is_fine(values: NDArray[Any]) -> bool:
    """Whether a column has so many values that a tie in it is rare."""
    values = values[:: max(len(values) // _GLANCE, 1)]
    return len(np.unique(values)) >= max(0.5 * len(values), _MIN_GROUPS)


def _few_ties(values: Floats) -> bool:
    ordered = np.sort(values)
    return bool(np.count_nonzero(ordered[1:] == ordered[:-1]) < 0.01 * len(values))


def _inputs(rows: Rows) -> Floats:
    """A number for each row, which is equal where all but the outcome is."""
    codes = [] if rows.points.codes is None else [rows.points.codes % 1_000_003]
    others = np.column_stack([rows.points.d, rows.predictions, *codes])
    return _fingerprints(rows.points.z) + np.pi * _fingerprints(others)


def _fingerprints(values: Floats) -> Floats:
    # Unlike BLAS, einsum rounds every row alike.
    weights = np.random.default_rng(values.shape[1]).uniform(1, 2, values.shape[1])
    prints = np.einsum("ij,j->i", values, weights)
    missing = np.isnan(prints)
    prints[missing] = np.einsum("ij,j->i", np.nan_to_num(values[missing], nan=np.sqrt(2)), weights)
    return prints


def _whole_groups(keys: Floats) -> Integers:
    """A bounded number of rows, each with all that share its key. Few keys keep every row."""
    if len(keys) <= _MAX_ROWS or len(np.unique(keys[:_MAX_ROWS])) < 100:
        return np.arange(len(keys))
    cut = np.uint64(int(_MAX_ROWS / len(keys) * 2**64))
    kept = np.flatnonzero(mix(np.ascontiguousarray(keys).view(np.uint64), 0) < cut)
    return kept if len(kept) else np.arange(len(keys))
