"""A density ratio between distant samples, as the product of ratios between neighbouring ones.

After Rhodes, Xu and Gutmann (2020), "Telescoping density-ratio estimation".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ppci_nb.arrays import Floats
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError
from ppci_nb.learners.contrast import mean_contrast
from ppci_nb.learners.features.bases import numeric_inputs
from ppci_nb.learners.features.training import Fitted, InnerFold, Sample, Training
from ppci_nb.learners.riesz.dual import DualLinear
from ppci_nb.wording import Description

_MAX_ROWS_PER_LABELED = 4


@dataclass(eq=False)
class _Product(Fitted):
    ratios: list[Fitted]
    kappa: float

    def __call__(self, points: Points) -> Floats:
        ratio = np.prod([each(points) for each in self.ratios], axis=0)
        return self.kappa + (1 - self.kappa) * ratio


def telescope(
    training: Training, steps: int, fit: Callable[[Training, int], Fitted], seed: int
) -> Fitted:
    """κ + (1 − κ) × the product of `steps` ratios, each from `fit`."""
    if training.layout.treatment is not None or not training.signed:
        raise InputError(
            "telescope= multiplies density ratios, so it is for Mean() alone. Leave it at 1.",
            code="unsupported",
            option="riesz",
        )
    if training.shares[1] == 0:  # The target is the labeled rows, so there is nothing to bridge.
        return fit(training, seed)
    rng = np.random.default_rng(seed)
    numeric = np.isin(range(len(training.layout.features)), numeric_inputs(training.layout))
    chains = [_waymarks(inner_fold, steps, numeric, rng) for inner_fold in training.inner_folds]
    ratios = []
    for near, far in pairwise(zip(*chains, strict=True)):
        bridge = replace(training, inner_folds=tuple(map(InnerFold, near, far)), kappa=0.0)
        ratio = fit(bridge, int(rng.integers(2**31)))
        if isinstance(ratio, DualLinear):
            ratio.reach = None  # Every ratio is needed across the whole bridge, far from its rows.
        ratios.append(ratio)
    product = _Product(ratios, training.kappa)
    first, how = Description.of(ratios[0].description), f"telescoped in {steps} steps"
    product.description = Description(f"{first}, {how}", f"{first.prose}, {how}", first.kind)
    product.warnings = tuple(
        dict.fromkeys(warning for ratio in ratios for warning in ratio.warnings)
    )
    return product


def _waymarks(
    inner_fold: InnerFold, steps: int, numeric: Any, rng: np.random.Generator
) -> list[Sample]:
    """The labeled rows, mixtures that lean ever further from them, and the unlabeled rows."""
    near, far = inner_fold.labeled, inner_fold.unlabeled
    assert far is not None
    size = max(len(near), min(len(far), _MAX_ROWS_PER_LABELED * len(near)))
    if not (near.weight.any() and far.weight.any()):
        return [near, *[near.take(slice(0))] * (steps - 1), far]
    between = []
    for share in np.arange(1, steps) / steps:
        start, end = (resampled(sample, size, rng) for sample in (near, far))
        points = blend(start.points, end.points, share, numeric, rng.random((size, 1)))
        between.append(replace(start, contrast=mean_contrast(points), weight=np.ones(size)))
    return [near, *between, far]


def blend(start: Points, end: Points, share: float, numeric: Any, coins: Floats) -> Points:
    """Pairs of rows, `share` of the way across. Other than numbers switch over by their `coins`."""
    # The labeled rows are centred, so this moves the mean evenly and keeps a common variance.
    mixed, is_far = np.sqrt(1 - share**2) * start.z + share * end.z, coins < share
    codes = start.codes
    if codes is not None and end.codes is not None:
        codes = np.where(is_far, end.codes, codes)
    z = np.where(numeric, mixed, np.where(is_far, end.z, start.z))
    return Points(start.d, z, codes=codes)


def resampled(sample: Sample, size: int, rng: np.random.Generator) -> Sample:
    """Systematic resampling, which uses each row very nearly in proportion to its weight."""
    ends = np.cumsum(sample.weight)
    rows = np.searchsorted(ends, (rng.random() + np.arange(size)) / size * ends[-1], side="right")
    return sample.take(rng.permutation(np.minimum(rows, len(ends) - 1)))
