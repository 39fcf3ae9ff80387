"""The error of an estimate for exactly the rows in hand, and not for a population behind them.

Only the unlabeled rows' outcomes are unknown, so N Var = E[(1/π − 1) w² σ²]: each residual's
contribution is multiplied by √(1 − π), and the rest of the influence function drops out.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.core.heldout import HeldOut
from ppci_nb.core.influence import Influence, Parts
from ppci_nb.core.sums import Contributions, variances


def of_these_rows(influence: Influence, helds: Sequence[HeldOut]) -> Influence:
    """For one draw of the folds. `helds` have the fits behind its labeled rows."""
    by_sample: dict[Hashable, HeldOut] = {id(held.design.study.is_labeled): held for held in helds}
    total, labeled = Contributions(np.zeros((0, len(influence.values)))), []
    for rows in influence.labeled:
        held = by_sample.get(rows.sample, helds[0])
        left = np.sqrt(1 - _probability(held))[:, None]
        residual = left * rows.errors[0]
        keys = held.design.study.places.astype(np.uint64)
        total += Contributions.of(residual @ rows.into, rows.cluster, keys)
        weights = None if rows.weights is None else left * rows.weights
        labeled.append(replace(rows, errors=(residual, 0 * residual), weights=weights))
    parts, root = influence.parts, total.root()
    before, after = variances(parts.residual), variances(root)
    unlabeled = np.mean(1 - _probability(helds[0]))
    kept = np.divide(after, before, out=np.full(len(after), unlabeled), where=before > 0)
    # The finite-sample term shrinks as the residuals' variance does.
    added = kept * (variances(parts.corrected) - variances(parts.asymptotic)).clip(min=0)
    is_shown = after > 1e-3 * added
    stretch = np.sqrt(np.divide(added, after, out=np.zeros(len(after)), where=is_shown))
    errors = (
        total.final()
        + Contributions(root * stretch)
        + Contributions(np.diag(np.sqrt(added * ~is_shown)))
    )
    alone = influence.labels_alone
    return replace(
        influence,
        errors=errors,
        parts=Parts(root, 0 * root, 0 * root, root, errors.root()),
        labeled=labeled,
        labels_alone=alone and replace(alone, root=alone.root * np.sqrt(kept)),
    )


def _probability(held: HeldOut) -> Floats:
    """(n,): of each labeled row's label."""
    labeled = held.labeled.sample
    if held.unlabeled is None:
        return np.ones(len(labeled))
    if labeled.labeling is not None:
        return labeled.labeling
    weight = np.abs(held.residual_weight).clip(min=1e-300)
    return (held.design.kappa * (held.labeled.share @ weight) / weight).clip(max=1.0)
