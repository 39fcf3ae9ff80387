"""GLIDE's intervals for a mean, from labels with NaN and a column for each judge."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from glide import estimators as glide


def estimators(judges: int, seed: int) -> dict[str, Callable[..., tuple[float, float]]]:
    """Those that suit a simple random sample of labels."""
    ppi, ptd = glide.PPIMeanEstimator(), glide.PTDMeanEstimator()
    if judges > 1:
        ppi, ptd = glide.MultiPPIMeanEstimator(), glide.MultiPTDMeanEstimator()
    return {
        "GLIDE PPI": partial(_with_judges, ppi),
        "GLIDE PTD": partial(_with_judges, ptd, random_seed=seed),
        "GLIDE classical": lambda y, scores: _ends(glide.ClassicalMeanEstimator().estimate(y)),
    }


def _with_judges(estimator: Any, y: np.ndarray, scores: np.ndarray, **options: Any) -> tuple:
    return _ends(estimator.estimate(y, scores.squeeze(), **options))


def _ends(result: Any) -> tuple[float, float]:
    return result.confidence_interval.lower_bound, result.confidence_interval.upper_bound
