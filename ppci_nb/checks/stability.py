"""Whether the estimate depends on how the rows fell into folds."""

import numpy as np
from scipy.special import chdtrc

from ppci_nb.core.findings import Findings
from ppci_nb.display.topic import Record

_SURPRISE = 0.002
_MAX_SCATTER = 0.5


def distil(findings: Findings) -> Record:
    replicates = findings.replicates
    return {
        "by_fold": replicates[0].by_fold,
        "by_repeat": np.array([replicate.estimates.values[0] for replicate in replicates]),
        "se_by_repeat": np.array([replicate.estimates.se[0] for replicate in replicates]),
    }


def folds_scatter(record: Record) -> bool:
    # One fold has a K-th of the rows, so its standard error is about √K times the whole's.
    folds, own = record["by_fold"], record["se_by_repeat"][0]
    statistic = np.sum((folds - folds.mean()) ** 2) / (len(folds) * own**2) if own > 0 else 0.0
    return chdtrc(len(folds) - 1, statistic) < _SURPRISE


def repeats_scatter(record: Record, se: float) -> bool:
    return record["by_repeat"].std(ddof=1) > _MAX_SCATTER * se
