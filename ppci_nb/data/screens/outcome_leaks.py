"""Columns from which the outcome can be computed.

Predicting the outcome well proves nothing, as simulated outcomes may have no noise. A leak leaves
no part to the treatment, and even then a column is left out only on a second sign.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.special import fdtrc

from ppci_nb.arrays import Floats, Mask
from ppci_nb.data.covariates import Covariate, as_floats
from ppci_nb.data.kinds import MANY_LEVELS
from ppci_nb.data.screens.evidence import (
    Evidence,
    Suspicion,
    is_beyond_coincidence,
    moves_one_way,
    recodes,
)
from ppci_nb.io.origin import listed, show

_MIN_ROWS = 20
_MAX_FEATURES, _MAX_STEPS = 300, 30
_UNEXPLAINED_BY_ONE = 1e-2
_UNEXPLAINED_BY_SEVERAL = 1e-3
_ROUNDING = 1e-12
_SIGNIFICANT = 1e-4
_ADVICE = "If it was measured after the treatment, it hides the effect."


def find_outcome_leaks(evidence: Evidence) -> Iterator[Suspicion]:
    rows, z, owners = evidence.probe()
    y = evidence.y[rows]
    if len(rows) < _MIN_ROWS or np.ptp(y) == 0 or not owners:
        return
    fits = _Fits(evidence, (y - y.mean()) / np.ptp(y), evidence.d[rows], z)
    found = set()
    tied = [j for j in candidates(z, y) if not fits.reproduces(j)]
    # With no noise, the causes of an outcome are functions of it too.
    if evidence.treatment and tied and not fits.is_exact_with_treatment():
        for j in tied:
            if verb := computed_from(evidence.feature(*owners[j]), evidence.y):
                found.add(j)
                yield from _suspect([owners[j][0].name], verb, True, evidence)
    named = {owners[j][0].name for j in found}
    for j in evidence.may_recode(z, owners, evidence.y):
        covariate, place = owners[j]
        if covariate.name in named:
            continue
        feature = evidence.feature(covariate, place)
        if how := recodes(feature, evidence.y):
            found.add(j)
            others = [k for k in fits.usable if k not in found and not fits.reproduces(k)]
            is_copy = _is_copy(covariate, place, evidence)
            certain = is_copy or (
                bool(evidence.treatment) and (how == "cut" or fits.matter(others))
            )
            verb = "gives away" if is_copy else "is a recoding of"
            yield from _suspect([covariate.name], verb, certain, evidence)
        elif not fits.reproduces(j) and _coarsens(feature, evidence.y):
            found.add(j)
            yield from _suspect([covariate.name], "rises and falls with", False, evidence)
    usable = [j for j in fits.usable if j not in found]
    for j in [j for j in usable if fits.reproduces(j)]:
        if not fits.needs_treatment([j]):
            usable.remove(j)
            yield from _suspect([owners[j][0].name], "almost reproduces", False, evidence)
    slopes = fits.identity(fits.shortlist([j for j in usable if fits.is_complete(j)]))
    if len(slopes) > 1 and not fits.needs_treatment(list(slopes)):
        yield from _joint(slopes, owners, np.ptp(y), z, evidence)


class _Fits:
    """Least squares of the outcome on features of the probe, where they are not missing."""

    def __init__(self, evidence: Evidence, y: Floats, d: Floats, z: Floats) -> None:
        arms = len(evidence.treatment.levels) if evidence.treatment else 1
        doses = np.column_stack([d == arm for arm in range(arms)][1:] or [d, d**2]).astype(float)
        self._y, self._doses = y / y.std(), doses - doses.mean(axis=0)
        self._seen = ~np.isnan(z)
        counts = np.maximum(self._seen.sum(axis=0), 1)
        self._z = np.where(self._seen, z - np.nansum(z, axis=0) / counts, 0.0)
        squares = np.einsum("ij,ij->j", self._z, self._z)
        of_outcome = self._y**2 @ self._seen - (self._y @ self._seen) ** 2 / counts
        is_usable = (squares > _ROUNDING) & (of_outcome > _ROUNDING) & (counts >= _MIN_ROWS)
        self.usable = np.flatnonzero(is_usable).tolist()
        self._explained = (self._y @ self._z) ** 2 / np.where(is_usable, squares * of_outcome, 1)

    def is_complete(self, feature: int) -> bool:
        return bool(self._seen[:, feature].all())

    def shortlist(self, features: list[int]) -> list[int]:
        """All, if the rows can fit so many; or else those that forward selection takes."""
        if len(features) <= min(len(self._y) // 3, _MAX_FEATURES):
            return features
        z, left = self._z[:, features], self._y
        squares, basis = np.einsum("ij,ij->j", z, z), np.empty((len(left), 0))
        least, chosen = 1e-9 * squares, []
        for _ in range(min(len(left) // 6, _MAX_STEPS)):
            gains = (left @ z) ** 2 / np.where(squares > least, squares, np.inf)
            if gains.max() < _ROUNDING:
                break
            chosen.append(int(gains.argmax()))
            step = z[:, chosen[-1]] - basis @ (z[:, chosen[-1]] @ basis)
            step /= np.linalg.norm(step)
            basis, left = np.column_stack([basis, step]), left - step * (step @ left)
            squares = squares - (step @ z) ** 2
        return [features[place] for place in sorted(chosen)]

    def reproduces(self, feature: int) -> bool:
        return bool(1 - self._explained[feature] < _UNEXPLAINED_BY_ONE)

    def identity(self, features: list[int]) -> dict[int, float]:
        """The slopes, per range of the outcome, of the features that add up to it."""
        slopes, unexplained = _solve(self._z[:, features], self._y)
        if unexplained > _UNEXPLAINED_BY_SEVERAL:
            return {}
        spread = 1 / np.ptp(self._y)
        return {j: b * spread for j, b in zip(features, slopes, strict=True) if abs(b) > 0.02}

    def is_exact_with_treatment(self) -> bool:
        """Whether the features add up to the outcome with the treatment, and only with it."""
        z = self._z[:, self.shortlist([j for j in self.usable if self.is_complete(j)])]
        both = np.column_stack([self._doses, z])
        return _solve(both, self._y)[1] < _ROUNDING <= _solve(z, self._y)[1]

    def needs_treatment(self, features: list[int]) -> bool:
        rows = self._seen[:, features].all(axis=1)
        return _improves(self._z[:, features][rows], self._doses[rows], self._y[rows])

    def matter(self, features: list[int]) -> bool:
        """Whether these features predict the outcome, which its one true cause would not allow."""
        most = min(len(self._y) // 3, _MAX_FEATURES)
        batches = (features[start : start + most] for start in range(0, len(features), most))
        return any(_improves(self._doses, self._z[:, batch], self._y) for batch in batches)


def _improves(base: Floats, extra: Floats, y: Floats) -> bool:
    base, extra, y = (values - values.mean(axis=0) for values in (base, extra, y))
    before, after = _solve(base, y)[1], _solve(np.column_stack([base, extra]), y)[1]
    added, spare = extra.shape[1], len(y) - base.shape[1] - extra.shape[1] - 1
    if before < _ROUNDING or not added or spare < 1:
        return False
    ratio = max(before - after, 0) / added / (max(after, _ROUNDING**2) / spare)
    return bool(fdtrc(added, spare, ratio) < _SIGNIFICANT)


def _solve(x: Floats, y: Floats) -> tuple[Floats, float]:
    ridge = _ROUNDING * len(y) * np.eye(x.shape[1])  # columns may be collinear
    slopes = np.linalg.solve(x.T @ x + ridge, x.T @ y).astype(np.float64)
    return slopes, float(np.mean((y - x @ slopes) ** 2))


def _joint(
    slopes: dict[int, float],
    owners: list[tuple[Covariate, int]],
    outcome_range: float,
    z: Floats,
    evidence: Evidence,
) -> Iterator[Suspicion]:
    names = list(dict.fromkeys(owners[j][0].name for j in slopes))
    leaks = [name for name in names if evidence.lacks(name)]
    if not leaks and len(slopes) == len(names) == 2 and evidence.treatment:
        # A change score: the later of two related columns, less the earlier.
        scales = [owners[j][0].features[owners[j][1]].scale for j in slopes]
        in_units = np.array(list(slopes.values())) * outcome_range / scales
        related = np.corrcoef(*z[:, list(slopes)].T).min() > 0.3
        leaks = names[1:] if related and np.allclose(in_units, [-1, 1], atol=0.01) else []
    if leaks and len(leaks) < len(names):
        partners = listed(name for name in names if name not in leaks)
        yield from _suspect(leaks, f"with {partners} adds up to", True, evidence)
    else:
        yield from _suspect(names, "add up to" if len(names) > 1 else "reproduces", False, evidence)


def _suspect(
    names: list[Hashable], verb: str, certain: bool, evidence: Evidence
) -> Iterator[Suspicion]:
    finding = f"{listed(names)} {verb} the outcome {show(evidence.outcome)}"
    if all(map(evidence.lacks, names)):
        yield Suspicion(
            "outcome-leak", tuple(names), f"{finding} and is missing wherever that is: a leak", True
        )
    elif certain:
        yield Suspicion("outcome-leak", tuple(names), f"{finding}: a leak", True)
    elif evidence.treatment:  # for a mean, no predictor can be too good
        finding += ", leaving nothing to the treatment: this may be a leak"
        yield Suspicion("outcome-leak", tuple(names), finding, False, _ADVICE)


def _coarsens(feature: Floats, y: Floats) -> bool:
    """Whether it is the outcome rounded, capped or in many bins: in step with it in every row."""
    seen = ~np.isnan(feature)
    is_fine = len(np.unique(feature[seen])) > MANY_LEVELS
    return is_fine and bool(moves_one_way(feature[seen, None], y[seen])[0])


def _is_copy(covariate: Covariate, place: int, evidence: Evidence) -> bool:
    """Whether a recoding has the same numbers, or is a binary outcome as a level or a flag."""
    if covariate.slots is not None or place > 0:
        return len(np.unique(evidence.y)) == 2
    values = as_floats(covariate.kind, evidence.selection.cleaned[covariate.name])
    return bool(np.nanmax(np.abs(values - evidence.y)) <= 1e-6 * np.ptp(evidence.y))


# Columns that were computed from an outcome with ties, such as one that is often zero.
#
# A log with its zeros filled in is not monotone, and a flag for zero cuts at a break, so neither
# looks like a plain recoding.

_MIN_TIES, _MIN_SHARE = 3, 0.03


def candidates(z: Floats, y: Floats) -> list[int]:
    """The features that are constant where the outcome is at one of its heaps."""
    found = np.zeros(z.shape[1], dtype=bool)
    for heap in _heaps(y):
        at_heap = np.nan_to_num(z[heap], nan=np.inf)
        found |= (at_heap == at_heap[0]).all(axis=0)
    return np.flatnonzero(found).tolist()


def computed_from(feature: Floats, y: Floats) -> str | None:
    """How, as the words between the column's name and the outcome's."""
    seen = ~np.isnan(feature)
    feature, y = feature[seen], y[seen]
    if len(np.unique(y)) <= 2:  # Every function of a binary outcome is a plain copy.
        return None
    for heap in _heaps(y):
        if np.ptp(feature[heap]) > 0:
            continue
        rest, source = feature[~heap], y[~heap]
        if np.ptp(rest) == 0:
            if rest[0] != feature[heap][0] and is_beyond_coincidence(heap):
                return f"marks exactly the rows with the value {y[heap][0]:g} of"
        elif heap.mean() >= _MIN_SHARE and _follows(rest, source):
            return "is a recoding of"
    return None


def _follows(feature: Floats, y: Floats) -> bool:
    """Whether it is monotone in the outcome, and no strong cause that sets clusters apart."""
    if not (is_beyond_coincidence(feature) and moves_one_way(feature[:, None], y)[0]):
        return False
    values, first = np.unique(y, return_index=True)
    steps, changes = np.diff(values), np.diff(feature[first]) != 0
    return bool(changes.all() or steps[changes].min() <= steps[~changes].max())


def _heaps(y: Floats) -> Iterator[Mask]:
    for value in dict.fromkeys((0.0, y.min(), y.max())):
        if _MIN_TIES <= (heap := y == value).sum() < len(y):
            yield heap
