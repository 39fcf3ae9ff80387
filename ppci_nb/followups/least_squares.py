"""Least squares of the rows' scores on a basis b(Z): β = G⁻¹ Σ b × score, with G = E[b bᵀ].

The fitted weights balance the covariates, but not their products b bᵀ. So where each arm's weights
should sum to the target, its residuals are regressed on b under those very weights. That is the
same in large samples. In small ones it takes out the regression's error along b in full, and gives
the rows at the edge of an arm the variance that they have.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.curves import inverse
from ppci_nb.core.influence import Influence
from ppci_nb.core.row_scores import RowScores
from ppci_nb.core.small_samples import leverage_factor

# The target's own part in each arm's Gram matrix, which bounds weights where it has no rows.
_TARGET_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Linearised:
    """p estimates. The other arrays are (rows, p)."""

    values: Floats
    errors: Floats
    slopes: Floats
    """Their derivatives in the labeled rows' scores."""
    support: float
    """The least weight that an arm has along any combination of the basis, over the target's."""

    def influence(self, scores: RowScores) -> Influence:
        return scores.influence(self.values, self.errors, self.slopes)


def least_squares(scores: RowScores, basis: Floats, by_arm: bool) -> Linearised:
    """`basis` is (rows, p). Raises `LinAlgError` if the target does not tell its columns apart."""
    mass = scores.mass * scores.among
    back = inverse(gram := basis.T * mass @ basis)
    beta, errors = _fit(
        scores, basis, back, mass, scores.mass * scores.plug_in if by_arm else scores.values
    )
    slopes, support = basis @ back, 1.0
    for correction in (scores.by_predictions, scores.by_labels) if by_arm else ():
        for side in np.unique(scores.side[correction.weight != 0]):
            inside = scores.side == side
            weight = (side * correction.weight * inside).clip(min=0)
            seen = basis.T * weight @ basis
            of_arm = np.linalg.inv((1 - _TARGET_SHARE) * seen + _TARGET_SHARE * gram)
            values = inside * correction.weight * correction.residual
            step, rows = _fit(scores, basis, of_arm, weight, values)
            beta, errors, slopes[inside] = beta + step, errors + rows, basis[inside] @ of_arm
            support = min(support, float(np.linalg.eigvals(back @ seen).real.min()))
    return Linearised(beta, errors, slopes, support)


def _fit(
    scores: RowScores, basis: Floats, back: Floats, weight: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """The coefficients, and the rows' errors corrected for leverage, as in HC3."""
    beta, slopes = back @ (values @ basis), basis @ back
    leverage = weight * np.einsum("np,np->n", slopes, basis)
    factor = leverage_factor(leverage)
    if (cluster := scores.units) is not None:  # The sum overstates a cluster's own, hence the root.
        together = pd.Series(leverage).groupby(cluster).transform("sum").to_numpy()
        factor = np.maximum(factor, np.sqrt(leverage_factor(together)))
    return beta, slopes * (factor * (values - weight * (basis @ beta)))[:, None]
