"""Ridge regression whose groups of coefficients each learn their own penalty.

The penalties maximise the marginal likelihood, by MacKay's fixed-point updates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ppci_nb.arrays import Floats, Integers

FREE = 0
"""The group of unpenalised coefficients."""

_FREE_VARIANCE = 1e4
_MIN_VARIANCE = 1e-14
_MIN_NOISE = 1e-10
# Groups may be collinear. This bound on prior over noise keeps the system factorisable.
_MAX_SIGNAL = 1e11


@dataclass(frozen=True)
class Moments:
    """Weighted cross-products of the features X and a standardised response y."""

    xx: Floats
    xy: Floats
    yy: float
    size: float


@dataclass(frozen=True)
class Posterior:
    coefficients: Floats
    root: Floats
    """R, for which RᵀR is the coefficients' covariance."""
    precisions: Floats
    """The prior precision of each coefficient."""
    variances: Floats
    """The prior variance of each group."""
    df: Floats
    """The effective number of coefficients in each group."""
    noise: float

    def covariance_times(self, columns: Floats) -> Floats:
        return self.root.T @ (self.root @ columns)


def maximise_evidence(
    moments: Moments,
    groups: Integers,
    variances: Floats,
    noise: float,
    learn_noise: bool = True,
    iterations: int = 30,
    ceilings: Floats | float = np.inf,
    is_rough: bool = False,
) -> Posterior:
    """Start from `variances` (one for each group) and `noise`; `groups` maps columns to groups.

    No variance is raised above its group's ceiling. If it `is_rough`, it stops as soon as another
    update would change little, and does not wait to see that it did.
    """
    variances = variances.copy()
    variances[FREE] = _FREE_VARIANCE
    diagonal = np.diag(moments.xx) + 1e-100
    previous = np.full(len(variances), np.inf)
    for _ in range(iterations):
        prior = np.minimum(variances[groups], _MAX_SIGNAL * noise / diagonal)
        root = np.sqrt(prior)
        signal = moments.xx * root
        signal *= (root / noise)[:, None]
        half = _inverse_root(signal)
        coefficients = root * (half @ (root * moments.xy) @ half) / noise
        shrinkage = np.einsum("ij,ij->j", half, half)
        df = np.bincount(groups, 1 - shrinkage, len(variances))
        used, used_noise = variances, noise
        energy = np.bincount(groups, coefficients**2, len(variances))
        variances = np.clip(energy / np.maximum(df, 1e-9), _MIN_VARIANCE, ceilings)
        variances[FREE] = _FREE_VARIANCE
        if learn_noise:
            unexplained = moments.yy - coefficients @ (2 * moments.xy - moments.xx @ coefficients)
            spare = max(moments.size - float(df.sum()), 1.0)
            noise = max(float(unexplained) / spare, _MIN_NOISE)
        settled = np.all(np.abs(df - previous) < 0.1 + 0.03 * df)
        if is_rough:
            slopes = np.bincount(groups, shrinkage * (1 - shrinkage), len(variances))
            settled = np.all(slopes * np.abs(np.log(variances / used)) < 1 + 0.07 * df)
        if settled and abs(noise / used_noise - 1) < 0.02:
            break
        previous = df
    return Posterior(coefficients, half * root, 1 / prior, used, df.astype(float), used_noise)


def _inverse_root(signal: Floats) -> Floats:
    """R, for which RᵀR = (I + signal)⁻¹. It overwrites `signal`."""
    signal.flat[:: len(signal) + 1] += 1
    factor, failed = lapack.dpotrf(signal.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the regression's features are not finite")
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
