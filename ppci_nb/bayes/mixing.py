"""R-hat and effective sample size on ranks (Vehtari et al., 2021), for many quantities at once."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ppci_nb.arrays import Floats

_AT_ONCE = 200


def mixing(draws: Floats) -> tuple[Floats, Floats]:
    """R-hat and bulk ESS of each quantity in (chain, draw, quantity); NaN for a constant one."""
    # ArviZ takes seconds to import and loops over the quantities.
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    r_hat, ess = np.full((2, draws.shape[2]), np.nan)
    varying = np.flatnonzero(np.ptp(halves, axis=(0, 1)) > 0)
    for start in range(0, len(varying), _AT_ONCE):
        part = halves[:, :, columns := varying[start : start + _AT_ONCE]]
        bulk = _normal_scores(part)
        tails = _normal_scores(np.abs(part - np.median(part, axis=(0, 1))))
        with np.errstate(all="ignore"):
            r_hat[columns] = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
            sizes = effective_sample_size(bulk)
        most = halves[..., 0].size * np.log10(halves[..., 0].size)
        ess[columns] = np.where(sizes < 0, most, np.minimum(sizes, most))
    return r_hat, ess


def _normal_scores(draws: Floats) -> Floats:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[2])).rank().to_numpy()
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)
