"""Fixed effects, concentrated out over all the target's rows, so that a level needs no labels.

With P the projection on the levels' indicators, under the weights w g′, the regressors become
b̃ = b − P b, and what the levels explain becomes an offset. Then Σ w b̃ a = 0 for any level effects
a. So those may come from imputed outcomes, and cancel between the true and the imputed scores.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg

from ppci_nb import wording
from ppci_nb.arrays import Floats, Integers, Mask
from ppci_nb.core.imputed import glm
from ppci_nb.core.imputed.glm import Copies, Diverged, Family
from ppci_nb.core.sums import Units
from ppci_nb.data.design import read_clusters
from ppci_nb.data.hashing import mix
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Origin, listed

FixedEffect = tuple[Hashable, ...]
"""The columns whose values together make a level."""

_SOLVED, _MAX_STEPS = 1e-12, 20_000
_MAX_REWEIGHTINGS, _SETTLED, _LARGEST_MOVE = 60, 1e-9, 5.0
# The linear predictor of a level whose outcomes are all at a limit.
_FAR = 60.0
_ALL_ABSORBED = 1e-13
_ROWS_PER_LEVEL = 20


def level_keys(frame: pd.DataFrame, effects: Sequence[FixedEffect]) -> Units:
    """(rows, effects): a number for each level, the same in any table."""
    keys = np.zeros((len(frame), len(effects)), np.uint64)
    for place, columns in enumerate(effects):
        for name in columns:
            keys[:, place] = mix(keys[:, place], 1) ^ read_clusters(frame[name], Origin("the data"))
    return keys


@dataclass(frozen=True, eq=False)
class Absorbed:
    """For one regression."""

    levels: Sequence[pd.Index]
    tables: Sequence[Floats]
    """For each effect, (levels + 1, p + 1): its part of P b, and then of the offset."""
    rows: int
    """Those that bear on the coefficients: no singleton, and none in a level at a limit."""
    at_limits: int
    singletons: int
    levels_in_use: int
    parameters: int
    """The levels that cost degrees of freedom, as those within clusters do not."""
    has_clusters: bool
    cluster_factor: float
    """Turns the root of G / (G − 1) for all the clusters into that for those that `rows` have."""

    def __call__(self, copies: Copies) -> Copies:
        """Of one response."""
        assert copies.levels is not None
        pairs = zip(self.levels, self.tables, copies.levels.T, strict=True)
        taken = sum(table[levels.get_indexer(keys)] for levels, table, keys in pairs)
        return replace(copies, b=copies.b - taken[:, :-1], offset=copies.offset + taken[:, -1])  # type: ignore[index]

    def variance_factor(self, terms: int) -> float:
        """That of HC1, with the levels among the parameters; or of CR1, but for G / (G − 1)."""
        return (self.rows - self.has_clusters) / max(self.rows - self.parameters - terms, 1)

    @property
    def notes(self) -> Iterator[Message]:
        for count, which in (
            (self.singletons, "alone in a level of a fixed effect"),
            (self.at_limits, "in levels whose outcome never varies from its limit"),
        ):
            if count:
                yield Message(
                    f"The rows {which}, {count:,} in all, say nothing of the coefficients.",
                    "uninformative-levels",
                    option="terms",
                )

    def warnings(self, family: Family) -> Iterator[Message]:
        if family.name == "logistic":
            yield from incidental_parameters(self.rows, self.levels_in_use)


def incidental_parameters(rows: int, levels: int) -> Iterator[Message]:
    """With T labeled rows to a level, logistic slopes are too large by about the share 1 / T."""
    size = rows / max(levels, 1)
    # For a slope of a half, that is a standard error when T is about √rows / 4.
    if size < max(_ROWS_PER_LEVEL, np.sqrt(rows) / 2):
        yield Message(
            f"There are only {size:.1f} labeled rows for each level of the fixed effects, so "
            f"log odds are too far from zero, by roughly {wording.percent(1 / size)}, and the "
            "intervals do not allow for that. Use family='linear', or merge levels.",
            "incidental-parameters",
            option="family",
        )


def absorb(
    family: Family,
    copies: Copies,
    weight: Floats,
    cluster: Units | None,
    names: Sequence[str],
    phrase: str,
) -> Absorbed:
    """From one imputation of one response. `phrase` says which rows these are."""
    assert copies.levels is not None
    b, y, offset = copies.b[0], copies.y[0], copies.offset[0]
    factorised = [pd.factorize(keys) for keys in copies.levels.T]
    codes = [code for code, _ in factorised]
    is_used, limits = _without_levels_at_limits(family, codes, y, weight > 0)
    indicators = _Indicators(codes)
    table = _fitted(family, indicators, b, y, offset, weight * is_used, names, phrase)
    table[:, -1] += limits
    tables = [np.vstack([part, 0 * part[:1]]) for part in np.split(table, indicators.starts[1:-1])]
    is_telling = _without_singletons(codes, is_used)
    codes, factor = [code[is_telling] for code in codes], 1.0
    if cluster is not None:
        every, telling = (max(len(pd.unique(c)), 2) for c in (cluster, cluster[is_telling]))
        cluster, factor = cluster[is_telling], ((1 - 1 / every) / (1 - 1 / telling)) ** 0.5
    free = [code for code in codes if cluster is None or not _lies_within(code, cluster)]
    return Absorbed(
        [pd.Index(levels) for _, levels in factorised],
        tables,
        rows=int(is_telling.sum()),
        at_limits=int(np.sum((weight > 0) & ~is_used)),
        singletons=int(np.sum(is_used & ~is_telling)),
        levels_in_use=sum(len(np.unique(code)) for code in codes),
        parameters=1 + sum(len(np.unique(code)) - 1 for code in free),
        has_clusters=cluster is not None,
        cluster_factor=factor,
    )


class _Indicators:
    """D, (rows, the levels of all the effects)."""

    def __init__(self, codes: Sequence[Integers]) -> None:
        self.starts = np.cumsum([0, *(code.max() + 1 for code in codes)])
        columns = (np.column_stack(codes) + self.starts[:-1]).ravel()
        pointers, shape = (
            np.arange(0, len(columns) + 1, len(codes)),
            (len(codes[0]), self.starts[-1]),
        )
        self.matrix = sparse.csr_array((np.ones(len(columns)), columns, pointers), shape)

    def effects(self, values: Floats, weight: Floats) -> Floats:
        """(levels, columns): a solution of DᵀWD a = DᵀW values, by conjugate gradients."""
        weighted = (self.matrix.T * weight).tocsr()
        mass = weighted.sum(axis=1)
        scale = sparse.diags_array(np.where(mass > 0, mass.clip(min=1e-300) ** -0.5, 0.0))
        gram, solutions = (scale @ (weighted @ self.matrix) @ scale).tocsr(), []
        for column in values.T:
            # Relative to the column itself, whose sums by level may all be rounding.
            least = _SOLVED * np.sqrt(weight @ column**2)
            solution, failed = cg(
                gram, scale @ (weighted @ column), rtol=0, atol=least, maxiter=_MAX_STEPS
            )
            if failed and least > 0:
                raise InputError(
                    "The fixed effects cannot be told apart: few rows link the levels of one to "
                    "those of another. Leave one out, or merge levels.",
                    code="unidentified-term",
                    option="terms",
                )
            solutions.append(scale @ np.nan_to_num(solution))
        return np.column_stack(solutions)


def _fitted(
    family: Family,
    indicators: _Indicators,
    b: Floats,
    y: Floats,
    offset: Floats,
    weight: Floats,
    names: Sequence[str],
    phrase: str,
) -> Floats:
    """(levels, p + 1), by iteratively reweighted least squares."""
    is_linear, total = family.name == "linear", max(weight.sum(), 1e-300)
    eta = y if is_linear else glm.starting_predictor(family, y, weight / total)
    path = []
    for step in range(_MAX_REWEIGHTINGS):
        rate = family.slope(eta).clip(min=1e-12)
        both = np.column_stack([b, eta - offset + (y - family.mean(eta)) / rate])
        centres = weight * rate @ both / max(weight @ rate, 1e-300)
        table = indicators.effects(both - centres, weight * rate)
        table[: indicators.starts[1]] += centres
        within = both - indicators.matrix @ table
        if step == 0:
            _refuse_absorbed_terms(b - centres[:-1], within[:, :-1], weight, names, phrase)
            basis = glm.orthonormal_basis(within[:, :-1], weight, names, phrase)
        if is_linear:
            return table
        x = within[:, :-1] @ basis
        path.append(
            np.linalg.lstsq(x.T * (weight * rate) @ x, weight * rate * within[:, -1] @ x)[0]
        )
        move = (offset + indicators.matrix @ table[:, -1] + x @ path[-1] - eta) * (weight > 0)
        if np.abs(rate * move).max() < _SETTLED * rate.max() and np.allclose(
            path[-2:], path[-1], 0, 1e-7
        ):
            return table
        eta = eta + move.clip(-_LARGEST_MOVE, _LARGEST_MOVE)
    raise Diverged(basis @ (path[-1] - path[len(path) // 2]))


def _refuse_absorbed_terms(
    centred: Floats, within: Floats, weight: Floats, names: Sequence[str], phrase: str
) -> None:
    is_absorbed = weight @ within**2 <= _ALL_ABSORBED * (weight @ centred**2)
    if absorbed := [name for name, is_it in zip(names, is_absorbed, strict=True) if is_it]:
        raise InputError(
            f"The fixed effects leave no variation in the term {listed(absorbed)} in {phrase}, so "
            "nothing tells its coefficient. Leave out the term, or the effect that it goes with.",
            code="unidentified-term",
            option="terms",
        )


def _without_levels_at_limits(
    family: Family, codes: Sequence[Integers], y: Floats, is_used: Mask
) -> tuple[Mask, Floats]:
    """A level whose outcomes are all zero, or all one, has an infinite effect and says nothing.

    Returns the other rows, and for each level what stands in for that effect.
    """
    effects, changed = [np.zeros(code.max() + 1) for code in codes], family.name != "linear"
    while changed:
        changed = False
        for code, effect in zip(codes, effects, strict=True):
            for limit, far in zip(family.limits, (-_FAR, _FAR), strict=True):
                sizes = np.bincount(code, is_used, len(effect))
                is_stuck = (sizes > 0) & (np.bincount(code, is_used & (y == limit)) == sizes)
                if is_stuck.any():
                    # A row that went earlier must keep its side, whatever its other levels get.
                    effects = [np.multiply(one, 2, out=one) for one in effects]
                    effect[is_stuck], is_used, changed = far, is_used & ~is_stuck[code], True
    return is_used, np.concatenate(effects)


def _without_singletons(codes: Sequence[Integers], is_used: Mask) -> Mask:
    """A row that is alone in a level is fitted exactly."""
    while True:
        is_alone = np.any([np.bincount(code, is_used)[code] == 1 for code in codes], axis=0)
        if not (is_alone & is_used).any():
            return is_used
        is_used = is_used & ~is_alone


def _lies_within(code: Integers, cluster: Units) -> bool:
    of_level = np.zeros(code.max(initial=0) + 1, cluster.dtype)
    of_level[code] = cluster
    return bool((of_level[code] == cluster).all())
